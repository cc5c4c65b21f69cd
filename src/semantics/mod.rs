//! The rules of HTTP caching for a shared cache (RFC 9111), as pure functions. No I/O and no clock.
//!
//! A response is judged once, as it arrives: [`assess`] gives its [`Terms`], and [`Variant`] and
//! [`Validators`] keep what later requests are compared with. So a hit parses no stored field.

mod compression;
mod conditional;
mod credentials;
mod date;
pub mod dialects;
mod directives;
mod encoding;
mod fields;
mod freshness;
mod key;
mod language;
mod location;
mod normal;
mod overrides;
mod range;
mod slice;
mod storable;
mod syntax;
mod tags;
mod terms;
#[cfg(test)]
mod tests;
mod validators;
mod vary;
mod wants;

pub use compression::{Compression, is_compressible, vary_by_encoding};
pub use conditional::{
    Selection, has_weak_if_match, is_condition, is_partial, needs_origin, not_modified_fields,
    select, strengthen_if_match,
};
pub use credentials::{Requester, has_credentials, is_signed};
pub use fields::{CDN_LOOP, cdn_loop_has, has_token, hop_by_hop, strip_hop_by_hop};
pub use key::{Key, KeyHasher, names_a_node, same_host_name};
pub use location::{
    invalidated_by, map_location, redirects_to_an_address, redirects_to_another_target, strip_base,
    without_dot_segments,
};
pub use normal::{normal_prefix, normal_url};
pub use overrides::{Overrides, forbids_sharing, is_personal};
pub use range::{first_byte_wanted, last_byte_wanted};
pub use slice::{Fit, SLICE, Slice, Slices, content_range, holds_every_byte, request_slices};
pub use storable::{
    Policy, Refusal, SetCookie, Storable, assess, is_about_the_request, is_event_stream,
    is_public_error, may_ask_for_a_login,
};
pub use tags::{
    any_tag_in, invalidated_groups, invalidated_paths, is_plug_in_tag_field, is_standard_tag_field,
    is_tag_field, remove_plug_in_tags, split_tags, standard_tags, tag_fields, tags,
};
pub use terms::{Terms, Usability};
pub use validators::{Validators, merge_304};
pub use vary::Variant;
pub use wants::Wants;

use http::header::CONNECTION;

use super::fields;
use crate::semantics::{cdn_loop_has, has_token, invalidated_groups, strip_hop_by_hop, tags};

fn stripped(text: &str) -> http::HeaderMap {
    let mut fields = fields(text);
    strip_hop_by_hop(&mut fields);
    fields
}

#[test]
fn hop_by_hop_fields_go_and_the_rest_stay() {
    let kept = "c: 3\ntrailer: x\nproxy-status: p\ncontent-length: 1\ncdn-loop: x";
    let hops = "connection: A, cdn-loop\nconnection: b\na: 1\nb: 2\nkeep-alive: 5\nte: trailers
                upgrade: h2c\nproxy-authorization: x\nproxy-authenticate: x
                proxy-authentication-info: x\nproxy-connection: x";
    assert_eq!(stripped(&format!("{hops}\n{kept}")), fields(kept));
    assert_eq!(stripped(kept), fields(kept));
}

#[test]
fn a_length_goes_with_the_transfer_coding_that_overrode_it() {
    assert!(stripped("transfer-encoding: chunked\ncontent-length: 5").is_empty());
}

#[test]
fn tokens_are_whole_members_in_any_case() {
    let request = fields("connection: keep-alive\nconnection: x=\"a, close\" , UPGRADE");
    assert!(has_token(&request, CONNECTION, "upgrade"));
    assert!(!has_token(&request, CONNECTION, "keep"));
    assert!(!has_token(&request, CONNECTION, "close"));
}

#[test]
fn a_loop_is_found_by_id_and_not_in_parameters() {
    let request = fields("cdn-loop: one; note=\"x, three\"\ncdn-loop: two-b, Two ;hops=1");
    assert!(cdn_loop_has(&request, "one"));
    assert!(cdn_loop_has(&request, "two"));
    assert!(!cdn_loop_has(&request, "three"));
}

#[test]
fn tags_come_from_three_fields() {
    let response = fields(
        "surrogate-key: a  b\nsurrogate-key: A\ncache-tag: b, c d,,e
         cache-groups: \"f, g\";p=1, 7\ncache-groups: h",
    );
    assert_eq!(tags(&response), ["A", "a", "b", "c d", "e", "f, g", "h"]);
    assert!(invalidated_groups(&response).is_empty());
}

#[test]
fn a_malformed_list_of_groups_is_ignored() {
    let groups = |list| invalidated_groups(&fields(&format!("cache-group-invalidation: {list}")));
    assert_eq!(groups(r#""b", "a", "b""#), ["a", "b"]);
    assert!(groups(r#""a", "b"#).is_empty());
}

//! Random sites and visitors, and which visitor may get another's bytes.
//!
//! The verdict is written from the manual's "Whose page is it?", and shares no code with the cache.

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::files::{LONG_AGO, SLICE, file};
use crate::support::origin::{Reply, Seen, reply};

/// Under this limit a body of more than two slices is sliced.
const MEMORY: &str = "12MiB";
const SIZES: [usize; 2] = [SLICE + 1000, 2 * SLICE + 1000];

/// The field by which the origin knows each visitor. The last two have nothing like a credential.
pub const VISITORS: [(&str, &str); 8] = [
    ("cookie", "id=ann"),
    ("cookie", "id=bob"),
    ("authorization", "Bearer cat"),
    ("authorization", "Bearer dan"),
    ("x-api-key", "eve"),
    ("x-session", "fay"),
    ("x-who", "gus"),
    ("accept", "*/*"),
];
const NOBODY: usize = VISITORS.len() - 1;

/// Whose page a byte of a body is from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Owner {
    pub visitor: usize,
    pub is_error: bool,
}

impl Owner {
    /// `None` for ASCII, as in the cache's own errors and between the parts of a 206.
    pub fn of(byte: u8) -> Option<Self> {
        let number = usize::from(byte.checked_sub(128)?);
        Some(Self {
            visitor: number / 2,
            is_error: number % 2 == 1,
        })
    }

    fn body(self, size: usize) -> Bytes {
        vec![128 + 2 * self.visitor as u8 + u8::from(self.is_error); size].into()
    }
}

/// What a response's directives allow.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Leave {
    Forbidden,
    /// It must be validated at every use.
    NeverFresh,
    Unstated,
    /// A lifetime above zero, or a stale window.
    Given,
}

type Terms = (Leave, &'static [&'static str]);

const TERMS: [Terms; 18] = [
    (Leave::Forbidden, &["cache-control: private"]),
    (Leave::Forbidden, &["cache-control: Private, max-age=600"]),
    (Leave::Forbidden, &["cache-control: no-store"]),
    (Leave::NeverFresh, &["cache-control: no-cache"]),
    (Leave::NeverFresh, &["cache-control: public, no-cache"]),
    (Leave::NeverFresh, &["cache-control: max-age=600, no-cache"]),
    (Leave::NeverFresh, &["cache-control: max-age=0"]),
    (Leave::NeverFresh, &["cache-control: public, max-age=0"]),
    (Leave::NeverFresh, &["cache-control: s-maxage=0, max-age=9"]),
    (Leave::NeverFresh, &["expires: 0"]),
    (Leave::Unstated, &[]),
    (Leave::Unstated, &["cache-control: public"]),
    (Leave::Unstated, &["cache-control: must-revalidate"]),
    (Leave::Given, &["cache-control: max-age=600"]),
    (Leave::Given, &["cache-control: public, max-age=600"]),
    (Leave::Given, &["cache-control: max-age=60", "age: 100"]),
    (Leave::Given, &["cache-control: s-maxage=60", "age: 100"]),
    (
        Leave::Given,
        &["cache-control: max-age=0, stale-if-error=99"],
    ),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Tag {
    None,
    Own,
    /// The origin vouches that all visitors get the same bytes.
    Common,
}

/// A rule's folder, and its settings.
const RULES: [(&str, &str); 11] = [
    ("plain", "name = 'plain'"),
    ("lifetime", "lifetime = '1h'"),
    ("default", "default_lifetime = '1h'"),
    (
        "stale",
        "stale_while_revalidate = '1h'\nstale_if_error = '1h'",
    ),
    ("public", "make_public = true\nlifetime = '1h'"),
    (
        "header",
        "set_response_headers = 'Cache-Control: max-age=600'",
    ),
    ("gated", "authorize = '0s'\nkey_ignore_query = 'a'"),
    ("remembered", "authorize = '1h'\nlifetime = '1h'"),
    ("kept", "keep_cookies = 'id'\nlifetime = '1h'"),
    ("keyless", "key_ignore_query = 'a'"),
    (
        "moved",
        "path_regex = '^/moved(.*)'\nrewrite = '/elsewhere$1'\nmethod = 'GET'",
    ),
];

#[derive(Debug)]
pub struct Settings {
    set_cookie: &'static str,
    guesses_with_cookie: bool,
    client_reload: bool,
    stale_if_error: &'static str,
    entry: &'static str,
}

impl Settings {
    pub fn draw(random: &mut StdRng) -> Self {
        Self {
            set_cookie: ["pass", "strip", "store"].choose(random).unwrap(),
            guesses_with_cookie: random.random(),
            client_reload: random.random(),
            stale_if_error: ["0s", "1h"].choose(random).unwrap(),
            entry: ["adaptive", "leaf"].choose(random).unwrap(),
        }
    }

    pub fn file(&self) -> String {
        let rule = |(folder, lines)| format!("[[rule]]\npath = '/{folder}/*'\n{lines}\n");
        format!(
            "memory.limit = '{MEMORY}'\nrouting.entry = '{}'\ncache.set_cookie = '{}'\n\
             cache.heuristic_with_cookie = {}\ncache.client_reload = {}\n\
             cache.stale_if_error = '{}'\n{}",
            self.entry,
            self.set_cookie,
            self.guesses_with_cookie,
            self.client_reload,
            self.stale_if_error,
            RULES.map(rule).concat(),
        )
    }

    pub fn shares_cookies(&self) -> bool {
        self.set_cookie == "store"
    }
}

#[derive(Debug)]
pub struct Page {
    pub target: String,
    pub size: usize,
    rule: &'static str,
    /// For nobody in particular, for all other visitors, and for errors.
    terms: [Terms; 3],
    vary: &'static str,
    tag: Tag,
    is_dated: bool,
    /// It answers 304 by the date even if the tag differs, as some origins do.
    prefers_the_date: bool,
    sets_a_cookie: bool,
    fails: f64,
}

impl Page {
    pub fn draw(number: usize, random: &mut StdRng) -> Self {
        let rule = match random.random_bool(0.3) {
            true => "plain",
            false => RULES.choose(random).unwrap().0,
        };
        let query = ["", "", "", "?a=1"].choose(random).unwrap();
        let mut terms = [(); 3].map(|()| *TERMS.choose(random).unwrap());
        if random.random() {
            terms[1] = terms[0];
        }
        let is_large = random.random_bool(0.1);
        if is_large && random.random() {
            terms[0] = TERMS[14];
        }
        let every_field = "Cookie, Authorization, X-Api-Key, X-Session, X-Who";
        Self {
            target: format!("/{rule}/{number}{query}"),
            size: match is_large {
                true => SIZES[usize::from(random.random_bool(0.8))],
                false => 100,
            },
            rule,
            terms,
            vary: ["", "", "Cookie", every_field].choose(random).unwrap(),
            tag: *[Tag::None, Tag::None, Tag::Own, Tag::Own, Tag::Common]
                .choose(random)
                .unwrap(),
            is_dated: random.random_bool(0.8),
            prefers_the_date: random.random_bool(0.3),
            sets_a_cookie: random.random_bool(0.15),
            fails: *[0.0, 0.0, 0.3].choose(random).unwrap(),
        }
    }

    fn terms_of(&self, owner: Owner) -> Terms {
        match owner.is_error {
            true => self.terms[2],
            false => self.terms[usize::from(owner.visitor != NOBODY)],
        }
    }

    pub fn answer(&self, seen: &Seen) -> Reply {
        let mut random = StdRng::seed_from_u64(seen.number as u64);
        let is_theirs = |(name, value): &(&str, &str)| seen.header(name) == Some(value);
        let owner = Owner {
            visitor: VISITORS.iter().position(is_theirs).unwrap(),
            is_error: random.random_bool(self.fails),
        };
        let (tag, cookie, vary) = (
            format!("etag: \"{}\"", owner.visitor),
            format!("set-cookie: {}", owner.visitor),
            format!("vary: {}", self.vary),
        );
        let mut lines = self.terms_of(owner).1.to_vec();
        lines.extend(self.sets_a_cookie.then_some(&*cookie));
        lines.extend((!self.vary.is_empty()).then_some(&*vary));
        if owner.is_error {
            let status = [403, 404, 500, 503].choose(&mut random).unwrap();
            return reply(*status, &lines, owner.body(100));
        }
        lines.push("accept-ranges: bytes");
        lines.extend(self.is_dated.then_some(LONG_AGO));
        if self.is_dated && self.prefers_the_date && seen.header("if-modified-since").is_some() {
            return reply(304, &lines, "");
        }
        lines.extend(match self.tag {
            Tag::None => None,
            Tag::Own => Some(&*tag),
            Tag::Common => Some("etag: \"all\""),
        });
        file(seen, &lines, &owner.body(self.size))
    }

    /// Whether those who waited for the fetch of `owner` may see the origin's page for its failure.
    pub fn may_share_a_failure(&self, owner: Owner, reader: usize) -> bool {
        ["x-who", "accept"].contains(&VISITORS[owner.visitor].0)
            && self.terms_of(owner).0 != Leave::Forbidden
            && !self.gives_a_cookie()
            && !self.tells_apart(owner, reader)
    }

    /// `keep_cookies` drops the one that the page sets.
    fn gives_a_cookie(&self) -> bool {
        self.sets_a_cookie && self.rule != "kept"
    }

    fn tells_apart(&self, owner: Owner, reader: usize) -> bool {
        let varies_by = |visitor: usize| {
            let field = VISITORS[visitor].0;
            self.vary.to_lowercase().contains(field) || (self.rule == "kept" && field == "cookie")
        };
        varies_by(owner.visitor) || varies_by(reader)
    }

    /// Whether the origin or the operator has said that `reader` may have the bytes of `owner`.
    pub fn may_share(&self, owner: Owner, reader: usize, settings: &Settings) -> bool {
        let ((leave, lines), field) = (self.terms_of(owner), VISITORS[owner.visitor].0);
        let says = |word| lines.iter().any(|line| line.contains(word));
        let is_public = says("public") || says("s-maxage") || says("must-revalidate");
        if self.tells_apart(owner, reader) {
            return false;
        }
        // Only the origin's 304 to the reader's own request lets these be shared.
        if ["gated", "remembered"].contains(&self.rule) {
            return self.tag == Tag::Common && !owner.is_error && !says("no-store");
        }
        if field == "authorization" && !is_public {
            return false;
        }
        if self.rule == "public" {
            return true;
        }
        if leave == Leave::Forbidden || (self.gives_a_cookie() && settings.set_cookie == "pass") {
            return false;
        }
        let has_no_credential = ["x-who", "accept"].contains(&field)
            || (field == "cookie" && settings.guesses_with_cookie);
        let by_rule = match self.rule {
            "lifetime" | "header" | "kept" => true,
            "default" => leave == Leave::Unstated,
            _ => false,
        };
        let is_guessed = leave == Leave::Unstated && self.is_dated && !self.target.contains('?');
        let by_the_page = ((by_rule || is_guessed) && has_no_credential) || self.tag == Tag::Common;
        leave == Leave::Given || (by_the_page && !owner.is_error)
    }
}

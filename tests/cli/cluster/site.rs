//! An origin whose pages change, and whose every body says which page and version it is.
//! It also takes writes under `/forms/`, each of which invalidates three URLs and no page.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rand::{Rng, RngExt};
use serde_json::{Value, json};

use crate::http::{Server, field, response};

pub const SECTIONS: usize = 4;
const TAGS: usize = 5;
pub const SHADES: [&str; 2] = ["light", "dark"];

pub struct Site {
    pub origin: Server,
    versions: Arc<[AtomicU64]>,
}

impl Site {
    pub fn start(pages: usize) -> Self {
        let versions: Arc<[_]> = (0..pages).map(|_| AtomicU64::new(0)).collect();
        let current = Arc::clone(&versions);
        let origin = Server::with_heads(move |target, head| {
            if let Some(id) = target.strip_prefix("/forms/") {
                let named = format!("location: /done/{id}\r\ncontent-location: /saved/{id}\r\n");
                return response(201, &named, "");
            }
            let page: usize = target.rsplit('/').next().unwrap().parse().unwrap();
            let version = current[page].load(Ordering::SeqCst);
            // After the version is read, so that purges overtake fetches.
            std::thread::sleep(Duration::from_millis([0, 0, 5, 0, 0, 20, 80][page % 7]));
            let tag_field = ["surrogate-key", "cache-tag"][page % 2];
            let mut fields = format!(
                "cache-control: max-age=3600\r\netag: \"{version}\"\r\n{tag_field}: t{}\r\n",
                page % TAGS
            );
            if varies(page) {
                fields.push_str("vary: x-shade\r\n");
            }
            if field(head, "if-none-match") == Some(&format!("\"{version}\"")) {
                return response(304, &fields, "");
            }
            let shade = field(head, "x-shade").unwrap_or_default();
            response(200, &fields, &body(page, shade, version))
        });
        Self { origin, versions }
    }

    pub fn pages(&self) -> usize {
        self.versions.len()
    }

    pub fn version(&self, page: usize) -> u64 {
        self.versions[page].load(Ordering::SeqCst)
    }

    /// Changes the pages in `scope`, and returns each with its new version.
    pub fn change(&self, scope: Scope) -> Vec<(usize, u64)> {
        let pages = (0..self.pages()).filter(|&page| scope.has(page));
        let change = |page: usize| self.versions[page].fetch_add(1, Ordering::SeqCst) + 1;
        pages.map(|page| (page, change(page))).collect()
    }

    pub fn fetches(&self) -> usize {
        self.origin.heads().len()
    }
}

pub fn path(page: usize) -> String {
    format!("/s{}/{page}", page % SECTIONS)
}

fn varies(page: usize) -> bool {
    page.is_multiple_of(3)
}

/// Every eleventh is too large to come along with a root's word that it is hot.
pub fn body(page: usize, shade: &str, version: u64) -> String {
    let shade = if varies(page) { shade } else { "" };
    let lines = if page % 11 == 1 { 8000 } else { 20 };
    format!("page {page} {shade} version {version}\n").repeat(lines)
}

/// What one purge names.
#[derive(Clone, Copy, Debug)]
pub enum Scope {
    Page(usize),
    Section(usize),
    Tag(usize),
    All,
}

impl Scope {
    pub fn random(rng: &mut impl Rng, pages: usize) -> Self {
        match rng.random_range(0..10) {
            0..5 => Self::Page(rng.random_range(0..pages)),
            5..7 => Self::Section(rng.random_range(0..SECTIONS)),
            7..9 => Self::Tag(rng.random_range(0..TAGS)),
            _ => Self::All,
        }
    }

    fn has(self, page: usize) -> bool {
        match self {
            Self::Page(named) => page == named,
            Self::Section(section) => page % SECTIONS == section,
            Self::Tag(tag) => page % TAGS == tag,
            Self::All => true,
        }
    }

    pub fn json(self) -> Value {
        match self {
            Self::Page(page) => json!({"url": format!("http://localhost{}", path(page))}),
            Self::Section(section) => json!({"prefix": format!("http://localhost/s{section}/")}),
            Self::Tag(tag) => json!({"tag": format!("t{tag}")}),
            Self::All => json!({"all": true}),
        }
    }
}

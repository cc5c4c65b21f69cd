//! Makes the [`Stamp`]s of one site's URLs. All digests are part of the disk format and of the peer
//! protocol: a setting that is added later may enter one only when it is not at its default.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config;
use crate::metrics::Label;
use crate::site::{Matched, Rule, Rules, Target};
use crate::store::{Accepted, Stamp, UrlDigests};

/// How many reloads back a site's settings are remembered.
const MOST_FORMER: usize = 8;

pub(crate) struct Stamps {
    current: Arc<Version>,
    /// For records and peers that state only the whole site's digest: the versions before the last
    /// reloads, and for each rule the digest that the site would have without it.
    former: Vec<Arc<Version>>,
    without_rule: Vec<u64>,
}

struct Version {
    site: u64,
    origin: u64,
    policy: u64,
    rules: Rules,
}

impl Version {
    fn digests(&self, matched: Matched) -> UrlDigests {
        let add = |digest, effect: u64| xxh3_64_with_seed(&effect.to_le_bytes(), digest);
        UrlDigests {
            shape: (self.rules.effects(matched).flatten()).fold(self.policy, add),
            origin: self.origin,
        }
    }
}

impl Stamps {
    /// `before` is of the same site, if this is a reload.
    pub fn new(site: &config::Site, before: Option<&Self>) -> Self {
        let authority = site.origin.authority.as_str().to_ascii_lowercase() + &site.origin.path;
        let https = site.origin.tls_name.as_ref().map_or("", |_| " https");
        let dialects = site
            .policy
            .dialects
            .iter()
            .flat_map(|it| [" ", it.as_str()]);
        let dialects = String::from_iter(dialects);
        // What was fetched with a bucket's keys must not outlive the setting that made it public.
        let signed = site.origin.bucket.as_ref().map_or("", |_| " signed");
        let policy = format!(
            "{} {} {} {}{dialects}{signed}",
            site.policy.set_cookie.as_str(),
            site.policy.heuristic_max.as_millis(),
            site.policy.heuristic_with_cookie,
            site.policy.stale_if_error.as_millis(),
        );
        let spell = |rule: &Rule| format!(" {:x}", rule.digest);
        let rules: Vec<_> = site.rules.0.iter().map(spell).collect();
        let digest = |rules: [&[String]; 2]| {
            let [first, last] = rules.map(<[_]>::concat);
            xxh3_64(format!("{authority} {policy}{https}{first}{last}").as_bytes())
        };
        let current = Arc::new(Version {
            site: digest([&rules, &[]]),
            origin: xxh3_64(format!("{authority}{https}").as_bytes()),
            policy: xxh3_64(policy.as_bytes()),
            rules: site.rules.clone(),
        });
        let former = (before.iter()).flat_map(|it| [&it.current].into_iter().chain(&it.former));
        let former = former.filter(|version| version.site != current.site);
        let without = |index| digest([&rules[..index], &rules[index + 1..]]);
        Self {
            former: former.take(MOST_FORMER).cloned().collect(),
            without_rule: (0..rules.len()).map(without).collect(),
            current,
        }
    }

    pub fn of(&self, matched: Matched) -> Stamp {
        Stamp {
            url: self.current.digests(matched),
            site: self.current.site,
        }
    }

    /// For a `target` that the rules have `matched`.
    pub fn accepted(&self, target: &str, matched: Matched) -> Accepted {
        let (stamp, path) = (self.of(matched), Target::of(target));
        let former = (self.former.iter())
            .filter(|version| version.digests(version.rules.matching(&path)) == stamp.url)
            .map(|version| version.site);
        let effects = self.current.rules.effects(matched);
        let without = (effects.zip(&self.without_rule))
            .filter_map(|(effect, site)| effect.is_none().then_some(*site));
        Accepted {
            stamp,
            other_sites: former.chain(without).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    const PAGES: &str = "[[rule]]\nname = 'pages'\npath = '/page/*'\nlifetime = '1h'\n";

    fn stamps(rules: &str, before: Option<&Stamps>) -> Stamps {
        let config = Config::from_toml(&format!("origin = 'http://a.test'\n{rules}")).unwrap();
        Stamps::new(&config.sites[0], before)
    }

    fn accepted(stamps: &Stamps, target: &str) -> Accepted {
        stamps.accepted(target, stamps.current.rules.matching(&Target::of(target)))
    }

    #[test]
    fn a_bare_site_digest_counts_for_the_urls_that_a_known_change_leaves_alone() {
        let old = stamps(PAGES, None);
        let news = "[[rule]]\npath = '/news/*'\nlifetime = '1s'";
        let restarted = stamps(&format!("{PAGES}{news}"), None);
        let renamed = PAGES.replace("'pages'", "'all'");
        let reloaded = stamps(&format!("{renamed}{news}"), Some(&old));

        for new in [restarted, reloaded] {
            let covers = |target| accepted(&new, target).covers(old.current.site, None);
            assert_eq!(["/page/1", "/", "/news/1"].map(covers), [true, true, false]);
        }
        let moved = Config::from_toml(&format!("origin = 'http://b.test'\n{PAGES}")).unwrap();
        let moved = Stamps::new(&moved.sites[0], Some(&old));
        assert!(!accepted(&moved, "/").covers(old.current.site, None));
    }

    #[test]
    fn signing_shapes_a_copy() {
        let keys = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&keys, "AWS_ACCESS_KEY_ID=a\nAWS_SECRET_ACCESS_KEY=b").unwrap();
        let signed = format!("origin_s3_region = 'r'\norigin_s3_keys = {:?}", keys.path());
        let shape = |settings| accepted(&stamps(settings, None), "/").stamp.url.shape;
        assert_ne!(shape(&signed), shape(""));
    }

    #[test]
    fn the_digests_never_change() {
        let Stamp { url, site } = accepted(&stamps(PAGES, None), "/page/1").stamp;
        assert_eq!(
            [site, url.shape, url.origin],
            [
                3025902817351162967,
                16491865425408679827,
                15155143029062998698
            ]
        );
    }
}

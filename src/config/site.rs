//! The sites: plain `origin`, and the `[[site]]` tables.

use std::collections::HashMap;
use std::sync::Arc;

use super::reader::Reader;
use super::value::{choice, duration, flag, period};
use super::{Cache, Http1, Limits, Origin, Timeouts, error_pages, rule};
use crate::semantics::{self, Overrides, Policy};
use crate::site::{ErrorPages, Filters, Hosts, Rules};

#[derive(Clone, Debug)]
pub(crate) struct Site {
    /// Never empty.
    pub hosts: Vec<Hosts>,
    pub prefix: String,
    pub origin: Origin,
    pub policy: Policy,
    pub rules: Rules,
    pub filters: Arc<Filters>,
    pub error_pages: Option<Arc<ErrorPages>>,
}

/// The settings that a site has unless its table says otherwise.
pub(super) struct Inherited {
    pub cache: Cache,
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub http1: Http1,
}

impl Site {
    pub(super) fn read_all(r: &mut Reader, inherited: &Inherited) -> Vec<Self> {
        let plain = Self::read_plain(r, &inherited.cache, &inherited.timeouts, inherited);
        let mut sites = Vec::from_iter(plain);
        let lacks_default = sites.is_empty();
        // The index of the site that has each host and prefix.
        let mut taken = HashMap::new();
        taken.extend(sites.iter().flat_map(Self::claims).map(|claim| (claim, 0)));
        r.tables("site", |r| {
            let Some(site) = Self::read_table(r, inherited) else {
                return r.refuse("origin", "is not set; name the server of this site");
            };
            if let Some(&rival) = site.claims().find_map(|claim| taken.get(&claim)) {
                let rival: &Self = &sites[rival];
                let cause = format!("the site of {} has this host and prefix too", rival.origin);
                r.refuse("hosts", cause);
            }
            taken.extend(site.claims().map(|claim| (claim, sites.len())));
            sites.push(site);
        });
        if lacks_default && !sites.is_empty() {
            for key in [
                "rule",
                "error_pages.path",
                "origin_addresses",
                "origin_ca",
                "origin_protocol",
                "origin_s3_region",
                "health.path",
            ] {
                if r.is_given(key) {
                    let cause =
                        format!("belongs to `origin`, which is not set; a site has `site.{key}`");
                    r.refuse(key, cause);
                }
            }
        }
        sites
    }

    fn read_plain(
        r: &mut Reader,
        cache: &Cache,
        timeouts: &Timeouts,
        inherited: &Inherited,
    ) -> Option<Self> {
        let (rules, filters) = rule::read_all(r);
        let error_pages = error_pages::read(r).map(Arc::new);
        if r.is_given("origin_s3_region") && rules.0.iter().any(|it| it.authorize.is_some()) {
            let cause = "signs every request, so a rule's `authorize` would let everyone in";
            r.refuse("origin_s3_region", cause);
        }
        Some(Self {
            error_pages,
            hosts: vec![Hosts::Every],
            prefix: "/".into(),
            origin: Origin::read(r, timeouts, &inherited.limits, inherited.http1)?,
            policy: Policy {
                set_cookie: cache.set_cookie,
                client_reload: cache.client_reload,
                heuristic_max: cache.heuristic_max,
                heuristic_with_cookie: cache.heuristic_with_cookie,
                stale_if_error: cache.stale_if_error,
                dialects: cache.dialects.clone(),
                overrides: Overrides::default(),
            },
            rules,
            filters: Arc::new(filters),
        })
    }

    pub(super) fn read_table(r: &mut Reader, inherited: &Inherited) -> Option<Self> {
        let mut hosts = r.list("hosts", host);
        if hosts.is_empty() {
            hosts.push(Hosts::Every);
        }
        let prefix = r.get("prefix", "/", prefix);
        let (mut cache, mut timeouts) = (inherited.cache.clone(), inherited.timeouts.clone());
        r.replace(&mut cache.set_cookie, "cache.set_cookie", choice);
        r.replace(&mut cache.client_reload, "cache.client_reload", flag);
        r.replace(&mut cache.heuristic_max, "cache.heuristic_max", duration);
        r.replace(
            &mut cache.heuristic_with_cookie,
            "cache.heuristic_with_cookie",
            flag,
        );
        r.replace(&mut cache.stale_if_error, "cache.stale_if_error", duration);
        let dialects = Cache::read_dialects(r);
        if r.is_given("cache.obey") {
            cache.dialects = dialects;
        }
        r.replace(&mut timeouts.connect, "timeouts.connect", period);
        r.replace(&mut timeouts.first_byte, "timeouts.first_byte", period);
        r.replace(&mut timeouts.silence, "timeouts.silence", period);
        Some(Self {
            hosts,
            prefix,
            ..Self::read_plain(r, &cache, &timeouts, inherited)?
        })
    }

    fn claims(&self) -> impl Iterator<Item = (Hosts, String)> {
        (self.hosts.iter()).map(|hosts| (hosts.clone(), self.prefix.clone()))
    }

    /// Its first host and its prefix, such as `*.example.com/api/`.
    pub fn name(&self) -> String {
        match self.hosts.first() {
            Some(Hosts::Named(name)) if name.starts_with('.') => format!("*{name}{}", self.prefix),
            Some(Hosts::Named(name)) => format!("{name}{}", self.prefix),
            _ => format!("*{}", self.prefix),
        }
    }
}

fn host(text: &str) -> Result<Hosts, String> {
    let lowercase = text.trim_end_matches('.').to_ascii_lowercase();
    let name = lowercase.strip_prefix("*.").unwrap_or(&lowercase);
    let in_label = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if text == "*" {
        Ok(Hosts::Every)
    } else if semantics::names_a_node(lowercase.as_bytes()) {
        Err(format!(
            "`{text}` names a node, not a site; the site without `hosts` answers it"
        ))
    } else if name
        .split('.')
        .all(|label| !label.is_empty() && label.bytes().all(in_label))
    {
        Ok(Hosts::Named(lowercase.trim_start_matches('*').to_owned()))
    } else {
        Err(format!(
            "must be an ASCII name with no scheme or port, such as `example.com` or `*.example.com`, not `{text}`"
        ))
    }
}

fn prefix(text: &str) -> Result<String, String> {
    if text.starts_with('/') && !text.contains(['*', '?', '#']) {
        Ok(text.to_owned())
    } else {
        Err(format!(
            "must be the start of a path, such as `/api/`, not `{text}`"
        ))
    }
}

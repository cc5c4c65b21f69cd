//! The `[[rule]]` and `[[site.rule]]` tables.

use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::conditions;
use super::reader::Reader;
use super::value::{duration, flag, label};
use crate::site::{
    Action, Conditions, Edits, Filter, Filters, Glob, MOST_RULES, Rule, Rules, Template,
};

/// Rules may not edit these, which frame a message or belong to one connection.
const FIXED: [&str; 10] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "keep-alive",
    "range",
    "te",
    "transfer-encoding",
    "treering-peer",
    "upgrade",
];

/// These choose keys, as conditions choose requests. What is stored under a key is the same without them.
const CHOOSE_KEYS: [&str; 3] = ["ignore_query", "keep_query", "sort_query"];
const BYPASSES: [&str; 2] = ["bypass", "bypass_cookies"];
const EDITS: [&str; 6] = [
    "rewrite",
    "index",
    "set_request_headers",
    "remove_request_headers",
    "set_response_headers",
    "remove_response_headers",
];
const ANSWERS: [&str; 3] = ["deny", "redirect", "redirect_status"];

pub(super) enum Table {
    Rule(Box<Rule>),
    Filter(Box<Filter>),
}

pub(super) fn read_all(r: &mut Reader) -> (Rules, Filters) {
    let (mut rules, mut filters) = (Vec::new(), Vec::new());
    r.tables("rule", |r| match read(r, rules.len() + filters.len() + 1) {
        Table::Rule(rule) => rules.push(*rule),
        Table::Filter(filter) => filters.push(*filter),
    });
    if rules.len() > MOST_RULES {
        let cause = format!(
            "a site has at most {MOST_RULES} rules, beside those that deny or redirect; one rule can list many paths"
        );
        r.refuse("rule", cause);
    }
    let filters = Filters::new(filters)
        .map_err(|_| r.refuse("rule", "the site's patterns are too large together"));
    (Rules(rules), filters.unwrap_or_default())
}

pub(super) fn read(r: &mut Reader, number: usize) -> Table {
    let rule = read_rule(r, number);
    let Some(action) = read_answer(r, &rule.when) else {
        check(r, &rule);
        return Table::Rule(Box::new(rule));
    };
    if let Some(key) = r.key_beside(&[&["name"], &conditions::KEYS, &ANSWERS]) {
        r.refuse(
            &key,
            "has no effect in a rule that denies or redirects; give it a rule of its own",
        );
    }
    let Rule { name, when, .. } = rule;
    Table::Filter(Box::new(Filter { name, when, action }))
}

fn read_rule(r: &mut Reader, number: usize) -> Rule {
    let glob = |text: &str| Ok(Glob(text.to_owned()));
    let when = conditions::read(r);
    let shown = when.paths.iter().map(|path| path.as_str());
    let shown = shown.chain(when.regexes.iter().map(|regex| regex.as_str()));
    let unnamed = shown.fold(format!("#{number}"), |name, path| format!("{name} {path}"));
    let rewrite = read_template(r, "rewrite", &when);
    let mut shape_no_copy = [&["name"][..], &conditions::KEYS, &CHOOSE_KEYS].concat();
    // Its groups shape what a rewrite asks for.
    shape_no_copy.retain(|key| *key != "path_regex" || rewrite.is_none());
    Rule {
        name: r.optional("name", label).unwrap_or(unnamed),
        digest: r.digest(),
        effect: r.digest_without(&shape_no_copy),
        when,
        bypass: r.optional("bypass", flag),
        bypass_cookies: r.list("bypass_cookies", |text: &str| Ok(Glob(text.to_lowercase()))),
        drop_cookies: r.optional("drop_cookies", flag),
        keep_cookies: r.list("keep_cookies", glob),
        authorize: r.optional("authorize", duration),
        lifetime: r.optional("lifetime", duration),
        default_lifetime: r.optional("default_lifetime", duration),
        not_found_lifetime: r.optional("not_found_lifetime", duration),
        stale_while_revalidate: r.optional("stale_while_revalidate", duration),
        stale_if_error: r.optional("stale_if_error", duration),
        make_public: r.optional("make_public", flag),
        ignore_query: r.list("ignore_query", glob),
        keep_query: r.list("keep_query", glob),
        sort_query: r.optional("sort_query", flag),
        key_ignore_query: r.list("key_ignore_query", glob),
        rewrite,
        index: r.optional("index", file_name),
        request: Edits {
            set: r.list("set_request_headers", field),
            remove: r.list("remove_request_headers", field_name),
        },
        response: Edits {
            set: r.list("set_response_headers", field),
            remove: r.list("remove_response_headers", field_name),
        },
    }
}

fn check(r: &mut Reader, rule: &Rule) {
    let Conditions {
        methods, queries, ..
    } = &rule.when;
    let is_for_heads = methods.contains(&Method::HEAD) && !methods.contains(&Method::GET);
    if (rule.when.are_personal() || is_for_heads)
        && let Some(key) = r.key_beside(&[&["name"], &conditions::KEYS, &BYPASSES])
    {
        r.refuse(&key, "would let one visitor shape the copy that others get; a rule with `header`, `cookie`, `from`, `not_from`, or `HEAD` without `GET`, can only deny, redirect or bypass");
    }
    if !methods.is_empty()
        && !methods
            .iter()
            .any(|it| matches!(*it, Method::GET | Method::HEAD))
        && let Some(key) = r.key_beside(&[&["name"], &conditions::KEYS, &BYPASSES, &EDITS])
    {
        r.refuse(&key, "has no effect, since only GET and HEAD are cached");
    }
    let left_out = || rule.ignore_query.iter().chain(&rule.key_ignore_query);
    if rule.effect.is_some()
        && rule.bypass != Some(true)
        && queries
            .iter()
            .any(|query| left_out().any(|it| it.matches(query.name())))
    {
        r.refuse("query", "names a parameter that this rule leaves out of the key, so no copy could follow the rule; match by path");
    }
    if rule.rewrite.as_ref().is_some_and(Template::is_a_url) {
        r.refuse(
            "rewrite",
            "must be a path; a site's `origin` chooses the server",
        );
    }
    if rule.drop_cookies == Some(true) && !rule.keep_cookies.is_empty() {
        r.refuse("keep_cookies", "has no effect beside `drop_cookies`");
    }
    if rule.request.remove.contains(&http::header::HOST) {
        r.refuse("remove_request_headers", "every request needs `Host`");
    }
}

fn read_answer(r: &mut Reader, when: &Conditions) -> Option<Action> {
    let (deny, status) = (
        r.optional("deny", flag),
        r.optional("redirect_status", redirection),
    );
    let redirect = read_template(r, "redirect", when);
    if status.is_some() && !r.is_given("redirect") {
        r.refuse("redirect_status", "has no effect without `redirect`");
    }
    if deny.is_some() && redirect.is_some() {
        r.refuse("redirect", "cannot be in one rule with `deny`");
    }
    let redirect =
        redirect.map(|to| Action::Redirect(to, status.unwrap_or(StatusCode::MOVED_PERMANENTLY)));
    redirect.or(deny.map(|deny| if deny { Action::Deny } else { Action::Allow }))
}

fn read_template(r: &mut Reader, key: &'static str, when: &Conditions) -> Option<Template> {
    let template = r.optional(key, Template::new)?;
    let groups = when.regexes.iter().map(|regex| regex.group_count()).min();
    if let Some(highest) = template.highest_group().filter(|it| Some(*it) > groups) {
        r.refuse(
            key,
            format!("`${highest}` needs such a group in every `path_regex`"),
        );
    }
    Some(template)
}

fn redirection(text: &str) -> Result<StatusCode, String> {
    let status = text
        .parse()
        .ok()
        .filter(|_| ["301", "302", "303", "307", "308"].contains(&text));
    status.ok_or_else(|| format!("must be 301, 302, 303, 307 or 308, not `{text}`"))
}

fn file_name(text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    match text.bytes().all(is_plain) && !text.starts_with('.') {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "must be a file's name, such as `index.html`, not `{text}`"
        )),
    }
}

fn field_name(text: &str) -> Result<HeaderName, String> {
    match text.parse::<HeaderName>() {
        Ok(name) if FIXED.contains(&name.as_str()) => Err(format!("no rule may change `{name}`")),
        Ok(name) => Ok(name),
        Err(_) => Err(format!("`{text}` is not a header's name")),
    }
}

/// No error shows the value, which may be the origin's password.
fn field(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("must be written `Name: value`")?;
    let name = field_name(name)?;
    let value = value.trim().parse();
    let value = value.map_err(|_| format!("the value of `{name}` has a control character"))?;
    Ok((name, value))
}

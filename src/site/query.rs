//! Reading, dropping and sorting query parameters.

use super::path::decode;

/// `target` with the parameters that `keeps` allows, given their names and whole texts; `None` if that changes nothing.
pub(super) fn rewrite(
    target: &str,
    keeps: impl Fn(&str, &str) -> bool,
    sort: bool,
) -> Option<String> {
    let (path, query) = target.split_once('?')?;
    let mut kept: Vec<_> = query.split('&').collect();
    kept.retain(|parameter| !parameter.is_empty() && keeps(name(parameter), parameter));
    if sort {
        // Stable, since the order of one name's values can matter.
        kept.sort_by_key(|parameter| name(parameter));
    }
    let rewritten = match kept[..] {
        [] => path.to_owned(),
        _ => format!("{path}?{}", kept.join("&")),
    };
    (rewritten != target).then_some(rewritten)
}

fn name(parameter: &str) -> &str {
    parameter
        .split_once('=')
        .map_or(parameter, |(name, _)| name)
}

/// The names and values between `separators`, decoded as a form's are.
pub(super) fn parameters<'a>(
    query: &'a str,
    separators: &'a [char],
) -> impl Iterator<Item = (String, String)> + 'a {
    query.split(separators).map(|parameter| {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        [name, value].map(|it| decode(&it.replace('+', " "))).into()
    })
}

/// The name under which PHP files a parameter or a cookie. `a[b]` is an element of `a`.
pub(super) fn php_name(name: &str) -> String {
    let name = name.trim_start().split('\0').next().unwrap_or_default();
    let array = name.split_once('[').filter(|(_, rest)| rest.contains(']'));
    (array.map_or(name, |(name, _)| name)).replace(['.', ' ', '['], "_")
}

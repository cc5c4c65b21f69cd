//! Dropping and sorting query parameters.

/// `target` with the parameters that `keeps` allows by name; `None` if that changes nothing.
pub(super) fn rewrite(target: &str, keeps: impl Fn(&str) -> bool, sort: bool) -> Option<String> {
    let (path, query) = target.split_once('?')?;
    let mut kept: Vec<_> = query.split('&').collect();
    kept.retain(|parameter| !parameter.is_empty() && keeps(name(parameter)));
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

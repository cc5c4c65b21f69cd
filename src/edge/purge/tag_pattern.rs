//! Reads a regular expression that is only a list of tags, so that it costs what tags do.

use crate::semantics::split_tags;

/// What senders put around a tag so that it matches whole, as tags here always do.
const BOUNDARIES: [&str; 8] = [
    "(^|,)", "(,|$)", "(,.+)?$", r"(^|\s)", r"(\s|$)", "(^| )", "( |$)", r"\b",
];

/// `None` if the pattern says anything more, or names no tag. A bare dot stands for itself:
/// Drupal does not escape the one in `config:system.site`.
pub(super) fn tags(pattern: &str) -> Option<Vec<String>> {
    let bare = (BOUNDARIES.iter()).fold(pattern.to_owned(), |text, it| text.replace(it, ""));
    let (mut list, mut depth) = (String::new(), 0_usize);
    // Within one alternative, groups may only open before its text and close after it.
    let (mut has_text, mut has_closed) = (false, false);
    let mut characters = bare.chars();
    while let Some(character) = characters.next() {
        match character {
            '|' => {
                list.push(' ');
                (has_text, has_closed) = (false, false);
            }
            '(' if !has_text && !has_closed => depth += 1,
            ')' => (depth, has_closed) = (depth.checked_sub(1)?, true),
            '(' | '[' | ']' | '{' | '}' | '*' | '+' | '?' | '^' | '$' => return None,
            _ if has_closed => return None,
            '\\' => {
                list.push(characters.next().filter(|it| !it.is_alphanumeric())?);
                has_text = true;
            }
            _ => {
                list.push(character);
                has_text = true;
            }
        }
    }
    let tags: Vec<_> = split_tags(&list).map(String::from).collect();
    (depth == 0 && !tags.is_empty()).then_some(tags)
}

#[cfg(test)]
mod tests {
    use super::tags;

    #[test]
    fn lists_of_tags_are_read_and_other_patterns_are_not() {
        for (pattern, expected) in [
            ("node:7|config:system.site", "node:7 config:system.site"),
            ("media:3 media_list", "media:3 media_list"),
            ("((^|,)a(,|$))|((^|,)b(,|$))", "a b"),
            (r"(^|,)(post\-1|a\.b\(c\))(,|$)", "post-1 a.b(c)"),
            ("(a|b)(,.+)?$", "a b"),
        ] {
            assert_eq!(tags(pattern).unwrap().join(" "), expected);
        }
        for pattern in [
            "", "|", "a.*", "p_(1|2)", "(a|b)c", "(a)(b)", r"a\d", "(a", "a)", "^a", "a\\",
        ] {
            assert_eq!(tags(pattern), None, "{pattern}");
        }
    }
}

//! The top-level modules form layers, so that no two import each other, even by way of a third.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

/// A module may use only those in rows below its own. docs/architecture.md has the same table.
const LAYERS: &[&[&str]] = &[
    &["lib", "main", "cli", "fuzz"],
    &["node", "sim"],
    &["admin"],
    &["reload"],
    &["server", "peer_server"],
    &["edge"],
    &["upstream"],
    &["schemes"],
    &["cache", "peer"],
    &["message"],
    &["cluster", "origin", "access_log"],
    &["store"],
    &["config"],
    &["site", "routing", "compress", "http2"],
    &["semantics", "placement"],
    &["body", "clock", "metrics", "text"],
];

fn row(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

fn sources(path: &Path) -> Vec<String> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => {
            vec![fs::read_to_string(path).unwrap()]
        }
        Err(_) => Vec::new(),
    }
}

/// The first names of the paths after each `crate::`, which may be a group in braces.
fn imports(source: &str) -> Vec<&str> {
    let code = source
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    let mut names = Vec::new();
    for path in code.flat_map(|line| line.split("crate::").skip(1)) {
        let paths = match path.strip_prefix('{') {
            Some(group) => group
                .split_once('}')
                .expect("a group on one line")
                .0
                .split(", ")
                .collect(),
            None => vec![path],
        };
        let is_end = |c: char| !c.is_alphanumeric() && c != '_';
        names.extend(paths.iter().filter_map(|path| path.split(is_end).next()));
    }
    names
}

#[test]
fn a_module_uses_only_those_below_it() {
    let mut checked = 0;
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        let own = row(module).unwrap_or_else(|| panic!("give `{module}` a row in LAYERS"));
        for source in sources(&path) {
            for used in imports(&source).into_iter().filter(|used| *used != module) {
                // The crate's root exports these.
                let used = match used {
                    "Config" | "ConfigBuilder" | "ConfigError" => "config",
                    "Node" | "StartError" => "node",
                    used => used,
                };
                assert!(
                    used == module || row(used) > Some(own),
                    "`{module}` uses `{used}`"
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 100, "the sources were not found");
}

//! The top-level modules form layers, so that no two import each other, even by way of a third.
//! No type is spread over many files.

#![allow(clippy::unwrap_used)]

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module may use only those in rows below its own. docs/architecture.md has the same table.
const LAYERS: &[&[&str]] = &[
    &["lib", "main", "cli", "fuzz", "benchmarks", "allocator"],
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
    &["semantics", "placement", "budget"],
    &["body"],
    &["clock", "metrics", "text"],
    &["per_thread"],
];

/// The most files that may hold the methods of one type.
const FILES_PER_TYPE: usize = 5;

fn row(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => {
            vec![(path.to_owned(), fs::read_to_string(path).unwrap())]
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
        names.extend(paths.into_iter().map(first_name));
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
        for (_, source) in sources(&path) {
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

fn first_name(text: &str) -> &str {
    let is_end = |c: char| !c.is_alphanumeric() && c != '_';
    text.split(is_end).next().unwrap()
}

/// The types that have an inherent `impl` block here. Blocks in an inline module of tests are
/// indented, and so left out.
fn implemented(source: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for block in source.split("\nimpl").skip(1) {
        let header = block.split('{').next().unwrap();
        let mut words = header.split_whitespace().take_while(|it| *it != "where");
        if words.any(|word| word == "for") {
            continue;
        }
        // The type begins after the first space outside the generic parameters.
        let depth = |text: &str| {
            let closed = text.matches('>').count() - text.matches("->").count();
            text.matches('<').count() - closed
        };
        let mut spaces = header.match_indices(char::is_whitespace);
        let (start, _) = spaces.find(|(at, _)| depth(&header[..*at]) == 0).unwrap();
        let path = header[start..].trim_start().split(['<', ' ', '\n']).next();
        names.extend(path.unwrap().rsplit("::").next());
    }
    names
}

fn defines(source: &str, name: &str) -> bool {
    let after = |keyword| source.split(keyword).skip(1);
    let mut definitions = after("struct ").chain(after("enum "));
    definitions.any(|rest| first_name(rest) == name)
}

#[test]
fn inherent_blocks_are_told_from_those_of_traits() {
    let source = "
impl Plain {}
impl<F: Fn() -> Vec<u8>, T> Generic<F, T> {}
impl<T> super::Bounded<T>
where
    T: for<'a> From<&'a str>,
{}
impl<T> Drop for Plain<T> {}";
    assert_eq!(implemented(source), ["Plain", "Generic", "Bounded"]);
}

#[test]
fn the_methods_of_a_type_lie_in_few_files() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = sources(&root);
    sources.retain(|(path, _)| {
        let module = path.strip_prefix(&root).unwrap().with_extension("");
        !module.iter().any(|part| part == "tests" || part == "fuzz")
    });
    let mut files: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (path, source) in &sources {
        for name in implemented(source) {
            // Several types may have one name. A block belongs to the nearest of them.
            let nearness = |other: &&PathBuf| {
                let (ours, theirs) = (path.with_extension(""), other.with_extension(""));
                let shared = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count();
                (shared, Reverse(theirs.iter().count()))
            };
            let homes = sources.iter().filter(|(_, source)| defines(source, name));
            let home = homes.map(|(path, _)| path).max_by_key(nearness);
            files.entry((name, home)).or_default().insert(path);
        }
    }
    assert!(files.len() > 100, "the sources were not found");
    files.retain(|_, files| files.len() > FILES_PER_TYPE);
    assert!(
        files.is_empty(),
        "give parts of these their own types: {files:#?}"
    );
}

//! Looks each setting up in the flags, the environment and the file, in that order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::error::{ConfigError, Place};
use super::secret::{Secret, SecretKind};
use super::value::Parser;

/// A value before it is checked.
#[derive(Clone, Debug)]
pub(super) enum Raw {
    Text(String),
    List(Vec<String>),
    EmptyTable,
    /// Each with the place where it starts.
    Tables(Vec<(Place, Layer)>),
    /// A list of lists.
    Nested,
}

impl Raw {
    fn spelling(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::List(items) => items.join("\n"),
            _ => String::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Given {
    pub raw: Raw,
    pub place: Place,
}

/// Values by dotted key. Of two with one key, the later counts.
pub(super) type Layer = Vec<(String, Given)>;

/// Reading goes on after a bad value, so that every key is known by the time of [`Reader::finish`].
#[derive(Default)]
pub(super) struct Reader {
    flags: Layer,
    variables: BTreeMap<String, String>,
    file: Layer,
    /// Each key that was asked for, with its default.
    known: BTreeMap<&'static str, Option<&'static str>>,
    error: Option<ConfigError>,
    /// Where the table starts, for the reader of one `[[table]]`.
    table: Option<Place>,
}

impl Reader {
    pub(super) fn new(flags: Layer, variables: BTreeMap<String, String>, file: Layer) -> Self {
        Self {
            flags,
            variables,
            file,
            ..Self::default()
        }
    }

    /// A setting with a default, which is spelled as a user would spell it.
    pub(super) fn get<T>(
        &mut self,
        key: &'static str,
        default: &'static str,
        parse: impl Parser<T>,
    ) -> T {
        let value = self.optional(key, &parse);
        self.known.insert(key, Some(default));
        value.unwrap_or_else(|| parse(default).expect("defaults are valid"))
    }

    pub(super) fn optional<T>(&mut self, key: &'static str, parse: impl Parser<T>) -> Option<T> {
        self.known.insert(key, None);
        let value = match self.given(key)?.raw {
            Raw::Text(text) => checked(&text, &parse),
            _ => Err("takes one value, not a list or a table".into()),
        };
        value.map_err(|cause| self.refuse(key, cause)).ok()
    }

    /// Leaves `value` as it is unless `key` is given.
    pub(super) fn replace<T>(&mut self, value: &mut T, key: &'static str, parse: impl Parser<T>) {
        if let Some(given) = self.optional(key, parse) {
            *value = given;
        }
    }

    /// Calls `read` with a reader for each `[[key]]` table of the file.
    pub(super) fn tables(&mut self, key: &'static str, mut read: impl FnMut(&mut Self)) {
        self.known.insert(key, None);
        let tables = match self.given(key).map(|given| given.raw) {
            None => return,
            Some(Raw::Tables(tables)) => tables,
            Some(_) => {
                return self.refuse(key, "takes tables in a file, each under double brackets");
            }
        };
        // No variable sets a table's settings, but a site may need the keys of a bucket.
        let mut keys = self.variables.clone();
        keys.retain(|name, _| super::bucket::VARIABLES.contains(&name.as_str()));
        for (place, file) in tables {
            let mut reader = Self {
                file,
                variables: keys.clone(),
                table: Some(place),
                ..Self::default()
            };
            read(&mut reader);
            if let Err(error) = reader.finish() {
                self.fail(error.within(key));
            }
        }
    }

    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    pub(super) fn is_given(&self, key: &str) -> bool {
        self.given(key).is_some()
    }

    /// A setting of the file that is in none of these lists.
    pub(super) fn key_beside(&self, lists: &[&[&str]]) -> Option<String> {
        let mut keys = self.file.iter().map(|(key, _)| key);
        keys.find(|key| !lists.iter().any(|list| list.contains(&key.as_str())))
            .cloned()
    }

    /// Each known setting as it was given, or its default.
    pub(super) fn spellings(&self) -> BTreeMap<&'static str, String> {
        let spell = |key, default: Option<&str>| match self.given(key) {
            Some(given) => given.raw.spelling(),
            None => default
                .filter(|text| *text != "[]")
                .unwrap_or_default()
                .to_owned(),
        };
        self.known
            .iter()
            .map(|(key, default)| (*key, spell(key, *default)))
            .collect()
    }

    /// Of the file's settings, in any order and layout. Peers compare it.
    pub(super) fn digest(&self) -> u64 {
        self.digest_without(&[]).unwrap_or(xxh3_64(b""))
    }

    /// `None` if the file has no other settings than these.
    pub(super) fn digest_without(&self, keys: &[&str]) -> Option<u64> {
        let spell = |(key, given): &(String, Given)| format!("{key}={}", given.raw.spelling());
        let others = (self.file.iter()).filter(|(key, _)| !keys.contains(&key.as_str()));
        let mut lines: Vec<_> = others.map(spell).collect();
        lines.sort_unstable();
        (!lines.is_empty()).then(|| xxh3_64(lines.join("\0").as_bytes()))
    }

    /// A TOML array, or items between commas. Empty by default.
    pub(super) fn list<T>(&mut self, key: &'static str, parse: impl Parser<T>) -> Vec<T> {
        self.known.insert(key, Some("[]"));
        let values = match self.given(key).map(|given| given.raw) {
            None => Ok(Vec::new()),
            Some(Raw::List(items)) => items.iter().map(|item| checked(item, &parse)).collect(),
            // Paths and header values have commas of their own, and no flag reaches into a table.
            Some(Raw::Text(text)) if self.table.is_some() => {
                checked(&text, &parse).map(|one| vec![one])
            }
            Some(Raw::Text(text)) => text
                .split(',')
                .filter(|item| !item.trim().is_empty())
                .map(|item| checked(item, &parse))
                .collect(),
            Some(_) => Err("takes a list of single values".into()),
        };
        values
            .map_err(|cause| self.refuse(key, cause))
            .unwrap_or_default()
    }

    /// A relative path in a file starts from that file's folder.
    pub(super) fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        let path = self.optional(key, |text: &str| Ok(PathBuf::from(text)))?;
        Some(self.anchored(key, path))
    }

    /// A list of paths, each as [`Reader::path`] reads one.
    pub(super) fn paths(&mut self, key: &'static str) -> Vec<PathBuf> {
        let paths = self.list(key, |text: &str| Ok(PathBuf::from(text)));
        paths
            .into_iter()
            .map(|path| self.anchored(key, path))
            .collect()
    }

    fn anchored(&self, key: &str, path: PathBuf) -> PathBuf {
        match self.place(key) {
            Place::Line(Some(file), _) => file.parent().unwrap_or(Path::new("")).join(path),
            _ => path,
        }
    }

    /// The secret's variable wins over its file, unless a flag names the file.
    pub(super) fn secret(&mut self, kind: SecretKind) -> Option<Secret> {
        let path = self.path(kind.file_key);
        let flagged = find(&self.flags, kind.file_key).is_some();
        let Some(text) = self.variables.get(kind.variable).filter(|_| !flagged) else {
            let secret = kind.read(&path?);
            return secret
                .map_err(|cause| self.refuse(kind.file_key, cause))
                .ok();
        };
        let place = Place::Variable(kind.variable.into());
        kind.check(text)
            .map_err(|cause| self.fail(ConfigError::new(place, None, cause)))
            .ok()
    }

    /// Records what is wrong with `key`. Only the first error is reported.
    pub(super) fn refuse(&mut self, key: &str, cause: impl Into<String>) {
        self.fail(ConfigError::new(self.place(key), Some(key), cause));
    }

    fn fail(&mut self, error: ConfigError) {
        self.error.get_or_insert(error);
    }

    fn place(&self, key: &str) -> Place {
        let place = self.given(key).map(|given| given.place);
        place
            .or_else(|| self.table.clone())
            .unwrap_or(Place::Caller)
    }

    fn given(&self, key: &str) -> Option<Given> {
        let from_environment = || {
            let name = variable(key);
            Some(Given {
                raw: Raw::Text(self.variables.get(&name)?.clone()),
                place: Place::Variable(name),
            })
        };
        find(&self.flags, key)
            .or_else(from_environment)
            .or_else(|| find(&self.file, key))
    }

    /// Returns the first error. An unknown key comes first, since a misspelling explains what is
    /// missing.
    pub(super) fn finish(&self) -> Result<(), ConfigError> {
        for (key, given) in self.flags.iter().chain(&self.file) {
            if let Some(cause) = self.why_unknown(key, &given.raw) {
                return Err(ConfigError::new(given.place.clone(), Some(key), cause));
            }
        }
        self.error.clone().map_or(Ok(()), Err)
    }

    fn why_unknown(&self, key: &str, raw: &Raw) -> Option<String> {
        let table = format!("{key}.");
        let member = self.known.keys().find(|known| known.starts_with(&table));
        if self.known.contains_key(key) || (member.is_some() && matches!(raw, Raw::EmptyTable)) {
            return None;
        }
        if let Some(member) = member {
            return Some(format!("is a table, with settings such as `{member}`"));
        }
        if let Some((table @ ("site" | "rule"), _)) = key.split_once('.') {
            return Some(format!(
                "belongs in a file, under [[{table}]] with double brackets"
            ));
        }
        let file_key = format!("{key}_file");
        if let Some(kind) = SecretKind::ALL
            .iter()
            .find(|kind| kind.file_key == file_key)
        {
            return Some(format!(
                "a secret is not a setting; put it in {}, or in a file named by `{file_key}`",
                kind.variable
            ));
        }
        Some(match self.nearest(key) {
            Some(near) if !near.contains('.') && key.ends_with(&format!(".{near}")) => {
                format!("unknown setting; did you mean `{near}`? It goes above the first [table]")
            }
            Some(near) => format!("unknown setting; did you mean `{near}`?"),
            None => "unknown setting".into(),
        })
    }

    /// Suggests a known key: a typo first, then the right name in the wrong table, then anything
    /// similar.
    fn nearest(&self, key: &str) -> Option<&'static str> {
        let key = key.to_lowercase();
        let leaf = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let best = |likeness: &dyn Fn(&str) -> f64, least: f64| {
            let scored = self.known.keys().map(|known| (likeness(known), *known));
            let (score, known) =
                scored.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.len().cmp(&a.1.len())))?;
            (score >= least).then_some(known)
        };
        let whole = |known: &str| strsim::normalized_damerau_levenshtein(&key, known);
        let last = |known: &str| strsim::normalized_damerau_levenshtein(&leaf(&key), &leaf(known));
        best(&whole, 0.8)
            .or_else(|| best(&last, 0.8))
            .or_else(|| best(&|known| strsim::jaro_winkler(&key, known), 0.75))
    }

    /// Variables that look like misspelled settings. They are no error, because Kubernetes adds
    /// its own with this prefix for any service called `treering`.
    pub(super) fn stray_variables(&self) -> Vec<String> {
        let secrets = SecretKind::ALL.iter().map(|kind| kind.variable.to_owned());
        let known: Vec<_> = self
            .known
            .keys()
            .map(|key| variable(key))
            .chain(secrets)
            .collect();
        let stray = self.variables.keys().filter(|name| !known.contains(name));
        stray
            .filter_map(|name| {
                let near = known
                    .iter()
                    .find(|known| strsim::damerau_levenshtein(name, known) <= 2)?;
                Some(format!("{name} is not a setting; did you mean {near}?"))
            })
            .collect()
    }

    #[cfg(test)]
    pub(super) fn known(&self) -> &BTreeMap<&'static str, Option<&'static str>> {
        &self.known
    }
}

fn find(layer: &Layer, key: &str) -> Option<Given> {
    let (_, given) = layer.iter().rfind(|(name, _)| name == key)?;
    Some(given.clone())
}

fn variable(key: &str) -> String {
    format!("TREERING_{}", key.replace('.', "_").to_uppercase())
}

fn checked<T>(text: &str, parse: impl Parser<T>) -> Result<T, String> {
    match text.trim() {
        "" => Err("is empty".into()),
        text if text.contains(char::REPLACEMENT_CHARACTER) => Err("is not valid UTF-8".into()),
        text => parse(text),
    }
}

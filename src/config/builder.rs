//! Gathers settings from a file, the environment and the caller.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use super::error::{ConfigError, Place};
use super::reader::{Given, Layer, Raw, Reader};
use super::secret::SecretKind;
use super::{Config, bucket, file};
use crate::text;

impl Config {
    /// Starts from the defaults. Only `origin` has none.
    ///
    /// ```
    /// let config = treering::Config::builder()
    ///     .set("origin", "http://127.0.0.1:3000")
    ///     .set("routing.threshold", 4)
    ///     .build()?;
    /// # Ok::<(), treering::ConfigError>(())
    /// ```
    pub fn builder() -> ConfigBuilder {
        ConfigBuilder::default()
    }

    /// Reads the text of a settings file. The environment plays no part.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::builder().toml(text).build()
    }
}

#[derive(Clone)]
enum Document {
    File(PathBuf),
    Text(String),
}

/// The sources of a [`Config`]. Whatever the order of the calls, [`set`](Self::set) wins over the
/// environment, and the environment over the file.
#[derive(Clone, Default)]
#[must_use]
pub struct ConfigBuilder {
    document: Option<Document>,
    variables: BTreeMap<String, String>,
    flags: Layer,
}

/// Valid settings, with warnings for the operator.
pub(crate) struct Checked {
    pub config: Config,
    pub notes: Vec<String>,
}

impl ConfigBuilder {
    /// Reads this TOML file at each [`build`](Self::build).
    pub fn file(mut self, path: impl Into<PathBuf>) -> Self {
        self.document = Some(Document::File(path.into()));
        self
    }

    /// Takes this text in place of a file.
    pub fn toml(mut self, text: &str) -> Self {
        self.document = Some(Document::Text(text::normalize(text)));
        self
    }

    /// Takes the process's `TREERING_` variables, and the `AWS_` keys for a bucket. An empty one counts as unset.
    pub fn env(self) -> Self {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        self.variables(std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
    }

    pub(super) fn variables(mut self, all: impl Iterator<Item = (String, String)>) -> Self {
        for (name, value) in all {
            if (name.starts_with("TREERING_") || bucket::VARIABLES.contains(&name.as_str()))
                && !value.is_empty()
            {
                self.variables.entry(name).or_insert(value);
            }
        }
        self
    }

    /// Sets a key by its dotted name, as `--set` does. A list has commas between its items.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        let given = Given {
            raw: Raw::Text(value.to_string()),
            place: Place::Caller,
        };
        self.flags.push((key.to_owned(), given));
        self
    }

    /// The secret that all members share, in place of `TREERING_CLUSTER_SECRET`.
    pub fn cluster_secret(self, text: impl Into<String>) -> Self {
        self.secret(SecretKind::CLUSTER, text.into())
    }

    /// A second secret to accept from peers, in place of `TREERING_CLUSTER_SECRET_PREVIOUS`.
    pub fn previous_cluster_secret(self, text: impl Into<String>) -> Self {
        self.secret(SecretKind::PREVIOUS, text.into())
    }

    /// The bearer token of the admin API, in place of `TREERING_ADMIN_TOKEN`.
    pub fn admin_token(self, text: impl Into<String>) -> Self {
        self.secret(SecretKind::ADMIN, text.into())
    }

    fn secret(mut self, kind: SecretKind, text: String) -> Self {
        self.variables.insert(kind.variable.to_owned(), text);
        self
    }

    /// Reads and checks everything.
    pub fn build(&self) -> Result<Config, ConfigError> {
        Ok(self.build_with_notes()?.config)
    }

    pub(crate) fn build_with_notes(&self) -> Result<Checked, ConfigError> {
        let checked = self.read()?;
        if checked.config.cluster.lacks_secret() {
            let cause = "a cluster port needs a secret, the same on every node: make one with \
                `openssl rand -hex 32`, and put it in TREERING_CLUSTER_SECRET or in a file named \
                by `cluster.secret_file`";
            return Err(ConfigError::new(
                Place::Caller,
                Some("cluster.listen"),
                cause,
            ));
        }
        if bucket::lacks_keys(&checked.config) {
            let cause = "a bucket needs keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
                name a file in `origin_s3_keys`";
            return Err(ConfigError::new(
                Place::Caller,
                Some("origin_s3_region"),
                cause,
            ));
        }
        Ok(checked)
    }

    /// Like `build`, for a machine that need not hold the secrets. Returns the notes.
    pub(crate) fn check(&self) -> Result<Vec<String>, ConfigError> {
        let Checked { config, mut notes } = self.read()?;
        if config.cluster.lacks_secret() {
            notes.push("`serve` will need TREERING_CLUSTER_SECRET, which is not set here".into());
        }
        if bucket::lacks_keys(&config) {
            notes.push("`serve` will need a bucket's AWS_ keys, which are not set here".into());
        }
        Ok(notes)
    }

    fn read(&self) -> Result<Checked, ConfigError> {
        let (layer, whole) = match &self.document {
            None => (Layer::new(), Place::Caller),
            Some(Document::Text(text)) => (file::parse(text, None)?, Place::Caller),
            Some(Document::File(path)) => {
                let whole = Place::File(path.clone());
                let text = text::read_small(path).map_err(|error| {
                    ConfigError::new(whole.clone(), None, format!("cannot be read: {error}"))
                })?;
                (file::parse(&text, Some(path))?, whole)
            }
        };
        let mut reader = Reader::new(self.flags.clone(), self.variables.clone(), layer);
        let config = Config::read(&mut reader);
        reader.finish()?;
        let mut notes = reader.stray_variables();
        let mut config = config.ok_or_else(|| {
            let cause =
                "is not set; name the server to cache, as in `--origin http://127.0.0.1:3000`";
            let causes: Vec<_> = [cause]
                .into_iter()
                .chain(notes.iter().map(String::as_str))
                .collect();
            ConfigError::new(whole, Some("origin"), causes.join(". "))
        })?;
        config.sources = self.clone();
        notes.extend(config.conflicts().map(str::to_owned));
        Ok(Checked { config, notes })
    }
}

/// Shows no values, since the sources hold secrets.
impl fmt::Debug for ConfigBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConfigBuilder").finish_non_exhaustive()
    }
}

//! Secrets: where each comes from, and what makes one acceptable. No error here quotes one.

use std::fmt;
use std::path::Path;

use crate::text;

const MIN_BYTES: usize = 16;

/// Text that must reach no log.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SecretKind {
    pub variable: &'static str,
    pub file_key: &'static str,
    /// The secret travels in an HTTP field, which cannot hold a line end.
    one_line: bool,
}

impl SecretKind {
    pub(crate) const CLUSTER: Self = Self {
        variable: "TREERING_CLUSTER_SECRET",
        file_key: "cluster.secret_file",
        one_line: false,
    };
    pub(crate) const PREVIOUS: Self = Self {
        variable: "TREERING_CLUSTER_SECRET_PREVIOUS",
        file_key: "cluster.previous_secret_file",
        one_line: false,
    };
    pub(crate) const ADMIN: Self = Self {
        variable: "TREERING_ADMIN_TOKEN",
        file_key: "admin.token_file",
        one_line: true,
    };
    pub(super) const ALL: [Self; 3] = [Self::CLUSTER, Self::PREVIOUS, Self::ADMIN];

    /// Variables are trimmed like files, so that one secret works in both forms.
    pub(crate) fn check(self, text: &str) -> Result<Secret, String> {
        let text = text::normalize(text);
        let text = text.trim();
        let fault = if text.contains(char::REPLACEMENT_CHARACTER) {
            "is not UTF-8 text".into()
        } else if text.len() < MIN_BYTES {
            format!("is shorter than {MIN_BYTES} bytes")
        } else if self.one_line && text.contains(char::is_control) {
            "is more than one line of text".into()
        } else {
            return Ok(Secret(text.to_owned()));
        };
        Err(format!(
            "the secret {fault}; make one with `openssl rand -hex 32`"
        ))
    }

    pub(crate) fn read(self, path: &Path) -> Result<Secret, String> {
        let text = text::read_small(path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        self.check(&text)
            .map_err(|cause| format!("{}: {cause}", path.display()))
    }
}

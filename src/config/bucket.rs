//! The region and keys for an origin that is a private S3 bucket. No error here quotes a key.

use std::net::Ipv4Addr;
use std::path::Path;

use super::reader::Reader;
use super::{Config, Secret};
use crate::text;

/// The names that AWS's own tools use, both as variables and, in lower case, in their file.
pub(super) const VARIABLES: [&str; 3] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Bucket {
    pub region: String,
    pub key_id: Secret,
    pub secret_key: Secret,
    pub session_token: Option<Secret>,
}

impl Bucket {
    pub(super) fn read(r: &mut Reader) -> Option<Self> {
        let (region, file) = (
            r.optional("origin_s3_region", region),
            r.path("origin_s3_keys"),
        );
        let Some(region) = region else {
            if file.is_some() {
                r.refuse("origin_s3_keys", "needs `origin_s3_region`");
            }
            return None;
        };
        let (key, bucket) = match file {
            Some(path) => ("origin_s3_keys", Self::from_file(region, &path)),
            None if VARIABLES.iter().all(|name| r.variable(name).is_none()) => {
                return Some(Self::without_keys(region));
            }
            None => {
                let bucket = Self::new(region, |name| r.variable(name)).map_err(|cause| {
                    format!("{cause}; set it, or name a file of keys in `origin_s3_keys`")
                });
                ("origin_s3_region", bucket)
            }
        };
        bucket.map_err(|cause| r.refuse(key, cause)).ok()
    }

    /// Passes `treering check`, on a machine that need not hold the keys. No node starts with it.
    fn without_keys(region: String) -> Self {
        Self {
            region,
            key_id: Secret(String::new()),
            secret_key: Secret(String::new()),
            session_token: None,
        }
    }

    fn from_file(region: String, path: &Path) -> Result<Self, String> {
        let shown = path.display();
        let text =
            text::read_small(path).map_err(|error| format!("{shown} cannot be read: {error}"))?;
        Self::new(region, |name| default_profile(&text, name))
            .map_err(|cause| format!("{shown}: {cause}"))
    }

    fn new<'a>(region: String, find: impl Fn(&str) -> Option<&'a str>) -> Result<Self, String> {
        let [key_id, secret_key, session_token] =
            VARIABLES.map(
                |name| match find(name).map(str::trim).filter(|text| !text.is_empty()) {
                    Some(text) if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                        Err(format!("{name} must be one word of ASCII"))
                    }
                    found => Ok(found.map(|text| Secret(text.to_owned()))),
                },
            );
        let missing = |name| format!("{name} is missing");
        Ok(Self {
            region,
            key_id: key_id?.ok_or_else(|| missing(VARIABLES[0]))?,
            secret_key: secret_key?.ok_or_else(|| missing(VARIABLES[1]))?,
            session_token: session_token?,
        })
    }
}

/// False for hosts that are known to serve many buckets. Clients could choose any of those by path.
pub(super) fn may_be_named_by(host: &str) -> bool {
    let Some((first, rest)) = host
        .split_once('.')
        .filter(|_| host.parse::<Ipv4Addr>().is_err())
    else {
        return false;
    };
    let is_a_service = ["s3", "minio", "storage"].contains(&first)
        || [
            "amazonaws.com",
            "digitaloceanspaces.com",
            "r2.cloudflarestorage.com",
        ]
        .contains(&rest);
    !is_a_service
}

pub(super) fn lacks_keys(config: &Config) -> bool {
    let mut buckets = config.sites.iter().flat_map(|site| &site.origin.bucket);
    buckets.any(|bucket| bucket.key_id.0.is_empty())
}

/// The value of a line `name = value` that is under `[default]`, or under no heading.
fn default_profile<'a>(file: &'a str, name: &str) -> Option<&'a str> {
    let mut is_default = true;
    file.lines().map(str::trim).find_map(|line| {
        if line.starts_with('[') {
            is_default = line == "[default]";
        }
        let (key, value) = line.split_once('=')?;
        (is_default && key.trim().eq_ignore_ascii_case(name))
            .then(|| value.trim().trim_matches(['"', '\'']))
    })
}

fn region(text: &str) -> Result<String, String> {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    match text.bytes().all(in_name) {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "must be a region, such as `us-east-1`, not `{text}`"
        )),
    }
}

#[cfg(test)]
mod tests {
    use crate::{Config, ConfigError};

    const SITE: &str = "[[site]]\norigin = 'http://s3/files'\norigin_s3_region = 'auto'\n";

    fn read(settings: &str) -> Result<Config, ConfigError> {
        let variables = super::VARIABLES.map(|name| (name.to_owned(), format!("hush-{name}")));
        let builder = Config::builder().toml(settings);
        builder.variables(variables.into_iter()).build()
    }

    fn with_file(keys: &str) -> Result<Config, ConfigError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, keys).unwrap();
        let path = file.path().display();
        read(&format!("{SITE}origin_s3_keys = '{path}'"))
    }

    #[test]
    fn keys_come_from_the_environment_unless_a_file_is_named_and_are_never_shown() {
        let config = read(SITE).unwrap();
        let bucket = config.sites[0].origin.bucket.as_ref().unwrap();
        assert_eq!(bucket.secret_key.0, "hush-AWS_SECRET_ACCESS_KEY");
        assert!(!format!("{config:?}").contains("hush"));

        for keys in [
            "AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=\"a/b=\"",
            "[other]\naws_access_key_id = no\naws_session_token = no\n\
             [default]\naws_access_key_id = id\naws_secret_access_key = a/b=",
        ] {
            let config = with_file(keys).unwrap();
            let bucket = config.sites[0].origin.bucket.as_ref().unwrap();
            assert_eq!([&bucket.key_id.0, &bucket.secret_key.0], ["id", "a/b="]);
            assert_eq!(bucket.session_token, None);
        }
    }

    #[test]
    fn settings_that_cannot_work_or_would_open_too_much_are_refused() {
        let with_login = format!("{SITE}[[site.rule]]\nauthorize = '1s'");
        for (result, expected) in [
            (Config::from_toml(SITE), "a bucket needs keys"),
            (with_file("aws_access_key_id = hush"), "_KEY is missing"),
            (with_file("aws_access_key_id = hush up"), "one word"),
            (read(&SITE.replace("/files", "")), "must name the bucket"),
            (
                read(&SITE.replace("/files", ".eu-west-1.amazonaws.com")),
                "must name the bucket",
            ),
            (read(&with_login), "would let everyone in"),
        ] {
            let error = result.unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
            assert!(!error.contains("hush"), "{error}");
        }
    }
}

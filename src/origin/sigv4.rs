//! AWS Signature Version 4, for requests with no query and no body.

use std::time::SystemTime;

use ring::{digest, hmac};

use crate::config::Bucket;

/// The SHA-256 of no bytes.
pub(super) const EMPTY_BODY: &str =
    "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Such as `20130524T000000Z`.
pub(super) fn timestamp(now: SystemTime) -> String {
    let text = humantime::format_rfc3339_seconds(now).to_string();
    text.replace(['-', ':'], "")
}

/// The value of `Authorization`. `path` is encoded already, and `headers` are sorted by name.
pub(super) fn authorization(
    bucket: &Bucket,
    timestamp: &str,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
) -> String {
    let names: Vec<_> = headers.iter().map(|(name, _)| *name).collect();
    let names = names.join(";");
    let line = |(name, value): &(&str, &str)| format!("{name}:{value}\n");
    let lines: String = headers.iter().map(line).collect();
    let canonical = format!("{method}\n{path}\n\n{lines}\n{names}\n{EMPTY_BODY}");
    let hash = hex(digest::digest(&digest::SHA256, canonical.as_bytes()).as_ref());

    let day = &timestamp[.."YYYYMMDD".len()];
    let scope = format!("{day}/{}/s3/aws4_request", bucket.region);
    let secret = format!("AWS4{}", bucket.secret_key.0).into_bytes();
    let key = scope.split('/').fold(secret, mac);
    let text = format!("AWS4-HMAC-SHA256\n{timestamp}\n{scope}\n{hash}");
    format!(
        "AWS4-HMAC-SHA256 Credential={}/{scope},SignedHeaders={names},Signature={}",
        bucket.key_id.0,
        hex(&mac(key, &text))
    )
}

fn mac(key: Vec<u8>, text: &str) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
    hmac::sign(&key, text.as_bytes()).as_ref().to_vec()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;

    /// "Example: GET Object", in the S3 API reference's page on signing with a header.
    #[test]
    fn the_example_that_aws_publishes() {
        let bucket = Bucket {
            region: "us-east-1".into(),
            key_id: Secret("AKIAIOSFODNN7EXAMPLE".into()),
            secret_key: Secret("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into()),
            session_token: None,
        };
        let time = timestamp(httpdate::parse_http_date("Fri, 24 May 2013 00:00:00 GMT").unwrap());
        let headers = [
            ("host", "examplebucket.s3.amazonaws.com"),
            ("range", "bytes=0-9"),
            ("x-amz-content-sha256", EMPTY_BODY),
            ("x-amz-date", &time),
        ];
        assert_eq!(
            authorization(&bucket, &time, "GET", "/test.txt", &headers),
            "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,\
             SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
             Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
    }
}

//! The keys derived from a cluster secret.

use ring::{aead, hkdf, hmac};

/// One secret, from which a separate key is derived for each use.
#[derive(Clone)]
pub(super) struct Key {
    root: hkdf::Prk,
    /// Public: tells peers which secrets a member has.
    pub id: u32,
}

impl Key {
    pub fn new(secret: &[u8]) -> Self {
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"treering cluster").extract(secret);
        let id = u32::from_be_bytes(public(&root, b"key id"));
        Self { root, id }
    }

    /// The cluster's name in `CDN-Loop` (RFC 8586).
    pub fn loop_id(&self) -> String {
        format!(
            "treering-{:016x}",
            u64::from_be_bytes(public(&self.root, b"loop id"))
        )
    }

    /// The HMAC key that authenticates certificates.
    pub fn voucher(&self) -> hmac::Key {
        expand(&self.root, &[b"link"], hmac::HMAC_SHA256)
    }

    /// The key for datagrams from one incarnation to one other.
    pub fn gossip(&self, from: u64, to: u64) -> aead::LessSafeKey {
        let info: [&[u8]; 3] = [b"gossip", &from.to_be_bytes(), &to.to_be_bytes()];
        aead::LessSafeKey::new(expand(&self.root, &info, &aead::CHACHA20_POLY1305))
    }
}

fn expand<L, K>(root: &hkdf::Prk, info: &[&[u8]], length: L) -> K
where
    L: hkdf::KeyType,
    K: for<'a> From<hkdf::Okm<'a, L>>,
{
    root.expand(info, length)
        .expect("a key is far shorter than HKDF's limit")
        .into()
}

/// Up to 32 bytes that may be shown to anyone.
fn public<const N: usize>(root: &hkdf::Prk, label: &[u8]) -> [u8; N] {
    let tag = hmac::sign(&expand(root, &[b"public"], hmac::HMAC_SHA256), label);
    std::array::from_fn(|i| tag.as_ref()[i])
}

//! Going on with a transfer from another response, without joining two versions.

use http_body_util::BodyExt;
use xxhash_rust::xxh3::Xxh3Default;

use super::{Body, Step};

/// The bytes that a reader has had so far.
#[derive(Default)]
pub(crate) struct Prefix {
    length: u64,
    hash: Box<Xxh3Default>,
}

impl Prefix {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.hash.update(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The rest of `body`, if it starts with these very bytes and goes on. The reader then has
    /// exactly that one body.
    pub async fn rest_of(&self, mut body: Body) -> Option<Body> {
        let (mut start, mut count) = (Xxh3Default::new(), self.length);
        loop {
            let mut chunk = body.frame().await?.ok()?.into_data().ok()?;
            let compared = chunk.split_to(count.min(chunk.len() as u64) as usize);
            start.update(&compared);
            count -= compared.len() as u64;
            if !chunk.is_empty() {
                let rest = || body.splice([Step::Insert(chunk), Step::Rest]);
                return (start.digest128() == self.hash.digest128()).then(rest);
            }
        }
    }
}

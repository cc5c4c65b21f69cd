//! What peers say to each other, in postcard's encoding.
//!
//! Within a version, a release may add calls and attributes, and append fields to a whole message:
//! a reader ignores what follows the fields that it knows. Anything else needs a new version.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Limited};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::LinkError;
use super::identity::Identity;
use crate::body::BoxError;
use crate::store::invalidation::{Delta, Frontier};

pub(super) const VERSION: u8 = 1;

/// Names the call that a request makes.
const CALL: HeaderName = HeaderName::from_static("treering-call");
/// Is on every request for content, whatever other headers its client sent.
const CONTENT: HeaderName = HeaderName::from_static("treering-peer");
/// Large enough for the longest log of invalidations.
const LONGEST_MESSAGE: usize = 16 << 20;
/// For a peer that shows signs of life, but never finishes its answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// A control request between peers, as opposed to a request for content.
pub(super) trait Call: Serialize + DeserializeOwned {
    const NAME: &str;
    type Reply: Serialize + DeserializeOwned;

    fn request(&self) -> Request<Bytes> {
        let mut request = Request::new(encode(self).into());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = Uri::from_static("http://peer/");
        request
            .headers_mut()
            .insert(CALL, HeaderValue::from_static(Self::NAME));
        request
    }
}

/// The name of the call that a request makes, if it makes one.
pub(super) fn call_name<B>(request: &Request<B>) -> Option<&[u8]> {
    let headers = request.headers();
    let name = headers
        .get(CALL)
        .filter(|_| !headers.contains_key(CONTENT))?;
    Some(name.as_bytes())
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).expect("every message has a known length")
}

pub(super) async fn read<T, B>(body: B) -> Result<T, BoxError>
where
    T: DeserializeOwned,
    B: http_body::Body<Error: Into<BoxError>>,
{
    let bytes = Limited::new(body, LONGEST_MESSAGE)
        .collect()
        .await?
        .to_bytes();
    Ok(postcard::from_bytes(&bytes)?)
}

/// Awaits and decodes the answer to a call.
pub(super) async fn reply<T, B>(
    response: impl Future<Output = Result<Response<B>, LinkError>>,
) -> Result<T, LinkError>
where
    T: DeserializeOwned,
    B: http_body::Body<Error = h2::Error>,
{
    let whole = async {
        let response = response.await?;
        if !response.status().is_success() {
            return Err(LinkError::Request(response.status().to_string()));
        }
        let reply = read(response.into_body()).await;
        reply.map_err(|cause| LinkError::Request(cause.to_string()))
    };
    let timed = tokio::time::timeout(CALL_TIMEOUT, whole).await;
    timed.unwrap_or_else(|_| Err(LinkError::Request("timed out".into())))
}

/// Checks that the peer is responsive.
#[derive(Serialize, Deserialize)]
pub(super) struct Ping;

impl Call for Ping {
    const NAME: &str = "ping";
    type Reply = ();
}

/// Everything that a node knows about the members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct MemberList {
    pub sender: Identity,
    pub holds_copies: bool,
    pub others: Vec<Record>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub member: foca::Member<Identity>,
    /// For how many milliseconds it has been down.
    pub down_for: u64,
}

/// Sends this node's member list, and gets the receiver's in reply.
#[derive(Serialize, Deserialize)]
pub(super) struct PushPull(pub MemberList);

#[derive(Serialize, Deserialize)]
pub(super) struct PushPullReply {
    /// False if the caller must first take its name over from another holder.
    pub admitted: bool,
    /// Whether the receiver has caught up on invalidations.
    pub current: bool,
    pub member_list: MemberList,
}

impl Call for PushPull {
    const NAME: &str = "meet";
    type Reply = PushPullReply;
}

/// Asks the holder of a name whether it keeps it.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub claimant: Identity,
    pub seniority: Seniority,
}

/// Decides a name conflict: the node with the greater value keeps the name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Seniority {
    pub has_peers: bool,
    pub uptime: Duration,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Claimed {
    Free,
    Held,
}

impl Call for Claim {
    const NAME: &str = "claim";
    type Reply = Claimed;
}

/// Exchanges invalidations in both directions.
#[derive(Serialize, Deserialize)]
pub(super) struct Exchange {
    pub frontier: Frontier,
    pub delta: Delta,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Exchanged {
    pub incarnation: u64,
    pub frontier: Frontier,
    pub delta: Delta,
}

impl Call for Exchange {
    const NAME: &str = "trade";
    type Reply = Exchanged;
}

/// Delivers the sender's own invalidations.
#[derive(Serialize, Deserialize)]
pub(super) struct Push {
    pub issuer: u64,
    pub delta: Delta,
    /// For a purge, a digest of the members that the sender knows must confirm it.
    pub confirmers: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Pushed {
    pub incarnation: u64,
    /// How many of the issuer's invalidations the receiver now has.
    pub seq: u64,
    /// Sent if the receiver knows of other confirmers.
    pub member_list: Option<MemberList>,
}

impl Call for Push {
    const NAME: &str = "push";
    type Reply = Pushed;
}

/// What a sealed datagram holds.
#[derive(Serialize, Deserialize)]
pub(super) struct Gossip<'a> {
    /// A digest of the sender's frontier.
    pub invalidations: u64,
    pub fingerprint: u64,
    pub holds_copies: bool,
    /// A message of foca's, or an echo.
    pub swim: &'a [u8],
}

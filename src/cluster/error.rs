//! How a node, a link or a request to the cluster can fail.

use std::io;
use std::net::SocketAddr;

/// Why a node cannot start, or must exit.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot listen on {address} (cluster.listen): {cause}")]
    Bind { address: SocketAddr, cause: String },
    #[error(
        "cannot tell at which address peers reach {0}: set cluster.advertise, or listen on one address"
    )]
    NoAddress(SocketAddr),
    #[error("node.name and node.zone are too long: together they may have {0} bytes")]
    LongName(usize),
    #[error("cannot set up TLS between peers: {0}")]
    Tls(String),
    #[error("the name `{name}` is held by a live member at {holder}: choose another node.name")]
    NameTaken { name: String, holder: SocketAddr },
}

/// Why a peer gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("cannot connect: {0}")]
    Unreachable(io::ErrorKind),
    #[error("it stopped responding")]
    Frozen,
    #[error("it has another cluster secret")]
    OtherSecret,
    #[error("it is not a cluster port of this protocol version: {0}")]
    NotAPeer(String),
    #[error("the connection was lost")]
    Lost,
    /// The link itself is sound.
    #[error("it did not answer this request: {0}")]
    Request(String),
    #[error("this node has stopped")]
    Stopped,
}

/// Why a member cannot be forgotten.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ForgetError {
    #[error("`{0}` is a live member; only one that has vanished can be forgotten")]
    Live(String),
    #[error("no vanished member is named `{0}`")]
    Unknown(String),
}

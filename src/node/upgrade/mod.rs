//! Upgrade in place: a new process takes over from this one, over a socket on its standard input.
//!
//! ```text
//! old (`successor.rs`), serving          new (`predecessor.rs`)
//!   the listening sockets          ─▶    reads its settings and certificates
//!                                  ◀─    Prepared
//!   stops writing to the disk
//!   Released                       ─▶    opens the disk
//!   Invalidations, Copy..., AllCopies ─▶
//!                                  ◀─    Ready
//! ──── up to here, the old process carries on after any failure ────
//!   stops accepting
//!   TakeOver, with the members     ─▶    accepts, and gossips
//!   drains, and exits
//! ```
//!
//! From `Released` until one process ends, each sends the other its invalidations, and confirms no
//! purge before the other has acknowledged it (`mirror.rs`).

mod mirror;
mod predecessor;
mod successor;
mod wire;

pub(crate) use self::predecessor::Predecessor;
pub(crate) use self::successor::{Error, Successor};

/// Set for a process whose standard input leads to its predecessor. Names that begin with
/// `TREERING_` are settings.
const VARIABLE: &str = "UPGRADE_OF_TREERING";

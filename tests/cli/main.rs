//! The `treering` binary, run as its users run it.
#![cfg(test)]

mod check;
mod http;
mod process;
mod replay;

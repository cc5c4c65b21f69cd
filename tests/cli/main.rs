//! The `treering` binary, run as its users run it.
#![cfg(test)]

mod access_log;
mod admin;
mod check;
mod cluster;
mod demo;
mod descriptors;
mod disk;
mod hangs;
mod health;
mod http;
mod process;
mod replay;
mod serve;
mod systemd;
mod upgrade;

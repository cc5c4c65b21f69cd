//! What outlasts the processes of a fleet: each node's disk, and its settings file.

use std::net::SocketAddr;
use std::path::PathBuf;

use socket2::Socket;
use tempfile::TempDir;

use super::site;
use crate::http::{dead_port, field, get};

pub struct Homes {
    folder: TempDir,
    files: Vec<File>,
    dead_port: (Socket, SocketAddr),
}

#[derive(Clone, Default)]
struct File {
    /// Each edition of the rules names itself in the responses of one section, and so changes the
    /// copies of two sections at most.
    edition: u32,
    is_cut_off: bool,
}

impl Homes {
    pub fn new(size: usize) -> Self {
        let homes = Self {
            folder: TempDir::new().unwrap(),
            files: vec![File::default(); size],
            dead_port: dead_port(),
        };
        (0..size).for_each(|index| homes.write(index));
        homes
    }

    pub fn disk(&self, index: usize) -> PathBuf {
        self.folder.path().join(format!("n{index}"))
    }

    pub fn settings(&self, index: usize) -> PathBuf {
        self.disk(index).with_extension("toml")
    }

    pub fn set_rules(&mut self, index: usize, edition: u32) {
        self.files[index].edition = edition;
        self.write(index);
    }

    pub fn set_cut_off(&mut self, index: usize, is_cut_off: bool) {
        self.files[index].is_cut_off = is_cut_off;
        self.write(index);
    }

    pub fn is_served_by_its_rules(&self, index: usize, node: SocketAddr) -> bool {
        let edition = self.files[index].edition;
        let reply = get(node, &site::path(section(edition)));
        field(&reply.text, "x-edition") == Some(&edition.to_string())
    }

    fn write(&self, index: usize) {
        let File {
            edition,
            is_cut_off,
        } = self.files[index];
        let mut text = String::new();
        if is_cut_off {
            text = format!("origin_addresses = '{}'\n", self.dead_port.1);
        }
        text += &format!(
            "[[rule]]\npath = '/s{}/*'\nset_response_headers = 'X-Edition: {edition}'",
            section(edition)
        );
        // A node may read it at any time.
        let draft = self.folder.path().join("draft");
        std::fs::write(&draft, text).unwrap();
        std::fs::rename(draft, self.settings(index)).unwrap();
    }
}

/// Also the number of that section's first page.
fn section(edition: u32) -> usize {
    edition as usize % site::SECTIONS
}

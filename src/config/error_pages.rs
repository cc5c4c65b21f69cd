//! The `error_pages` settings, and the files that they name.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;

use super::reader::Reader;
use super::value::flag;
use crate::site::ErrorPages;

const LARGEST: u64 = 1 << 20;

pub(super) fn read(r: &mut Reader) -> Option<ErrorPages> {
    let (folder, intercept) = (
        r.path("error_pages.path"),
        r.get("error_pages.intercept", "false", flag),
    );
    if intercept && folder.is_none() {
        r.refuse(
            "error_pages.intercept",
            "has no effect without `error_pages.path`",
        );
    }
    let folder = folder?;
    let pages = pages_in(&folder);
    let pages = pages
        .map_err(|cause| r.refuse("error_pages.path", format!("{}: {cause}", folder.display())));
    pages.ok().map(|pages| ErrorPages { pages, intercept })
}

fn pages_in(folder: &Path) -> io::Result<HashMap<String, Bytes>> {
    let mut pages = HashMap::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let lowercase = name.to_ascii_lowercase();
        let Some(status) = lowercase
            .strip_suffix(".html")
            .filter(|it| names_errors(it))
        else {
            continue;
        };
        let mut page = Vec::new();
        let file = fs::File::open(folder.join(&name));
        let length = file.and_then(|file| file.take(LARGEST + 1).read_to_end(&mut page));
        match length {
            Err(cause) => return Err(io::Error::other(format!("{name}: {cause}"))),
            Ok(length) if length as u64 > LARGEST => {
                return Err(io::Error::other(format!("{name} is over 1 MiB")));
            }
            Ok(_) => pages.insert(status.to_owned(), page.into()),
        };
    }
    match pages.is_empty() {
        true => Err(io::Error::other(
            "it holds no file named like `502.html` or `5xx.html`",
        )),
        false => Ok(pages),
    }
}

fn names_errors(name: &str) -> bool {
    matches!(
        name.as_bytes(),
        [b'4' | b'5', b'x', b'x'] | [b'4' | b'5', b'0'..=b'9', b'0'..=b'9']
    )
}

//! Locks the disk tier's folder for this node, and names the files in it.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The lock file. It is empty, and has the format's version in its name, safe from torn writes.
const LABEL: &str = "treering-store-1";
const ANY_LABEL: &str = "treering-store-";
pub(super) const INVALIDATIONS: &str = "marks";
pub(super) const NEW_INVALIDATIONS: &str = "marks.new";
/// A process that was just killed may hold its lock a moment longer.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// Why a folder cannot be the disk tier.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {} (`disk.path`): {cause}", path.display())]
pub(crate) struct OpenError {
    pub(super) path: PathBuf,
    pub(super) cause: Unusable,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unusable {
    #[error("another node is using it")]
    InUse,
    #[error("it holds {0:?}, which is not treering's; give the node a folder of its own")]
    Foreign(String),
    #[error("it holds a store of version {0:?}, and this release reads version 1")]
    Version(String),
    #[error("{0}")]
    Io(#[from] io::Error),
}

pub(super) struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    /// Changes nothing in a folder that it refuses.
    pub fn claim(path: &Path) -> Result<Self, Unusable> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let names = names(path)?;
        let labelled = names.iter().any(|name| name == LABEL);
        if let Some(version) = names.iter().find_map(|name| name.strip_prefix(ANY_LABEL))
            && !labelled
        {
            return Err(Unusable::Version(version.into()));
        }
        let is_ours = |name: &str| {
            [LABEL, INVALIDATIONS, NEW_INVALIDATIONS].contains(&name)
                || segment_number(name).is_some()
        };
        // The top folder of a file system has `lost+found`.
        let is_foreign = |name: &String| name != "lost+found" && !(labelled && is_ours(name));
        if let Some(name) = names.into_iter().find(is_foreign) {
            return Err(Unusable::Foreign(name));
        }

        let lock = private().open(path.join(LABEL))?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(error.into()),
                TryLockError::WouldBlock if Instant::now() > deadline => {
                    return Err(Unusable::InUse);
                }
                TryLockError::WouldBlock => std::thread::sleep(LOCK_TIMEOUT / 100),
            }
        }
        Ok(Self {
            path: path.into(),
            lock,
        })
    }

    /// Lets another process claim it.
    pub fn unlock(&self) -> io::Result<()> {
        self.lock.unlock()
    }

    /// Waits until no other process has it.
    pub fn lock(&self) -> io::Result<()> {
        self.lock.lock()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn copies(&self, segment: u32) -> PathBuf {
        self.path.join(format!("{segment:08x}.copies"))
    }

    pub fn index(&self, segment: u32) -> PathBuf {
        self.path.join(format!("{segment:08x}.index"))
    }

    /// Oldest first.
    pub fn segments(&self) -> io::Result<Vec<u32>> {
        let names = names(&self.path)?;
        let mut numbers: Vec<_> = names.iter().filter_map(|n| segment_number(n)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        Ok(numbers)
    }

    pub fn remove_segment(&self, segment: u32) -> io::Result<()> {
        remove(&self.index(segment))?;
        remove(&self.copies(segment))
    }

    /// Makes renames and removals outlast a power cut.
    pub fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

pub(super) fn create(path: &Path) -> io::Result<File> {
    private().truncate(true).open(path)
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Copies may hold cookies, and whatever the origin shows only to the cache.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

fn names(path: &Path) -> io::Result<Vec<String>> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    fs::read_dir(path)?.map(|entry| entry.map(name)).collect()
}

fn segment_number(name: &str) -> Option<u32> {
    let stem = (name.strip_suffix(".copies")).or_else(|| name.strip_suffix(".index"))?;
    let number = u32::from_str_radix(stem, 16).ok()?;
    (format!("{number:08x}") == stem).then_some(number)
}

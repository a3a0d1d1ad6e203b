//! The folder in which a process keeps what does not fit in its memory.
//!
//! Under a root there are numbered folders, and a process holds a `flock` on the one that it uses. It takes the latest
//! that is not locked, so a restart finds its files again, and makes a new one if a frozen process still holds that.
//! Nothing here is the only copy of anything.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

/// The subfolder for files that are of no use to the next process. No output's name starts as it does.
pub(crate) const TEMPORARY: &str = "_temporary";

/// Nothing is created on disk until something is to be written.
#[derive(Clone)]
pub struct Scratch(Arc<Inner>);

struct Inner {
    root: PathBuf,
    is_removed_on_drop: bool,
    locked: Mutex<Option<Locked>>,
}

struct Locked {
    folder: PathBuf,
    _lock: File,
}

impl Scratch {
    /// A folder under this root, which only runs of one pipeline may share.
    pub fn new(root: PathBuf) -> Self {
        Self(Arc::new(Inner { root, is_removed_on_drop: false, locked: Mutex::new(None) }))
    }

    /// A folder in the system's temporary one, which is removed with the last clone.
    pub fn temporary() -> Self {
        let root = std::env::temp_dir().join(format!("lockstep-{:016x}", random_id()));
        Self(Arc::new(Inner { root, is_removed_on_drop: true, locked: Mutex::new(None) }))
    }

    pub fn root(&self) -> &Path {
        &self.0.root
    }

    /// The folder of this process, which is created and locked on the first call.
    pub(crate) fn folder(&self) -> io::Result<PathBuf> {
        let mut locked = self.0.locked.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(locked) = &*locked {
            return Ok(locked.folder.clone());
        }
        Ok(locked.insert(lock_a_folder(&self.0.root)?).folder.clone())
    }

    /// The folder of this process, unless neither it nor an earlier one has written anything.
    pub(crate) fn existing_folder(&self) -> Option<PathBuf> {
        if self.0.root.exists() { self.folder().ok() } else { None }
    }

    /// Removes what earlier processes left in a subfolder, except for the entries whose names are wanted.
    pub fn retain(&self, subfolder: &Path, is_wanted: impl Fn(&str) -> bool) {
        let Some(folder) = self.existing_folder() else { return };
        for entry in fs::read_dir(folder.join(subfolder)).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if name != TEMPORARY && !is_wanted(&name.to_string_lossy()) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if self.is_removed_on_drop {
            let _ = fs::remove_dir_all(&self.root);
        }
    }
}

pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one(())
}

/// State is the user's data, so only the user may read it.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Locks the latest folder that is free, or else a new one, and removes the others that are free.
fn lock_a_folder(root: &Path) -> io::Result<Locked> {
    create_private_folder(root)?;
    let entries = fs::read_dir(root)?.flatten();
    let mut numbers: Vec<u32> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    numbers.sort_unstable();
    let mut taken = None;
    for number in numbers.iter().rev() {
        let Ok(Some(locked)) = try_lock(root.join(number.to_string())) else { continue };
        if taken.is_none() {
            let _ = fs::remove_dir_all(locked.folder.join(TEMPORARY));
            taken = Some(locked);
        } else {
            let _ = fs::remove_dir_all(&locked.folder);
        }
    }
    let mut number = numbers.last().map_or(0, |last| last.wrapping_add(1));
    loop {
        if let Some(locked) = taken {
            return Ok(locked);
        }
        // Another process that starts just now may be the first to lock it.
        let folder = root.join(number.to_string());
        create_private_folder(&folder)?;
        taken = try_lock(folder)?;
        number = number.wrapping_add(1);
    }
}

fn try_lock(folder: PathBuf) -> io::Result<Option<Locked>> {
    let lock = File::open(&folder)?;
    match lock.try_lock() {
        Ok(()) => Ok(Some(Locked { folder, _lock: lock })),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

//! A log-structured merge tree for data that has another copy.
//!
//! A [`Tree`] is a list of sorted files that never change, of which the newest that has a key counts. Compaction merges
//! them. Since all of it can be rebuilt, there is no write-ahead log and no `fsync`. Instead every byte is covered by a
//! checksum that is verified before the byte is parsed, so a torn or damaged file gives [`DiskError::Read`].

mod block;
mod cursor;
mod file;
mod index;
mod manifest;
mod storage;
mod tree;
mod writer;

use std::io;
use std::path::Path;

use lockstep_wire::DecodeError;

pub(crate) use cursor::MergeCursor;
pub(crate) use storage::MemoryShare;
pub use storage::Storage;
pub(crate) use tree::Tree;
pub(crate) use writer::FileWriter;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    /// A write would take the files past their bound. What is stored is intact.
    #[error("the files have reached their bound")]
    AtBound,
    /// The system refused a write, as when the disk is full. What is stored is intact.
    #[error("{0}")]
    Write(String),
    /// A file is missing or damaged, so what is stored has to be rebuilt.
    #[error("{0}")]
    Read(String),
}

pub type DiskResult<T> = Result<T, DiskError>;

impl DiskError {
    fn writing(path: &Path, cause: &io::Error) -> Self {
        Self::Write(format!("{} cannot be written: {cause}", path.display()))
    }

    fn reading(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self::Read(format!("{} cannot be read: {cause}", path.display()))
    }
}

impl From<DecodeError> for DiskError {
    fn from(cause: DecodeError) -> Self {
        Self::Read(cause.0)
    }
}

//! Writes a sorted file: blocks of data, an index after each group of them, and last the top index.

use std::fs::{self, File};
use std::io::Write;
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;

use super::block::{self, BlockPlace};
use super::file::{FileSummary, SortedFile};
use super::index::{Index, hash_of};
use super::{DiskError, DiskResult, Storage};
use crate::scratch::{create_private_folder, random_id};

/// Looking up a key reads and verifies a whole block, so blocks are small.
const BLOCK_BYTES: usize = 1536;
const BLOCKS_PER_INDEX: usize = 96;
const WRITE_BYTES: usize = 256 << 10;

/// Dropping it before [`FileWriter::finish`] removes the file.
pub struct FileWriter {
    storage: Arc<Storage>,
    folder: PathBuf,
    handle: File,
    /// How much of the bound on disk this file must leave free.
    spare_bytes: u64,
    written_bytes: u64,
    unwritten: Vec<u8>,
    summary: FileSummary,
    block: Vec<u8>,
    block_key: Vec<u8>,
    index: Index,
    hashes: Vec<u64>,
    top: Index,
    is_finished: bool,
}

impl FileWriter {
    pub fn create(storage: Arc<Storage>, folder: PathBuf, spare_bytes: u64) -> DiskResult<Self> {
        let summary = FileSummary { id: random_id(), ..FileSummary::default() };
        let created = create_private_folder(&folder).and_then(|()| File::create_new(folder.join(summary.name())));
        Ok(Self {
            handle: created.map_err(|cause| DiskError::writing(&folder, &cause))?,
            storage,
            folder,
            spare_bytes,
            written_bytes: 0,
            unwritten: Vec::new(),
            summary,
            block: Vec::new(),
            block_key: Vec::new(),
            index: Index::default(),
            hashes: Vec::new(),
            top: Index::default(),
            is_finished: false,
        })
    }

    fn is_empty(&self) -> bool {
        self.summary.values + self.summary.tombstones == 0
    }

    /// Each key must be greater than the one before it. `None` is a tombstone.
    pub fn add(&mut self, key: &[u8], value: Option<&[u8]>) -> DiskResult<()> {
        let last_key = &self.summary.last_key;
        debug_assert!(self.is_empty() || key > &last_key[..], "the keys of a file are out of order");
        if self.block.is_empty() {
            // The index needs only as much of the key as tells it from the one before.
            let shared = key.iter().zip(last_key).take_while(|(a, b)| a == b).count();
            self.block_key = if self.is_empty() { key.to_vec() } else { key[..=shared].to_vec() };
        }
        block::put_entry(&mut self.block, key, value);
        self.hashes.push(hash_of(key));
        key.clone_into(&mut self.summary.last_key);
        self.summary.values += u64::from(value.is_some());
        self.summary.tombstones += u64::from(value.is_none());
        if self.block.len() >= BLOCK_BYTES {
            self.end_data_block()?;
            if self.index.len() >= BLOCKS_PER_INDEX {
                self.end_index()?;
            }
        }
        Ok(())
    }

    /// The file, unless it has no entries.
    pub fn finish(mut self) -> DiskResult<Option<SortedFile>> {
        if self.is_empty() {
            return Ok(None);
        }
        if !self.block.is_empty() {
            self.end_data_block()?;
        }
        if self.index.len() > 0 {
            self.end_index()?;
        }
        self.top.write(&mut self.block);
        self.summary.top = self.end_block()?;
        self.write_out()?;
        self.is_finished = true;
        SortedFile::open(self.storage.clone(), &self.folder, mem::take(&mut self.summary)).map(Some)
    }

    fn end_data_block(&mut self) -> DiskResult<()> {
        let place = self.end_block()?;
        self.index.push(&self.block_key, place);
        Ok(())
    }

    fn end_index(&mut self) -> DiskResult<()> {
        let mut index = mem::take(&mut self.index);
        let first_key = index.key(0).to_vec();
        index.shorten_keys();
        index.set_filter(&self.hashes);
        self.hashes.clear();
        index.write(&mut self.block);
        let place = self.end_block()?;
        self.top.push(&first_key, place);
        Ok(())
    }

    fn end_block(&mut self) -> DiskResult<BlockPlace> {
        let offset = self.written_bytes + self.unwritten.len() as u64;
        block::seal(&mut self.block, self.summary.id ^ offset);
        let length = u32::try_from(self.block.len()).map_err(|_| DiskError::Write("an entry has over 4 GiB".into()))?;
        self.unwritten.append(&mut self.block);
        if self.unwritten.len() >= WRITE_BYTES {
            self.write_out()?;
        }
        Ok(BlockPlace { offset, length })
    }

    fn write_out(&mut self) -> DiskResult<()> {
        self.storage.reserve_disk(self.unwritten.len() as u64, self.spare_bytes)?;
        self.written_bytes += self.unwritten.len() as u64;
        self.handle.write_all(&self.unwritten).map_err(|cause| DiskError::writing(&self.folder, &cause))?;
        self.unwritten.clear();
        Ok(())
    }
}

impl Drop for FileWriter {
    fn drop(&mut self) {
        if !self.is_finished {
            let _ = fs::remove_file(self.folder.join(self.summary.name()));
            self.storage.release_disk(self.written_bytes);
        }
    }
}

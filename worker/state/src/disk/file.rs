//! A file of entries in the order of their keys.

use std::cmp::Ordering;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::block::{self, BlockPlace, EntryPlace};
use super::index::Index;
use super::{DiskError, DiskResult, MemoryShare, Storage};

/// What the manifest says of a file.
#[derive(Clone, Default)]
pub struct FileSummary {
    /// A random number, which is the file's name and a part of each of its checksums.
    pub id: u64,
    /// The top index, with which the file ends.
    pub top: BlockPlace,
    pub values: u64,
    pub tombstones: u64,
    pub last_key: Vec<u8>,
}

impl FileSummary {
    pub fn name(&self) -> String {
        format!("{:016x}.sst", self.id)
    }

    pub fn bytes(&self) -> u64 {
        self.top.offset + u64::from(self.top.length)
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.id.to_le_bytes());
        self.top.write(bytes);
        bytes.put_varint(self.values);
        bytes.put_varint(self.tombstones);
        bytes.put_bytes(&self.last_key);
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        Ok(Self {
            id: u64::from_le_bytes(reader.array()?),
            top: BlockPlace::read(reader)?,
            values: reader.varint()?,
            tombstones: reader.varint()?,
            last_key: reader.bytes()?.to_vec(),
        })
    }
}

pub struct SortedFile {
    pub summary: FileSummary,
    pub top: Index,
    path: PathBuf,
    number: u64,
    storage: Arc<Storage>,
    memory: MemoryShare,
    /// Whether it stays on disk when it is dropped, because a manifest names it.
    is_kept: AtomicBool,
}

impl SortedFile {
    /// Opens a file whose bytes `storage` has counted, and takes them off again when it is dropped.
    pub fn open(storage: Arc<Storage>, folder: &Path, summary: FileSummary) -> DiskResult<Self> {
        let mut file = Self {
            path: folder.join(summary.name()),
            summary,
            top: Index::default(),
            number: storage.next_file_number(),
            memory: MemoryShare::new(storage.clone()),
            storage,
            is_kept: AtomicBool::new(false),
        };
        file.top = file.read_index(file.summary.top)?;
        file.memory.set(file.top.memory_bytes() + file.summary.last_key.len());
        Ok(file)
    }

    pub fn set_kept(&self, is_kept: bool) {
        self.is_kept.store(is_kept, Relaxed);
    }

    /// A key's value, as `read` turns it. `Some(None)` is a tombstone.
    pub fn get<T>(&self, key: &[u8], hash: u64, read: fn(&[u8]) -> DecodeResult<T>) -> DiskResult<Option<Option<T>>> {
        if key < self.top.key(0) || key > &self.summary.last_key[..] {
            return Ok(None);
        }
        let index = self.cached_index(self.top.find(key))?;
        if !index.may_have(hash) {
            return Ok(None);
        }
        let mut block = Vec::new();
        self.read_block(index.block(index.find(key)), &mut block)?;
        let mut offset = 0;
        while offset < block.len() {
            let entry = EntryPlace::read(&block, offset)?;
            match block[entry.key()].cmp(key) {
                Ordering::Less => offset = entry.end,
                Ordering::Equal => {
                    let Some(value) = entry.value() else { return Ok(Some(None)) };
                    return Ok(Some(Some(read(&block[value])?)));
                }
                Ordering::Greater => break,
            }
        }
        Ok(None)
    }

    pub fn cached_index(&self, number: usize) -> DiskResult<Arc<Index>> {
        if let Some(index) = self.storage.indexes.get(&(self.number, number)) {
            return Ok(index);
        }
        let index = Arc::new(self.read_index(self.top.block(number))?);
        self.storage.indexes.insert((self.number, number), index.clone());
        Ok(index)
    }

    pub fn read_index(&self, place: BlockPlace) -> DiskResult<Index> {
        let mut block = Vec::new();
        self.read_block(place, &mut block)?;
        Index::read(&block).map_err(|cause| DiskError::reading(&self.path, cause))
    }

    pub fn read_block(&self, place: BlockPlace, block: &mut Vec<u8>) -> DiskResult<()> {
        block.resize(place.length as usize, 0);
        let read = self.handle().and_then(|handle| handle.read_exact_at(block, place.offset));
        read.map_err(|cause| DiskError::reading(&self.path, cause))?;
        block::unseal(block, self.summary.id ^ place.offset).map_err(|cause| DiskError::reading(&self.path, cause))
    }

    fn handle(&self) -> std::io::Result<Arc<File>> {
        if let Some(handle) = self.storage.open_files.get(&self.number) {
            return Ok(handle);
        }
        let handle = Arc::new(File::open(&self.path)?);
        self.storage.open_files.insert(self.number, handle.clone());
        Ok(handle)
    }
}

impl Drop for SortedFile {
    fn drop(&mut self) {
        for index in 0..self.top.len() {
            self.storage.indexes.remove(&(self.number, index));
        }
        self.storage.open_files.remove(&self.number);
        if !self.is_kept.load(Relaxed) {
            let _ = fs::remove_file(&self.path);
        }
        self.storage.release_disk(self.summary.bytes());
    }
}

//! The memory and the disk that some trees share, and the bounds on both.

use std::fs::File;
use std::hash::BuildHasherDefault;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter, Weighter};

use super::index::Index;
use super::{DiskError, DiskResult};
use crate::Scratch;

/// A thousand partitions can have several files each, which is more than a process may keep open.
const OPEN_FILES: usize = 128;

type IndexCache = Cache<(u64, usize), Arc<Index>, IndexWeighter, BuildHasherDefault<IdHasher>>;
type FileCache = Cache<u64, Arc<File>, UnitWeighter, BuildHasherDefault<IdHasher>>;

pub struct Storage {
    scratch: Scratch,
    max_bytes: usize,
    max_disk_bytes: u64,
    /// The sum of all [`MemoryShare`]s.
    shared_bytes: AtomicUsize,
    disk_bytes: AtomicU64,
    next_number: AtomicU64,
    /// Index blocks by the number of their file and their own. Blocks of data are left to the system's page cache.
    pub(super) indexes: IndexCache,
    pub(super) open_files: FileCache,
}

impl Storage {
    pub fn new(scratch: Scratch, max_bytes: usize, max_disk_bytes: u64) -> Arc<Self> {
        // The cache takes memory only as there are indexes to keep, and half of it at most.
        let indexes = cache(1024, max_bytes as u64 / 2, IndexWeighter);
        Arc::new(Self {
            scratch,
            max_bytes,
            max_disk_bytes,
            shared_bytes: AtomicUsize::new(0),
            disk_bytes: AtomicU64::new(0),
            next_number: AtomicU64::new(0),
            indexes,
            open_files: cache(OPEN_FILES, OPEN_FILES as u64, UnitWeighter),
        })
    }

    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    pub fn max_disk_bytes(&self) -> u64 {
        self.max_disk_bytes
    }

    /// An estimate of the memory in use.
    pub fn memory_bytes(&self) -> usize {
        self.shared_bytes.load(Relaxed) + self.cache_bytes()
    }

    /// The part of that which is for cached indexes.
    pub fn cache_bytes(&self) -> usize {
        self.indexes.weight() as usize
    }

    /// The size of all files, with those that are being written.
    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes.load(Relaxed)
    }

    /// Counts bytes that are about to be written, unless fewer than `spare` would then be left.
    pub(super) fn reserve_disk(&self, bytes: u64, spare: u64) -> DiskResult<()> {
        let limit = self.max_disk_bytes.saturating_sub(spare);
        let add = |used: u64| Some(used + bytes).filter(|sum| *sum <= limit);
        self.disk_bytes.fetch_update(Relaxed, Relaxed, add).map(drop).map_err(|_| DiskError::AtBound)
    }

    /// Counts files that are there already.
    pub(crate) fn count_disk(&self, bytes: u64) {
        self.disk_bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn release_disk(&self, bytes: u64) {
        self.disk_bytes.fetch_sub(bytes, Relaxed);
    }

    /// A file's key in the caches. Unlike its random name, it is the same in each run of the simulator.
    pub(super) fn next_file_number(&self) -> u64 {
        self.next_number.fetch_add(1, Relaxed)
    }
}

fn cache<K, V, W>(items: usize, capacity: u64, weighter: W) -> Cache<K, V, W, BuildHasherDefault<IdHasher>>
where
    K: Eq + std::hash::Hash,
    V: Clone,
    W: Weighter<K, V> + Clone,
{
    let options = OptionsBuilder::new().shards(1).estimated_items_capacity(items).weight_capacity(capacity).build();
    let options = options.expect("both capacities are set");
    Cache::with_options(options, weighter, BuildHasherDefault::new(), DefaultLifecycle::default())
}

#[derive(Clone)]
pub(super) struct IndexWeighter;

impl Weighter<(u64, usize), Arc<Index>> for IndexWeighter {
    fn weight(&self, _: &(u64, usize), index: &Arc<Index>) -> u64 {
        index.memory_bytes() as u64
    }
}

/// Hashes the caches' keys, which are small numbers that no user picks.
#[derive(Default)]
pub(super) struct IdHasher(u64);

impl std::hash::Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = twox_hash::XxHash3_64::oneshot(bytes) ^ self.0.rotate_left(23);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Some memory that counts toward a storage's bound until it is dropped.
pub struct MemoryShare {
    storage: Arc<Storage>,
    bytes: usize,
}

impl MemoryShare {
    pub fn new(storage: Arc<Storage>) -> Self {
        Self { storage, bytes: 0 }
    }

    pub fn set(&mut self, bytes: usize) {
        // The sum wraps around to a subtraction if the share shrinks.
        self.storage.shared_bytes.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.set(0);
    }
}

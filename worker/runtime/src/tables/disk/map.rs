//! The map that a table's writer and its readers share, and what becomes of its failures.

use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use lockstep_crds::StreamPipelineSpec;
use lockstep_crds::spec::Table;
use lockstep_sql::RunError;
use lockstep_state::{DiskError, DiskResult, Scratch, TemporaryMap};

/// Where a table goes when it outgrows its memory, and how much it may take.
#[derive(Clone)]
pub struct DiskLimits {
    pub scratch: Scratch,
    pub max_bytes: usize,
    pub max_disk_bytes: u64,
}

impl DiskLimits {
    pub fn new(spec: &StreamPipelineSpec, table: &Table, scratch: &Scratch) -> Self {
        Self {
            scratch: scratch.clone(),
            max_bytes: table.max_memory_bytes(),
            max_disk_bytes: spec.max_table_disk_bytes(table),
        }
    }
}

/// The first byte of a key in the map.
#[derive(Clone, Copy)]
pub enum Section {
    /// The rows, by number.
    Rows,
    /// An index's number, a key, and the number of a row that has it.
    Indexes,
    /// The newest record of each key of a topic.
    RecordKeys,
    /// The keys of a topic that have had a tombstone, by a running number.
    Tombstones,
}

impl Section {
    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], rest].concat()
    }

    pub fn numbered(self, number: u64) -> Vec<u8> {
        self.key(&number.to_be_bytes())
    }
}

/// After a failure it takes no more writes. What it has can still be read, since a read of damaged bytes fails.
pub struct DiskMap {
    map: RwLock<TemporaryMap>,
    failure: Mutex<Option<DiskError>>,
    max_disk_bytes: u64,
}

impl DiskMap {
    pub fn new(limits: &DiskLimits) -> Self {
        // There are two copies while one replaces the other.
        let map = TemporaryMap::new(&limits.scratch, limits.max_bytes / 2, limits.max_disk_bytes);
        Self { map: RwLock::new(map), failure: Mutex::default(), max_disk_bytes: limits.max_disk_bytes }
    }

    pub fn read<T>(&self, read: impl FnOnce(&TemporaryMap) -> DiskResult<T>) -> Result<T, RunError> {
        let map = self.map.read().map_err(|_| self.fail(crashed()))?;
        read(&map).map_err(|error| self.fail(error))
    }

    pub fn write<T>(&self, write: impl FnOnce(&mut TemporaryMap) -> DiskResult<T>) -> Result<T, RunError> {
        let mut map = self.map.write().map_err(|_| self.fail(crashed()))?;
        self.check()?;
        write(&mut map).map_err(|error| self.fail(error))
    }

    /// Fails if anything has failed before.
    pub fn check(&self) -> Result<(), RunError> {
        lock(&self.failure).as_ref().map_or(Ok(()), |error| Err(self.explain(error)))
    }

    /// The failure, if there is one that a new copy may not have.
    pub fn fault(&self) -> Option<RunError> {
        lock(&self.failure).as_ref().filter(|error| **error != DiskError::AtBound).map(|error| self.explain(error))
    }

    fn fail(&self, error: DiskError) -> RunError {
        let explained = self.explain(&error);
        *lock(&self.failure) = Some(error);
        explained
    }

    fn explain(&self, error: &DiskError) -> RunError {
        match error {
            DiskError::AtBound => RunError::Failed(format!(
                "with its indexes it needs more than its maxDiskBytes of {} bytes; raise that, or make the table smaller",
                self.max_disk_bytes
            )),
            DiskError::Write(cause) => {
                RunError::Unavailable(format!("it does not fit in memory, and {cause}; check the worker's disk"))
            }
            DiskError::Read(cause) => {
                RunError::Unavailable(format!("its copy on disk is damaged, and will be loaded again: {cause}"))
            }
        }
    }
}

fn crashed() -> DiskError {
    DiskError::Read("a thread crashed while it wrote there".to_owned())
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! An ordered map that may be larger than memory, and does not outlive its process.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use crate::disk::Tree;
use crate::overlay::overlay;
use crate::scratch::{TEMPORARY, random_id};
use crate::{Direction, DiskError, DiskResult, Scratch, Storage};

/// The memory of an entry besides its key and value: its slot in a tree that is part full, and two allocations.
const ENTRY_OVERHEAD_BYTES: usize = 80;

/// Its files are removed when it is dropped, or else when the next process starts.
///
/// A write never reads the disk. After [`DiskError::Read`] the map has to be built anew. After any other error it has
/// taken the write all the same, and holds more memory than it should.
pub struct TemporaryMap {
    /// What was written since the last spill. `None` hides an entry on disk.
    recent: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    recent_bytes: usize,
    tree: Tree,
    storage: Arc<Storage>,
}

impl TemporaryMap {
    /// It touches the disk only once it has outgrown `max_bytes` of memory. A compaction needs room for a second copy,
    /// so the entries can have about half of `max_disk_bytes`.
    pub fn new(scratch: &Scratch, max_bytes: usize, max_disk_bytes: u64) -> Self {
        let storage = Storage::new(scratch.clone(), max_bytes, max_disk_bytes);
        let tree = Tree::new(storage.clone(), Path::new(TEMPORARY).join(format!("{:016x}", random_id())));
        Self { recent: BTreeMap::new(), recent_bytes: 0, tree, storage }
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) -> DiskResult<()> {
        self.write(key, Some(value))
    }

    pub fn delete(&mut self, key: &[u8]) -> DiskResult<()> {
        self.write(key, None)
    }

    pub fn get(&self, key: &[u8]) -> DiskResult<Option<Vec<u8>>> {
        match self.recent.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.tree.get(key, |value| Ok(value.to_vec())),
        }
    }

    /// The entries from `from` on, up to but without `until`, in ascending order.
    pub fn range<'a>(
        &'a self,
        from: &[u8],
        until: Option<&[u8]>,
    ) -> impl Iterator<Item = DiskResult<(Vec<u8>, Vec<u8>)>> + Send + use<'a> {
        let end = until.map_or(Bound::Unbounded, |until| Bound::Excluded(until.max(from)));
        let recent = self.recent.range::<[u8], _>((Bound::Included(from), end));
        let stored =
            self.tree.entries(from, until, Direction::Ascending, |key, value| Ok(Some((key.to_vec(), value.to_vec()))));
        overlay(stored, recent.map(|(key, value)| (key.clone(), value.clone())), Direction::Ascending)
    }

    /// The entries whose keys start with these bytes, in ascending order.
    pub fn with_prefix<'a>(
        &'a self,
        prefix: &[u8],
    ) -> impl Iterator<Item = DiskResult<(Vec<u8>, Vec<u8>)>> + Send + use<'a> {
        let until = crate::KeyRange::with_prefix(prefix).until;
        self.range(prefix, if until.is_empty() { None } else { Some(&until) })
    }

    /// Merges all that is on disk into one file, which makes reads faster. It is for a map that is now only read.
    pub fn compact(&mut self) -> DiskResult<()> {
        if self.tree.file_count() > 0 {
            self.spill()?;
        }
        self.tree.compact_fully()
    }

    /// An estimate of its memory.
    pub fn memory_bytes(&self) -> usize {
        self.recent_bytes + self.storage.memory_bytes()
    }

    pub fn disk_bytes(&self) -> u64 {
        self.storage.disk_bytes()
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> DiskResult<()> {
        let bytes_of = |value: Option<&[u8]>| key.len() + value.map_or(0, <[u8]>::len) + ENTRY_OVERHEAD_BYTES;
        let old = if value.is_none() && self.tree.file_count() == 0 {
            self.recent.remove(key)
        } else {
            self.recent_bytes += bytes_of(value);
            self.recent.insert(key.to_vec(), value.map(<[u8]>::to_vec))
        };
        self.recent_bytes -= old.map_or(0, |old| bytes_of(old.as_deref()));
        // Once there are files, half of the memory is for their indexes.
        let max_bytes = self.storage.max_bytes() / if self.tree.file_count() == 0 { 1 } else { 2 };
        if self.recent_bytes <= max_bytes {
            return Ok(());
        }
        if let Err(DiskError::AtBound) = self.spill() {
            self.tree.compact_fully()?;
        }
        self.spill()?;
        while self.tree.needs_compaction() {
            self.tree.compact(u64::MAX)?;
        }
        Ok(())
    }

    fn spill(&mut self) -> DiskResult<()> {
        if self.recent.is_empty() {
            return Ok(());
        }
        let mut writer = self.tree.writer(self.storage.max_disk_bytes() / 2)?;
        for (key, value) in &self.recent {
            writer.add(key, value.as_deref())?;
        }
        self.tree.add(writer, None)?;
        self.recent.clear();
        self.recent_bytes = 0;
        Ok(())
    }
}

impl Drop for TemporaryMap {
    fn drop(&mut self) {
        self.tree.clear();
    }
}

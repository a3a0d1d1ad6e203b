//! One partition's state, as its changelog has it.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use lockstep_wire::{DecodeError, DecodeResult, Reader};

use crate::bulk_load::SortBuffer;
use crate::changelog::{Checksum, HEADER_KEY, Header, PIECES, PendingPieces, decode, split_expiry};
use crate::checkpoint::Checkpoint;
use crate::disk::{MemoryShare, Tree};
use crate::store::Store;
use crate::{DiskError, DiskResult, Scratch, Storage, Table};

/// Replaying a record costs about as much as this many more bytes would.
const RECORD_OVERHEAD_BYTES: usize = 100;

/// Only [`State::restore`] changes its entries. All else moves them between memory and disk.
pub struct State {
    pub(crate) store: Store,
    pub(crate) header: Header,
    /// The checksum of the entries that have been restored.
    pub(crate) checksum: Checksum,
    pieces: PendingPieces,
    /// Present during a bulk load, in which the state cannot be read.
    bulk: Option<SortBuffer>,
    /// The offset of the last header in the changelog, or an earlier one.
    offset: i64,
    /// The records since the last checkpoint, in bytes, and the size of the state at that checkpoint.
    tail_bytes: usize,
    bytes_at_checkpoint: usize,
    memory: MemoryShare,
}

impl Default for State {
    /// An empty state that stays in memory.
    fn default() -> Self {
        static NO_DISK: LazyLock<Arc<Storage>> = LazyLock::new(|| Storage::new(Scratch::temporary(), 0, 0));
        Self::in_tree(Tree::new(NO_DISK.clone(), PathBuf::new()))
    }
}

impl State {
    fn in_tree(tree: Tree) -> Self {
        Self {
            memory: MemoryShare::new(tree.storage().clone()),
            store: Store::new(tree),
            header: Header::default(),
            checksum: Checksum::default(),
            pieces: PendingPieces::default(),
            bulk: None,
            offset: 0,
            tail_bytes: 0,
            bytes_at_checkpoint: 0,
        }
    }

    /// The state of no commits. Whatever this subfolder of the scratch folder has is removed.
    pub fn new(storage: Arc<Storage>, subfolder: PathBuf) -> Self {
        let mut tree = Tree::new(storage, subfolder);
        tree.clear();
        Self::in_tree(tree)
    }

    /// As [`State::new`], for reading a whole changelog fast. [`State::end_bulk_load`] makes it usable.
    pub fn for_bulk_load(storage: Arc<Storage>, subfolder: PathBuf) -> Self {
        Self { bulk: Some(SortBuffer::default()), ..Self::new(storage, subfolder) }
    }

    /// The state at the last checkpoint in this subfolder, if there is one. It has to read the changelog from
    /// [`State::checkpoint_offset`] on, and pass [`State::verify`].
    pub fn open(storage: Arc<Storage>, subfolder: PathBuf) -> DiskResult<Option<Self>> {
        let mut tree = Tree::new(storage, subfolder);
        let Some(note) = tree.open()? else { return Ok(None) };
        let Checkpoint { offset, checksum, counts } = Checkpoint::decode(note)?;
        let mut state = Self { offset, checksum, bytes_at_checkpoint: counts.bytes, ..Self::in_tree(tree) };
        state.store.counts = counts;
        state.store.is_all_in_memory = false;
        Ok(Some(state))
    }

    /// Drops the state for good, and leaves its checkpoint to the next process. The files go on counting toward the bound.
    pub fn close(self) {
        self.store.tree.storage().count_disk(self.disk_bytes());
    }

    /// Drops the state, and removes its files.
    pub fn discard(mut self) {
        self.store.tree.clear();
    }

    /// Takes in one changelog record.
    pub fn restore(&mut self, key: &[u8], value: Option<&[u8]>) -> DecodeResult<()> {
        Reader(key).format()?;
        self.tail_bytes += key.len() + value.map_or(0, <[u8]>::len) + RECORD_OVERHEAD_BYTES;
        if key == HEADER_KEY {
            self.header = Header::read(&mut Reader(value.unwrap_or_default()))?;
            self.store.forget_reads();
            return Ok(());
        }
        if Table::of(key) == PIECES {
            self.pieces.add(key, value);
            return Ok(());
        }
        let value = value.map(|value| self.pieces.complete(key, value));
        if let Some(bulk) = &mut self.bulk {
            value.as_deref().map(split_expiry).transpose()?;
            bulk.push(key, value.as_deref());
        } else {
            let new = value.as_deref().map(decode).transpose()?;
            let old = self.store.write(key, new.clone())?;
            self.checksum.replace(key, old.as_ref(), new.as_ref());
        }
        self.count_memory();
        Ok(())
    }

    /// As [`State::restore`], for a record that is at this offset or a later one.
    pub fn restore_at(&mut self, offset: i64, key: &[u8], value: Option<&[u8]>) -> DecodeResult<()> {
        self.restore(key, value)?;
        if key == HEADER_KEY {
            self.offset = offset;
        }
        Ok(())
    }

    /// Checks, at the end of a commit, that nothing is missing from what was restored, and nothing added.
    pub fn verify(&self) -> DecodeResult<()> {
        if self.checksum == self.header.checksum && self.bulk.is_none() {
            return Ok(());
        }
        let found = self.checksum.entries;
        let written = self.header.checksum.entries;
        Err(DecodeError(format!("its {found} entries are not the {written} that were committed")))
    }

    /// How many commits of the changelog it holds.
    pub fn commit_count(&self) -> u64 {
        self.header.commits
    }

    /// The stage's watermark at the last of those commits.
    pub fn watermark(&self) -> Option<i64> {
        self.header.watermark
    }

    pub fn entries_in(&self, table: Table) -> u64 {
        self.store.entries_in(table)
    }

    /// An estimate of the memory that it would take if none of it were on disk.
    pub fn bytes(&self) -> usize {
        self.store.counts.bytes
    }

    /// An estimate of the memory that [`State::spill`] can free.
    pub fn memory_bytes(&self) -> usize {
        self.store.memory.bytes() + self.bulk.as_ref().map_or(0, SortBuffer::memory_bytes)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.store.tree.bytes()
    }

    pub fn file_count(&self) -> usize {
        self.store.tree.file_count()
    }

    pub fn is_all_in_memory(&self) -> bool {
        self.store.is_all_in_memory
    }

    /// Why its files could not be read, if ever they could not. It then has to be discarded, with all that was made of it
    /// since the last commit.
    pub fn disk_failure(&self) -> Option<&str> {
        self.store.failure()
    }

    /// Where a state that was opened has to go on in its changelog.
    pub fn checkpoint_offset(&self) -> i64 {
        self.offset
    }

    /// About how many bytes of the changelog a restart would replay.
    pub fn tail_bytes(&self) -> usize {
        self.tail_bytes
    }

    /// Whether scans keep stepping over deleted entries, which only a checkpoint lets a compaction remove.
    pub fn is_slowed_by_deletions(&self) -> bool {
        self.store.memory.has_deletions() && self.store.tree.is_slowed_by_tombstones()
    }

    /// Writes all changes to the disk, and leaves `spare_bytes` of the disk's bound free for compactions.
    pub fn checkpoint(&mut self, spare_bytes: u64) -> DiskResult<()> {
        if self.bulk.is_some() {
            return Ok(());
        }
        // Deletions take room before they free any, and they are the way out of a full disk.
        let spare_bytes = if self.bytes() < self.bytes_at_checkpoint { 0 } else { spare_bytes };
        let checkpoint = Checkpoint { offset: self.offset, checksum: self.checksum, counts: self.store.counts.clone() };
        self.with_disk(|state| state.store.flush(checkpoint.encode(), spare_bytes))?;
        self.tail_bytes = 0;
        self.bytes_at_checkpoint = self.bytes();
        Ok(())
    }

    /// Makes a checkpoint, and frees at least half of its memory.
    pub fn spill(&mut self, spare_bytes: u64) -> DiskResult<()> {
        self.with_disk(|state| {
            if let Some(bulk) = &mut state.bulk {
                return bulk.spill(&mut state.store.tree, spare_bytes);
            }
            if state.tail_bytes > 0 {
                state.checkpoint(spare_bytes)?;
            }
            state.store.evict();
            Ok(())
        })
    }

    /// Sorts and counts what a bulk load has read. If the disk has no room, it can be called again.
    pub fn end_bulk_load(&mut self, spare_bytes: u64) -> DiskResult<()> {
        self.with_disk(|state| {
            let Some(bulk) = &mut state.bulk else { return Ok(()) };
            let storage = state.store.tree.storage();
            let of_others = storage.memory_bytes().saturating_sub(bulk.memory_bytes());
            let free_bytes = storage.max_bytes().saturating_sub(of_others);
            state.checksum = bulk.finish(&mut state.store, free_bytes, spare_bytes)?;
            state.bulk = None;
            if state.is_all_in_memory() { Ok(()) } else { state.checkpoint(spare_bytes) }
        })
    }

    /// Reads all entries into memory, so that no read needs the disk any more.
    pub fn load_into_memory(&mut self) -> DiskResult<()> {
        self.with_disk(|state| Ok(state.store.load_into_memory()?))
    }

    pub fn is_compacting(&self) -> bool {
        self.store.tree.is_compacting()
    }

    pub fn needs_compaction(&self) -> bool {
        self.bulk.is_none() && self.store.tree.needs_compaction()
    }

    /// Goes on with the compaction that is due, for about this many bytes, and says how many it has read.
    pub fn compact(&mut self, max_bytes: u64) -> DiskResult<u64> {
        self.with_disk(|state| state.store.tree.compact(max_bytes))
    }

    /// Frees the disk of all overwritten and deleted entries.
    pub fn compact_fully(&mut self) -> DiskResult<()> {
        self.with_disk(|state| state.store.tree.compact_fully())
    }

    fn with_disk<T>(&mut self, work: impl FnOnce(&mut Self) -> DiskResult<T>) -> DiskResult<T> {
        if let Some(failure) = self.disk_failure() {
            return Err(DiskError::Read(failure.to_owned()));
        }
        let outcome = work(self);
        if let Err(error @ DiskError::Read(_)) = &outcome {
            self.store.fail(error);
        }
        self.count_memory();
        outcome
    }

    fn count_memory(&mut self) {
        self.memory.set(self.memory_bytes());
    }
}

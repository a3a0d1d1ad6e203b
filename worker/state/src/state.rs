//! One partition's state, as its changelog has it.

use std::collections::BTreeMap;

use lockstep_wire::{DecodeError, DecodeResult, Reader};

use crate::changelog::{Checksum, HEADER_KEY, Header, PIECES, PendingPieces};
use crate::{MemoryStore, Store, Table};

/// Only [`State::restore`] changes it.
pub struct State {
    pub(crate) store: Box<dyn Store>,
    pub(crate) header: Header,
    /// The checksum of the entries that have been restored.
    pub(crate) checksum: Checksum,
    pieces: PendingPieces,
    entries_by_table: BTreeMap<Table, u64>,
}

impl Default for State {
    fn default() -> Self {
        Self::new(Box::new(MemoryStore::default()))
    }
}

impl State {
    /// The state of no commits, in an empty store.
    pub fn new(store: Box<dyn Store>) -> Self {
        Self {
            store,
            header: Header::default(),
            checksum: Checksum::default(),
            pieces: PendingPieces::default(),
            entries_by_table: BTreeMap::new(),
        }
    }

    /// Takes in one changelog record.
    pub fn restore(&mut self, key: &[u8], value: Option<&[u8]>) -> DecodeResult<()> {
        Reader(key).format()?;
        if key == HEADER_KEY {
            self.header = Header::read(&mut Reader(value.unwrap_or_default()))?;
            return Ok(());
        }
        let table = Table::of(key);
        if table == PIECES {
            self.pieces.add(key, value);
            return Ok(());
        }
        let new = value.map(|value| self.pieces.complete(key, value)).transpose()?;
        let old = self.store.write(key, new.clone())?;
        self.checksum.replace(key, old.as_ref(), new.as_ref());
        let count = self.entries_by_table.entry(table).or_default();
        *count = *count + u64::from(new.is_some()) - u64::from(old.is_some());
        Ok(())
    }

    /// Checks, at the end of a commit, that nothing is missing from what was restored, and nothing added.
    pub fn verify(&self) -> DecodeResult<()> {
        if self.checksum == self.header.checksum {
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

    /// An estimate of its memory.
    pub fn bytes(&self) -> usize {
        self.store.bytes()
    }

    pub fn entries_in(&self, table: Table) -> u64 {
        self.entries_by_table.get(&table).copied().unwrap_or_default()
    }
}

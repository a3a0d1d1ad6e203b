//! An ordered store of entries and their timers, in memory as far as they fit, and on disk.
//!
//! Memory has the last word on each key that it knows. Until the first eviction it knows them all, and the disk is only
//! written, for checkpoints.

use std::collections::BTreeMap;
use std::iter;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use foldhash::HashMap;
use lockstep_wire::{DecodeError, DecodeResult};

use crate::changelog::decode;
use crate::disk::Tree;
use crate::memory::{MemoryLayer, entry_bytes};
use crate::overlay::overlay;
use crate::timer::{FIRST_ENTRY_KEY, read_timer_key, timer_key};
use crate::{Bytes, Direction, DiskError, DiskResult, KeyRange, NEVER, Scan, Table, Value};

/// When entries expire, and their keys, the earliest first.
pub(crate) type Timers<'a> = Box<dyn Iterator<Item = DecodeResult<(i64, Bytes)>> + 'a>;

/// The size of all entries, wherever they are.
#[derive(Clone, Default)]
pub(crate) struct Counts {
    /// The memory that they would take.
    pub bytes: usize,
    pub entries_by_table: BTreeMap<Table, u64>,
}

pub(crate) struct Store {
    pub memory: MemoryLayer,
    pub tree: Tree,
    pub counts: Counts,
    pub is_all_in_memory: bool,
    /// What the open transaction has looked up on disk, since its commit needs each entry twice more.
    recent_reads: Mutex<HashMap<Bytes, Option<Value>>>,
    /// For each table, a timer's key before which the disk has only timers that are deleted, or that memory overrules.
    /// It keeps each batch from stepping over those again.
    timers_from: Mutex<BTreeMap<Table, Vec<u8>>>,
    /// The first read that failed.
    failure: OnceLock<String>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn remember(failure: &OnceLock<String>, error: &DiskError) -> DecodeError {
    DecodeError(failure.get_or_init(|| error.to_string()).clone())
}

impl Store {
    pub fn new(tree: Tree) -> Self {
        Self {
            memory: MemoryLayer::default(),
            tree,
            counts: Counts::default(),
            is_all_in_memory: true,
            recent_reads: Mutex::default(),
            timers_from: Mutex::default(),
            failure: OnceLock::new(),
        }
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Takes note of a read that failed, after which nothing in the store is to be trusted.
    pub fn fail(&self, error: &DiskError) -> DecodeError {
        remember(&self.failure, error)
    }

    pub fn entries_in(&self, table: Table) -> u64 {
        self.counts.entries_by_table.get(&table).copied().unwrap_or_default()
    }

    fn needs_disk_for(&self, table: Table) -> bool {
        !self.is_all_in_memory && self.entries_in(table) > 0
    }

    pub fn forget_reads(&self) {
        if !self.is_all_in_memory {
            *lock(&self.recent_reads) = HashMap::default();
        }
    }

    pub fn get(&self, key: &[u8]) -> DecodeResult<Option<Value>> {
        if self.entries_in(Table::of(key)) == 0 {
            return Ok(None);
        }
        if let Some(known) = self.memory.get(key) {
            return Ok(known.cloned());
        }
        if self.is_all_in_memory {
            return Ok(None);
        }
        let mut recent_reads = lock(&self.recent_reads);
        if let Some(read) = recent_reads.get(key) {
            return Ok(read.clone());
        }
        let value = self.tree.get(key, decode).map_err(|error| self.fail(&error))?;
        recent_reads.insert(key.into(), value.clone());
        Ok(value)
    }

    pub fn scan(&self, range: &KeyRange, direction: Direction) -> Scan<'_> {
        let in_memory = self.memory.scan(range, direction);
        if self.is_all_in_memory || self.is_in_an_empty_table(range) {
            return Box::new(in_memory.map(Ok));
        }
        let on_disk = self.entries_on_disk(&range.from, Some(&range.until), direction);
        Box::new(overlay(on_disk, in_memory.map(|(key, value)| (key, Some(value))), direction))
    }

    fn is_in_an_empty_table(&self, range: &KeyRange) -> bool {
        let table = Table::of(&range.from);
        self.entries_in(table) == 0
            && range.from.starts_with(table.prefix())
            && range.until <= KeyRange::with_prefix(table.prefix()).until
    }

    /// Those that have not been deleted since.
    fn entries_on_disk(&self, from: &[u8], until: Option<&[u8]>, direction: Direction) -> Scan<'_> {
        let entries = self.tree.entries(from.max(FIRST_ENTRY_KEY), until, direction, |key, value| {
            if self.memory.is_deleted(key) {
                return Ok(None);
            }
            Ok(Some((key.into(), decode(value)?)))
        });
        Box::new(entries.map(|entry| entry.map_err(|error| self.fail(&error))))
    }

    /// The timers of a table that are due by this time.
    pub fn expired(&self, table: Table, time: i64) -> Timers<'_> {
        let mut timers: Timers = Box::new(self.memory.timers(table).map(Ok));
        if self.needs_disk_for(table) {
            let on_disk = self.timers_on_disk(table, time).map(|timer| timer.map(|timer| (timer, ())));
            let in_memory = self.memory.timers(table).map(|timer| (timer, Some(())));
            timers = Box::new(overlay(on_disk, in_memory, Direction::Ascending).map(|timer| Ok(timer?.0)));
        }
        Box::new(timers.take_while(move |timer| !timer.as_ref().is_ok_and(|(at, _)| *at > time)))
    }

    /// The timers of the entries that only the disk has, unless none is due by this time.
    fn timers_on_disk(&self, table: Table, time: i64) -> Timers<'_> {
        let mut timers_from = lock(&self.timers_from);
        let from = timers_from.entry(table).or_insert_with(|| timer_key(table, i64::MIN, &[]));
        if *from >= timer_key(table, time.saturating_add(1), &[]) {
            return Box::new(iter::empty());
        }
        let end = timer_key(table, NEVER, &[]);
        let timers = self.tree.entries(from, Some(&end), Direction::Ascending, |key, _| {
            Ok(Some(read_timer_key(key)?).filter(|(_, key)| self.memory.get(key).is_none()))
        });
        let mut timers = timers.peekable();
        match timers.peek() {
            Some(Ok((at, key))) => *from = timer_key(table, *at, key),
            Some(Err(_)) => {}
            None => *from = end,
        }
        Box::new(timers.map(|timer| timer.map_err(|error| self.fail(&error))))
    }

    /// Sets or removes an entry, and gives what it was.
    pub fn write(&mut self, key: &[u8], new: Option<Value>) -> DecodeResult<Option<Value>> {
        let table = Table::of(key);
        let needs_disk = self.needs_disk_for(table);
        let recent_read = if self.is_all_in_memory { None } else { lock(&self.recent_reads).remove(key) };
        let (new_bytes, new_count) = (entry_bytes(key, new.as_ref()), u64::from(new.is_some()));
        let old = self.memory.write(key, new, || match recent_read {
            Some(read) => Ok(read),
            None if needs_disk => self.tree.get(key, decode).map_err(|error| remember(&self.failure, &error)),
            None => Ok(None),
        })?;
        self.counts.bytes = self.counts.bytes + new_bytes - entry_bytes(key, old.as_ref());
        let count = self.counts.entries_by_table.entry(table).or_default();
        *count = *count + new_count - u64::from(old.is_some());
        Ok(old)
    }

    /// Writes all changes to the disk in one step with a note, and leaves `spare_bytes` of the disk's bound free.
    pub fn flush(&mut self, note: Vec<u8>, spare_bytes: u64) -> DiskResult<()> {
        let mut writer = self.tree.writer(spare_bytes)?;
        self.memory.write_changes(&mut writer)?;
        self.tree.add(writer, Some(note))?;
        self.memory.mark_written();
        Ok(())
    }

    /// Frees at least half of its memory. It must follow a flush.
    pub fn evict(&mut self) {
        let mut timers_from = lock(&self.timers_from);
        for (table, time) in self.memory.earliest_timers() {
            if let Some(from) = timers_from.get_mut(&table) {
                *from = timer_key(table, time, &[]).min(from.clone());
            }
        }
        self.memory.evict();
        self.is_all_in_memory = false;
    }

    /// Reads the entries that only the disk has into memory.
    pub fn load_into_memory(&mut self) -> DecodeResult<()> {
        let mut missing = Vec::new();
        for entry in self.entries_on_disk(&[], None, Direction::Ascending) {
            let (key, value) = entry?;
            if self.memory.get(&key).is_none() {
                missing.push((key, value));
            }
        }
        self.memory.extend(missing.into_iter(), true);
        self.forget_reads();
        self.is_all_in_memory = true;
        Ok(())
    }
}

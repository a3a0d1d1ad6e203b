//! The entries of a store that are in memory: all of them, or those that changed lately or often.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use crate::changelog::write_value;
use crate::disk::{DiskResult, FileWriter};
use crate::entry::in_direction;
use crate::timer::timer_key;
use crate::{Bytes, Direction, KeyRange, NEVER, Table, Value};

/// The memory of an entry besides its key and content: its slot in a tree that is part full, two allocations and a timer.
const ENTRY_OVERHEAD_BYTES: usize = 148;
/// The memory of a note that an entry or a timer is to be deleted from the disk, besides its key.
const DELETION_OVERHEAD_BYTES: usize = 48;

pub(crate) fn entry_bytes(key: &[u8], value: Option<&Value>) -> usize {
    value.map_or(0, |value| bytes_of_entry(key.len(), value.content.len()))
}

pub(crate) fn bytes_of_entry(key_length: usize, content_length: usize) -> usize {
    key_length + content_length + ENTRY_OVERHEAD_BYTES
}

#[derive(Default)]
pub(crate) struct MemoryLayer {
    entries: BTreeMap<Bytes, Slot>,
    /// The entries of each table that expire, by when.
    timers: BTreeMap<Table, BTreeSet<(i64, Bytes)>>,
    /// The keys and the timers that the disk has, and that are gone.
    deleted: BTreeSet<Bytes>,
    deleted_timers: Vec<(i64, Bytes)>,
    entries_bytes: usize,
    deletions_bytes: usize,
}

struct Slot {
    value: Value,
    /// Whether the disk has this key, this very value, and this value's timer.
    has_key_on_disk: bool,
    has_value_on_disk: bool,
    has_timer_on_disk: bool,
    /// Whether it has been written again since it came into memory, or since the last eviction.
    is_hot: bool,
}

impl Slot {
    fn new(value: Value, is_on_disk: bool) -> Self {
        Self {
            value,
            has_key_on_disk: is_on_disk,
            has_value_on_disk: is_on_disk,
            has_timer_on_disk: is_on_disk,
            is_hot: false,
        }
    }
}

impl MemoryLayer {
    /// An estimate of its memory.
    pub fn bytes(&self) -> usize {
        self.entries_bytes + self.deletions_bytes
    }

    pub fn has_deletions(&self) -> bool {
        !self.deleted.is_empty()
    }

    /// `None` if only the disk can tell.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Value>> {
        match self.entries.get(key) {
            Some(slot) => Some(Some(&slot.value)),
            None => self.is_deleted(key).then_some(None),
        }
    }

    pub fn is_deleted(&self, key: &[u8]) -> bool {
        self.deleted.contains(key)
    }

    pub fn scan(&self, range: &KeyRange, direction: Direction) -> impl Iterator<Item = (Bytes, Value)> + use<'_> {
        let entries = self.entries.range::<[u8], _>(range.bounds());
        in_direction(entries.map(|(key, slot)| (key.clone(), slot.value.clone())), direction)
    }

    pub fn timers(&self, table: Table) -> impl Iterator<Item = (i64, Bytes)> {
        self.timers.get(&table).into_iter().flatten().cloned()
    }

    /// The time of each table's first timer.
    pub fn earliest_timers(&self) -> impl Iterator<Item = (Table, i64)> {
        self.timers.iter().filter_map(|(table, timers)| Some((*table, timers.first()?.0)))
    }

    /// Sets or removes an entry, and gives what it was. `read_disk` is called if only the disk can tell that.
    pub fn write<E>(
        &mut self,
        key: &[u8],
        new: Option<Value>,
        read_disk: impl FnOnce() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        let mut is_hot = false;
        if let Some(slot) = self.entries.get_mut(key) {
            is_hot = true;
            if let Some(new) = new.as_ref().filter(|new| new.expires_at == slot.value.expires_at) {
                self.entries_bytes = self.entries_bytes + new.content.len() - slot.value.content.len();
                slot.has_value_on_disk = false;
                slot.is_hot = true;
                return Ok(Some(mem::replace(&mut slot.value, new.clone())));
            }
        }
        let was_deleted = !is_hot && self.deleted.remove(key);
        let (key, old) = match if is_hot { self.remove(key) } else { None } {
            Some((key, old)) => (key, Some(old)),
            None if was_deleted => (key.into(), None),
            None => (key.into(), read_disk()?.map(|value| Slot::new(value, true))),
        };
        let has_key_on_disk = was_deleted || old.as_ref().is_some_and(|old| old.has_key_on_disk);
        let timer_on_disk = old.as_ref().filter(|old| old.has_timer_on_disk).map_or(NEVER, |old| old.value.expires_at);
        let has_timer_on_disk = timer_on_disk == new.as_ref().map_or(NEVER, |new| new.expires_at);
        if !has_timer_on_disk && timer_on_disk != NEVER {
            self.deleted_timers.push((timer_on_disk, key.clone()));
            self.deletions_bytes += key.len() + DELETION_OVERHEAD_BYTES;
        }
        if was_deleted {
            self.deletions_bytes -= key.len() + DELETION_OVERHEAD_BYTES;
        }
        if let Some(value) = new {
            self.index(&key, &value);
            let slot = Slot { value, has_key_on_disk, has_value_on_disk: false, has_timer_on_disk, is_hot };
            self.entries.insert(key, slot);
        } else if has_key_on_disk {
            self.deletions_bytes += key.len() + DELETION_OVERHEAD_BYTES;
            self.deleted.insert(key);
        }
        Ok(old.map(|old| old.value))
    }

    fn remove(&mut self, key: &[u8]) -> Option<(Bytes, Slot)> {
        let (key, slot) = self.entries.remove_entry(key)?;
        self.entries_bytes -= entry_bytes(&key, Some(&slot.value));
        if let Some(timers) = self.timers.get_mut(&Table::of(&key)) {
            timers.remove(&(slot.value.expires_at, key.clone()));
        }
        Some((key, slot))
    }

    /// Counts an entry's memory, and sets its timer, which shares the entry's copy of the key.
    fn index(&mut self, key: &Bytes, value: &Value) {
        self.entries_bytes += entry_bytes(key, Some(value));
        if value.expires_at != NEVER {
            self.timers.entry(Table::of(key)).or_default().insert((value.expires_at, key.clone()));
        }
    }

    /// Adds entries that it does not have, in the order of their keys.
    pub fn extend(&mut self, entries: impl Iterator<Item = (Bytes, Value)>, are_on_disk: bool) {
        let mut added = BTreeMap::from_iter(entries.map(|(key, value)| {
            self.index(&key, &value);
            (key, Slot::new(value, are_on_disk))
        }));
        self.entries.append(&mut added);
    }

    /// Writes all that the disk lacks. Timers come first, as their keys do.
    pub fn write_changes(&self, writer: &mut FileWriter) -> DiskResult<()> {
        let mut timers = Vec::from_iter(self.deleted_timers.iter().map(|(at, key)| (Table::of(key), *at, key, true)));
        let changed = Vec::from_iter(self.entries.iter().filter(|(_, slot)| !slot.has_value_on_disk));
        for (key, slot) in &changed {
            if !slot.has_timer_on_disk && slot.value.expires_at != NEVER {
                timers.push((Table::of(key), slot.value.expires_at, key, false));
            }
        }
        // A timer that was deleted and then set again sorts before its deletion.
        timers.sort();
        timers.dedup_by_key(|(_, at, key, _)| (*at, *key));
        for (table, at, key, is_deleted) in timers {
            writer.add(&timer_key(table, at, key), if is_deleted { None } else { Some(&[]) })?;
        }
        let mut deleted = self.deleted.iter().peekable();
        let mut encoded = Vec::new();
        for (key, slot) in changed {
            while let Some(earlier) = deleted.next_if(|deleted| *deleted < key) {
                writer.add(earlier, None)?;
            }
            encoded.clear();
            write_value(slot.value.expires_at, &slot.value.content, &mut encoded);
            writer.add(key, Some(&encoded))?;
        }
        deleted.try_for_each(|key| writer.add(key, None))
    }

    /// Takes note that the disk has what [`MemoryLayer::write_changes`] wrote.
    pub fn mark_written(&mut self) {
        for slot in self.entries.values_mut() {
            slot.has_key_on_disk = true;
            slot.has_value_on_disk = true;
            slot.has_timer_on_disk = true;
        }
        self.deleted.clear();
        self.deleted_timers = Vec::new();
        self.deletions_bytes = 0;
    }

    /// Keeps only hot entries, in at most half of its memory. The disk must have all changes.
    pub fn evict(&mut self) {
        let Self { entries, entries_bytes, .. } = mem::take(self);
        let mut room = entries_bytes / 2;
        let kept = entries.into_iter().filter_map(|(key, slot)| {
            if !slot.is_hot {
                return None;
            }
            room = room.checked_sub(entry_bytes(&key, Some(&slot.value)))?;
            Some((key, slot.value))
        });
        self.extend(kept, true);
    }
}

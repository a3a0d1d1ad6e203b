//! The store that keeps everything in memory.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_wire::DecodeResult;

use crate::store::in_direction;
use crate::{Bytes, Direction, KeyRange, NEVER, Scan, Store, Table, Value};

/// The memory of an entry besides its key and content: its slot in a tree that is part full, two allocations and a timer.
const ENTRY_OVERHEAD_BYTES: usize = 136;

#[derive(Default)]
pub struct MemoryStore {
    entries: BTreeMap<Bytes, Value>,
    /// The entries of each table that expire, by when.
    timers: BTreeMap<Table, BTreeSet<(i64, Bytes)>>,
    bytes: usize,
}

pub(crate) fn entry_bytes(key: &[u8], value: Option<&Value>) -> usize {
    value.map_or(0, |value| key.len() + value.content.len() + ENTRY_OVERHEAD_BYTES)
}

impl Store for MemoryStore {
    fn get(&self, key: &[u8]) -> DecodeResult<Option<Value>> {
        Ok(self.entries.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Scan<'_> {
        let entries = self.entries.range::<[u8], _>(range.bounds());
        in_direction(entries.map(|(key, value)| Ok((key.clone(), value.clone()))), direction)
    }

    fn expired(&self, table: Table, time: i64) -> DecodeResult<Vec<(i64, Bytes)>> {
        let timers = self.timers.get(&table).into_iter().flatten();
        Ok(timers.take_while(|(at, _)| *at <= time).cloned().collect())
    }

    fn write(&mut self, key: &[u8], value: Option<Value>) -> DecodeResult<Option<Value>> {
        // The timer and the entry share one copy of the key.
        let (key, old) = match self.entries.remove_entry(key) {
            Some((key, old)) => (key, Some(old)),
            None => (key.into(), None),
        };
        self.bytes = self.bytes + entry_bytes(&key, value.as_ref()) - entry_bytes(&key, old.as_ref());
        let before = old.as_ref().map_or(NEVER, |old| old.expires_at);
        let after = value.as_ref().map_or(NEVER, |value| value.expires_at);
        if before != after {
            let timers = self.timers.entry(Table::of(&key)).or_default();
            timers.remove(&(before, key.clone()));
            if after != NEVER {
                timers.insert((after, key.clone()));
            }
        }
        if let Some(value) = value {
            self.entries.insert(key, value);
        }
        Ok(old)
    }

    fn bytes(&self) -> usize {
        self.bytes
    }
}

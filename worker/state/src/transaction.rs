//! Writes that are laid over a state, and not yet committed.

use std::collections::BTreeMap;

use lockstep_wire::DecodeResult;

use crate::changelog::{ChangelogRecord, Header, write_entry};
use crate::entry::in_direction;
use crate::memory::entry_bytes;
use crate::overlay::overlay;
use crate::{Bytes, Direction, KeyRange, NEVER, Scan, State, Table, Value};

/// Reads see its own writes.
pub struct Transaction<'a> {
    state: &'a State,
    /// `None` hides an entry of the state.
    writes: BTreeMap<Bytes, Option<Value>>,
}

impl<'a> Transaction<'a> {
    pub fn new(state: &'a State) -> Self {
        state.store.forget_reads();
        Self { state, writes: BTreeMap::new() }
    }

    pub fn get(&self, key: &[u8]) -> DecodeResult<Option<Value>> {
        match self.writes.get(key) {
            Some(written) => Ok(written.clone()),
            None => self.state.store.get(key),
        }
    }

    pub fn put(&mut self, key: &[u8], expires_at: i64, content: &[u8]) {
        self.writes.insert(key.into(), Some(Value { expires_at, content: content.into() }));
    }

    pub fn delete(&mut self, key: &[u8]) -> DecodeResult<()> {
        if self.state.store.get(key)?.is_some() {
            self.writes.insert(key.into(), None);
        } else {
            self.writes.remove(key);
        }
        Ok(())
    }

    /// Deletes the entries of a range, and says how many there were.
    pub fn delete_range(&mut self, range: &KeyRange) -> DecodeResult<usize> {
        let entries = self.entries(range)?;
        for (key, _) in &entries {
            self.delete(key)?;
        }
        Ok(entries.len())
    }

    pub fn scan(&self, range: &KeyRange, direction: Direction) -> Scan<'_> {
        let written = in_direction(self.writes.range::<[u8], _>(range.bounds()), direction);
        let written = written.map(|(key, value)| (key.clone(), value.clone()));
        Box::new(overlay(self.state.store.scan(range, direction), written, direction))
    }

    /// The entry at which a scan starts.
    pub fn first(&self, range: &KeyRange, direction: Direction) -> DecodeResult<Option<(Bytes, Value)>> {
        self.scan(range, direction).next().transpose()
    }

    /// All entries of a range, in ascending order.
    pub fn entries(&self, range: &KeyRange) -> DecodeResult<Vec<(Bytes, Value)>> {
        self.scan(range, Direction::Ascending).collect()
    }

    /// The keys of a table that expire by this time, the earliest first. Stored ones are read as they are asked for.
    pub fn expired(&self, table: Table, time: i64) -> impl Iterator<Item = DecodeResult<Bytes>> {
        let mut written = Vec::new();
        for (key, value) in self.writes.range::<[u8], _>(KeyRange::with_prefix(table.prefix()).bounds()) {
            if let Some(value) = value
                && value.expires_at <= time
                && value.expires_at != NEVER
            {
                written.push(((value.expires_at, key.clone()), Some(())));
            }
        }
        written.sort_unstable();
        let stored = (self.state.store.expired(table, time))
            .filter(|timer| !timer.as_ref().is_ok_and(|(_, key)| self.writes.contains_key(key)))
            .map(|timer| timer.map(|timer| (timer, ())));
        overlay(stored, written.into_iter(), Direction::Ascending).map(|timer| timer.map(|((_, key), ())| key))
    }

    /// The records of the commit, which are none if no entry has changed, and by how many bytes it grows the state.
    pub fn into_changelog(self, watermark: Option<i64>) -> DecodeResult<(Vec<ChangelogRecord>, isize)> {
        let commits = self.state.header.commits.saturating_add(1);
        let mut header = Header { commits, watermark, checksum: self.state.checksum };
        let mut records = Vec::new();
        let mut growth = 0;
        for (key, new) in &self.writes {
            let old = self.state.store.get(key)?;
            if old != *new {
                header.checksum.replace(key, old.as_ref(), new.as_ref());
                growth += entry_bytes(key, new.as_ref()).cast_signed() - entry_bytes(key, old.as_ref()).cast_signed();
                write_entry(key, old.as_ref(), new.as_ref(), &mut records);
            }
        }
        if !records.is_empty() {
            records.push(header.record());
        }
        Ok((records, growth))
    }
}

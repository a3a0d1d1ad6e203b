//! Walks through sorted files in either direction, without copying their entries.

use std::cmp::Ordering;
use std::sync::Arc;

use super::DiskResult;
use super::block::EntryPlace;
use super::file::SortedFile;
use super::index::Index;
use crate::Direction;
use crate::entry::key_head;

/// Stands on an entry of one file.
struct FileCursor {
    file: Arc<SortedFile>,
    /// The file's place among the others, 0 being the newest.
    age: usize,
    index_number: usize,
    index: Arc<Index>,
    block_number: usize,
    block: Vec<u8>,
    entries: Vec<EntryPlace>,
    entry_number: usize,
}

impl FileCursor {
    /// Stands on the first entry from this key on, or if descending on the last before it. `None` if there is none.
    fn seek(file: &Arc<SortedFile>, age: usize, key: &[u8], direction: Direction) -> DiskResult<Option<Self>> {
        let index_number = file.top.find(key);
        let index = file.cached_index(index_number)?;
        let mut cursor = Self {
            file: file.clone(),
            age,
            index_number,
            block_number: index.find(key),
            index,
            block: Vec::new(),
            entries: Vec::new(),
            entry_number: 0,
        };
        cursor.read_block()?;
        cursor.entry_number = cursor.entries.partition_point(|entry| &cursor.block[entry.key()] < key);
        let is_on_entry = direction == Direction::Ascending && cursor.entry_number < cursor.entries.len();
        Ok(if is_on_entry || cursor.advance(direction)? { Some(cursor) } else { None })
    }

    fn key(&self) -> &[u8] {
        &self.block[self.entries[self.entry_number].key()]
    }

    fn value(&self) -> Option<&[u8]> {
        self.entries[self.entry_number].value().map(|value| &self.block[value])
    }

    /// Says whether there was another entry.
    fn advance(&mut self, direction: Direction) -> DiskResult<bool> {
        let next = |number: usize, count: usize| match direction {
            Direction::Ascending => Some(number + 1).filter(|next| *next < count),
            Direction::Descending => number.checked_sub(1),
        };
        let first = |count: usize| if direction == Direction::Ascending { 0 } else { count - 1 };
        if let Some(number) = next(self.entry_number, self.entries.len()) {
            self.entry_number = number;
            return Ok(true);
        }
        if let Some(number) = next(self.block_number, self.index.len()) {
            self.block_number = number;
        } else if let Some(number) = next(self.index_number, self.file.top.len()) {
            // A long scan would push the indexes that lookups need out of the cache.
            self.index = Arc::new(self.file.read_index(self.file.top.block(number))?);
            self.index_number = number;
            self.block_number = first(self.index.len());
        } else {
            return Ok(false);
        }
        self.read_block()?;
        self.entry_number = first(self.entries.len());
        Ok(true)
    }

    fn read_block(&mut self) -> DiskResult<()> {
        self.file.read_block(self.index.block(self.block_number), &mut self.block)?;
        self.entries.clear();
        let mut offset = 0;
        loop {
            let entry = EntryPlace::read(&self.block, offset)?;
            self.entries.push(entry);
            offset = entry.end;
            if offset == self.block.len() {
                return Ok(());
            }
        }
    }
}

/// Stands on each key of some files in turn, with what the newest file has for it, be that a tombstone.
pub struct MergeCursor {
    cursors: Vec<FileCursor>,
    /// The cursors that have entries left, each after the head of its key. The one with the current entry is last.
    order: Vec<(u128, usize)>,
    direction: Direction,
    /// The bound at which it ends.
    end: Option<Vec<u8>>,
}

impl MergeCursor {
    /// Covers the keys from `from` on, up to but without `until`. The files are given newest first.
    pub fn new(files: &[Arc<SortedFile>], from: &[u8], until: Option<&[u8]>, direction: Direction) -> DiskResult<Self> {
        let end = if direction == Direction::Ascending { until } else { Some(from) };
        let mut merged = Self { cursors: Vec::new(), order: Vec::new(), direction, end: end.map(<[u8]>::to_vec) };
        for (age, file) in files.iter().enumerate() {
            let last_key = &file.summary.last_key[..];
            if last_key < from || until.is_some_and(|until| until <= file.top.key(0)) {
                continue;
            }
            let cursor = match (direction, until) {
                (Direction::Ascending, _) => FileCursor::seek(file, age, from, direction)?,
                (Direction::Descending, Some(until)) => FileCursor::seek(file, age, until, direction)?,
                (Direction::Descending, None) => FileCursor::seek(file, age, &[last_key, &[0]].concat(), direction)?,
            };
            if let Some(cursor) = cursor {
                merged.cursors.push(cursor);
                merged.enqueue(merged.cursors.len() - 1);
            }
        }
        Ok(merged)
    }

    pub fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        let cursor = &self.cursors[self.order.last()?.1];
        Some((cursor.key(), cursor.value()))
    }

    pub fn advance(&mut self) -> DiskResult<()> {
        let Some((head, current)) = self.order.pop() else { return Ok(()) };
        while let Some(&(older_head, older)) = self.order.last()
            && older_head == head
            && self.cursors[older].key() == self.cursors[current].key()
        {
            self.order.pop();
            self.advance_one(older)?;
        }
        self.advance_one(current)
    }

    fn advance_one(&mut self, number: usize) -> DiskResult<()> {
        if self.cursors[number].advance(self.direction)? {
            self.enqueue(number);
        }
        Ok(())
    }

    fn enqueue(&mut self, number: usize) {
        let cursor = &self.cursors[number];
        let key = cursor.key();
        let is_ascending = self.direction == Direction::Ascending;
        if self.end.as_deref().is_some_and(|end| (key >= end) == is_ascending) {
            return;
        }
        let head = key_head(key);
        let comes_later = |&(other_head, other): &(u128, usize)| match other_head
            .cmp(&head)
            .then_with(|| self.cursors[other].key().cmp(key))
        {
            Ordering::Equal => self.cursors[other].age > cursor.age,
            order => order.is_gt() == is_ascending,
        };
        let place = self.order.partition_point(comes_later);
        self.order.insert(place, (head, number));
    }
}

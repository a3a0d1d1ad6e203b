//! Builds a store from a whole changelog without looking anything up: an external merge sort.
//!
//! Records are appended to a buffer, which is sorted and written out whenever memory is short. One scan at the end
//! counts and sums the entries that are left, and makes their timers.

use std::cmp::Ordering;
use std::ops::Range;

use lockstep_wire::DecodeResult;

use crate::changelog::{Checksum, decode, split_expiry};
use crate::disk::Tree;
use crate::entry::key_head;
use crate::memory::bytes_of_entry;
use crate::store::{Counts, Store};
use crate::timer::{FIRST_ENTRY_KEY, timer_key};
use crate::{Direction, DiskError, DiskResult, NEVER, Table};

/// Merging early would rewrite entries for nothing, so files are left to pile up, but not for the lookups that follow.
const MAX_FILES_WHILE_LOADING: usize = 48;
const MAX_FILES_WHEN_LOADED: usize = 12;

/// Entries in the order in which they were written.
#[derive(Default)]
pub(crate) struct SortBuffer {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct Item {
    /// With it, most comparisons need not fetch the key.
    head: u128,
    start: usize,
    key_length: u32,
    value_length: Option<u32>,
}

impl Item {
    fn compare(&self, other: &Self, bytes: &[u8]) -> Ordering {
        let (head, other_head) = (self.head, other.head);
        head.cmp(&other_head).then_with(|| bytes[self.key()].cmp(&bytes[other.key()]))
    }

    fn key(&self) -> Range<usize> {
        self.start..self.start + self.key_length as usize
    }

    fn value(&self) -> Option<Range<usize>> {
        Some(self.key().end..self.key().end + self.value_length? as usize)
    }
}

impl SortBuffer {
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        let value_length = value.map(|value| value.len() as u32);
        let (start, key_length) = (self.bytes.len(), key.len() as u32);
        self.items.push(Item { head: key_head(key), start, key_length, value_length });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.items.len() * size_of::<Item>()
    }

    /// Leaves the last item of each key, in the order of the keys.
    fn sort(&mut self) {
        let bytes = &self.bytes;
        // Each commit is in order already, which a stable sort makes use of.
        self.items.sort_by(|a, b| a.compare(b, bytes));
        self.items.dedup_by(|later, kept| {
            let is_same = later.compare(kept, bytes).is_eq();
            if is_same {
                *kept = *later;
            }
            is_same
        });
    }

    fn entries(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.items.iter().map(|item| (&self.bytes[item.key()], item.value().map(|value| &self.bytes[value])))
    }

    /// Writes it out as the tree's newest file. If the disk refuses, it at least frees what later records replaced.
    pub fn spill(&mut self, tree: &mut Tree, spare_bytes: u64) -> DiskResult<()> {
        self.write_file(tree, spare_bytes)?;
        compact_down_to(tree, MAX_FILES_WHILE_LOADING)
    }

    fn write_file(&mut self, tree: &mut Tree, spare_bytes: u64) -> DiskResult<()> {
        self.sort();
        let keeps_tombstones = tree.file_count() > 0;
        let needed = || self.entries().filter(|(_, value)| value.is_some() || keeps_tombstones);
        let written = tree.writer(spare_bytes).and_then(|mut writer| {
            needed().try_for_each(|(key, value)| writer.add(key, value))?;
            tree.add(writer, None)
        });
        let mut left = Self::default();
        if written.is_err() {
            needed().for_each(|(key, value)| left.push(key, value));
        }
        *self = left;
        written
    }

    /// Gives an empty store the entries, in memory if they take at most `free_bytes` there. After an error other than
    /// [`DiskError::Read`] it can be called again.
    pub fn finish(&mut self, store: &mut Store, free_bytes: usize, spare_bytes: u64) -> DiskResult<Checksum> {
        if store.tree.file_count() == 0 {
            self.sort();
            let mut totals = Totals::default();
            let live = || self.entries().filter_map(|(key, value)| Some((key, value?)));
            for (key, value) in live() {
                totals.add(key, value)?;
            }
            if totals.counts.bytes <= free_bytes {
                let entries = live().filter_map(|(key, value)| Some((key.into(), decode(value).ok()?)));
                store.memory.extend(entries, false);
                store.counts = totals.counts;
                return Ok(totals.checksum);
            }
        }
        self.spill(&mut store.tree, spare_bytes)?;
        let files_of_entries = store.tree.file_count();
        // More records may come before the next try, and make these timers wrong.
        let totals = count_and_make_timers(&mut store.tree, spare_bytes)
            .inspect_err(|_| store.tree.keep_oldest(files_of_entries))?;
        compact_down_to(&mut store.tree, MAX_FILES_WHEN_LOADED)?;
        store.counts = totals.counts;
        store.is_all_in_memory = false;
        Ok(totals.checksum)
    }
}

#[derive(Default)]
struct Totals {
    checksum: Checksum,
    counts: Counts,
}

impl Totals {
    /// Counts an entry, and gives when it expires.
    fn add(&mut self, key: &[u8], value: &[u8]) -> DecodeResult<i64> {
        let (expires_at, content) = split_expiry(value)?;
        self.checksum.add_encoded(key, value);
        self.counts.bytes += bytes_of_entry(key.len(), content.len());
        *self.counts.entries_by_table.entry(Table::of(key)).or_default() += 1;
        Ok(expires_at)
    }
}

fn count_and_make_timers(tree: &mut Tree, spare_bytes: u64) -> DiskResult<Totals> {
    let max_timer_bytes = (tree.storage().max_bytes() / 8).max(1 << 20);
    let mut totals = Totals::default();
    let mut timers = SortBuffer::default();
    let mut cursor = tree.cursor(FIRST_ENTRY_KEY, None, Direction::Ascending)?;
    while let Some((key, value)) = cursor.entry() {
        if let Some(value) = value {
            let expires_at = totals.add(key, value)?;
            if expires_at != NEVER {
                timers.push(&timer_key(Table::of(key), expires_at, key), Some(&[]));
            }
        }
        if timers.memory_bytes() > max_timer_bytes {
            timers.write_file(tree, spare_bytes)?;
        }
        cursor.advance()?;
    }
    timers.write_file(tree, spare_bytes)?;
    Ok(totals)
}

/// A compaction that finds no room is left for later.
fn compact_down_to(tree: &mut Tree, max_files: usize) -> DiskResult<()> {
    while tree.file_count() > max_files && tree.needs_compaction() {
        match tree.compact(u64::MAX) {
            Ok(_) => {}
            Err(error @ DiskError::Read(_)) => return Err(error),
            Err(_) => break,
        }
    }
    Ok(())
}

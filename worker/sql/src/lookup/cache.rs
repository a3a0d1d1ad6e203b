//! The keys that a lookup table was asked for lately, each with its rows or with none.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// The most memory that a cache takes, however many rows it is allowed.
const MAX_BYTES: usize = 256 << 20;
/// About what a key and a row take besides their own bytes.
const KEY_OVERHEAD: usize = 200;
const ROW_OVERHEAD: usize = 32;

/// A key's values, in Arrow's row format.
pub type Key = Arc<[u8]>;
/// The rows of one key, each in Arrow's row format.
pub type KeyRows = Arc<[Box<[u8]>]>;
/// The indexes of a key's columns, and its values. Two joins may ask one table by different columns.
pub type CacheKey = (Arc<[usize]>, Key);

pub struct Cache {
    max_rows: usize,
    max_age_micros: u128,
    entries: HashMap<CacheKey, Entry>,
    /// Every key, with the next to be evicted first. One that was used meanwhile goes to the back instead.
    queue: VecDeque<CacheKey>,
    rows: usize,
    bytes: usize,
}

struct Entry {
    rows: KeyRows,
    bytes: usize,
    asked_at_micros: i64,
    was_used: bool,
}

impl Entry {
    /// A key with no row counts as one.
    fn row_count(&self) -> usize {
        self.rows.len().max(1)
    }
}

impl Cache {
    pub fn new(max_rows: usize, max_age: Duration) -> Self {
        let max_age_micros = max_age.as_micros();
        Self { max_rows, max_age_micros, entries: HashMap::new(), queue: VecDeque::new(), rows: 0, bytes: 0 }
    }

    pub fn get(&mut self, key: &CacheKey, now_micros: i64) -> Option<KeyRows> {
        let entry = self.entries.get_mut(key)?;
        // A clock that is set back must not keep an entry for longer.
        if u128::from(now_micros.abs_diff(entry.asked_at_micros)) >= self.max_age_micros {
            return None;
        }
        entry.was_used = true;
        Some(entry.rows.clone())
    }

    pub fn insert(&mut self, key: CacheKey, rows: KeyRows, now_micros: i64) {
        let bytes = KEY_OVERHEAD + key.1.len() + rows.iter().map(|row| ROW_OVERHEAD + row.len()).sum::<usize>();
        let entry = Entry { rows, bytes, asked_at_micros: now_micros, was_used: false };
        if entry.row_count() > self.max_rows || bytes > MAX_BYTES {
            return;
        }
        self.rows += entry.row_count();
        self.bytes += entry.bytes;
        match self.entries.insert(key.clone(), entry) {
            Some(replaced) => self.subtract(&replaced),
            None => self.queue.push_back(key),
        }
        while self.rows > self.max_rows || self.bytes > MAX_BYTES {
            let Some(oldest) = self.queue.pop_front() else { break };
            if self.entries.get_mut(&oldest).is_some_and(|entry| std::mem::take(&mut entry.was_used)) {
                self.queue.push_back(oldest);
            } else if let Some(evicted) = self.entries.remove(&oldest) {
                self.subtract(&evicted);
            }
        }
    }

    fn subtract(&mut self, entry: &Entry) {
        self.rows -= entry.row_count();
        self.bytes -= entry.bytes;
    }
}

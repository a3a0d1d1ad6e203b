//! The engine that takes time linear in the text, set up so that threads share nothing that they write.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use regex::{CaptureLocations, Regex};

use super::table::Table;

/// A longer text is worth the library's vector instructions.
const MAX_TABLE_TEXT_BYTES: usize = 1_000;
/// The heaviest pattern for which a table is tried.
const MAX_TABLE_WEIGHT: usize = 200;
/// How many patterns a thread keeps its own copy of.
const MAX_COPIES: usize = 40;

pub struct Linear {
    id: u64,
    regex: Regex,
    table: OnceLock<Option<Box<Table>>>,
}

/// A thread's own copy of a pattern. It shares the program, but not the states that searches have worked out.
struct Local {
    id: u64,
    regex: Regex,
    groups: CaptureLocations,
}

impl Linear {
    pub fn new(regex: Regex, weight: usize) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let table = if weight > MAX_TABLE_WEIGHT { OnceLock::from(None) } else { OnceLock::new() };
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), regex, table }
    }

    #[inline]
    fn table(&self) -> Option<&Table> {
        self.table.get_or_init(|| Table::new(self.regex.as_str()).map(Box::new)).as_deref()
    }

    #[inline]
    pub fn is_match(&self, text: &str) -> bool {
        match self.table().filter(|table| table.is_anchored) {
            Some(table) => table.matches_start(text),
            None => self.locally(|local| local.regex.is_match(text)),
        }
    }

    #[inline]
    pub fn find(&self, text: &str, from: usize) -> Option<Range<usize>> {
        if text.len() <= MAX_TABLE_TEXT_BYTES
            && let Some(table) = self.table()
            && let Ok(found) = table.find(text, from)
        {
            return found;
        }
        self.locally(|local| local.regex.find_at(text, from).map(|found| found.range()))
    }

    /// As [`Linear::find`], and appends where each group is, from the first. One that took no part is empty.
    pub fn find_groups(&self, text: &str, from: usize, groups: &mut Vec<Range<usize>>) -> Option<Range<usize>> {
        self.locally(|local| {
            let found = local.regex.captures_read_at(&mut local.groups, text, from)?;
            groups.extend((1..local.groups.len()).map(|index| local.groups.get(index).map_or(0..0, |(a, b)| a..b)));
            Some(found.range())
        })
    }

    fn locally<T>(&self, search: impl FnOnce(&mut Local) -> T) -> T {
        thread_local! {
            static COPIES: RefCell<Vec<Local>> = const { RefCell::new(Vec::new()) };
        }
        COPIES.with_borrow_mut(|copies| {
            let index = copies.iter().rposition(|local| local.id == self.id).unwrap_or_else(|| {
                if copies.len() == MAX_COPIES {
                    copies.remove(0);
                }
                copies.push(Local { id: self.id, regex: self.regex.clone(), groups: self.regex.capture_locations() });
                copies.len() - 1
            });
            search(&mut copies[index])
        })
    }
}

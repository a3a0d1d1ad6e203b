//! The engine that takes time linear in the text, set up so that threads share nothing that they write.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use regex::{CaptureLocations, Regex};

use super::dfa::Dfa;

/// A longer text is worth the library's vector instructions.
const MAX_DFA_TEXT_BYTES: usize = 1_000;
/// The heaviest pattern for which a DFA is built.
const MAX_DFA_WEIGHT: usize = 200;
/// How many patterns a thread keeps its own copy of.
const MAX_COPIES: usize = 40;

pub struct Linear {
    id: u64,
    regex: Regex,
    dfa: OnceLock<Option<Box<Dfa>>>,
}

/// A thread's own copy of a pattern. It shares the program, but not the states that searches have worked out.
struct ThreadLocalRegex {
    id: u64,
    regex: Regex,
    groups: CaptureLocations,
}

impl Linear {
    pub fn new(regex: Regex, weight: usize) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let dfa = if weight > MAX_DFA_WEIGHT { OnceLock::from(None) } else { OnceLock::new() };
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), regex, dfa }
    }

    #[inline]
    fn dfa(&self) -> Option<&Dfa> {
        self.dfa.get_or_init(|| Dfa::new(self.regex.as_str()).map(Box::new)).as_deref()
    }

    #[inline]
    pub fn is_match(&self, text: &str) -> bool {
        match self.dfa().filter(|dfa| dfa.is_anchored) {
            Some(dfa) => dfa.matches_start(text),
            None => self.with_thread_local(|local| local.regex.is_match(text)),
        }
    }

    #[inline]
    pub fn find(&self, text: &str, from: usize) -> Option<Range<usize>> {
        if text.len() <= MAX_DFA_TEXT_BYTES
            && let Some(dfa) = self.dfa()
            && let Ok(found) = dfa.find(text, from)
        {
            return found;
        }
        self.with_thread_local(|local| local.regex.find_at(text, from).map(|found| found.range()))
    }

    /// As [`Linear::find`], and appends where each group is, from the first. One that took no part is empty.
    pub fn find_groups(&self, text: &str, from: usize, groups: &mut Vec<Range<usize>>) -> Option<Range<usize>> {
        self.with_thread_local(|local| {
            let found = local.regex.captures_read_at(&mut local.groups, text, from)?;
            groups.extend((1..local.groups.len()).map(|index| local.groups.get(index).map_or(0..0, |(a, b)| a..b)));
            Some(found.range())
        })
    }

    fn with_thread_local<T>(&self, search: impl FnOnce(&mut ThreadLocalRegex) -> T) -> T {
        thread_local! {
            static COPIES: RefCell<Vec<ThreadLocalRegex>> = const { RefCell::new(Vec::new()) };
        }
        COPIES.with_borrow_mut(|copies| {
            let index = copies.iter().rposition(|local| local.id == self.id).unwrap_or_else(|| {
                if copies.len() == MAX_COPIES {
                    copies.remove(0);
                }
                copies.push(ThreadLocalRegex {
                    id: self.id,
                    regex: self.regex.clone(),
                    groups: self.regex.capture_locations(),
                });
                copies.len() - 1
            });
            search(&mut copies[index])
        })
    }
}

//! A small pattern as a dense DFA, which a search can start on with no setup.
//!
//! The library spends more on starting a search than on a short one, and finds a match's start with a second search.
//! Here each place where a match can start is tried in turn. That can take quadratic time, so it is given up once it
//! has gone over the text twice.

use std::ops::Range;

use regex_automata::Anchored;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::util::primitives::StateID;
use regex_automata::util::start;

/// The most memory for a DFA, and for building it.
const MAX_DFA_BYTES: usize = 128 << 10;

pub struct Dfa {
    states: dense::DFA<Vec<u32>>,
    /// The state at the start of the text, and after each byte.
    first_state: StateID,
    state_after: [StateID; 256],
    /// Whether a match can start at each byte, anywhere but at the start of the text.
    can_start: [bool; 256],
    /// Whether a match can only be at the start of the text.
    pub is_anchored: bool,
}

/// The search is better left to the library.
#[derive(Debug, PartialEq)]
pub struct GaveUp;

impl Dfa {
    /// `None` for a pattern that is too large, or that a DFA cannot express.
    pub fn new(pattern: &str) -> Option<Self> {
        let config = dense::Config::new().start_kind(StartKind::Anchored).accelerate(false);
        let config = config.dfa_size_limit(Some(MAX_DFA_BYTES)).determinize_size_limit(Some(MAX_DFA_BYTES));
        let states = dense::Builder::new().configure(config).build(pattern).ok()?;
        let state = |before| states.start_state(&start::Config::new().anchored(Anchored::Yes).look_behind(before)).ok();
        let first_state = state(None)?;
        let mut distinct = (0..=u8::MAX).map(|byte| state(Some(byte))).collect::<Option<Vec<_>>>()?;
        let state_after = distinct[..].try_into().ok()?;
        distinct.sort_unstable();
        distinct.dedup();
        let lives = |state| !states.is_dead_state(state);
        let can_start =
            std::array::from_fn(|byte| distinct.iter().any(|&state| lives(states.next_state(state, byte as u8))));
        let is_anchored =
            !can_start.contains(&true) && !distinct.iter().any(|&state| lives(states.next_eoi_state(state)));
        Some(Self { states, first_state, state_after, can_start, is_anchored })
    }

    /// Whether there is a match at the start of the text.
    #[inline]
    pub fn matches_start(&self, text: &str) -> bool {
        self.walk::<true>(text.as_bytes(), 0).0.is_some()
    }

    /// The first match that starts at `from` or later.
    #[inline]
    pub fn find(&self, text: &str, from: usize) -> Result<Option<Range<usize>>, GaveUp> {
        let bytes = text.as_bytes();
        let mut start = from;
        let mut wasted = 0;
        while let Some(rest) = bytes.get(start..) {
            if start > 0 {
                start += rest.iter().position(|&byte| self.can_start[usize::from(byte)]).unwrap_or(rest.len());
            }
            if text.is_char_boundary(start) {
                match self.walk::<false>(bytes, start) {
                    (Some(end), _) => return Ok(Some(start..end)),
                    (None, reached) => wasted += reached - start,
                }
            }
            if wasted > 2 * bytes.len() {
                return Err(GaveUp);
            }
            start += 1;
        }
        Ok(None)
    }

    /// Where the match that begins at `start` ends, or with `ANY` where some match does, and how far the text was read.
    #[inline]
    fn walk<const ANY: bool>(&self, bytes: &[u8], start: usize) -> (Option<usize>, usize) {
        let states = &self.states;
        let mut state = start.checked_sub(1).map_or(self.first_state, |at| self.state_after[usize::from(bytes[at])]);
        let mut at = start;
        let mut end = None;
        while let Some(&byte) = bytes.get(at) {
            state = states.next_state(state, byte);
            at += 1;
            if states.is_dead_state(state) {
                return (end, at);
            }
            // While the state stays the same, no step has to wait for the one before it.
            while bytes.get(at).is_some_and(|&byte| states.next_state(state, byte) == state) {
                at += 1;
            }
            // A state tells of a match one byte after its end.
            if states.is_match_state(state) {
                end = Some(at - 1);
                if ANY {
                    return (end, at);
                }
            }
        }
        (if states.is_match_state(states.next_eoi_state(state)) { Some(at) } else { end }, at)
    }
}

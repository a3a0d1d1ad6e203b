//! Runs a Java regular expression, with a bound on the work that one value can cause.
//!
//! Most patterns run on an engine that takes time linear in the text. Those that need backtracking run on one that
//! gives up after a fixed number of steps.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::linear::Linear;
use super::translate::{Anchors, Translation, translate};
use crate::limits::excerpt;

/// The most memory for one compiled pattern.
const MAX_COMPILED_BYTES: usize = 8 << 20;
/// The most that a pattern's weight times a text's bytes may be, which bounds one search of the linear engine.
const MAX_LINEAR_STEPS: usize = 1_000_000_000;
/// The most times that one search may backtrack.
const MAX_BACKTRACKS: usize = 1_000_000;
/// The longest text for a backtracking pattern, since each of its steps may read the rest of the text.
const MAX_BACKTRACKING_BYTES: usize = 128 << 10;
/// The most time for all the searches in one value, since each of them may read the rest of the text too.
const MAX_TIME: Duration = Duration::from_secs(10);
/// The most that one search counts towards [`MAX_TIME`], so that a paused process does not condemn a good record.
const MAX_CHARGE: Duration = Duration::from_secs(1);

pub struct Regex {
    java: String,
    plain: Translation,
    linear: Option<Linear>,
    /// Whether Java finds an empty match between the two UTF-16 units of a character such as an emoji.
    splits_pairs: bool,
    exact: OnceLock<Result<fancy_regex::Regex, String>>,
}

/// The parts of each match that a caller reads.
#[derive(Clone, Copy, PartialEq)]
pub enum MatchDetail {
    Groups,
    Range,
    /// The range, where an empty match inside a character would change nothing.
    Characters,
}

/// Where a match and its groups are in the text.
pub struct Match<'a> {
    pub range: Range<usize>,
    /// From the first group on, if they were wanted.
    groups: &'a [Range<usize>],
}

impl Match<'_> {
    /// A group's text, which is empty if it took no part. Group 0 is the whole match.
    pub fn group<'t>(&self, text: &'t str, index: usize) -> &'t str {
        let range = index.checked_sub(1).map_or(Some(&self.range), |index| self.groups.get(index));
        range.and_then(|range| text.get(range.clone())).unwrap_or_default()
    }
}

impl Regex {
    /// Compiles a pattern that is only asked whether it matches.
    pub fn for_is_match(java: &str) -> Result<Self, String> {
        let plain = translate(java, Anchors::Plain).map_err(|reason| invalid(java, reason))?;
        let mut regex =
            Self { java: java.to_owned(), plain, linear: None, splits_pairs: false, exact: OnceLock::new() };
        if regex.plain.backtracks {
            regex.exact()?;
        } else {
            let linear = regex::RegexBuilder::new(&regex.plain.pattern).size_limit(MAX_COMPILED_BYTES).build();
            let linear = linear.map_err(|error| invalid(java, last_line(&error)))?;
            regex.linear = Some(Linear::new(linear, regex.plain.weight));
        }
        Ok(regex)
    }

    /// Compiles a pattern that is asked where it matches.
    pub fn new(java: &str) -> Result<Self, String> {
        let mut regex = Self::for_is_match(java)?;
        if regex.plain.repeats_empty {
            return Err(invalid(java, "it repeats a group that can be empty, as in `(a*)*`; write `(a+)*`"));
        }
        // To a pattern, half of a pair looks like any other character that is no letter, digit or space.
        let between =
            regex.engine("\u{fffd}\u{fffd}")?.find("\u{fffd}\u{fffd}", 3, None).map_err(|_| regex.too_slow())?;
        regex.splits_pairs = between.is_some_and(|found| found == (3..3));
        Ok(regex)
    }

    /// The name of each capturing group, if it has one.
    pub fn groups(&self) -> &[Option<String>] {
        &self.plain.groups
    }

    #[inline]
    pub fn is_match(&self, text: &str) -> Result<bool, String> {
        match self.engine(text)? {
            Engine::Linear(regex) => Ok(regex.is_match(text)),
            Engine::Backtracking(regex) => regex.is_match(text).map_err(|_| self.too_slow()),
        }
    }

    /// Passes each match to `visit`, until that returns false. Unlike Rust, Java finds an empty match
    /// right after another match.
    pub fn scan(
        &self,
        text: &str,
        detail: MatchDetail,
        mut visit: impl FnMut(Match) -> Result<bool, String>,
    ) -> Result<(), String> {
        let engine = self.engine(text)?;
        let mut from = 0;
        let mut matched = 0;
        let mut spent = Duration::ZERO;
        let mut since = None;
        // Reading the clock costs as much as a short search, which cannot be slow on the linear engine.
        let timed = text.len() > 1_000 || matches!(engine, Engine::Backtracking(_));
        let mut groups = (detail == MatchDetail::Groups).then(Vec::new);
        while let Some(range) = engine.find(text, from, groups.as_mut()).map_err(|_| self.too_slow())? {
            let found = Match { range: range.clone(), groups: groups.as_deref().unwrap_or_default() };
            self.check_unmatched(&text[matched..range.start], detail)?;
            matched = range.end;
            if !visit(found)? || range.start == text.len() {
                return Ok(());
            }
            from = if range.is_empty() { text.ceil_char_boundary(range.end + 1) } else { range.end };
            if timed && let Some(last) = since.replace(Instant::now()) {
                spent += last.elapsed().min(MAX_CHARGE);
                if spent > MAX_TIME {
                    return Err(format!("{} took over {MAX_TIME:?} on one value; simplify it", excerpt(&self.java)));
                }
            }
        }
        self.check_unmatched(&text[matched..], detail)
    }

    /// Spark would cut such a character in two and write each half as `?`. Failing is better than that, or another answer.
    #[inline]
    fn check_unmatched(&self, text: &str, detail: MatchDetail) -> Result<(), String> {
        if self.splits_pairs && detail != MatchDetail::Characters && text.chars().any(|c| c.len_utf16() == 2) {
            return Err(format!(
                "{} finds an empty match inside an emoji; make it need a character",
                excerpt(&self.java)
            ));
        }
        Ok(())
    }

    #[inline]
    fn engine(&self, text: &str) -> Result<Engine<'_>, String> {
        if let Some(linear) = &self.linear
            && self.plain.suits_plain_anchors(text)
        {
            if text.len().saturating_mul(self.plain.weight) > MAX_LINEAR_STEPS {
                return Err(self.too_long(MAX_LINEAR_STEPS / self.plain.weight));
            }
            return Ok(Engine::Linear(linear));
        }
        if text.len() > MAX_BACKTRACKING_BYTES {
            return Err(self.too_long(MAX_BACKTRACKING_BYTES));
        }
        self.exact().map(Engine::Backtracking)
    }

    #[cold]
    fn too_long(&self, most_bytes: usize) -> String {
        format!("the pattern {} takes text up to a limit of {most_bytes} bytes", excerpt(&self.java))
    }

    pub(super) fn exact(&self) -> Result<&fancy_regex::Regex, String> {
        let compile = || {
            let mut builder = fancy_regex::RegexBuilder::new(&translate(&self.java, Anchors::Exact)?.pattern);
            builder.backtrack_limit(MAX_BACKTRACKS).delegate_size_limit(MAX_COMPILED_BYTES);
            builder.build().map_err(|error| invalid(&self.java, last_line(&error)))
        };
        self.exact.get_or_init(compile).as_ref().map_err(String::clone)
    }

    fn too_slow(&self) -> String {
        format!("the pattern {} backtracks past the limit of {MAX_BACKTRACKS} steps; simplify it", excerpt(&self.java))
    }
}

enum Engine<'a> {
    Linear(&'a Linear),
    Backtracking(&'a fancy_regex::Regex),
}

impl Engine<'_> {
    /// The next match. If `groups` is given, it is set to where the match's groups are.
    #[inline]
    fn find(
        &self,
        text: &str,
        from: usize,
        mut groups: Option<&mut Vec<Range<usize>>>,
    ) -> Result<Option<Range<usize>>, TooSlow> {
        if let Some(groups) = &mut groups {
            groups.clear();
        }
        Ok(match (self, groups) {
            (Self::Linear(regex), None) => regex.find(text, from),
            (Self::Linear(regex), Some(groups)) => regex.find_groups(text, from, groups),
            (Self::Backtracking(regex), groups) => {
                let Some(found) = regex.captures_from_pos(text, from).map_err(|_| TooSlow)? else { return Ok(None) };
                let range = |index| found.get(index).map_or(0..0, |group| group.range());
                if let Some(groups) = groups {
                    groups.extend((1..found.len()).map(range));
                }
                Some(range(0))
            }
        })
    }
}

struct TooSlow;

fn invalid(java: &str, reason: impl std::fmt::Display) -> String {
    format!("[INVALID_PARAMETER_VALUE.PATTERN] the regular expression {} cannot be used: {reason}", excerpt(java))
}

/// The engines' errors begin by quoting the translated pattern, which the user never wrote.
fn last_line(error: &impl ToString) -> String {
    error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
}

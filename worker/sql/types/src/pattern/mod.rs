//! Java's date and time patterns, such as `yyyy-MM-dd HH:mm:ss`, with the changes that Spark makes to them.
//!
//! A pattern is compiled once, into a [`Parser`] or a [`Formatter`]. Names are in US English.

mod compile;
mod format;
mod item;
mod parse;
mod resolve;
#[cfg(test)]
mod tests;
mod zone_names;

pub use format::Formatter;
pub use parse::Parser;

/// Why a pattern cannot be compiled, or a time cannot be written with it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PatternError {
    /// Spark refuses the pattern too.
    #[error("the date pattern '{pattern}' is invalid: {reason}")]
    Invalid {
        /// The pattern as it was written.
        pattern: String,
        /// The reason that the pattern is invalid.
        reason: String,
    },
    /// The pattern is past the limit on its length.
    #[error("a date pattern may have at most {0} bytes")]
    TooLong(usize),
    /// The pattern prints a zone, and the value has none.
    #[error("the date pattern prints a time zone, but the value has none; cast it to TIMESTAMP")]
    NoZone,
    /// The zone is not among those whose names are known.
    #[error("the name of the time zone {0} is not known; print its id with `VV`, or its offset with `XXX`")]
    NoZoneName(&'static str),
    /// The year cannot be represented.
    #[error("the time is more than 262,000 years away, and cannot be formatted")]
    OutOfRange,
}

impl PatternError {
    /// Spark's error class for a pattern that does not compile. It has a separate one for the patterns that Spark 2
    /// took, unless the pattern is for a `TIMESTAMP_NTZ`, which Spark 2 did not have.
    pub fn class(&self, for_timestamp_ntz: bool) -> &'static str {
        match self {
            Self::Invalid { pattern, .. } if !for_timestamp_ntz && is_legacy(pattern) => {
                "INCONSISTENT_BEHAVIOR_CROSS_VERSION"
            }
            _ => "INVALID_DATETIME_PATTERN",
        }
    }
}

/// Whether Java's old `SimpleDateFormat` takes the pattern, or it has a week-based letter that Spark 3 dropped.
fn is_legacy(pattern: &str) -> bool {
    let unquoted: String = pattern.split('\'').step_by(2).collect();
    let mut letters = unquoted.chars().filter(char::is_ascii_alphabetic);
    let is_well_formed = pattern.matches('\'').count().is_multiple_of(2) && !unquoted.contains("XXXX");
    unquoted.contains(['e', 'c']) || is_well_formed && letters.all(|letter| "GyMdkHmsSEDFwWahKzZYuXL".contains(letter))
}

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
        /// What is wrong with it.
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

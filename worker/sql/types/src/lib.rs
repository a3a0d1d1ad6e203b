//! Spark's types, casts and coercions on Arrow, and the interface that every SQL function is written against.
//!
//! A function is bound once, when its query is planned, and its kernel then runs on every batch:
//!
//! ```text
//! Function::new("repeat", "repeat(str, n)", "Repeats `str` `n` times.", |call| {
//!     call.rows::<(Str, i32), Str>(|(text, times)| Ok(Some(text.repeat(times.max(0) as usize))))
//! })
//! ```

pub mod cast;
pub mod coerce;
pub mod decimal;
mod function;
pub mod interval;
pub mod order;
pub mod pattern;
mod rows;
pub mod schema;
#[cfg(test)]
#[path = "../../tests/seeded/mod.rs"]
mod seeded;
#[cfg(test)]
mod tests;
pub mod text;
pub mod time;
pub mod types;

pub use function::{Argument, Bound, Call, Column, Context, Function, Kernel, KernelError, RowFailure};
pub use rows::{
    Bytes, Date, DayTime, Input, Inputs, ListOf, Nullable, Optional, Output, Rest, RowResult, Str, Timestamp,
    TimestampNtz, YearMonth,
};

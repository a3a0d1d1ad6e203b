//! Functions of numbers.

mod digits;
mod integers;
mod real;
mod round;
mod signed;

pub use digits::{Digits, Rounding};
use lockstep_sql_types::Function;

pub fn all() -> Vec<Function> {
    [real::all(), round::all(), signed::all(), integers::all()].into_iter().flatten().collect()
}

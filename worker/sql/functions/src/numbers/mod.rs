//! Functions of numbers.

mod digits;
mod floating;
mod integers;
mod round;
mod signed;

pub use digits::{Digits, Rounding};
use lockstep_sql_types::Function;

pub fn all() -> Vec<Function> {
    [floating::all(), round::all(), signed::all(), integers::all()].into_iter().flatten().collect()
}

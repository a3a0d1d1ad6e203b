//! Spark SQL's scalar functions, with Spark 4's ANSI behaviour.
//!
//! A function is listed here only once it has been compared with Spark: `worker/sql/oracle` records Spark's answers,
//! and `worker/sql/tests` keeps them.

mod collections;
mod compiled;
mod hashes;
mod limits;
mod numbers;
mod regex;
mod retype;
#[cfg(test)]
#[path = "../../tests/seeded/mod.rs"]
mod seeded;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod udf_adapter;
mod urls;

use lockstep_sql_types::{Bound, Call, Function, KernelError, types};

/// Every function of this crate.
pub fn all() -> Vec<Function> {
    let groups =
        [text::all(), regex::all(), urls::all(), hashes::all(), time::all(), numbers::all(), collections::all()];
    groups.into_iter().flatten().collect()
}

/// A bound call, or the error in the call's arguments.
type BindResult = Result<Bound, KernelError>;

/// Checks an argument that Spark widens to `INT`, but never narrows or parses.
fn expect_int(call: &Call, index: usize) -> Result<(), KernelError> {
    match *call.data_type(index) {
        types::TINYINT | types::SMALLINT | types::INT | types::VOID => Ok(()),
        _ => Err(call.mismatch(index, "INT")),
    }
}

/// A function whose name is the start of its usage.
fn function(usage: &str, summary: &str, binder: fn(&Call) -> BindResult) -> Function {
    Function::new(usage.split_once('(').map_or(usage, |(name, _)| name), usage, summary, binder)
}

//! Spark's query grammar: text in, syntax tree out.
//!
//! The parser is our own because Spark reserves almost no words (`offset`, `window` and `user` are column names) and
//! has its own escapes, literals and precedence. Whatever it does not know is an error, never dropped.

pub mod ast;
mod cursor;
mod expression;
mod group_by;
mod lexer;
mod literal;
mod primary;
pub mod print;
mod query;
mod relation;
mod window;

use chrono_tz::Tz;

use crate::error::{PlanErrorAt, PlanResult};
use crate::limits::MAX_QUERY_BYTES;
pub use literal::{CalendarInterval, duration_micros};

/// Parses one query. `zone` is where a timestamp literal without a zone is.
pub fn parse(sql: &str, zone: Tz) -> PlanResult<ast::Query> {
    if sql.len() > MAX_QUERY_BYTES {
        return Err(PlanErrorAt::new(0, format!("the query is longer than the limit of {MAX_QUERY_BYTES} bytes")));
    }
    cursor::Parser::new(sql, lexer::tokens(sql)?, zone).statement()
}

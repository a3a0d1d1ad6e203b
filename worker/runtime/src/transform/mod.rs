//! Takes a batch through a query and into the sink, singling out bad records on the way.

mod bad_records;
pub mod interface;
pub mod processor;
pub mod query;

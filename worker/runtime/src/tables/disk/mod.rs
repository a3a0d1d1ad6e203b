//! A table that is too large for memory.
//!
//! One map on the scratch disk has the rows by number, and an index for each join that has asked for rows. Numbers only
//! grow, and a changed row gets a new one. So a snapshot is the rows below some number, without those that had been
//! removed by then, and an index is brought up to date by reading on from the number that it has reached.

pub mod map;
pub mod table;
pub mod writer;

//! Tests of queries, through the crate's public interface.

mod cases;
mod decoding;
mod fixture;
mod limits;
mod lookup;
mod properties;
#[path = "../seeded/mod.rs"]
mod seeded;
mod slices;
mod staged;
mod stored;
mod stream;
mod tables;
mod windows;

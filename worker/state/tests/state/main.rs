//! The stores against plain maps.

mod changelog;
#[path = "../../../sql/tests/seeded/mod.rs"]
mod seeded;
mod spilling;
mod temporary_map;

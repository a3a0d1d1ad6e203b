//! Removes the internal topics, and the ledgers of their stages, that no output needs any more.

pub mod background;
pub mod generations;
pub mod internal_state;
pub mod removal;

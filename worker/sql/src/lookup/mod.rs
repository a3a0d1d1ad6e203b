//! Tables that are asked by key, and never read whole.
//!
//! `uses` decides which joins can do that, and by which columns. `table` asks, through `cache`. The join itself is the
//! ordinary one, on the rows that came back: see `execute/lookup.rs`.

mod cache;
mod table;
mod uses;

pub use cache::{Key, KeyRows};
pub use table::{KeyedTable, LookupSource, LookupTable};
pub use uses::{LookupKey, LookupUse, check_uses, lookup_keys};

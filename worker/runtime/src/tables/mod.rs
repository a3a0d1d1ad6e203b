//! What `side_inputs` keeps its tables with: a copy that is refreshed, a topic that is followed, and a database that is
//! asked by key. A copy that outgrows its memory goes to `disk`.

pub mod copy;
pub mod disk;
pub mod follower;
pub mod loaded;
pub mod lookup;
pub mod newest;
pub mod refresher;
#[cfg(test)]
mod tests;
pub mod topic_records;

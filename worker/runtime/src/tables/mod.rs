//! What `side_inputs` keeps its tables with: a topic that is followed, and a database that is asked by key.

pub mod follower;
pub mod loaded;
pub mod lookup;
pub mod newest;

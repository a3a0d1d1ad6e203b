//! Reads the cluster, and turns what it finds into the planner's values.

mod cache;
mod live;
mod pod;
mod probe;
mod reading;
mod rejections;

pub use cache::{Cache, Subscription};
pub use live::fetch;
pub use probe::{Prober, Probes};
pub use reading::{Identity, Reading, Surroundings};
pub use rejections::{Rejections, failed_creations};

//! The Kubernetes operator: observe, plan, apply.
//!
//! [`observe`] reads a pipeline's objects and polls its workers. [`plan`] decides, from plain values. [`build`] turns
//! the plan into objects and writes, and `apply` sends those. Only the two ends do I/O.
//!
//! The operator knows nothing of Kafka, SQL or sinks, and no promise about data rests on it: whatever it assigns, the
//! ledgers let each record through once.

mod apply;
pub mod build;
mod cluster;
mod controller;
mod decision_log;
mod descriptors;
mod metrics;
pub mod object;
pub mod observe;
mod permissions;
pub mod plan;
mod reconciler;
mod status_rate_limiter;

pub use cluster::{CallError, Cluster};
pub use controller::Controller;
pub use descriptors::raise_file_limit;
pub use metrics::Metrics;
pub use permissions::Permissions;

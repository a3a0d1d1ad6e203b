//! The `StreamPipeline` API, and the contract between the operator and its workers.
//!
//! The comments on the fields of the spec and the status are what `kubectl explain` prints.

mod aliases;
pub mod contract;
pub mod definition;
pub mod manifest;
pub mod names;
pub mod spec;
pub mod status;
pub mod text;
mod validate;

pub use manifest::{SpecError, SpecErrorKind};
pub use spec::{StreamPipeline, StreamPipelineSpec};

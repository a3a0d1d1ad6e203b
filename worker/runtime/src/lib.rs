//! Runs a pipeline's outputs on one worker, and owns every commit.
//!
//! The library does no I/O and reads no clock by itself. Its caller supplies [`Connectors`], a [`Clock`], an [`Executor`]
//! and a [`Scratch`] folder: the `lockstep` binary the real ones, and the simulator its own.
//!
//! Each module uses only those above it in this table, and a test sees to it that no two files depend on each other.
//!
//! | Module | Job |
//! |---|---|
//! | `clock`, `executor`, `connectors`, `environment` | What the caller supplies |
//! | `pipeline`, `records`, `metrics`, `health`, `status` | What the modules below read and report |
//! | `topics`, `assignment`, `tables`, `side_inputs` | What changes while a stage runs |
//! | `stage` | The loop: claim, read a batch, process it, commit |
//! | `transform` | Processes a batch with a query, and applies the policy for bad records |
//! | `stateful` | The stages of an output that keeps its state in Kafka |
//! | `rebuild` | Hands a target over to a state that was built anew |
//! | `build` | Makes an output's stages from its spec, and gives each what it needs |
//! | `cleanup` | Removes the internal topics that no output needs any more |
//! | `in_flight`, `consumer_group`, `worker` | Starts the outputs, and reports on them |

mod assignment;
mod build;
mod cleanup;
mod clock;
mod connectors;
mod consumer_group;
mod environment;
mod executor;
mod health;
mod in_flight;
#[cfg(test)]
mod layers;
pub mod metrics;
mod pipeline;
mod rebuild;
mod records;
mod side_inputs;
mod stage;
mod stateful;
mod status;
mod tables;
mod topics;
mod transform;
mod worker;

pub use assignment::{AssignmentFeed, ClusterAssignment, LocalAssignment};
pub use build::builder::StageBuilder;
pub use build::dry_run::dry_run;
pub use build::planning::plan_output;
pub use build::schema_versions::with_fitting_versions;
pub use cleanup::generations::GenerationUse;
pub use cleanup::internal_state::InternalState;
pub use cleanup::removal::StateRemover;
pub use clock::{Clock, SystemClock};
pub use connectors::Connectors;
pub use environment::Environment;
pub use executor::{Executor, TaskPanic, TokioExecutor};
pub use lockstep_state::Scratch;
pub use pipeline::Pipeline;
pub use records::Records;
pub use side_inputs::SideInputs;
pub use status::OutputStatus;
pub use topics::{SourceTopics, TopicMetadata};
pub use worker::{Worker, WorkerSnapshot};

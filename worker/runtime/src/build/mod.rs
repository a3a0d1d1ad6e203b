//! Makes an output's stages from its spec. Only this module sees the whole pipeline: a stage is given just its part.

pub mod builder;
pub mod dry_run;
pub mod generations;
pub mod handover;
pub mod output;
pub mod planning;
pub mod schema_versions;
pub mod stages;
mod stateful;

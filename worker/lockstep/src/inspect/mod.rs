//! The commands that try queries and manifests out, and write nothing: `sql`, `check` and `preview`.

pub mod check;
mod explain;
pub mod preview;
pub mod print;
mod samples;
pub mod sql;
mod topic;

use std::path::{Path, PathBuf};

use lockstep_protocol::{Owner, Problem};
use lockstep_runtime::{Environment, StageBuilder, plan_output};
use lockstep_sql::{Query, RunError};

use crate::exit::Failure;
use crate::manifest_file;

/// How much a command reads. It holds all records at once, as one batch.
const MAX_INPUT_BYTES: usize = 1 << 30;

impl From<RunError> for Failure {
    fn from(error: RunError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// What a worker would have for this manifest. Nothing here claims or commits, so its ledgers are at most read.
fn stage_builder(file: &Path, secrets: Option<PathBuf>, environment: Environment) -> Result<StageBuilder, Failure> {
    Ok(StageBuilder::new(manifest_file::read(file, secrets)?, Owner::run("trial"), 0, environment)?)
}

/// Plans the output with this index, and checks its sink's settings without connecting.
async fn plan(builder: &StageBuilder, index: usize) -> Result<Query, Problem> {
    let query = plan_output(&builder.pipeline, &builder.side_inputs, &builder.environment.executor, index).await?;
    builder.open_sink(index, &query)?;
    Ok(query)
}

/// One failure that tells of all problems, with the exit code of the gravest.
fn failure(builder: &StageBuilder, mut problems: Vec<Problem>) -> Result<(), Failure> {
    problems.dedup();
    let Some(kind) = problems.iter().map(|problem| problem.kind).min() else { return Ok(()) };
    let messages: Vec<&str> = problems.iter().map(|problem| problem.message.as_str()).collect();
    Err(Problem::new(kind, builder.pipeline.secrets.redact(&messages.join("\nerror: "))).into())
}

fn now_micros() -> i64 {
    chrono::Utc::now().timestamp_micros()
}

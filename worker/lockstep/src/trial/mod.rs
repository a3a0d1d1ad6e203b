//! The commands that try queries and manifests out, and write nothing: `sql`, `check` and `preview`.

pub mod check;
pub mod preview;
pub mod print;
mod samples;
pub mod sql;
mod topic;

use std::path::{Path, PathBuf};

use lockstep_protocol::{Owner, Problem};
use lockstep_sinks::external::Ledgers;
use lockstep_sql::RunError;
use tokio_util::sync::CancellationToken;

use crate::exit::Failure;
use crate::pipeline::Pipeline;
use crate::worker::WorkerContext;

/// How much a command reads. It holds all records at once, as one batch.
const MAX_INPUT_BYTES: usize = 1 << 30;

impl From<RunError> for Failure {
    fn from(error: RunError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// What a worker would have for this manifest. Nothing here claims or commits, so its ledgers are at most read.
fn site(file: &Path, secrets: Option<PathBuf>) -> Result<WorkerContext, Failure> {
    let (pipeline, ledgers) = (Pipeline::read(file, secrets)?, Ledgers::Directory(".lockstep".into()));
    Ok(WorkerContext::new(pipeline, ledgers, Owner::run("trial"), 0, CancellationToken::new())?)
}

/// One failure that tells of all problems, with the exit code of the gravest.
fn failure(site: &WorkerContext, mut problems: Vec<Problem>) -> Result<(), Failure> {
    problems.dedup();
    let Some(kind) = problems.iter().map(|problem| problem.kind).min() else { return Ok(()) };
    let messages: Vec<&str> = problems.iter().map(|problem| problem.message.as_str()).collect();
    Err(Problem::new(kind, site.pipeline.secrets.redact(&messages.join("\nerror: "))).into())
}

fn now_micros() -> i64 {
    chrono::Utc::now().timestamp_micros()
}

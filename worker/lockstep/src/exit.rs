//! How a command ends.

use std::io::Write;
use std::process::ExitCode;

use lockstep_crds::SpecError;
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_runtime::TaskPanic;

/// Why a command did not do its job.
#[derive(Debug)]
pub enum Failure {
    /// Exit code 1.
    Failed(String),
    /// Wrong usage or an invalid manifest: exit code 2.
    Invalid(String),
}

/// Prints a failure, and gives the exit code.
pub fn code(result: Result<(), Failure>) -> ExitCode {
    let (code, message) = match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::Invalid(message)) => (2, message),
    };
    // With standard error closed, the exit code is all that can be said.
    let _ = writeln!(std::io::stderr(), "error: {message}");
    ExitCode::from(code)
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        match problem.kind {
            ProblemKind::Invalid => Self::Invalid(problem.message),
            _ => Self::Failed(problem.message),
        }
    }
}

impl From<lockstep_connector::Error> for Failure {
    fn from(error: lockstep_connector::Error) -> Self {
        Problem::from(error).into()
    }
}

impl From<SpecError> for Failure {
    fn from(error: SpecError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<TaskPanic> for Failure {
    fn from(panic: TaskPanic) -> Self {
        Self::Failed(format!("Lockstep has a fault; please report it: {panic}"))
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Failed(format!("Lockstep has a fault; please report it: {error}"))
    }
}

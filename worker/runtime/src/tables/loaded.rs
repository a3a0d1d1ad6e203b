//! A table or a function that loads in the background, as its readers see it.

use std::time::Duration;

use lockstep_connector::Error;
use lockstep_protocol::{Problem, ProblemKind};
use tokio::sync::watch;

/// The `refreshInterval` of a table that has none.
pub const DEFAULT_REFRESH: Duration = Duration::from_secs(5 * 60);
/// The pause after a failed attempt.
pub const RETRY: Duration = Duration::from_secs(5);

/// The last good copy, and why the last attempt failed if it did. Before the first attempt ends it has neither.
pub struct Loaded<T> {
    pub value: Option<T>,
    pub problem: Option<Problem>,
}

/// An input's value, or why it has none.
pub async fn after_first_attempt<T: Clone>(input: &watch::Receiver<Loaded<T>>) -> Result<T, Option<Problem>> {
    let mut input = input.clone();
    let Ok(loaded) = input.wait_for(|loaded| loaded.value.is_some() || loaded.problem.is_some()).await else {
        return Err(None);
    };
    loaded.value.clone().ok_or_else(|| loaded.problem.clone())
}

/// Publishes an attempt to load an input. One that failed leaves the last good copy in use.
pub fn publish<T>(sender: &watch::Sender<Loaded<T>>, name: &str, attempt: Result<T, Error>) {
    sender.send_modify(|loaded| match attempt.map_err(Problem::from) {
        Ok(value) => *loaded = Loaded { value: Some(value), problem: None },
        Err(problem) if loaded.value.is_some() => {
            let message = format!("{name} could not be refreshed, so its last copy is in use: {problem}");
            loaded.problem = Some(Problem::new(ProblemKind::Warning, message));
        }
        Err(problem) => {
            loaded.problem = Some(Problem::new(problem.kind, format!("{name} could not be loaded: {problem}")));
        }
    });
}

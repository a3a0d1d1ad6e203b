//! All that the runtime knows of the world outside its process.

use std::sync::Arc;

use lockstep_state::Scratch;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::executor::Executor;

#[derive(Clone)]
pub struct Environment {
    pub connectors: Arc<dyn Connectors>,
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
    /// Where state and tables go that do not fit in memory.
    pub scratch: Scratch,
    /// Cancelling it makes each stage commit its open batch and end.
    pub shutdown: CancellationToken,
}

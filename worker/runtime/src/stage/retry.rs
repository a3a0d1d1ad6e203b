//! The wait between a failure and the next try.

use std::sync::Arc;
use std::time::Duration;

use lockstep_protocol::Backoff;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

pub struct Retry {
    backoff: Backoff,
    clock: Arc<dyn Clock>,
    shutdown: CancellationToken,
}

impl Retry {
    pub fn new(clock: Arc<dyn Clock>, shutdown: CancellationToken) -> Self {
        Self { backoff: BACKOFF, clock, shutdown }
    }

    /// Waits longer each time, but not past a shutdown. The jitter parts two workers that fence each other in turns.
    pub async fn wait(&mut self) {
        let delay = self.backoff.next_delay_with_jitter(self.clock.jitter());
        self.shutdown.run_until_cancelled(self.clock.sleep(delay)).await;
    }

    pub fn reset(&mut self) {
        self.backoff.reset();
    }
}

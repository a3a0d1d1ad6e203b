//! Retries a conditional write of a ledger that another worker wrote first.

use std::time::Duration;

use lockstep_connector::{Error, Result};
use lockstep_protocol::Backoff;

const MOST_ATTEMPTS: u64 = 50;
/// The upper bounds of the random pauses between attempts.
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(250));

/// Counts the races that one write has lost.
pub(crate) struct ConflictRetry {
    losses: u64,
    backoff: Backoff,
}

impl Default for ConflictRetry {
    fn default() -> Self {
        Self { losses: 0, backoff: RETRY_BACKOFF }
    }
}

impl ConflictRetry {
    /// Waits for a random time that grows with each loss, or gives up.
    pub(crate) async fn wait(&mut self, ledger: &str) -> Result<()> {
        self.losses += 1;
        if self.losses == MOST_ATTEMPTS {
            return Err(Error::Outage(format!(
                "other workers wrote the ledger {ledger} first, {MOST_ATTEMPTS} times in a row; raise trigger.interval"
            )));
        }
        tokio::time::sleep(self.backoff.next_delay().mul_f64(rand::random())).await;
        Ok(())
    }
}

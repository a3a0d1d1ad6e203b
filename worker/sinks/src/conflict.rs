//! Taking turns at a conditional write that several workers share.

use std::time::Duration;

use lockstep_connector::{Error, Result};

const MOST_ATTEMPTS: u64 = 50;
const PAUSE_STEP_MS: u64 = 10;

/// Counts the races that one write has lost.
#[derive(Default)]
pub(crate) struct ConflictRetry {
    losses: u64,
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
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..self.losses * PAUSE_STEP_MS))).await;
        Ok(())
    }
}

//! Gives way to a slower worker, which would otherwise lose every race for the next page while others have a backlog.
//!
//! The slower worker's staged file shows that it is waiting. The file may also be a dead worker's, so the waits are few
//! and bounded.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_connector::Result;

use super::staging::Staging;

/// After overtaking a file this often, a worker waits for it, for as long as that many of its own attempts take.
const WAIT_AFTER: [u32; 4] = [2, 4, 8, 16];
/// An attempt that met an outage says nothing of the next.
const LONGEST_ATTEMPT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct CommitBackoff {
    overtaken: BTreeMap<String, u32>,
    attempt: Duration,
}

impl CommitBackoff {
    /// Notes the files that were still waiting after a page of this worker's, and how long that page took.
    pub(super) fn record_commit(&mut self, waiting: Vec<String>, attempt: Duration) {
        let times = |name: &String| self.overtaken.get(name).map_or(1, |times| times.saturating_add(1));
        self.overtaken = waiting.into_iter().map(|name| (name.clone(), times(&name))).collect();
        self.attempt = attempt.min(LONGEST_ATTEMPT);
    }

    pub(super) async fn wait_for_slower_worker(&self, staging: &Staging<'_>) -> Result<()> {
        let owed =
            self.overtaken.iter().filter(|(_, times)| WAIT_AFTER.contains(times)).max_by_key(|(_, times)| **times);
        let Some((name, &times)) = owed else { return Ok(()) };
        for _ in 0..times {
            if !staging.names().await?.contains(name) {
                break;
            }
            tokio::time::sleep(self.attempt).await;
        }
        Ok(())
    }
}

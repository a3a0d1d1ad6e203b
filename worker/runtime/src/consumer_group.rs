//! Copies an output's positions to its consumer group, for lag tools. Nothing ever resumes from the copy.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_protocol::Partition;

use crate::clock::Clock;
use crate::status::OutputStatus;

const INTERVAL: Duration = Duration::from_secs(2);
/// Kafka forgets the offsets of a group without members some days after they were committed.
const KEEP_ALIVE: Duration = Duration::from_secs(3600);
const LAST_COPY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct ConsumerGroupCopier {
    group: String,
    client: Arc<dyn TopicClient>,
    output: Arc<OutputStatus>,
    clock: Arc<dyn Clock>,
    copied: BTreeMap<Partition, i64>,
}

impl ConsumerGroupCopier {
    pub fn new(group: String, client: Arc<dyn TopicClient>, output: Arc<OutputStatus>, clock: Arc<dyn Clock>) -> Self {
        Self { group, client, output, clock, copied: BTreeMap::new() }
    }

    /// Copies the positions every few seconds, until it is dropped.
    pub async fn keep_copying(&mut self) {
        let mut copied_at = self.clock.now();
        loop {
            self.clock.sleep(INTERVAL).await;
            let positions = self.output.finished_positions();
            let is_current = positions == self.copied && self.clock.now() - copied_at < KEEP_ALIVE;
            if positions.is_empty() || is_current || self.output.awaits_rebuild() {
                continue;
            }
            let warning = match self.client.copy_positions(&self.group, &positions).await {
                Ok(()) => {
                    self.copied = positions;
                    copied_at = self.clock.now();
                    None
                }
                Err(error) => {
                    Some(format!("positions are not being copied to the consumer group {}: {error}", self.group))
                }
            };
            self.output.first.set_warnings("the consumer group", warning);
        }
    }

    /// Copies the positions of the output's last commit. A failure is ignored, since the next worker copies them anyway.
    pub async fn copy_last(self) {
        let positions = self.output.finished_positions();
        if !positions.is_empty() && positions != self.copied && !self.output.awaits_rebuild() {
            let deadline = self.clock.now() + LAST_COPY_TIMEOUT;
            self.clock.timeout_at(deadline, self.client.copy_positions(&self.group, &positions)).await;
        }
    }
}

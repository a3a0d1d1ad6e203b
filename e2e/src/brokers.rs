//! A Kafka cluster that belongs to one test, which may therefore break it.

use crate::services::testbed;
use crate::{Kafka, unique};

/// Brokers with the node ids 1 and up. Topics are replicated to all of them. Dropping this kills them.
pub struct Brokers {
    name: String,
    count: i32,
    bootstrap: String,
}

impl Brokers {
    /// Starts a cluster: three brokers to survive the loss of one, or one to have a second cluster.
    pub fn start(count: i32) -> Self {
        Self::with_settings(count, &[])
    }

    /// The same, with further settings such as `default.replication.factor=1`.
    pub fn with_settings(count: i32, settings: &[&str]) -> Self {
        let mut brokers = Self { name: unique("brokers"), count, bootstrap: String::new() };
        brokers.bootstrap = testbed(&[&["brokers", "create", &brokers.name, &count.to_string()], settings].concat());
        brokers
    }

    /// A client of this cluster.
    pub fn kafka(&self) -> Kafka {
        Kafka::at(&self.bootstrap)
    }

    /// Ends a broker with SIGKILL.
    pub fn kill(&self, node: i32) {
        testbed(&["brokers", "kill", &self.name, &node.to_string()]);
    }

    /// Deletes what a broker that was killed has of a topic, as the loss of a disk would.
    pub fn wipe(&self, node: i32, topic: &str) {
        testbed(&["brokers", "wipe", &self.name, &node.to_string(), topic]);
    }

    /// Starts a broker that was killed, and waits until it serves.
    pub fn restart(&self, node: i32) {
        testbed(&["brokers", "start", &self.name, &node.to_string()]);
    }
}

impl Drop for Brokers {
    fn drop(&mut self) {
        (1..=self.count).for_each(|node| self.kill(node));
    }
}

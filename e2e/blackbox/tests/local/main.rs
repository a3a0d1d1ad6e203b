//! Black-box tests of `lockstep run`, against the test bed's servers.

mod aggregation;
mod bad_input;
mod bad_records;
mod batch_sizes;
mod bounded;
mod checking;
mod cleanup;
mod crashes;
mod deliveries;
mod examples;
mod lag;
mod large_tables;
mod lifecycle;
mod limits;
mod log_shapes;
mod manual;
mod nexmark;
mod outages;
mod outside_changes;
mod reading;
mod rebuild;
mod released;
mod replication;
mod secrets;
mod seeking;
mod sinks;
mod stages;
mod state_on_disk;
mod tables;
mod warnings;

use lockstep_blackbox::{Event, Pipeline, Workspace, counts_output, rows_output};
use lockstep_e2e::{Database, Kafka, Topic};
use serde_json::Value;

/// A topic, a database, and a pipeline from one to the other that fills the table `landed`.
struct Scene {
    topic: Topic,
    database: Database,
    workspace: Workspace,
    pipeline: Pipeline,
}

impl Scene {
    fn new(partitions: i32) -> Self {
        Self::of(Kafka::shared().topic(partitions), Database::postgres())
    }

    fn of(topic: Topic, database: Database) -> Self {
        let pipeline = Pipeline::new(&topic, [rows_output(&database.url())]);
        Self { topic, database, workspace: Workspace::default(), pipeline }
    }

    /// A pipeline with another output, which is given the database's URL.
    fn with_output(partitions: i32, output: impl Fn(&str) -> Value) -> Self {
        let mut scene = Self::new(partitions);
        scene.pipeline = Pipeline::new(&scene.topic, [output(&scene.database.url())]);
        scene
    }

    /// One of the internal topics that the pipeline has made.
    fn own_topic(&self, suffix: &str) -> Topic {
        let kafka = Kafka::shared();
        let is_it = |name: &String| name.contains(&format!(".{}.", self.pipeline.name)) && name.ends_with(suffix);
        kafka.existing_topic(&kafka.topic_names().into_iter().find(is_it).unwrap())
    }

    /// Adds an output that fills the table `counts`.
    fn with_counts(mut self) -> Self {
        self.pipeline.spec["outputs"].as_array_mut().unwrap().push(counts_output(&self.database.url()));
        self
    }

    fn send(&self, numbers: std::ops::Range<u64>) {
        self.topic.produce(Event::spread(numbers, self.topic.partitions()));
    }

    /// The events in `landed`, in order.
    fn landed(&self) -> Vec<u64> {
        let mut ids = lockstep_blackbox::checker::ids(&self.database, "landed");
        ids.sort();
        ids
    }
}

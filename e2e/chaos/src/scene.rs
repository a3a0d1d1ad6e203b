//! What the faults act on: one topic under a steady feed, and a pipeline from it into each kind of sink.

use lockstep_blackbox::Feed;
use lockstep_e2e::{Brokers, Database, Topic, unique};

use crate::plan::MOST_ADDED_PARTITIONS;
use crate::subject::{DELAY, Sink, Subject, Target};
use crate::{faults, verdict};

const PARTITIONS: usize = 3;
const _: () = assert!(PARTITIONS + MOST_ADDED_PARTITIONS < DELAY as usize);

pub struct Scene<'a> {
    pub brokers: &'a Brokers,
    pub topic: Topic,
    pub feed: Feed,
    pub subjects: [Subject; 4],
}

impl<'a> Scene<'a> {
    /// Returns when every pipeline is ready.
    pub fn start(brokers: &'a Brokers) -> Self {
        let kafka = brokers.kafka();
        let topic = kafka.topic(PARTITIONS as i32);
        let target = |sink| match sink {
            Sink::Postgres => Target::Tables(Database::postgres()),
            Sink::Mysql => Target::Tables(Database::mysql()),
            Sink::Kafka => Target::Topic(kafka.topic(2)),
            Sink::S3 => Target::Folders(unique("chaos")),
        };
        let subjects = Sink::ALL.map(|sink| Subject::deploy(sink, &topic, target(sink)));
        let scene = Self { brokers, feed: Feed::start(&topic), topic, subjects };
        verdict::await_recovery(&scene);
        for sink in [Sink::Postgres, Sink::Mysql] {
            faults::prepare_to_fill(scene.subject(sink));
        }
        scene
    }

    pub fn subject(&self, sink: Sink) -> &Subject {
        &self.subjects[sink as usize]
    }

    /// How many events with this reason the operator has recorded, over all pipelines.
    pub fn count_events(&self, reason: &str) -> usize {
        let events = self.subjects.iter().flat_map(|subject| subject.deployed.list("events"));
        events.filter(|event| event["reason"] == reason).count()
    }
}

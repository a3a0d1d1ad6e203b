//! Lockstep's Kafka client: the reader, the producer, admin calls and logins. It is the only user of librdkafka.

pub mod cluster;
mod compaction;
mod jaas;
pub mod native;
mod oauth;
pub mod producer;
mod properties;
pub mod replication;
mod source;
pub mod topics;

pub use source::{KafkaTopicClient, schema};

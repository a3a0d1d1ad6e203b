//! Creating topics, and checking that those which hold Lockstep's own records will keep them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lockstep_connector::{Error, Result};
use lockstep_crds::names;
use lockstep_protocol::Partition;

use crate::cluster::AdminClient;
use crate::native::{ClientError, ClientResult, ErrorCode, IsolationLevel, OffsetSpec};
use crate::replication;

const CREATION_TIMEOUT: Duration = Duration::from_secs(30);
const DELETION_TIMEOUT: Duration = Duration::from_secs(30);
pub const LISTING_TIMEOUT: Duration = Duration::from_secs(15);

/// Kafka's default `max.message.bytes`, for a topic whose settings cannot be read or that does not exist yet.
pub const DEFAULT_MAX_BYTES: usize = 1_048_588;
/// The settings under which a topic keeps the last record of each key for good.
pub const COMPACTED: &[(&str, &str)] = &[("cleanup.policy", "compact")];
/// The settings under which a topic keeps every record until it is trimmed.
pub const UNLIMITED_RETENTION: &[(&str, &str)] =
    &[("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")];

pub fn is_progress_topic(name: &str) -> bool {
    lockstep_topic_kind(name) == Some("progress")
}

/// Whether a topic holds a ledger or a query's internal records, which no pattern is to match.
pub fn is_lockstep_topic(name: &str) -> bool {
    lockstep_topic_kind(name).is_some_and(|kind| kind == "progress" || names::is_internal_topic_kind(kind))
}

fn lockstep_topic_kind(name: &str) -> Option<&str> {
    Some(name.strip_prefix("lockstep.")?.rsplit_once('.')?.1)
}

/// Refuses a topic whose settings, as far as the login may read them, are not the wanted ones.
pub fn require(admin: &AdminClient, topic: &str, wanted: &[(&str, &str)]) -> Result<()> {
    check(topic, &settings(admin, topic)?, wanted)
}

/// As [`require`], for settings that have been read.
pub fn check(topic: &str, settings: &BTreeMap<String, String>, wanted: &[(&str, &str)]) -> Result<()> {
    for &(name, value) in wanted {
        if let Some(found) = settings.get(name)
            && found != value
        {
            return Err(Error::Invalid(format!(
                "the topic {topic} has {name}={found}, so it could lose records that Lockstep needs; set that to {value}"
            )));
        }
    }
    Ok(())
}

/// A topic's settings; none if the login may not read them.
pub fn settings(admin: &AdminClient, topic: &str) -> Result<BTreeMap<String, String>> {
    admin.call(&format!("read the settings of topic {topic}"), |client| match client.topic_settings(topic) {
        Err(failure) if failure.code == ErrorCode::TopicAuthorizationFailed => Ok(BTreeMap::new()),
        settings => settings,
    })
}

/// The size of the largest batch that a topic with these settings takes.
pub fn max_bytes(settings: &BTreeMap<String, String>) -> Option<usize> {
    settings.get("max.message.bytes")?.parse().ok()
}

/// Creates a topic with at least this many replicas and the first settings that the cluster's policy takes, and waits
/// until it serves. Returns how many partitions it has.
pub fn create(
    admin: &AdminClient,
    topic: &str,
    partitions: Option<i32>,
    replicas: usize,
    choices: &[&[(&str, &str)]],
) -> Result<usize> {
    let action = format!("create the topic {topic}");
    let is_against_policy = |outcome: &ClientResult<()>| {
        let codes = [ErrorCode::PolicyViolation, ErrorCode::InvalidConfig, ErrorCode::InvalidRequest];
        outcome.as_ref().is_err_and(|failure| codes.contains(&failure.code))
    };
    admin.call(&action, |client| {
        let with_replicas = |replicas: Option<i32>| {
            let clean = choices.iter().map(|settings| [*settings, &[replication::CLEAN_ELECTIONS]].concat());
            let mut outcome = Ok(());
            for settings in clean.chain(choices.iter().map(|settings| settings.to_vec())) {
                outcome = client.create_topic(topic, partitions, replicas, &settings);
                if !is_against_policy(&outcome) {
                    break;
                }
            }
            outcome
        };
        let mut outcome = Ok(());
        for count in replication::counts_to_try(replicas) {
            outcome = with_replicas(count);
            let lacks_brokers =
                outcome.as_ref().is_err_and(|failure| failure.code == ErrorCode::InvalidReplicationFactor);
            let is_more_than_needed = count.is_some_and(|count| count as usize > replicas);
            if !(is_against_policy(&outcome) || lacks_brokers && is_more_than_needed) {
                break;
            }
        }
        outcome.or_else(|failure| match failure.code {
            ErrorCode::TopicAlreadyExists => Ok(()),
            ErrorCode::TopicAuthorizationFailed => {
                Err(ClientError::new(failure.code, "the login lacks the ACL Create on it"))
            }
            _ => Err(failure),
        })
    })?;
    let began = Instant::now();
    while began.elapsed() < CREATION_TIMEOUT {
        let described = admin.describe(&[topic])?.remove(topic);
        if let Some(description) = described.filter(|topic| topic.has_leader.values().all(|led| *led)) {
            let all: Vec<_> = description.has_leader.keys().map(|&index| Partition::new(topic, index)).collect();
            let lookups = all.iter().map(|partition| (partition, OffsetSpec::End));
            let ends = admin.call(&action, |client| client.offsets(lookups, IsolationLevel::Uncommitted));
            if ends.is_ok_and(|ends| ends.values().all(|end| end.as_ref().is_ok_and(|end| *end >= 0))) {
                return Ok(all.len());
            }
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    Err(admin.cluster.outage(&action, &ClientError::new(ErrorCode::LeaderNotAvailable, "it has no leader yet")))
}

/// Deletes those of Lockstep's own topics that exist, and waits until the brokers no longer name them.
pub fn delete(admin: &AdminClient, topics: &[String]) -> Result<()> {
    for topic in topics {
        if !is_lockstep_topic(topic) {
            return Err(Error::Invalid(format!("Lockstep has a fault; please report it: it would delete {topic}")));
        }
        admin.call(&format!("delete the topic {topic}"), |client| {
            client.delete_topic(topic).or_else(|failure| match failure.code {
                ErrorCode::UnknownTopicOrPartition => Ok(()),
                ErrorCode::TopicAuthorizationFailed => {
                    Err(ClientError::new(failure.code, "the login lacks the ACL Delete on it"))
                }
                _ => Err(failure),
            })
        })?;
    }
    let names = Vec::from_iter(topics.iter().map(String::as_str));
    let began = Instant::now();
    while let Some(left) = admin.describe(&names)?.keys().next() {
        if began.elapsed() > DELETION_TIMEOUT {
            let failure = ClientError::new(ErrorCode::OperationTimedOut, "the brokers still have it");
            return Err(admin.cluster.outage(&format!("delete the topic {left}"), &failure));
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    Ok(())
}

//! Keeps Lockstep's own topics as safe as those that a pipeline reads and writes.
//!
//! A ledger that loses records which its target keeps has them written again. Kafka's default is a single replica, and
//! some services let a replica that is behind become the leader.

use lockstep_connector::Result;
use lockstep_crds::spec::KafkaSource;

use crate::cluster::AdminClient;
use crate::topics;

pub const CLEAN_ELECTIONS: (&str, &str) = ("unclean.leader.election.enable", "false");
/// The usual default of a cluster that has one. A client is not told the default, and must not go below it.
const USUAL_REPLICAS: i32 = 3;

/// The replication factors to try in order, for a topic that needs this many replicas. `None` is the brokers' default.
pub fn counts_to_try(needed: usize) -> Vec<Option<i32>> {
    let needed = i32::try_from(needed).unwrap_or(i32::MAX);
    let mut counts = if needed > 1 { vec![Some(needed.max(USUAL_REPLICAS)), Some(needed), None] } else { vec![None] };
    counts.dedup();
    counts
}

/// The most replicas among the source's topics and these others, as far as they exist and the login may see them.
pub fn most_replicas(admin: &AdminClient, source: Option<&KafkaSource>, others: &[&str]) -> Result<usize> {
    admin.call("look topics up", |client| {
        let mut matched = Vec::new();
        if let Some(source) = source.filter(|source| source.subscribe_pattern.is_some()) {
            matched = client.topic_names(topics::LISTING_TIMEOUT)?;
            // Kafka's own topics may have more replicas than any other.
            let is_read = source.topic_filter();
            matched.retain(|name| is_read(name) && !name.starts_with("__"));
        }
        let named = source.map(KafkaSource::named_topics).unwrap_or_default();
        let mut names: Vec<_> = matched.iter().map(String::as_str).chain(named).chain(others.iter().copied()).collect();
        names.sort_unstable();
        names.dedup();
        if names.is_empty() {
            return Ok(0);
        }
        Ok(client.describe(&names)?.into_values().flatten().map(|topic| topic.replicas).max().unwrap_or(0))
    })
}

/// A warning if one of Lockstep's topics has fewer replicas than it needs, or may elect one that is behind.
pub fn replication_warning(admin: &AdminClient, topic: &str, needed: usize) -> Result<Option<String>> {
    const RISK: &str = "so the loss of a broker could repeat or lose records";
    let Some(replicas) = admin.describe(&[topic])?.remove(topic).map(|topic| topic.replicas) else {
        return Ok(None);
    };
    if replicas < needed {
        return Ok(Some(format!(
            "the topic {topic} has a replication factor of {replicas}, and the pipeline's other topics have up to \
             {needed}, {RISK}; add replicas with kafka-reassign-partitions"
        )));
    }
    let (setting, clean) = CLEAN_ELECTIONS;
    let is_unclean = replicas > 1 && topics::settings(admin, topic)?.get(setting).is_some_and(|set| set != clean);
    Ok(is_unclean.then(|| format!("the topic {topic} has {setting}=true, {RISK}; set that to false")))
}

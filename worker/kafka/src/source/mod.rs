//! The Kafka source: what topics there are, how far they reach, and their records.

mod batch;
mod columns;
mod reader;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use lockstep_connector::source::{Reader, TopicClient};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{KafkaSource, PartitionOffset};
use lockstep_protocol::{LogBounds, Partition, Topic, TopicIdentity, Topics};
use regex::Regex;

pub use self::columns::schema;
use self::reader::KafkaReader;
use crate::cluster::{AdminClient, Cluster, blocking};
use crate::compaction;
use crate::native::{ClientError, ClientKind, ClientResult, ErrorCode, IsolationLevel, OffsetSpec};
use crate::replication;
use crate::topics::{self, COMPACTED, LISTING_TIMEOUT, UNLIMITED_RETENTION};

/// Listing a large cluster's topics is costly, so a pattern is matched against a list that may be this old.
const MAX_LISTING_AGE: Duration = Duration::from_secs(2);
const COORDINATOR_TIMEOUT: Duration = Duration::from_secs(15);

/// A pipeline's topics. Clones share one client, which is made anew, with the Secrets as they are then, after a
/// failure.
#[derive(Clone)]
pub struct KafkaTopicClient(Arc<TopicLookup>);

struct TopicLookup {
    admin: AdminClient,
    named: Vec<String>,
    pattern: Option<Regex>,
    matched: Mutex<Option<(Vec<String>, Instant)>>,
}

impl KafkaTopicClient {
    /// Checks the properties. It does not connect.
    pub fn new(spec: &KafkaSource, secrets: Secrets) -> Result<Self> {
        let pattern =
            (spec.subscribe_pattern.as_ref().map(|pattern| Regex::new(&format!("^(?:{pattern})$"))).transpose())
                .map_err(|error| {
                    Error::Invalid(format!(
                        "spec.source.kafka.subscribePattern: it is not a regular expression: {error}"
                    ))
                })?;
        Ok(Self(Arc::new(TopicLookup {
            admin: AdminClient::new(Cluster::of_source(spec, secrets)?),
            named: spec.named_topics().into_iter().map(str::to_owned).collect(),
            pattern,
            matched: Mutex::default(),
        })))
    }
}

#[async_trait]
impl TopicClient for KafkaTopicClient {
    async fn topics(&self) -> Result<Topics> {
        let lookup = self.0.clone();
        blocking(move || lookup.topics()).await
    }

    async fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>> {
        let lookup = self.0.clone();
        let partitions = partitions.to_vec();
        blocking(move || lookup.bounds(&partitions)).await
    }

    async fn resolve(&self, wanted: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>> {
        let lookup = self.0.clone();
        let wanted = wanted.clone();
        blocking(move || lookup.resolve(&wanted)).await
    }

    async fn group_offsets(&self, group: &str) -> Result<BTreeMap<Partition, i64>> {
        let lookup = self.0.clone();
        let group = group.to_owned();
        let action = format!("read the offsets of the consumer group {group}");
        blocking(move || {
            // When the coordinator has moved, librdkafka tells the client's own group, and crashes if there is none.
            // The client never subscribes, so it does not join.
            let cluster = &lookup.admin.cluster;
            let client = cluster.connect(ClientKind::Consumer, &[], &[("group.id", group.clone())])?;
            with_coordinator_retries(|| client.group_offsets(&group))
                .map_err(|failure| cluster.outage(&action, &failure))
        })
        .await
    }

    async fn copy_positions(&self, group: &str, positions: &BTreeMap<Partition, i64>) -> Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        let lookup = self.0.clone();
        let group = group.to_owned();
        let positions = positions.clone();
        let action = format!("copy positions to the consumer group {group}");
        let copy = move || {
            lookup.admin.call(&action, |client| {
                with_coordinator_retries(|| client.set_group_offsets(&group, &positions)).map_err(|failure| {
                    match failure.code {
                        ErrorCode::UnknownMemberId => {
                            ClientError::new(failure.code, "the group has members; set another consumerGroup")
                        }
                        _ => failure,
                    }
                })
            })
        };
        blocking(copy).await
    }

    async fn create_topic(&self, name: &str, partitions: i32, replicas: usize, compacted: bool) -> Result<()> {
        let lookup = self.0.clone();
        let name = name.to_owned();
        blocking(move || {
            // A login may lack the right to create a topic that has been created for it.
            if lookup.admin.describe(&[&name])?.is_empty() {
                topics::create(
                    &lookup.admin,
                    &name,
                    Some(partitions),
                    replicas,
                    if compacted { compaction::CHOICES } else { &[UNLIMITED_RETENTION] },
                )?;
            }
            Ok(())
        })
        .await
    }

    async fn check_topic(&self, name: &str, compacted: bool) -> Result<()> {
        let lookup = self.0.clone();
        let name = name.to_owned();
        blocking(move || topics::require(&lookup.admin, &name, if compacted { COMPACTED } else { UNLIMITED_RETENTION }))
            .await
    }

    async fn compact_promptly(&self, name: &str) -> Result<Option<String>> {
        let lookup = self.0.clone();
        let name = name.to_owned();
        blocking(move || compaction::make_prompt(&lookup.admin, &name)).await
    }

    async fn replicas(&self, spec: &KafkaSource, other: Option<&str>) -> Result<usize> {
        let lookup = self.0.clone();
        let spec = spec.clone();
        let other = other.map(str::to_owned);
        blocking(move || replication::most_replicas(&lookup.admin, Some(&spec), other.as_deref().as_slice())).await
    }

    async fn replication_warning(&self, name: &str, replicas: usize) -> Result<Option<String>> {
        let lookup = self.0.clone();
        let name = name.to_owned();
        blocking(move || replication::replication_warning(&lookup.admin, &name, replicas)).await
    }

    async fn tombstone_retention(&self, name: &str) -> Result<Option<Duration>> {
        let lookup = self.0.clone();
        let name = name.to_owned();
        let settings = blocking(move || topics::settings(&lookup.admin, &name)).await?;
        let is_compacted = settings.get("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
        if !is_compacted {
            return Ok(None);
        }
        let millis = settings.get("delete.retention.ms").and_then(|millis| millis.parse().ok());
        Ok(millis.map(Duration::from_millis))
    }

    async fn trim(&self, positions: &BTreeMap<Partition, i64>) -> Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        let lookup = self.0.clone();
        let positions = positions.clone();
        blocking(move || {
            lookup.admin.call("delete records that have been read", |client| client.delete_records(&positions))
        })
        .await
    }

    async fn list_topics(&self, prefix: &str) -> Result<Vec<String>> {
        let lookup = self.0.clone();
        let list = move || lookup.admin.call("list the topics", |client| client.topic_names(LISTING_TIMEOUT));
        let mut names = blocking(list).await?;
        names.retain(|name| name.starts_with(prefix));
        Ok(names)
    }

    async fn delete_topics(&self, names: &[String]) -> Result<()> {
        let lookup = self.0.clone();
        let names = names.to_vec();
        blocking(move || topics::delete(&lookup.admin, &names)).await
    }

    fn reader(&self, with_headers: bool) -> Arc<dyn Reader> {
        Arc::new(KafkaReader::new(self.0.admin.cluster.clone(), with_headers))
    }
}

/// Asks again while a group's coordinator is being chosen or is loading, as it is at a cluster's first use of groups.
fn with_coordinator_retries<T>(call: impl Fn() -> ClientResult<T>) -> ClientResult<T> {
    let deadline = Instant::now() + COORDINATOR_TIMEOUT;
    loop {
        match call() {
            Err(ClientError {
                code:
                    ErrorCode::CoordinatorLoadInProgress | ErrorCode::CoordinatorNotAvailable | ErrorCode::NotCoordinator,
                ..
            }) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(100)),
            outcome => return outcome,
        }
    }
}

impl TopicLookup {
    fn topics(&self) -> Result<Topics> {
        let names = match &self.pattern {
            Some(pattern) => self.matching(pattern)?,
            None => self.named.clone(),
        };
        let found = self.admin.describe(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
        let cluster_id = self.admin.call("connect", |client| Ok(client.cluster_id()))?;
        let topics =
            found.into_iter().filter(|(_, topic)| self.pattern.is_none() || !topic.internal).map(|(name, topic)| {
                let identity = TopicIdentity { cluster_id: cluster_id.clone(), topic_id: topic.id };
                (name, Topic { identity, partitions: i32::try_from(topic.has_leader.len()).unwrap_or(i32::MAX) })
            });
        Ok(topics.collect())
    }

    fn matching(&self, pattern: &Regex) -> Result<Vec<String>> {
        let lock = || self.matched.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((names, _)) = lock().as_ref().filter(|(_, listed_at)| listed_at.elapsed() < MAX_LISTING_AGE) {
            return Ok(names.clone());
        }
        let mut names = self.admin.call("list the topics", |client| client.topic_names(LISTING_TIMEOUT))?;
        names.retain(|name| pattern.is_match(name) && !topics::is_lockstep_topic(name));
        *lock() = Some((names.clone(), Instant::now()));
        Ok(names)
    }

    /// The partitions that have a leader. A lookup of any other would wait for its whole timeout.
    fn with_leader<'a>(&self, partitions: impl Iterator<Item = &'a Partition> + Clone) -> Result<Vec<&'a Partition>> {
        let topics =
            self.admin.describe(&partitions.clone().map(|partition| partition.topic.as_str()).collect::<Vec<_>>())?;
        let has_a_leader = |partition: &&Partition| {
            topics.get(&partition.topic).is_some_and(|topic| topic.has_leader.get(&partition.index) == Some(&true))
        };
        let mut with_leader: Vec<_> = partitions.filter(has_a_leader).collect();
        with_leader.sort_unstable();
        with_leader.dedup();
        Ok(with_leader)
    }

    fn offsets<'a>(
        &self,
        lookups: impl IntoIterator<Item = (&'a Partition, OffsetSpec)>,
        isolation: IsolationLevel,
    ) -> Result<BTreeMap<Partition, ClientResult<i64>>> {
        self.admin.call("look offsets up", |client| client.offsets(lookups, isolation))
    }

    fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>> {
        let mut bounds: BTreeMap<_, _> = self
            .with_leader(partitions.iter())?
            .into_iter()
            .map(|partition| (partition.clone(), LogBounds::default()))
            .collect();
        // All three only grow, so asking in this order keeps them in order.
        type Field = fn(&mut LogBounds) -> &mut i64;
        let steps: [(_, _, Field); 3] = [
            (OffsetSpec::Start, IsolationLevel::Uncommitted, |bounds| &mut bounds.start),
            (OffsetSpec::End, IsolationLevel::Committed, |bounds| &mut bounds.end),
            (OffsetSpec::End, IsolationLevel::Uncommitted, |bounds| &mut bounds.high_watermark),
        ];
        for (lookup, isolation, field) in steps {
            let found = self.offsets(bounds.keys().map(|partition| (partition, lookup)), isolation)?;
            bounds.retain(|partition, bounds| match found.get(partition) {
                Some(&Ok(offset)) if offset >= 0 => {
                    *field(bounds) = offset;
                    true
                }
                _ => false,
            });
        }
        Ok(bounds)
    }

    fn resolve(&self, wanted: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>> {
        let asked = wanted.iter().filter(|(_, spec)| !matches!(spec, PartitionOffset::Exact(_)));
        let with_leader = self.with_leader(asked.map(|(partition, _)| partition))?;
        let with_leader = || with_leader.iter().filter_map(|partition| wanted.get_key_value(*partition));
        // The end comes first: taken after a time had found nothing, it could lie past a record that arrived in
        // between.
        let edge = |spec: &PartitionOffset| {
            if *spec == PartitionOffset::Earliest { OffsetSpec::Start } else { OffsetSpec::End }
        };
        let edges =
            self.offsets(with_leader().map(|(partition, spec)| (partition, edge(spec))), IsolationLevel::Committed)?;
        let times = with_leader().filter_map(|(partition, spec)| match spec {
            PartitionOffset::At(time) => {
                Some((partition, OffsetSpec::Time((time.timestamp_micros() + 999).div_euclid(1000))))
            }
            _ => None,
        });
        let times = self.offsets(times, IsolationLevel::Committed)?;
        let number =
            |partition: &Partition, spec: &PartitionOffset| match (spec, times.get(partition), edges.get(partition)) {
                (PartitionOffset::Exact(offset), ..) => Ok(*offset),
                (_, Some(Ok(offset)), _) if *offset >= 0 => Ok(*offset),
                (_, Some(Err(failure)), _) | (_, _, Some(Err(failure))) => Err(failure.clone()),
                (_, None | Some(Ok(-1)), Some(Ok(offset))) if *offset >= 0 => Ok(*offset),
                _ => Err(ClientError::new(ErrorCode::LeaderNotAvailable, "it does not exist, or has no leader")),
            };
        (wanted.iter())
            .map(|(partition, spec)| match number(partition, spec) {
                Ok(offset) => Ok((partition.clone(), offset)),
                Err(failure) => {
                    Err(self.admin.cluster.outage(&format!("look up the offsets of {partition}"), &failure))
                }
            })
            .collect()
    }
}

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
use crate::cluster::{Cluster, Connection, blocking};
use crate::native::{Code, Failure, Isolation, Kind, Lookup, Outcome};
use crate::replication;
use crate::topics::{self, COMPACTED, KEPT, LISTING_TIMEOUT};

/// Listing a large cluster's topics is costly, so a pattern is matched against a list that may be this old.
const LISTING_AGE: Duration = Duration::from_secs(2);
const COORDINATOR_PATIENCE: Duration = Duration::from_secs(15);

/// A pipeline's topics. Clones share one client, which is made anew, with the Secrets as they are then, after a failure.
#[derive(Clone)]
pub struct KafkaTopicClient(Arc<Shared>);

struct Shared {
    connection: Connection,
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
        Ok(Self(Arc::new(Shared {
            connection: Connection::new(Cluster::of_source(spec, secrets)?),
            named: spec.named_topics().into_iter().map(str::to_owned).collect(),
            pattern,
            matched: Mutex::default(),
        })))
    }

    /// Every offset that a consumer group has committed, in any topic.
    pub async fn group_offsets(&self, group: &str) -> Result<BTreeMap<Partition, i64>> {
        let (shared, group) = (self.0.clone(), group.to_owned());
        let action = format!("read the offsets of the consumer group {group}");
        blocking(move || {
            // When the coordinator has moved, librdkafka tells the client's own group, and crashes if there is none. The
            // client never subscribes, so it does not join.
            let cluster = &shared.connection.cluster;
            let client = cluster.connect(Kind::Consumer, &[], &[("group.id", group.clone())])?;
            at_coordinator(|| client.group_offsets(&group)).map_err(|failure| cluster.outage(&action, &failure))
        })
        .await
    }
}

#[async_trait]
impl TopicClient for KafkaTopicClient {
    async fn topics(&self) -> Result<Topics> {
        let shared = self.0.clone();
        blocking(move || shared.topics()).await
    }

    async fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>> {
        let (shared, partitions) = (self.0.clone(), partitions.to_vec());
        blocking(move || shared.bounds(&partitions)).await
    }

    async fn resolve(&self, places: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>> {
        let (shared, places) = (self.0.clone(), places.clone());
        blocking(move || shared.resolve(&places)).await
    }

    async fn copy_positions(&self, group: &str, positions: &BTreeMap<Partition, i64>) -> Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        let (shared, group, positions) = (self.0.clone(), group.to_owned(), positions.clone());
        let action = format!("copy positions to the consumer group {group}");
        let copy = move || {
            shared.connection.ask(&action, |client| {
                at_coordinator(|| client.set_group_offsets(&group, &positions)).map_err(|failure| match failure.code {
                    Code::UnknownMemberId => {
                        Failure::new(failure.code, "the group has members; set another consumerGroup")
                    }
                    _ => failure,
                })
            })
        };
        blocking(copy).await
    }

    async fn create_topic(&self, name: &str, partitions: i32, replicas: usize, compacted: bool) -> Result<()> {
        let (shared, name) = (self.0.clone(), name.to_owned());
        blocking(move || {
            // A login may lack the right to create a topic that has been created for it.
            if shared.connection.describe(&[&name])?.is_empty() {
                topics::create(
                    &shared.connection,
                    &name,
                    Some(partitions),
                    replicas,
                    &[if compacted { COMPACTED } else { KEPT }],
                )?;
            }
            Ok(())
        })
        .await
    }

    async fn check_topic(&self, name: &str, compacted: bool) -> Result<()> {
        let (shared, name) = (self.0.clone(), name.to_owned());
        blocking(move || topics::require(&shared.connection, &name, if compacted { COMPACTED } else { KEPT })).await
    }

    async fn replicas(&self, spec: &KafkaSource, other: Option<&str>) -> Result<usize> {
        let (shared, spec, other) = (self.0.clone(), spec.clone(), other.map(str::to_owned));
        blocking(move || replication::most_replicas(&shared.connection, Some(&spec), other.as_deref().as_slice())).await
    }

    async fn replication_warning(&self, name: &str, replicas: usize) -> Result<Option<String>> {
        let (shared, name) = (self.0.clone(), name.to_owned());
        blocking(move || replication::replication_warning(&shared.connection, &name, replicas)).await
    }

    async fn tombstone_retention(&self, name: &str) -> Result<Option<Duration>> {
        let (shared, name) = (self.0.clone(), name.to_owned());
        let settings = blocking(move || topics::settings(&shared.connection, &name)).await?;
        let is_compacted = settings.get("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
        let millis = settings.get("delete.retention.ms").and_then(|millis| millis.parse().ok());
        Ok(millis.filter(|_| is_compacted).map(Duration::from_millis))
    }

    async fn trim(&self, positions: &BTreeMap<Partition, i64>) -> Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        let (shared, positions) = (self.0.clone(), positions.clone());
        blocking(move || {
            shared.connection.ask("delete records that have been read", |client| client.delete_records(&positions))
        })
        .await
    }

    fn reader(&self, with_headers: bool) -> Arc<dyn Reader> {
        Arc::new(KafkaReader::new(self.0.connection.cluster.clone(), with_headers))
    }
}

/// Asks again while a group's coordinator is being chosen or is loading, as it is at a cluster's first use of groups.
fn at_coordinator<T>(ask: impl Fn() -> Outcome<T>) -> Outcome<T> {
    let deadline = Instant::now() + COORDINATOR_PATIENCE;
    loop {
        match ask() {
            Err(Failure {
                code: Code::CoordinatorLoadInProgress | Code::CoordinatorNotAvailable | Code::NotCoordinator,
                ..
            }) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(100)),
            outcome => return outcome,
        }
    }
}

impl Shared {
    fn topics(&self) -> Result<Topics> {
        let names = self.pattern.as_ref().map_or_else(|| Ok(self.named.clone()), |pattern| self.matching(pattern))?;
        let found = self.connection.describe(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
        let cluster_id = self.connection.ask("connect", |client| Ok(client.cluster_id()))?;
        let topics =
            found.into_iter().filter(|(_, topic)| self.pattern.is_none() || !topic.internal).map(|(name, topic)| {
                let identity = TopicIdentity { cluster_id: cluster_id.clone(), topic_id: topic.id };
                (name, Topic { identity, partitions: i32::try_from(topic.led.len()).unwrap_or(i32::MAX) })
            });
        Ok(topics.collect())
    }

    fn matching(&self, pattern: &Regex) -> Result<Vec<String>> {
        let lock = || self.matched.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((names, _)) = lock().as_ref().filter(|(_, listed_at)| listed_at.elapsed() < LISTING_AGE) {
            return Ok(names.clone());
        }
        let mut names = self.connection.ask("list the topics", |client| client.topic_names(LISTING_TIMEOUT))?;
        names.retain(|name| pattern.is_match(name) && !topics::is_own(name));
        *lock() = Some((names.clone(), Instant::now()));
        Ok(names)
    }

    /// Those of the partitions that have a leader. A lookup of any other would wait for its whole timeout.
    fn led<'a>(&self, partitions: impl Iterator<Item = &'a Partition> + Clone) -> Result<Vec<&'a Partition>> {
        let topics = self
            .connection
            .describe(&partitions.clone().map(|partition| partition.topic.as_str()).collect::<Vec<_>>())?;
        let is_led = |partition: &&Partition| {
            topics.get(&partition.topic).is_some_and(|topic| topic.led.get(&partition.index) == Some(&true))
        };
        let mut led: Vec<_> = partitions.filter(is_led).collect();
        led.sort_unstable();
        led.dedup();
        Ok(led)
    }

    fn offsets<'a>(
        &self,
        lookups: impl IntoIterator<Item = (&'a Partition, Lookup)>,
        isolation: Isolation,
    ) -> Result<BTreeMap<Partition, Outcome<i64>>> {
        self.connection.ask("look offsets up", |client| client.offsets(lookups, isolation))
    }

    fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>> {
        let mut bounds: BTreeMap<_, _> = self
            .led(partitions.iter())?
            .into_iter()
            .map(|partition| (partition.clone(), LogBounds::default()))
            .collect();
        // All three only grow, so asking in this order keeps them in order.
        type Field = fn(&mut LogBounds) -> &mut i64;
        let steps: [(_, _, Field); 3] = [
            (Lookup::Start, Isolation::Uncommitted, |bounds| &mut bounds.start),
            (Lookup::End, Isolation::Committed, |bounds| &mut bounds.end),
            (Lookup::End, Isolation::Uncommitted, |bounds| &mut bounds.high_watermark),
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

    fn resolve(&self, places: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>> {
        let asked = places.iter().filter(|(_, place)| !matches!(place, PartitionOffset::Exact(_)));
        let led = self.led(asked.map(|(partition, _)| partition))?;
        let led = || led.iter().filter_map(|partition| places.get_key_value(*partition));
        // The end comes first: taken after a time had found nothing, it could lie past a record that arrived in between.
        let edge =
            |place: &PartitionOffset| if *place == PartitionOffset::Earliest { Lookup::Start } else { Lookup::End };
        let edges = self.offsets(led().map(|(partition, place)| (partition, edge(place))), Isolation::Committed)?;
        let times = led().filter_map(|(partition, place)| match place {
            PartitionOffset::At(time) => {
                Some((partition, Lookup::Time((time.timestamp_micros() + 999).div_euclid(1000))))
            }
            _ => None,
        });
        let times = self.offsets(times, Isolation::Committed)?;
        let number = |partition: &Partition, place: &PartitionOffset| match (
            place,
            times.get(partition),
            edges.get(partition),
        ) {
            (PartitionOffset::Exact(offset), ..) => Ok(*offset),
            (_, Some(Ok(offset)), _) if *offset >= 0 => Ok(*offset),
            (_, Some(Err(failure)), _) | (_, _, Some(Err(failure))) => Err(failure.clone()),
            (_, None | Some(Ok(-1)), Some(Ok(offset))) if *offset >= 0 => Ok(*offset),
            _ => Err(Failure::new(Code::LeaderNotAvailable, "it does not exist, or has no leader")),
        };
        (places.iter())
            .map(|(partition, place)| match number(partition, place) {
                Ok(offset) => Ok((partition.clone(), offset)),
                Err(failure) => {
                    Err(self.connection.cluster.outage(&format!("look up the offsets of {partition}"), &failure))
                }
            })
            .collect()
    }
}

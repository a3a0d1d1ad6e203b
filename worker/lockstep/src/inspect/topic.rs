//! A range of a topic, read whole for one batch query.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use lockstep_connector::Secrets;
use lockstep_connector::source::{ReadLimits, TopicClient};
use lockstep_crds::spec::{KafkaSource, Offsets, PartitionOffset};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Cursor, Partition};
use tokio_util::sync::CancellationToken;

use super::MAX_INPUT_BYTES;
use crate::exit::Failure;

/// How long a read may bring nothing before the brokers count as down.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[group(id = "kafka", conflicts_with = "samples")]
pub struct Range {
    /// Read from these brokers, as host:port with commas between them
    #[arg(long, value_name = "BROKERS", requires = "topic")]
    brokers: Option<String>,
    /// The topic to read, or several with commas between them
    #[arg(long, value_delimiter = ',', requires = "brokers")]
    topic: Vec<String>,
    /// Where to start: earliest (the default), an RFC 3339 time, or '{"topic":{"0":23}}'
    #[arg(long, value_name = "OFFSETS", requires = "brokers")]
    from: Option<Offsets>,
    /// Where to stop: latest (the default), or as for --from
    #[arg(long, value_name = "OFFSETS", requires = "brokers")]
    to: Option<Offsets>,
    /// A Kafka property, such as security.protocol=SASL_SSL; its value may be ${secret:NAME/KEY}
    #[arg(short = 'X', long = "property", value_name = "NAME=VALUE", requires = "brokers")]
    properties: Vec<String>,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR", requires = "brokers")]
    secrets: Option<PathBuf>,
}

impl Range {
    /// The committed records in the range, or `None` if no brokers were named. It joins no consumer group.
    pub async fn read(&self, with_headers: bool) -> Result<Option<RecordBatch>, Failure> {
        let Some(brokers) = &self.brokers else { return Ok(None) };
        let property = |text: &String| text.split_once('=').map(|(name, value)| (name.to_owned(), value.into()));
        let properties = self.properties.iter().map(property).collect::<Option<_>>();
        let spec = KafkaSource {
            bootstrap_servers: brokers.as_str().into(),
            subscribe: Some(self.topic.clone()),
            properties: properties.ok_or_else(|| Failure::Invalid("write each --property as NAME=VALUE".to_owned()))?,
            ..KafkaSource::default()
        };
        let secrets = Secrets::new(self.secrets.clone());
        let read = async {
            let source = KafkaTopicClient::new(&spec, secrets.clone())?;
            read_all(&source, self.cursors(&source).await?, with_headers).await
        };
        read.await.map(Some).map_err(|failure| match failure {
            Failure::Failed(message) => Failure::Failed(secrets.redact(&message)),
            Failure::Invalid(message) => Failure::Invalid(secrets.redact(&message)),
        })
    }

    async fn cursors(&self, source: &KafkaTopicClient) -> Result<BTreeMap<Partition, Cursor>, Failure> {
        let topics = source.topics().await?;
        if let Some(name) = self.topic.iter().find(|name| !topics.contains_key(*name)) {
            return Err(Failure::Failed(format!("the topic {name} does not exist; correct --topic")));
        }
        let partitions = || {
            topics.iter().flat_map(|(name, topic)| (0..topic.partitions).map(move |index| Partition::new(name, index)))
        };
        let places = |option: &str, offsets: &Offsets| -> Result<BTreeMap<Partition, PartitionOffset>, Failure> {
            let place = |partition: Partition| match offsets.of(&partition.topic, partition.index) {
                Some(place) => Ok((partition, place)),
                None => Err(Failure::Invalid(format!(
                    "{option} has no offset for {partition}; list every partition, with -2 for earliest and -1 for latest"
                ))),
            };
            partitions().map(place).collect()
        };
        let from = source.resolve(&places("--from", self.from.as_ref().unwrap_or(&Offsets::Earliest))?).await?;
        let to = source.resolve(&places("--to", self.to.as_ref().unwrap_or(&Offsets::Latest))?).await?;
        let ends = source.resolve(&places("--to", &Offsets::Latest)?).await?;
        let cursor = |((partition, position), (to, end)): ((Partition, i64), (i64, i64))| {
            (partition, Cursor { position, limit: Some(to.min(end)), exact: false })
        };
        Ok(from.into_iter().zip(to.into_values().zip(ends.into_values())).map(cursor).collect())
    }
}

async fn read_all(
    source: &KafkaTopicClient,
    mut cursors: BTreeMap<Partition, Cursor>,
    with_headers: bool,
) -> Result<RecordBatch, Failure> {
    let reader = source.reader(with_headers);
    let mut batches = Vec::new();
    let mut bytes = 0;
    loop {
        cursors.retain(|_, cursor| cursor.limit.is_some_and(|limit| cursor.position < limit));
        let Some(waiting) = cursors.keys().next() else { break };
        let limits = ReadLimits {
            deadline: Instant::now() + READ_TIMEOUT,
            max_records: 100_000,
            max_bytes: 64 << 20,
            max_per_partition: None,
            not_after_micros: None,
            linger: None,
        };
        let fetched = reader.read(&cursors, &limits, &CancellationToken::new()).await?;
        if let Some(partition) = fetched.out_of_range.first() {
            return Err(Failure::Failed(format!(
                "{partition} no longer has the records at --from; start later, or at earliest"
            )));
        }
        if fetched.ranges.is_empty() {
            return Err(Failure::Failed(format!(
                "nothing came from {waiting} for {} s; check the brokers",
                READ_TIMEOUT.as_secs()
            )));
        }
        bytes += fetched
            .records
            .columns()
            .iter()
            .filter_map(|column| column.to_data().get_slice_memory_size().ok())
            .sum::<usize>();
        if bytes > MAX_INPUT_BYTES {
            return Err(Failure::Failed(format!(
                "the range is over the limit of {} MiB; narrow it with --from and --to",
                MAX_INPUT_BYTES >> 20
            )));
        }
        for (partition, range) in fetched.ranges {
            cursors.entry(partition).and_modify(|cursor| cursor.position = range.until);
        }
        batches.push(fetched.records);
    }
    arrow::compute::concat_batches(&lockstep_sql::source_schema(with_headers), &batches)
        .map_err(|error| Failure::Failed(error.to_string()))
}

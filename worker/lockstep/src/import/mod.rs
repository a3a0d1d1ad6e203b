//! `lockstep offsets import`: where an old job stopped, as a value for `startingOffsets`. It writes nothing.

mod checkpoint;
#[cfg(test)]
mod fuzz;
mod table;

use std::collections::BTreeMap;
use std::path::PathBuf;

use lockstep_connector::Secrets;
use lockstep_connector::source::TopicClient;
use lockstep_crds::names;
use lockstep_crds::spec::{KafkaSource, Offsets};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::Partition;

use crate::exit::Failure;
use crate::inspect::print::{self, Format};

pub const EXAMPLES: &str = "Examples:
  lockstep offsets import --spark-checkpoint ./checkpoint
  lockstep offsets import --group old-job --brokers kafka:9092
  lockstep offsets import --zookeeper-string 0:123,1:456 --topic alog
  lockstep offsets import --url postgres://db/jobs --query 'SELECT topic, part AS partition, off AS offset FROM saved'";

/// The next offset to read in each partition.
type ImportedOffsets = BTreeMap<Partition, i64>;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("origin").required(true).args(["spark_checkpoint", "zookeeper_string", "group", "url"])))]
pub struct Arguments {
    /// The checkpointLocation of a Structured Streaming query, as a local folder
    #[arg(long, value_name = "DIR")]
    spark_checkpoint: Option<PathBuf>,
    /// Which source of the checkpoint, if it has several
    #[arg(long, value_name = "ID", conflicts_with_all = ["zookeeper_string", "group", "url"])]
    source: Option<String>,
    /// What to do about a batch that Spark began and did not commit
    #[arg(long, value_name = "CHOICE", conflicts_with_all = ["zookeeper_string", "group", "url"])]
    unfinished_batch: Option<checkpoint::Unfinished>,
    /// Offsets as Spark jobs keep them in ZooKeeper, such as 0:123,1:456
    #[arg(long, value_name = "TEXT", requires = "topic")]
    zookeeper_string: Option<String>,
    /// A consumer group
    #[arg(long, requires = "brokers")]
    group: Option<String>,
    /// The group's brokers, as host:port with commas between them
    #[arg(long, conflicts_with_all = ["spark_checkpoint", "zookeeper_string", "url"])]
    brokers: Option<String>,
    /// A Kafka property, such as security.protocol=SASL_SSL; its value may be ${secret:NAME/KEY}
    #[arg(short = 'X', long = "property", value_name = "NAME=VALUE", value_parser = property, requires = "brokers")]
    properties: Vec<(String, String)>,
    /// A Postgres or MySQL database that has the job's offsets; it may hold ${secret:NAME/KEY}
    #[arg(long, requires = "query")]
    url: Option<String>,
    /// A query in that database's SQL, which gives the columns topic, partition and offset
    #[arg(long, conflicts_with_all = ["spark_checkpoint", "zookeeper_string", "group"])]
    query: Option<String>,
    /// The topic of offsets that name none; otherwise, the only topic to import
    #[arg(long, value_parser = topic)]
    topic: Option<String>,
    /// The job stored the last offset that it read, and not the next to read, so add 1
    #[arg(long, conflicts_with_all = ["spark_checkpoint", "group"])]
    last_read: bool,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// How to print the offsets; json is what `startingOffsets` takes
    #[arg(short, long, value_name = "FORMAT", default_value = "json")]
    output: Format,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it as NAME=VALUE")
}

fn topic(name: &str) -> Result<String, &'static str> {
    if !names::is_topic(name) {
        return Err("a topic's name has letters, digits, `.`, `_` and `-`");
    }
    Ok(name.to_owned())
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let secrets = Secrets::new(arguments.secrets.clone());
    let mut found = read(&arguments, &secrets).await.map_err(|failure| match failure {
        Failure::Failed(message) => Failure::Failed(secrets.redact(&message)),
        Failure::Invalid(message) => Failure::Invalid(secrets.redact(&message)),
    })?;
    found.retain(|partition, _| arguments.topic.as_ref().is_none_or(|only| *only == partition.topic));
    if found.is_empty() {
        let of_topic = arguments.topic.map(|topic| format!(" for the topic {topic}")).unwrap_or_default();
        return Err(Failure::Failed(format!("no offsets were found{of_topic}; check the names that you gave")));
    }
    if arguments.last_read {
        for offset in found.values_mut() {
            *offset = offset.saturating_add(1);
        }
    }
    if arguments.output == Format::Table {
        let mut table = print::table(["topic", "partition", "offset"]);
        table.add_rows(found.iter().map(|(at, offset)| [at.topic.clone(), at.index.to_string(), offset.to_string()]));
        return print::lines([table.to_string()]);
    }
    let mut topics: BTreeMap<String, BTreeMap<i32, i64>> = BTreeMap::new();
    for (partition, offset) in found {
        topics.entry(partition.topic).or_default().insert(partition.index, offset);
    }
    print::lines([Offsets::Each(topics).to_string()])
}

async fn read(arguments: &Arguments, secrets: &Secrets) -> Result<ImportedOffsets, Failure> {
    let topic = arguments.topic.as_deref();
    if let Some(dir) = &arguments.spark_checkpoint {
        checkpoint::read(dir, arguments.source.as_deref(), arguments.unfinished_batch).map_err(Failure::Failed)
    } else if let Some((text, topic)) = arguments.zookeeper_string.as_ref().zip(topic) {
        zookeeper(text, topic).map_err(|cause| Failure::Invalid(format!("--zookeeper-string: {cause}")))
    } else if let Some((url, query)) = arguments.url.as_ref().zip(arguments.query.as_ref()) {
        table::read(url, query, topic, secrets).await
    } else if let Some((group, brokers)) = arguments.group.as_ref().zip(arguments.brokers.as_ref()) {
        let spec = KafkaSource {
            bootstrap_servers: brokers.as_str().into(),
            properties: arguments
                .properties
                .iter()
                .map(|(name, value)| (name.clone(), value.as_str().into()))
                .collect(),
            ..KafkaSource::default()
        };
        Ok(KafkaTopicClient::new(&spec, secrets.clone())?.group_offsets(group).await?)
    } else {
        Err(Failure::Invalid(format!("say where the offsets are\n{EXAMPLES}")))
    }
}

fn zookeeper(text: &str, topic: &str) -> Result<ImportedOffsets, String> {
    let mut found = ImportedOffsets::new();
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (index, offset) = (pair.split_once(':'))
            .ok_or_else(|| format!("`{pair}` is not PARTITION:OFFSET; write it as in 0:123,1:456"))?;
        add(&mut found, topic, index, offset)?;
    }
    Ok(found)
}

/// Adds one offset. Two for one partition are refused, since either choice could lose or repeat records.
fn add(found: &mut ImportedOffsets, name: &str, index: &str, offset: &str) -> Result<(), String> {
    let name = topic(name.trim()).map_err(|cause| format!("`{name:.80}` is no topic: {cause}"))?;
    let partition = Partition::new(name, whole_number("partition", index)?);
    let offset = whole_number("offset", offset)?;
    match found.insert(partition.clone(), offset) {
        Some(other) if other != offset => {
            Err(format!("{partition} has both the offsets {other} and {offset}; give one for each partition"))
        }
        _ => Ok(()),
    }
}

fn whole_number<T: TryFrom<u64>>(what: &str, text: &str) -> Result<T, String> {
    (text.trim().parse::<u64>().ok().and_then(|number| number.try_into().ok()))
        .ok_or_else(|| format!("the {what} `{text:.40}` is not a whole number from 0 up"))
}

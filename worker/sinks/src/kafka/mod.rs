//! The Kafka sink.

mod ledger;
mod ledger_writer;
mod notice;
mod pending;
mod progress;
mod progress_reader;
mod rows;
mod stage_progress;
mod targets;
mod warnings;
mod writer;

use std::sync::Arc;

use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::{Error, Result};
use lockstep_crds::names;
use lockstep_crds::spec::KafkaSink;
use lockstep_kafka::cluster::{AdminClient, Cluster};

use self::ledger::TransactionalSink;
use self::progress::ProgressTopic;
use self::rows::{DeadLetterTopic, RecordMapping};
pub use self::stage_progress::StageProgress;
use self::targets::TargetTopics;
use self::writer::KafkaWriter;
use crate::open::SinkFactory;

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer).with_exactly_once(open);

/// The `ExactlyOnce` sink, whose ledger is a compacted topic on the sink's cluster.
pub fn open(context: &SinkContext) -> Result<Box<dyn Sink>> {
    Ok(with_ledger(context, targets(context)?))
}

/// As [`open`], for a stage of a query with state, whose ledger is to be as replicated as this topic of its own.
pub fn open_for_stage(context: &SinkContext, topic: &str) -> Result<Box<dyn Sink>> {
    Ok(with_ledger(context, targets(context)?.replicated_like(topic)))
}

fn with_ledger(context: &SinkContext, targets: TargetTopics) -> Box<dyn Sink> {
    let progress = ProgressTopic::new(&context.id, &context.output.name, targets.name());
    Box::new(TransactionalSink::new(Arc::new(targets), progress))
}

/// The sink without a ledger, for the other deliveries.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    Ok(Box::new(KafkaWriter::new(targets(context)?)))
}

/// Sends only a batch's dead letters, to the topic `badRecords.target` on the source's cluster.
pub fn dead_letter_writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    let admin = AdminClient::new(Cluster::of_source(&context.source, context.secrets.clone())?);
    Ok(Box::new(KafkaWriter::new(TargetTopics::new(
        admin,
        None,
        dead_letter_topic(context, &KafkaSink::default())?,
        Some(context.source.clone()),
    ))))
}

fn targets(context: &SinkContext) -> Result<TargetTopics> {
    let sink = context.output.sink.kafka.as_ref().ok_or_else(|| Error::Invalid("sink.kafka is not set".to_owned()))?;
    if context.merge.is_some() {
        let cause = "sink.kafka: a topic cannot merge an aggregate; write it to postgres or mysql";
        return Err(Error::Invalid(cause.to_owned()));
    }
    let cluster = Cluster::for_writing(
        "sink.kafka",
        sink.bootstrap_servers.as_ref(),
        &sink.properties,
        &context.source,
        context.secrets.clone(),
    )?;
    let admin = AdminClient::new(cluster);
    let mapping = RecordMapping::new(&context.schema, sink.topic.as_deref())?;
    let is_elsewhere = context.output.sink.is_on_another_cluster(&context.source);
    Ok(TargetTopics::new(
        admin,
        Some(mapping),
        dead_letter_topic(context, sink)?,
        (!is_elsewhere).then(|| context.source.clone()),
    ))
}

fn dead_letter_topic(context: &SinkContext, sink: &KafkaSink) -> Result<Option<DeadLetterTopic>> {
    let Some(topic) = &context.output.bad_records.target else { return Ok(None) };
    let is_read = sink.bootstrap_servers.is_none() && context.source.reads(topic);
    let cause = if !names::is_topic(topic) {
        "it names a topic here, so use letters, digits, `.`, `_` and `-`"
    } else if is_read || sink.topic.as_ref() == Some(topic) {
        "the pipeline reads or writes that topic; give dead letters one of their own"
    } else {
        return Ok(Some(DeadLetterTopic {
            topic: topic.clone(),
            pipeline: context.id.clone(),
            output: context.output.name.clone(),
        }));
    };
    Err(Error::Invalid(format!("badRecords.target: {cause}")))
}

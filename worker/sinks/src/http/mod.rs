//! Rows posted as JSON, each request with an `Idempotency-Key` that a retry or a replay repeats.

mod client;
mod endpoint;
mod partition;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use chrono_tz::Tz;
use futures::{StreamExt, stream};
use lockstep_connector::sink::{Rejection, SinkBatch, SinkContext, Writer};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::names;
use lockstep_crds::spec::{BadRecordPolicy, Delivery, HttpSink};
use lockstep_protocol::Partition;
use lockstep_sql_formats::{JsonRows, Microseconds};

pub(crate) use self::client::client;
use self::endpoint::{Endpoint, RetryAfter};
use self::partition::{Acknowledgements, BatchSender};
use crate::open::SinkFactory;
use crate::origin::RowOrigin;

/// How many partitions are sent at once.
const CONCURRENT_PARTITIONS: usize = 16;

struct Receiver {
    spec: HttpSink,
    secrets: Secrets,
    client: reqwest::Client,
    pause: RetryAfter,
    /// Whether a request may be repeated that the receiver may have acted on.
    may_repeat: bool,
}

struct HttpWriter {
    receiver: Receiver,
    zone: Tz,
    scope: String,
    stops_at_refusal: bool,
    /// Whether the receiver has answered since the start, and since the last write that failed.
    is_up: bool,
    /// Outlives a write that fails or is dropped, so that the next one sends only what is left.
    acknowledgements: BTreeMap<Partition, Acknowledgements>,
}

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer);

/// The writer of an `http` sink.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    let spec = context.output.sink.http.as_ref().ok_or_else(|| Error::Invalid("sink.http is not set".into()))?;
    endpoint::check(spec)?;
    JsonRows::new(&RecordBatch::new_empty(context.schema.clone()), context.zone, true).map_err(Error::Invalid)?;
    let may_repeat = context.output.delivery_in_force() != Delivery::AtMostOnce;
    Ok(Box::new(HttpWriter {
        receiver: Receiver {
            spec: spec.clone(),
            secrets: context.secrets.clone(),
            client: client(endpoint::REQUEST_TIMEOUT)?,
            pause: RetryAfter::default(),
            may_repeat,
        },
        zone: context.zone,
        scope: names::digest([context.id.as_str(), &context.output.name]),
        // Under AtMostOnce the position has passed the row by the time that it is refused.
        stops_at_refusal: may_repeat && context.output.bad_records.policy == BadRecordPolicy::Stop,
        is_up: false,
        acknowledgements: BTreeMap::new(),
    }))
}

#[async_trait]
impl Writer for HttpWriter {
    async fn target(&mut self) -> Result<String> {
        Ok("http".into())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        let by_partition = partition::group_rows(RowOrigin::of_rows(batch)?);
        let sender = BatchSender {
            endpoint: Endpoint::resolve(&self.receiver)?,
            json: JsonRows::new(&batch.rows, self.zone, true)
                .map_err(Error::Invalid)?
                .with_microseconds(Microseconds::WhereNeeded),
            scope: &self.scope,
            rows_per_request: self.receiver.spec.rows_per_request.unwrap_or(1).max(1) as usize,
            stops_at_refusal: self.stops_at_refusal,
            failed: AtomicBool::new(false),
        };
        for partition in by_partition.keys() {
            self.acknowledgements.entry(partition.clone()).or_default();
        }
        let sends: Vec<_> = (self.acknowledgements.iter_mut())
            .filter_map(|(partition, acknowledgements)| {
                Some(sender.send(by_partition.get(partition)?, acknowledgements))
            })
            .collect();
        let outcomes: Vec<_> = stream::iter(sends).buffer_unordered(CONCURRENT_PARTITIONS).collect().await;
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            self.is_up = false;
            return Err(error);
        }

        let refusal =
            by_partition.keys().find_map(|partition| self.acknowledgements.get(partition)?.refused.values().next());
        if let Some(reason) = refusal {
            return Err(Error::Rejected(reason.clone()));
        }
        self.acknowledgements.retain(|partition, _| !by_partition.contains_key(partition));
        Ok(())
    }

    fn sends_past_refusals(&self) -> bool {
        !self.stops_at_refusal
    }

    /// A request cannot be tried without its effect, so this gives the rows that the last write found to be refused.
    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        let endpoint = Endpoint::resolve(&self.receiver)?;
        self.receiver.pause.wait().await?;
        // Under AtMostOnce, each batch that is committed while the receiver is down is lost.
        if !self.receiver.may_repeat && !self.is_up && batch.rows.num_rows() > 0 {
            endpoint.probe().await?;
            self.is_up = true;
        }
        let mut rejections = Vec::new();
        for (partition, rows) in partition::group_rows(RowOrigin::of_rows(batch)?) {
            let Some(Acknowledgements { refused, .. }) = self.acknowledgements.get(&partition) else { continue };
            let rejection = |row: &partition::PartitionRow| {
                Some(Rejection { row: row.index, reason: refused.get(&row.id)?.clone() })
            };
            rejections.extend(rows.iter().filter_map(rejection));
        }
        rejections.sort_by_key(|rejection| rejection.row);
        Ok(rejections)
    }
}

//! Rows posted as JSON, each request with an `Idempotency-Key` that a retry or a replay repeats.

mod client;
mod endpoint;
mod lane;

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
use self::endpoint::{Endpoint, Pause};
use self::lane::{Sending, Verdicts};
use crate::open::SinkFactory;
use crate::origin::Origin;

/// How many partitions are sent at once.
const CONCURRENT_LANES: usize = 16;

struct Receiver {
    spec: HttpSink,
    secrets: Secrets,
    client: reqwest::Client,
    pause: Pause,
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
    verdicts: BTreeMap<Partition, Verdicts>,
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
            pause: Pause::default(),
            may_repeat,
        },
        zone: context.zone,
        scope: names::digest([context.id.as_str(), &context.output.name]),
        // Under AtMostOnce the position has passed the row by the time that it is refused.
        stops_at_refusal: may_repeat && context.output.bad_records.policy == BadRecordPolicy::Stop,
        is_up: false,
        verdicts: BTreeMap::new(),
    }))
}

#[async_trait]
impl Writer for HttpWriter {
    async fn target(&mut self) -> Result<String> {
        Ok("http".into())
    }

    async fn write(&mut self, payload: &SinkBatch) -> Result<()> {
        let lanes = lane::lanes(Origin::of_rows(payload)?);
        let sending = Sending {
            endpoint: Endpoint::resolve(&self.receiver)?,
            json: JsonRows::new(&payload.rows, self.zone, true)
                .map_err(Error::Invalid)?
                .with_microseconds(Microseconds::WhereNeeded),
            scope: &self.scope,
            rows_per_request: self.receiver.spec.rows_per_request.unwrap_or(1).max(1) as usize,
            stops_at_refusal: self.stops_at_refusal,
            failed: AtomicBool::new(false),
        };
        for partition in lanes.keys() {
            self.verdicts.entry(partition.clone()).or_default();
        }
        let sends: Vec<_> = (self.verdicts.iter_mut())
            .filter_map(|(partition, verdicts)| Some(sending.send(lanes.get(partition)?, verdicts)))
            .collect();
        let outcomes: Vec<_> = stream::iter(sends).buffer_unordered(CONCURRENT_LANES).collect().await;
        outcomes.into_iter().collect::<Result<()>>().inspect_err(|_| self.is_up = false)?;

        let refusal = lanes.keys().find_map(|partition| self.verdicts.get(partition)?.refused.values().next());
        if let Some(reason) = refusal {
            return Err(Error::Rejected(reason.clone()));
        }
        self.verdicts.retain(|partition, _| !lanes.contains_key(partition));
        Ok(())
    }

    fn sends_past_refusals(&self) -> bool {
        !self.stops_at_refusal
    }

    /// A request cannot be tried without its effect, so this gives the rows that the last write found to be refused.
    async fn rehearse(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        let endpoint = Endpoint::resolve(&self.receiver)?;
        self.receiver.pause.wait().await?;
        // Under AtMostOnce, each batch that is committed while the receiver is down is lost.
        if !self.receiver.may_repeat && !self.is_up && payload.rows.num_rows() > 0 {
            endpoint.probe().await?;
            self.is_up = true;
        }
        let mut rejections = Vec::new();
        for (partition, rows) in lane::lanes(Origin::of_rows(payload)?) {
            let Some(Verdicts { refused, .. }) = self.verdicts.get(&partition) else { continue };
            let rejection = |row: &lane::Row| Some(Rejection { row: row.index, reason: refused.get(&row.id)?.clone() });
            rejections.extend(rows.iter().filter_map(rejection));
        }
        rejections.sort_by_key(|rejection| rejection.row);
        Ok(rejections)
    }
}

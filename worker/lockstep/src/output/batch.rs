//! Takes one batch through the query and into the sink, singling out bad records on the way.

use std::collections::BTreeMap;
use std::time::Instant;

use arrow::array::{RecordBatch, UInt32Array};
use async_trait::async_trait;
use lockstep_connector::Error;
use lockstep_connector::sink::{DeadLetter, SinkBatch};
use lockstep_connector::source::Fetched;
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{Cursor, Partition, Problem, ProblemKind, RangeRead};
use lockstep_sql::{Budget, Query, QueryInput, QueryOutput, RunError};

use super::StageStatus;
use super::head_start::{self, PrefetchedResult, Prefetcher};
use super::ledger::Committer;
use super::records::Records;
use super::sift::{Faults, Screened, sift};
use super::stage::{BatchProcessor, Processed};
use crate::inputs::Inputs;
use crate::worker;

/// Each attempt finds all the bad records of one kind, so a batch needs only a few. A sink that learns of bad rows only
/// by writing them may need more, so after this many the batch is halved.
const ATTEMPTS_PER_SIZE: usize = 8;
/// For a batch that cannot be cut. It is then read again, and nothing is lost.
const MAX_ATTEMPTS: usize = 32;
const LATE: &str = "the record is late: the watermark had passed its window";

/// Records that cannot be processed, by their index in the input, each with the reason.
type Found = Vec<(usize, String)>;

/// Makes what a stage writes of its records.
#[async_trait(?Send)]
pub trait Transform: Send {
    /// A stage of an aggregation also sets the mark of each reading.
    async fn run(
        &mut self,
        input: &QueryInput,
        readings: &mut BTreeMap<Partition, RangeRead>,
    ) -> Result<Transformed, RunError>;

    /// The partitions for which it has something to commit without any record, each with an empty range.
    async fn due_without_records(&mut self) -> Result<BTreeMap<Partition, RangeRead>, Problem> {
        Ok(BTreeMap::new())
    }

    /// Takes the dead letters that the sink is not to store itself, just before the commit.
    async fn post(&mut self, _letters: &mut Vec<DeadLetter>) -> Result<(), Error> {
        Ok(())
    }

    /// Whether a row's origin is the record that it was made from, so that a refused row can be blamed on it.
    fn is_traceable(&self) -> bool {
        true
    }

    /// The query, if that is all that it runs.
    fn as_query(&self) -> Option<&Query> {
        None
    }

    /// Whether a record stands for all earlier ones with its key.
    fn takes_latest(&self) -> bool {
        false
    }
}

pub struct Transformed {
    pub payload: SinkBatch,
    /// If there are any, the payload is of no use.
    pub bad: Found,
    /// The indexes of the records that came too late.
    pub late: Vec<usize>,
}

impl Transformed {
    pub fn of(QueryOutput { rows, origins, bad }: QueryOutput, input: &QueryInput) -> Self {
        let payload = SinkBatch { rows, records: input.records.clone(), origins, dead_letters: Vec::new() };
        Self { payload, bad: bad.into_iter().map(|bad| (bad.record, bad.reason)).collect(), late: Vec::new() }
    }
}

pub struct RecordProcessor {
    pub transform: Box<dyn Transform>,
    pub policy: BadRecordPolicy,
    /// The bytes that the query may make of a batch.
    pub max_bytes: usize,
    pub inputs: Inputs,
    pub head_start: Option<PrefetchedResult>,
    pub records_tried: usize,
}

#[async_trait(?Send)]
impl BatchProcessor for RecordProcessor {
    async fn process(
        &mut self,
        ledger: &mut Committer,
        cursors: &BTreeMap<Partition, Cursor>,
        fetched: &Fetched,
    ) -> Result<Processed, Problem> {
        let begun = self.head_start.take();
        let mut processed = Processed::default();
        self.records_tried = 0;
        if !fetched.ranges.is_empty() {
            // A range that is replayed must be sent as it was the first time.
            let can_cut = cursors.values().all(|cursor| !cursor.exact);
            processed = self.take_batch(ledger, fetched, begun, can_cut).await?;
        }
        let mut readings = self.transform.due_without_records().await?;
        if !readings.is_empty() {
            let input = head_start::input(&fetched.records.slice(0, 0), &self.inputs);
            let made =
                watched(&ledger.status, self.transform.run(&input, &mut readings)).await.map_err(query_problem)?;
            ledger.commit(&readings, &made.payload).await?;
        }
        Ok(processed)
    }

    fn records_tried(&self) -> Option<usize> {
        Some(self.records_tried)
    }

    fn starter(&self) -> Option<Prefetcher> {
        Some(Prefetcher {
            query: self.transform.as_query()?.clone(),
            inputs: self.inputs.clone(),
            max_bytes: self.max_bytes,
        })
    }

    fn adopt(&mut self, head_start: PrefetchedResult) {
        self.head_start = Some(head_start);
    }
}

impl RecordProcessor {
    /// Commits the batch, or as many of its first records as the query and the sink can take at once.
    async fn take_batch(
        &mut self,
        ledger: &mut Committer,
        fetched: &Fetched,
        mut begun: Option<PrefetchedResult>,
        can_cut: bool,
    ) -> Result<Processed, Problem> {
        let (records, mut faults, status) = (Records::new(&fetched.records), Faults::new(), ledger.status.clone());
        let mut input = begun
            .as_ref()
            .map_or_else(|| head_start::input(&fetched.records, &self.inputs), |begun| begun.input.clone());
        let (mut most, mut attempts) = (records.len(), 0);
        loop {
            self.records_tried = most;
            let excused =
                |record| status.tracker().was_bad_for_active(&records.partition(record), records.offset(record));
            let stops = |record| self.policy == BadRecordPolicy::Stop && !excused(record);
            let mut screened = sift(&records, &fetched.ranges, &faults, most, stops);
            if self.transform.takes_latest() {
                screened.drop_replaced(&records, &faults, most);
            }
            input.records = kept_records(&fetched.records, &screened.kept)?;
            let may_cut = can_cut && most > 1;
            let made = match begun.take().filter(|_| may_cut && screened.kept.len() == records.len()) {
                Some(begun) => watched(&status, begun.outcome()).await.map(|outcome| Transformed::of(outcome, &input)),
                None => {
                    input.budget = if may_cut { Budget::of(self.max_bytes) } else { Budget::unlimited() };
                    watched(&status, self.transform.run(&input, &mut screened.readings)).await
                }
            };
            let Transformed { mut payload, bad: mut found, late } = match made {
                Err(RunError::TooLarge(_)) if may_cut => {
                    most = most.div_ceil(4);
                    continue;
                }
                made => made.map_err(query_problem)?,
            };
            let share_of_memory = input.budget.bytes_spent() as f64 / self.max_bytes as f64;
            let in_batch = |kept: usize| screened.kept.get(kept).map(|&record| record as usize);
            if found.is_empty() {
                if self.policy == BadRecordPolicy::DeadLetter {
                    let bad = screened.passed_over.iter().map(|record| (*record, faults[record].as_str()));
                    let all = bad.chain(late.into_iter().filter_map(in_batch).map(|record| (record, LATE)));
                    payload.dead_letters = all.map(|(record, reason)| records.dead_letter(record, reason)).collect();
                }
                found = self.write(ledger, &mut input, payload, &screened.readings).await?;
            }
            if found.is_empty() {
                self.record_faults(&status, &records, &screened, &faults);
                let newest = screened
                    .newest
                    .iter()
                    .filter_map(|&record| Some((records.partition(record), records.timestamp_micros(record)?)));
                newest.for_each(|(partition, micros)| status.health().processed(partition, micros));
                let most_of_a_partition = screened.readings.values().map(|reading| reading.records).max().unwrap_or(0);
                return Ok(Processed { records: most, most_of_a_partition, share_of_memory });
            }
            faults.extend(found.into_iter().filter_map(|(kept, reason)| Some((in_batch(kept)?, reason))));
            attempts += 1;
            if may_cut && attempts == ATTEMPTS_PER_SIZE {
                (most, attempts) = (most / 2, 0);
            } else if attempts == MAX_ATTEMPTS {
                return Err(stopped("the sink keeps refusing further rows of one batch; mend the query or the target"));
            }
        }
    }

    /// Commits or rehearses. If the sink refuses rows, it does neither, and gives the records that made them.
    async fn write(
        &mut self,
        ledger: &mut Committer,
        input: &mut QueryInput,
        mut payload: SinkBatch,
        readings: &BTreeMap<Partition, RangeRead>,
    ) -> Result<Found, Problem> {
        if ledger.status.tracker().is_shadow() {
            payload.dead_letters.clear();
            let refused = self.refused(ledger, input, payload).await?;
            if refused.is_empty() {
                ledger.status.tracker().close_batch(readings.clone());
            }
            return Ok(refused);
        }
        self.transform.post(&mut payload.dead_letters).await?;
        match ledger.commit(readings, &payload).await {
            Ok(_) => Ok(Found::new()),
            Err(Error::Rejected(cause)) => Some(self.refused(ledger, input, payload).await?)
                .filter(|refused| !refused.is_empty())
                .ok_or_else(|| unexplained(&cause, readings)),
            Err(error) => Err(error.into()),
        }
    }

    /// Asks the sink which rows it refuses, and gives the records that made them.
    async fn refused(
        &mut self,
        ledger: &mut Committer,
        input: &mut QueryInput,
        mut payload: SinkBatch,
    ) -> Result<Found, Problem> {
        let mut rejections = ledger.sink.rehearse(&payload).await?;
        let Some(first) = rejections.first() else { return Ok(Found::new()) };
        let unblamed = stopped(format!("the sink refuses a row that no single record made: {}", first.reason));
        if payload.origins.is_none() {
            // An aggregate's row stands for many records, so ask again with a row for each.
            input.traced = true;
            let traced = watched(&ledger.status, self.transform.run(input, &mut BTreeMap::new())).await;
            input.traced = false;
            payload = traced.map_err(query_problem)?.payload;
            rejections = ledger.sink.rehearse(&payload).await?;
        }
        let origins = payload.origins.filter(|_| self.transform.is_traceable()).unwrap_or_default();
        let blame = |rejection: lockstep_connector::sink::Rejection| {
            Some((*origins.get(rejection.row)? as usize, rejection.reason))
        };
        rejections.into_iter().map(blame).collect::<Option<Found>>().filter(|found| !found.is_empty()).ok_or(unblamed)
    }

    fn record_faults(&self, status: &StageStatus, records: &Records, screened: &Screened, faults: &Faults) {
        let mut tracker = status.tracker();
        for record in &screened.stops {
            tracker.stop(worker::now(), &records.partition(*record), records.offset(*record), &faults[record]);
        }
        if let Some(&first) = screened.passed_over.first().filter(|_| !tracker.is_shadow()) {
            let fate = if self.policy == BadRecordPolicy::Skip { "skipped" } else { "sent to the dead letters" };
            tracing::warn!(
                "output {}: bad records {fate}: {}, the first in {} at offset {}: {:.300}",
                status.name,
                screened.passed_over.len(),
                records.partition(first),
                records.offset(first),
                faults[&first]
            );
        }
    }
}

fn kept_records(batch: &RecordBatch, kept: &[u32]) -> Result<RecordBatch, Problem> {
    if kept.len() == batch.num_rows() {
        return Ok(batch.clone());
    }
    let taken = arrow::compute::take_record_batch(batch, &UInt32Array::from(kept.to_vec()));
    taken.map_err(|error| stopped(format!("the batch cannot be assembled: {error}")))
}

/// Waits for a query, where the health check can see for how long.
async fn watched<T>(status: &StageStatus, query: impl Future<Output = T>) -> T {
    status.health().querying_since = Some(Instant::now());
    let made = query.await;
    status.health().querying_since = None;
    made
}

fn query_problem(error: RunError) -> Problem {
    match error {
        RunError::Unavailable(message) => Problem::new(ProblemKind::Outage, message),
        RunError::TooLarge(cause) | RunError::Failed(cause) => stopped(format!("the query failed: {cause}")),
    }
}

fn stopped(message: impl Into<String>) -> Problem {
    Problem::new(ProblemKind::Stopped, message)
}

fn unexplained(cause: &str, readings: &BTreeMap<Partition, RangeRead>) -> Problem {
    let start =
        readings.first_key_value().map(|(partition, at)| format!(" at offset {} of {partition}", at.range.from));
    stopped(format!("the sink refuses the batch{}, though no single row of it: {cause}", start.unwrap_or_default()))
}

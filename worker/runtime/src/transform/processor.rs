//! Runs a transform on a batch and commits its rows.
//!
//! A record is bad if the transform fails on it or the sink refuses its row. The batch is then run again without it, or
//! only up to it, as `badRecords.policy` says. A batch whose rows take too much memory is cut short.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use async_trait::async_trait;
use lockstep_connector::Error;
use lockstep_connector::sink::{DeadLetter, SinkBatch};
use lockstep_connector::source::Fetched;
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::{BadRecord, Budget, QueryInput, RunError};

use crate::clock::Clock;
use crate::executor::Executor;
use crate::records::Records;
use crate::side_inputs::SideInputs;
use crate::stage::committer::{CommitError, Committer};
use crate::stage::prefetch::{PrefetchedResult, Prefetcher};
use crate::stage::processor::{Batch, BatchProcessor, Cursors, Processed};
use crate::status::StageStatus;
use crate::transform::bad_records::{BadRecords, Screened, apply_bad_record_policy};
use crate::transform::interface::{RangeReads, Transform, Transformed};

/// Each attempt finds all the bad records of one kind, so a batch needs only a few. A sink that learns of bad rows only
/// by writing them may need more, so after this many the batch is halved.
const ATTEMPTS_PER_SIZE: usize = 8;
/// The most attempts for a batch that cannot be cut. It is then read again, and nothing is lost.
const MAX_ATTEMPTS: usize = 32;
const LATE: &str = "the record is late: the watermark had passed its window or its time";

pub struct TransformProcessor {
    pub transform: Box<dyn Transform>,
    pub policy: BadRecordPolicy,
    /// The bytes that the query may make of a batch.
    pub max_bytes: usize,
    pub side_inputs: SideInputs,
    pub status: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
    /// How many records the latest attempt had.
    pub records_tried: usize,
}

#[async_trait]
impl BatchProcessor for TransformProcessor {
    async fn process(&mut self, batch: Batch<'_>, committer: &mut Committer) -> Result<Processed, Problem> {
        let Batch { cursors, fetched, prefetched } = batch;
        let mut processed = Processed::default();
        self.records_tried = 0;
        self.transform.observe_batch(fetched);
        if !fetched.ranges.is_empty() {
            // A range that is replayed must be sent as it was the first time.
            let can_cut = cursors.values().all(|cursor| !cursor.exact);
            processed = self.commit_records(fetched, prefetched, can_cut, committer).await?;
        }
        let mut reads = self.transform.due_without_records().await?;
        if !reads.is_empty() {
            let input = self.side_inputs.query_input(&fetched.records.slice(0, 0), &*self.clock);
            let transformed = self.run_transform(&input, &mut reads).await.map_err(query_problem)?;
            committer.commit(&reads, &transformed.rows).await?;
        }
        Ok(processed)
    }

    fn limit_reads(&mut self, cursors: &mut Cursors) {
        self.transform.limit_reads(cursors);
    }

    fn records_tried(&self) -> Option<usize> {
        Some(self.records_tried)
    }

    fn prefetcher(&self) -> Option<Prefetcher> {
        Some(Prefetcher {
            query: self.transform.as_query()?.clone(),
            side_inputs: self.side_inputs.clone(),
            max_bytes: self.max_bytes,
            clock: self.clock.clone(),
            executor: self.executor.clone(),
        })
    }
}

impl TransformProcessor {
    /// Commits the batch, or as many of its first records as the query and the sink can take at once.
    async fn commit_records(
        &mut self,
        fetched: &Fetched,
        mut prefetched: Option<PrefetchedResult>,
        can_cut: bool,
        committer: &mut Committer,
    ) -> Result<Processed, Problem> {
        let records = Records::new(&fetched.records);
        let mut input = match &prefetched {
            Some(prefetched) => prefetched.input.clone(),
            None => self.side_inputs.query_input(&fetched.records, &*self.clock),
        };
        let mut bad = BadRecords::new();
        let mut max_records = records.len();
        let mut attempts = 0;
        loop {
            self.records_tried = max_records;
            let mut screened = self.screen(&records, fetched, &bad, max_records);
            input.records = kept_records(&fetched.records, &screened.kept)?;
            let may_cut = can_cut && max_records > 1;

            let outcome = match prefetched.take() {
                Some(prefetched) if may_cut && screened.kept.len() == records.len() => {
                    let output = timed(&self.status, &*self.clock, prefetched.output).await;
                    output.map(|output| Transformed::of_query(output, &input))
                }
                _ => {
                    input.budget = if may_cut { Budget::of(self.max_bytes) } else { Budget::unlimited() };
                    self.run_transform(&input, &mut screened.reads).await
                }
            };
            let Transformed { mut rows, bad: mut newly_bad, late } = match outcome {
                Err(RunError::TooLarge(_)) if may_cut => {
                    max_records = max_records.div_ceil(4);
                    continue;
                }
                outcome => outcome.map_err(query_problem)?,
            };
            let share_of_memory = input.budget.bytes_spent() as f64 / self.max_bytes as f64;

            if newly_bad.is_empty() {
                if self.policy == BadRecordPolicy::DeadLetter {
                    rows.dead_letters = dead_letters(&records, &screened, &bad, &late);
                }
                newly_bad = self.write(&mut input, rows, &screened.reads, committer).await?;
            }
            if newly_bad.is_empty() {
                self.note_outcome(&records, &screened, &bad);
                let most_of_a_partition = screened.reads.values().map(|read| read.records).max().unwrap_or(0);
                return Ok(Processed { records: max_records, most_of_a_partition, share_of_memory });
            }

            for BadRecord { record, reason } in newly_bad {
                if let Some(&in_batch) = screened.kept.get(record) {
                    bad.insert(in_batch as usize, reason);
                }
            }
            attempts += 1;
            if may_cut && attempts == ATTEMPTS_PER_SIZE {
                max_records /= 2;
                attempts = 0;
            } else if attempts == MAX_ATTEMPTS {
                return Err(stopped("the sink keeps refusing further rows of one batch; mend the query or the target"));
            }
        }
    }

    fn screen(&self, records: &Records, fetched: &Fetched, bad: &BadRecords, max_records: usize) -> Screened {
        let stops = |record| {
            self.policy == BadRecordPolicy::Stop
                && !self.status.tracker().was_bad_for_active(&records.partition(record), records.offset(record))
        };
        let mut screened = apply_bad_record_policy(records, &fetched.ranges, bad, max_records, stops);
        if self.transform.keeps_latest_by_key() {
            screened.drop_replaced(records, bad, max_records);
        }
        screened
    }

    async fn run_transform(&mut self, input: &QueryInput, reads: &mut RangeReads) -> Result<Transformed, RunError> {
        timed(&self.status, &*self.clock, self.transform.run(input, reads)).await
    }

    /// Commits the rows, or as a shadow rehearses them. If the sink refuses any, it gives the records that made them.
    async fn write(
        &mut self,
        input: &mut QueryInput,
        mut rows: SinkBatch,
        reads: &RangeReads,
        committer: &mut Committer,
    ) -> Result<Vec<BadRecord>, Problem> {
        if self.status.tracker().is_shadow() {
            rows.dead_letters.clear();
            let refused = self.find_refused(input, rows, committer).await?;
            if refused.is_empty() {
                self.status.tracker().close_batch(reads.clone());
            }
            return Ok(refused);
        }
        self.transform.send_dead_letters(&mut rows.dead_letters).await?;
        match committer.commit(reads, &rows).await {
            Ok(_) => Ok(Vec::new()),
            Err(CommitError::Sink(Error::Rejected(cause))) => {
                let refused = self.find_refused(input, rows, committer).await?;
                if refused.is_empty() { Err(refused_as_a_whole(&cause, reads)) } else { Ok(refused) }
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Asks the sink which rows it refuses, and gives the records that made them.
    async fn find_refused(
        &mut self,
        input: &mut QueryInput,
        mut rows: SinkBatch,
        committer: &mut Committer,
    ) -> Result<Vec<BadRecord>, Problem> {
        let mut rejections = committer.rehearse(&rows).await?;
        let Some(first) = rejections.first() else { return Ok(Vec::new()) };
        let untraceable = stopped(format!("the sink refuses a row that no single record made: {}", first.reason));
        if rows.origins.is_none() {
            // An aggregate's row stands for many records, so ask again with a row for each.
            input.traced = true;
            let traced = self.run_transform(input, &mut RangeReads::new()).await;
            input.traced = false;
            rows = traced.map_err(query_problem)?.rows;
            rejections = committer.rehearse(&rows).await?;
        }
        if rejections.is_empty() || !self.transform.is_traceable() {
            return Err(untraceable);
        }
        let origins = rows.origins.unwrap_or_default();
        let mut refused = Vec::new();
        for rejection in rejections {
            let Some(&record) = origins.get(rejection.row) else { return Err(untraceable) };
            refused.push(BadRecord { record: record as usize, reason: rejection.reason });
        }
        Ok(refused)
    }

    /// Tells the tracker, the log and the gauge of lag what became of a batch that was committed.
    fn note_outcome(&self, records: &Records, screened: &Screened, bad: &BadRecords) {
        for &record in &screened.newest {
            if let Some(micros) = records.timestamp_micros(record) {
                self.status.health().processed(records.partition(record), micros);
            }
        }
        let mut tracker = self.status.tracker();
        for &record in &screened.stops {
            let letter = records.dead_letter(record, &bad[&record]);
            let DeadLetter { partition, offset, reason, .. } = &letter;
            match self.transform.describe(&letter) {
                Some(subject) => tracker.stop_at_result(self.clock.uptime(), partition, *offset, &subject, reason),
                None => tracker.stop(self.clock.uptime(), partition, *offset, reason),
            }
        }
        if let Some(&first) = screened.passed_over.first()
            && !tracker.is_shadow()
        {
            let fate = if self.policy == BadRecordPolicy::Skip { "skipped" } else { "sent to the dead letters" };
            let letter = records.dead_letter(first, &bad[&first]);
            let place = match self.transform.describe(&letter) {
                Some(subject) => format!("is {subject}"),
                None => format!("in {} at offset {}", letter.partition, letter.offset),
            };
            let count = screened.passed_over.len();
            tracing::warn!(
                "output {}: bad records {fate}: {count}, the first {place}: {:.300}",
                self.status.output,
                letter.reason
            );
        }
    }
}

/// The dead letters of the bad records that are passed over, and of the `late` ones among those that were kept.
fn dead_letters(records: &Records, screened: &Screened, bad: &BadRecords, late: &[usize]) -> Vec<DeadLetter> {
    let of_bad = screened.passed_over.iter().map(|record| records.dead_letter(*record, &bad[record]));
    let late = late.iter().filter_map(|&kept| screened.kept.get(kept));
    of_bad.chain(late.map(|&record| records.dead_letter(record as usize, LATE))).collect()
}

fn kept_records(batch: &RecordBatch, kept: &[u32]) -> Result<RecordBatch, Problem> {
    if kept.len() == batch.num_rows() {
        return Ok(batch.clone());
    }
    let taken = arrow::compute::take_record_batch(batch, &UInt32Array::from(kept.to_vec()));
    taken.map_err(|error| stopped(format!("the batch cannot be assembled: {error}")))
}

/// Waits for a query, where the health check can see for how long it has run.
async fn timed<T>(status: &StageStatus, clock: &dyn Clock, query: impl Future<Output = T>) -> T {
    status.health().querying_since = Some(clock.now());
    let output = query.await;
    status.health().querying_since = None;
    output
}

pub fn query_problem(error: RunError) -> Problem {
    match error {
        RunError::Unavailable(message) => Problem::new(ProblemKind::Outage, message),
        RunError::TooLarge(cause) | RunError::Failed(cause) => stopped(format!("the query failed: {cause}")),
    }
}

fn stopped(message: impl Into<String>) -> Problem {
    Problem::new(ProblemKind::Stopped, message)
}

fn refused_as_a_whole(cause: &str, reads: &RangeReads) -> Problem {
    let start = match reads.first_key_value() {
        Some((partition, read)) => format!(" at offset {} of {partition}", read.range.from),
        None => String::new(),
    };
    stopped(format!("the sink refuses the batch{start}, though no single row of it: {cause}"))
}

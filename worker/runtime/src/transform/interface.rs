//! What turns a batch's records into the rows that a stage writes.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lockstep_connector::sink::{DeadLetter, SinkBatch};
use lockstep_connector::source::Fetched;
use lockstep_protocol::{Partition, Problem, RangeRead};
use lockstep_sql::{BadRecord, Query, QueryInput, QueryOutput, RunError};

use crate::stage::processor::Cursors;

/// The ranges that a batch is to commit.
pub type RangeReads = BTreeMap<Partition, RangeRead>;

/// A transform only returns rows. It is run again if some of the records turn out to be bad, and never commits.
#[async_trait]
pub trait Transform: Send {
    /// Makes the rows. The first of several stages also adds to `reads` what it stores beside each position.
    async fn run(&mut self, input: &QueryInput, reads: &mut RangeReads) -> Result<Transformed, RunError>;

    /// The partitions for which it has something to commit without any record, each with an empty range.
    async fn due_without_records(&mut self) -> Result<RangeReads, Problem> {
        Ok(RangeReads::new())
    }

    /// Lowers the limits of the next batch's cursors.
    fn limit_reads(&mut self, _cursors: &mut Cursors) {}

    /// Takes note of a batch that has been read, which may have no records.
    fn observe_batch(&mut self, _fetched: &Fetched) {}

    /// What the user knows a record as, if it is not one of the source's own.
    fn describe(&self, _record: &DeadLetter) -> Option<String> {
        None
    }

    /// Sends and takes out the dead letters that the sink is not to store itself, just before the commit.
    async fn send_dead_letters(&mut self, _letters: &mut Vec<DeadLetter>) -> lockstep_connector::Result<()> {
        Ok(())
    }

    /// Whether a row's origin is the record that it was made from, so that a refused row can be blamed on it.
    fn is_traceable(&self) -> bool {
        true
    }

    /// The query, if that is all that the transform runs.
    fn as_query(&self) -> Option<&Query> {
        None
    }

    /// Whether a record replaces all earlier ones with its key.
    fn keeps_latest_by_key(&self) -> bool {
        false
    }
}

/// What a transform made of a batch.
pub struct Transformed {
    pub rows: SinkBatch,
    /// The records that it failed on. If there are any, the rows are of no use.
    pub bad: Vec<BadRecord>,
    /// The indexes of the records that came too late for their window.
    pub late: Vec<usize>,
}

impl Transformed {
    pub fn of_query(QueryOutput { rows, origins, bad }: QueryOutput, input: &QueryInput) -> Self {
        let rows = SinkBatch { rows, records: input.records.clone(), origins, dead_letters: Vec::new() };
        Self { rows, bad, late: Vec::new() }
    }
}

//! What a stage does with each batch.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lockstep_connector::source::Fetched;
use lockstep_protocol::{Cursor, Partition, Problem};

use crate::stage::committer::Committer;
use crate::stage::prefetch::{PrefetchedResult, Prefetcher};

/// Where a batch reads each partition.
pub type Cursors = BTreeMap<Partition, Cursor>;

/// A batch that has been read. It may have no records.
pub struct Batch<'a> {
    pub cursors: &'a Cursors,
    pub fetched: &'a Fetched,
    /// The query's result for these records, if it was begun while the batch before them committed.
    pub prefetched: Option<PrefetchedResult>,
}

/// How much of a batch was committed.
#[derive(Default)]
pub struct Processed {
    /// The rest is to be read again.
    pub records: usize,
    /// The most records of any one partition.
    pub most_of_a_partition: u64,
    /// How much of its budget of memory the query took, from 0 to 1.
    pub share_of_memory: f64,
}

#[async_trait]
pub trait BatchProcessor: Send {
    /// Makes the batch's rows and commits them. A shadow has the sink rehearse them instead.
    async fn process(&mut self, batch: Batch<'_>, committer: &mut Committer) -> Result<Processed, Problem>;

    /// Lowers the limits of the next batch's cursors. It is not called for a shadow.
    fn limit_reads(&mut self, _cursors: &mut Cursors) {}

    /// How many records the last batch had when it was committed or failed, for a processor that cuts batches short.
    fn records_tried(&self) -> Option<usize> {
        None
    }

    /// What runs the query on a batch that was read ahead, if the query keeps no state.
    fn prefetcher(&self) -> Option<Prefetcher> {
        None
    }

    /// Whether the processor needs the records while its stage is a shadow.
    fn reads_as_shadow(&self) -> bool {
        true
    }
}

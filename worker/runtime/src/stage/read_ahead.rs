//! Reads a batch in the background: the next batch of a backlog is read while the one before it commits.
//!
//! Reading ahead is only a guess at the tracker's next step. The batch is used if the tracker then asks for the very same
//! cursors, and is dropped otherwise, which makes the reader seek.

use std::sync::Arc;

use lockstep_connector::source::{Fetched, ReadLimits, Reader};
use lockstep_protocol::{Cursor, Problem, ProblemKind};
use tokio_util::sync::CancellationToken;

use crate::executor::{Executor, Task};
use crate::stage::prefetch::{PrefetchedResult, Prefetcher};
use crate::stage::processor::Cursors;

/// A batch that is being read. Dropping it ends the read.
pub struct OpenBatch {
    pub cursors: Cursors,
    pub limits: ReadLimits,
    close: CancellationToken,
    reading: Task<lockstep_connector::Result<(Fetched, Option<PrefetchedResult>)>>,
}

/// A batch that has been read.
pub struct ClosedBatch {
    pub fetched: Fetched,
    pub prefetched: Option<PrefetchedResult>,
    /// Whether it was closed by an interruption, and not by its trigger.
    pub was_interrupted: bool,
}

impl OpenBatch {
    /// Starts to read, and with a prefetcher then to run the query. Shutdown closes the batch with what it has.
    pub fn start(
        executor: &Arc<dyn Executor>,
        reader: Arc<dyn Reader>,
        cursors: Cursors,
        limits: ReadLimits,
        prefetcher: Option<Prefetcher>,
        shutdown: &CancellationToken,
    ) -> Self {
        let close = shutdown.child_token();
        let reading = executor.start(read(reader, cursors.clone(), limits, prefetcher, close.clone()));
        Self { cursors, limits, close, reading }
    }

    /// Waits until the trigger closes the batch, or until `interruption`, which must not wait for a long interval.
    pub async fn closed(mut self, interruption: impl Future<Output = ()>) -> Result<ClosedBatch, Problem> {
        let (ended, was_interrupted) = tokio::select! {
            biased;
            ended = &mut self.reading => (ended, false),
            () = interruption => {
                self.close.cancel();
                (self.reading.await, true)
            }
        };
        let (fetched, prefetched) =
            ended.map_err(|panic| Problem::new(ProblemKind::Outage, format!("reading failed: {panic}")))??;
        Ok(ClosedBatch { fetched, prefetched, was_interrupted })
    }
}

async fn read(
    reader: Arc<dyn Reader>,
    cursors: Cursors,
    limits: ReadLimits,
    prefetcher: Option<Prefetcher>,
    close: CancellationToken,
) -> lockstep_connector::Result<(Fetched, Option<PrefetchedResult>)> {
    let fetched = reader.read(&cursors, &limits, &close).await?;
    let prefetched = match prefetcher {
        Some(prefetcher) if fetched.full => Some(prefetcher.start(&fetched.records)),
        _ => None,
    };
    Ok((fetched, prefetched))
}

/// Where reading will go on if all of this batch is committed. `None` if there is no backlog, or no telling.
pub fn next_cursors(cursors: &Cursors, fetched: &Fetched) -> Option<Cursors> {
    if !fetched.full || !fetched.out_of_range.is_empty() || cursors.values().any(|cursor| cursor.exact) {
        return None;
    }
    let mut next = Cursors::new();
    for (partition, cursor) in cursors {
        let position = fetched.ranges.get(partition).map_or(cursor.position, |range| range.until);
        if cursor.limit.is_none_or(|limit| position < limit) {
            next.insert(partition.clone(), Cursor { position, ..*cursor });
        }
    }
    if next.is_empty() { None } else { Some(next) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use arrow::array::RecordBatch;
    use lockstep_protocol::{OffsetRange, Partition};

    use super::*;

    fn at(places: &[(i32, i64, Option<i64>)]) -> Cursors {
        let cursor = |&(index, position, limit)| (Partition::new("t", index), Cursor { position, limit, exact: false });
        places.iter().map(cursor).collect()
    }

    fn full(ranges: &[(i32, i64, i64)]) -> Fetched {
        let range = |&(index, from, until)| (Partition::new("t", index), OffsetRange { from, until });
        let records = RecordBatch::new_empty(lockstep_sql::source_schema(false));
        Fetched {
            records,
            ranges: ranges.iter().map(range).collect(),
            out_of_range: Vec::new(),
            too_young: BTreeMap::new(),
            full: true,
        }
    }

    #[test]
    fn reading_goes_on_after_the_ranges_except_where_a_partition_has_ended() {
        let next = next_cursors(&at(&[(0, 5, None), (1, 7, None), (2, 0, Some(9))]), &full(&[(0, 5, 8), (2, 0, 9)]));
        assert_eq!(next, Some(at(&[(0, 8, None), (1, 7, None)])));
    }

    #[test]
    fn nothing_is_read_ahead_without_a_backlog_or_after_a_replay() {
        let (mut cursors, fetched) = (at(&[(0, 5, Some(20))]), full(&[(0, 5, 8)]));
        assert_eq!(next_cursors(&cursors, &Fetched { full: false, ..fetched.clone() }), None);
        cursors.values_mut().for_each(|cursor| cursor.exact = true);
        assert_eq!(next_cursors(&cursors, &fetched), None);
    }
}

//! Reads the next batch of a backlog while the one before it is queried and committed.
//!
//! It is only a guess at the tracker's next step. The batch is used if the tracker then asks for the very same cursors,
//! and is dropped otherwise, which makes the reader seek.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_connector::source::{Fetched, ReadLimits, Reader};
use lockstep_protocol::{Cursor, Partition, Problem, ProblemKind};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::head_start::{PrefetchedResult, Prefetcher};

pub type Cursors = BTreeMap<Partition, Cursor>;

/// A batch that is being read. Dropping it ends the read.
pub struct OpenBatch {
    pub cursors: Cursors,
    pub limits: ReadLimits,
    close: CancellationToken,
    read: AbortOnDropHandle<lockstep_connector::Result<Read>>,
}

pub struct Read {
    pub fetched: Fetched,
    pub head_start: Option<PrefetchedResult>,
}

impl OpenBatch {
    /// Starts to read, and with a starter then to run the query. Shutdown closes the batch with what it has.
    pub fn start(
        reader: &Arc<dyn Reader>,
        cursors: Cursors,
        limits: ReadLimits,
        starter: Option<Prefetcher>,
        shutdown: &CancellationToken,
    ) -> Self {
        let close = shutdown.child_token();
        let (reader, from, wake) = (reader.clone(), cursors.clone(), close.clone());
        let read = tokio::spawn(async move {
            let fetched = reader.read(&from, &limits, &wake).await?;
            Ok(Read {
                head_start: starter.filter(|_| fetched.full).map(|starter| starter.begin(&fetched.records)),
                fetched,
            })
        });
        Self { cursors, limits, close, read: AbortOnDropHandle::new(read) }
    }

    /// The records, once the trigger has closed the batch, or `news` has, which should not wait for a long interval.
    /// Also says whether there was news.
    pub async fn closed(mut self, news: impl Future<Output = ()>) -> Result<(Read, bool), Problem> {
        let (ended, had_news) = tokio::select! {
            ended = &mut self.read => (ended, false),
            () = news => {
                self.close.cancel();
                (self.read.await, true)
            }
        };
        let read = ended.map_err(|error| Problem::new(ProblemKind::Outage, format!("reading failed: {error}")))?;
        Ok((read?, had_news))
    }
}

/// Where reading will go on if all of this batch is committed. `None` if there is no backlog, or no telling.
pub fn next_cursors(cursors: &Cursors, fetched: &Fetched) -> Option<Cursors> {
    if !fetched.full || !fetched.out_of_range.is_empty() || cursors.values().any(|cursor| cursor.exact) {
        return None;
    }
    let advance = |(partition, cursor): (&Partition, &Cursor)| {
        let position = fetched.ranges.get(partition).map_or(cursor.position, |range| range.until);
        cursor.limit.is_none_or(|limit| position < limit).then(|| (partition.clone(), Cursor { position, ..*cursor }))
    };
    Some(cursors.iter().filter_map(advance).collect::<Cursors>()).filter(|next| !next.is_empty())
}

#[cfg(test)]
mod tests {
    use arrow::array::RecordBatch;
    use lockstep_protocol::OffsetRange;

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

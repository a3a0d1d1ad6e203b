//! Fills one batch from the partitions' queues, a turn for each in a round.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int32Type;
use arrow::error::ArrowError;
use lockstep_connector::source::{Fetched, ReadLimits};
use lockstep_protocol::{Cursor, OffsetRange, Partition};

use super::columns::{ColumnSizes, RecordColumns};
use crate::native::{ClientError, ClientResult, ErrorCode, PartitionQueue, QueueHead};

/// The most that one partition adds before the next has its turn.
const TURN_RECORDS: usize = 512;
const TURN_BYTES: usize = 256 << 10;
/// Arrow's binary columns have 32-bit offsets.
const MAX_BYTES: usize = i32::MAX as usize;

/// A partition's queue, and the next offset to read from it.
pub(super) struct PartitionFetcher {
    pub queue: PartitionQueue,
    pub next: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PartitionState {
    Open,
    /// A limit holds the next record back for a later batch.
    RateLimited,
    /// The next record has this timestamp, which is too late.
    TooYoung(i64),
    OutOfRange,
}

/// One partition's part of the batch.
struct PartitionBatch<'a> {
    partition: &'a Partition,
    cursor: Cursor,
    fetcher: &'a mut PartitionFetcher,
    records: usize,
    state: PartitionState,
}

impl PartitionBatch<'_> {
    fn limit(&self) -> i64 {
        self.cursor.limit.unwrap_or(i64::MAX)
    }

    fn is_done(&self) -> bool {
        self.state == PartitionState::OutOfRange || self.fetcher.next >= self.limit()
    }

    fn is_exact(&self) -> bool {
        self.cursor.exact && self.cursor.limit.is_some()
    }
}

pub(super) struct BatchBuilder<'a> {
    parts: Vec<PartitionBatch<'a>>,
    limits: ReadLimits,
    columns: RecordColumns,
    full: bool,
    /// The index of the partition that is read next. It carries over to the next batch, so that even batches of one
    /// record serve everyone.
    turn: &'a mut usize,
}

impl<'a> BatchBuilder<'a> {
    pub fn new(
        cursors: &BTreeMap<Partition, Cursor>,
        fetchers: &'a mut BTreeMap<Partition, PartitionFetcher>,
        turn: &'a mut usize,
        limits: ReadLimits,
        columns: RecordColumns,
    ) -> Self {
        let parts = fetchers.iter_mut().filter_map(|(partition, fetcher)| {
            Some(PartitionBatch {
                partition,
                cursor: *cursors.get(partition)?,
                fetcher,
                records: 0,
                state: PartitionState::Open,
            })
        });
        Self { parts: parts.collect(), limits, columns, full: false, turn }
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    pub fn sizes(&self) -> ColumnSizes {
        self.columns.sizes()
    }

    /// Whether every partition has a limit, and can go no further.
    pub fn is_done(&self) -> bool {
        self.parts.iter().all(|part| part.cursor.limit.is_some() && part.is_done())
    }

    /// Whether a range that must be replayed whole has not been read to its end.
    pub fn is_replaying(&self) -> bool {
        self.parts.iter().any(|part| part.is_exact() && !part.is_done())
    }

    /// Gives each partition a turn, or with `only_exact` those that replay a range. Returns whether any record came.
    pub fn round(&mut self, only_exact: bool) -> Result<bool, (Partition, ClientError)> {
        let count = self.parts.len();
        let first = *self.turn;
        let before = self.columns.len();
        for index in (0..count).map(|step| (first + step) % count) {
            let part = &self.parts[index];
            if part.state == PartitionState::Open && !part.is_done() && (part.is_exact() || !(only_exact || self.full))
            {
                let had = self.columns.len();
                self.take_turn(index).map_err(|failure| (self.parts[index].partition.clone(), failure))?;
                if self.columns.len() > had {
                    self.columns.end_turn(self.parts[index].partition);
                    *self.turn = index + 1;
                }
            }
        }
        Ok(self.columns.len() > before)
    }

    fn take_turn(&mut self, index: usize) -> ClientResult<()> {
        let limits = &self.limits;
        let columns = &mut self.columns;
        let count = self.parts.len();
        let turn_records = columns.len() + (limits.max_records / count).clamp(1, TURN_RECORDS);
        let turn_bytes = columns.bytes() + (limits.max_bytes / count).clamp(1, TURN_BYTES);
        let part = &mut self.parts[index];
        let limit = part.limit();
        let exact = part.is_exact();
        while columns.len() < turn_records && columns.bytes() < turn_bytes && part.fetcher.next < limit {
            let record = match part.fetcher.queue.peek()? {
                QueueHead::Record(record) => record,
                QueueHead::Drained(offset) => {
                    part.fetcher.next = part.fetcher.next.max(offset.min(limit));
                    break;
                }
                QueueHead::OutOfRange => {
                    part.state = PartitionState::OutOfRange;
                    break;
                }
            };
            let offset = record.offset();
            if offset < part.fetcher.next {
                part.fetcher.queue.pop();
                continue;
            }
            // Whatever lay before this record was a marker, aborted, or compacted away.
            part.fetcher.next = offset.min(limit);
            if offset >= limit {
                break;
            }
            let size = columns.size_of(part.partition, &record);
            if !exact {
                let timestamp_ms = record.timestamp().0;
                if limits.not_after_micros.is_some_and(|latest| timestamp_ms.saturating_mul(1000) > latest) {
                    part.state = PartitionState::TooYoung(timestamp_ms);
                    break;
                }
                if limits.max_per_partition.is_some_and(|most| part.records >= most) {
                    part.state = PartitionState::RateLimited;
                    break;
                }
                self.full |= columns.len() > 0 && columns.bytes() + size > limits.max_bytes.min(MAX_BYTES);
                if self.full {
                    break;
                }
            } else if columns.bytes() + size > MAX_BYTES {
                return Err(ClientError::new(
                    ErrorCode::MessageSizeTooLarge,
                    "the ranges to replay exceed 2 GiB; add workers",
                ));
            }
            columns.push(&record, size);
            part.fetcher.queue.pop();
            part.fetcher.next = offset.saturating_add(1);
            part.records += 1;
            self.full |= columns.len() >= limits.max_records || columns.bytes() >= limits.max_bytes;
        }
        Ok(())
    }

    /// The batch, and the partitions whose queues have ended.
    pub fn finish(self) -> Result<(Fetched, Vec<Partition>), ArrowError> {
        let mut fetched = Fetched {
            records: self.columns.finish()?,
            ranges: BTreeMap::new(),
            out_of_range: Vec::new(),
            too_young: BTreeMap::new(),
            full: self.full,
        };
        let mut ended = Vec::new();
        for part in &self.parts {
            let range = OffsetRange { from: part.cursor.position, until: part.fetcher.next };
            let cut_short = part.is_exact() && range.until < part.limit();
            if cut_short && part.records > 0 {
                fetched.records = without(&fetched.records, part.partition)?;
            }
            if range.until > range.from && !cut_short {
                fetched.ranges.insert(part.partition.clone(), range);
            } else if part.state == PartitionState::OutOfRange {
                fetched.out_of_range.push(part.partition.clone());
            }
            if let PartitionState::TooYoung(timestamp_ms) = part.state {
                fetched.too_young.insert(part.partition.clone(), (part.fetcher.next, timestamp_ms));
            }
            if part.state == PartitionState::OutOfRange {
                ended.push(part.partition.clone());
            }
        }
        Ok((fetched, ended))
    }
}

fn without(records: &RecordBatch, partition: &Partition) -> Result<RecordBatch, ArrowError> {
    let topics = records["topic"].as_string::<i32>();
    let indexes = records["partition"].as_primitive::<Int32Type>();
    let own = (Some(partition.topic.as_str()), Some(partition.index));
    filter_record_batch(records, &topics.iter().zip(indexes).map(|place| Some(place != own)).collect::<BooleanArray>())
}

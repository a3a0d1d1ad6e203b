//! Fills one batch from the partitions' feeds, a turn for each in a round.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int32Type;
use arrow::error::ArrowError;
use lockstep_connector::source::{Fetched, ReadLimits};
use lockstep_protocol::{Cursor, OffsetRange, Partition};

use super::columns::{Columns, Sizes};
use crate::native::{Code, Failure, Feed, Item, Outcome};

/// The most that one partition adds before the next has its turn.
const TURN_RECORDS: usize = 512;
const TURN_BYTES: usize = 256 << 10;
/// Arrow's binary columns have 32-bit offsets.
const MAX_BYTES: usize = i32::MAX as usize;

/// A feed, and where the last batch left it.
pub(super) struct Track {
    pub feed: Feed,
    pub next: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// A limit holds the next record back for a later batch.
    Held,
    /// The next record has this timestamp, which is too late.
    TooYoung(i64),
    OutOfRange,
}

/// One partition's part of the batch.
struct Part<'a> {
    partition: &'a Partition,
    cursor: Cursor,
    track: &'a mut Track,
    records: usize,
    state: State,
}

impl Part<'_> {
    fn limit(&self) -> i64 {
        self.cursor.limit.unwrap_or(i64::MAX)
    }

    fn is_done(&self) -> bool {
        self.state == State::OutOfRange || self.track.next >= self.limit()
    }

    fn is_exact(&self) -> bool {
        self.cursor.exact && self.cursor.limit.is_some()
    }
}

pub(super) struct Batch<'a> {
    parts: Vec<Part<'a>>,
    limits: ReadLimits,
    columns: Columns,
    full: bool,
    /// Whose turn it is. It carries over to the next batch, so that even batches of one record serve everyone.
    turn: &'a mut usize,
}

impl<'a> Batch<'a> {
    pub fn new(
        cursors: &BTreeMap<Partition, Cursor>,
        tracks: &'a mut BTreeMap<Partition, Track>,
        turn: &'a mut usize,
        limits: ReadLimits,
        columns: Columns,
    ) -> Self {
        let parts = tracks.iter_mut().filter_map(|(partition, track)| {
            Some(Part { partition, cursor: *cursors.get(partition)?, track, records: 0, state: State::Open })
        });
        Self { parts: parts.collect(), limits, columns, full: false, turn }
    }

    pub fn is_full(&self) -> bool {
        self.full
    }

    pub fn sizes(&self) -> Sizes {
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
    pub fn round(&mut self, only_exact: bool) -> Result<bool, (Partition, Failure)> {
        let (count, first, before) = (self.parts.len(), *self.turn, self.columns.len());
        for index in (0..count).map(|step| (first + step) % count) {
            let part = &self.parts[index];
            if part.state == State::Open && !part.is_done() && (part.is_exact() || !(only_exact || self.full)) {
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

    fn take_turn(&mut self, index: usize) -> Outcome<()> {
        let (limits, columns, count) = (&self.limits, &mut self.columns, self.parts.len());
        let turn_records = columns.len() + (limits.max_records / count).clamp(1, TURN_RECORDS);
        let turn_bytes = columns.bytes() + (limits.max_bytes / count).clamp(1, TURN_BYTES);
        let part = &mut self.parts[index];
        let (limit, exact) = (part.limit(), part.is_exact());
        while columns.len() < turn_records && columns.bytes() < turn_bytes && part.track.next < limit {
            let record = match part.track.feed.peek()? {
                Item::Record(record) => record,
                Item::Drained(offset) => {
                    part.track.next = part.track.next.max(offset.min(limit));
                    break;
                }
                Item::OutOfRange => {
                    part.state = State::OutOfRange;
                    break;
                }
            };
            let offset = record.offset();
            if offset < part.track.next {
                part.track.feed.pop();
                continue;
            }
            // Whatever lay before this record was a marker, aborted, or compacted away.
            part.track.next = offset.min(limit);
            if offset >= limit {
                break;
            }
            let size = columns.size_of(part.partition, &record);
            if !exact {
                let stamp = record.timestamp().0;
                if limits.not_after_micros.is_some_and(|latest| stamp.saturating_mul(1000) > latest) {
                    part.state = State::TooYoung(stamp);
                    break;
                }
                if limits.max_per_partition.is_some_and(|most| part.records >= most) {
                    part.state = State::Held;
                    break;
                }
                self.full |= columns.len() > 0 && columns.bytes() + size > limits.max_bytes.min(MAX_BYTES);
                if self.full {
                    break;
                }
            } else if columns.bytes() + size > MAX_BYTES {
                return Err(Failure::new(Code::MessageSizeTooLarge, "the ranges to replay exceed 2 GiB; add workers"));
            }
            columns.push(&record, size);
            part.track.feed.pop();
            (part.track.next, part.records) = (offset.saturating_add(1), part.records + 1);
            self.full |= columns.len() >= limits.max_records || columns.bytes() >= limits.max_bytes;
        }
        Ok(())
    }

    /// The batch, and the partitions whose feeds have ended.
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
            let range = OffsetRange { from: part.cursor.position, until: part.track.next };
            let cut_short = part.is_exact() && range.until < part.limit();
            if cut_short && part.records > 0 {
                fetched.records = without(&fetched.records, part.partition)?;
            }
            if range.until > range.from && !cut_short {
                fetched.ranges.insert(part.partition.clone(), range);
            } else if part.state == State::OutOfRange {
                fetched.out_of_range.push(part.partition.clone());
            }
            if let State::TooYoung(stamp) = part.state {
                fetched.too_young.insert(part.partition.clone(), (part.track.next, stamp));
            }
            ended.extend((part.state == State::OutOfRange).then(|| part.partition.clone()));
        }
        Ok((fetched, ended))
    }
}

fn without(records: &RecordBatch, partition: &Partition) -> Result<RecordBatch, ArrowError> {
    let (topics, indexes) = (records["topic"].as_string::<i32>(), records["partition"].as_primitive::<Int32Type>());
    let own = (Some(partition.topic.as_str()), Some(partition.index));
    filter_record_batch(records, &topics.iter().zip(indexes).map(|place| Some(place != own)).collect::<BooleanArray>())
}

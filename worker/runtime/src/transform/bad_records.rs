//! Applies the bad-record policy to a batch.

use std::collections::BTreeMap;

use lockstep_protocol::{OffsetRange, Partition, RangeRead};

use crate::records::Records;
use crate::transform::interface::RangeReads;

/// Why records cannot be processed, by their index in the batch.
pub type BadRecords = BTreeMap<usize, String>;

/// A batch's records, by index, sorted into those that are processed, passed over, or stopped at.
#[derive(Default)]
pub struct Screened {
    /// The records to process.
    pub kept: Vec<u32>,
    /// The bad records that are skipped or become dead letters.
    pub passed_over: Vec<usize>,
    /// The bad records that stop their partitions. What follows them is left for later.
    pub stops: Vec<usize>,
    /// The last record of each partition that was looked at.
    pub newest: Vec<usize>,
    /// The ranges to commit.
    pub reads: RangeReads,
}

impl Screened {
    /// Leaves out the records that a bad one with the same key replaces. Each would otherwise be the latest in its turn,
    /// and might take an attempt of its own to fail.
    pub fn drop_replaced(&mut self, records: &Records, bad: &BadRecords, max_records: usize) {
        let latest: BTreeMap<_, _> =
            bad.range(..max_records).map(|(&record, _)| (records.key(record), record)).collect();
        let is_replaced = |record: usize| latest.get(&records.key(record)).is_some_and(|&bad| record < bad);
        self.kept.retain(|&record| !is_replaced(record as usize));
    }
}

/// Sorts the records, given those that are known to be bad and which of them `stops` its partition. Those after the
/// first `max_records` are left for later, and their ranges are cut short.
pub fn apply_bad_record_policy(
    records: &Records,
    ranges: &BTreeMap<Partition, OffsetRange>,
    bad: &BadRecords,
    max_records: usize,
    stops: impl Fn(usize) -> bool,
) -> Screened {
    let mut screened = Screened { kept: Vec::with_capacity(records.len()), ..Screened::default() };
    let mut partitions = BTreeMap::new();
    for (partition, &range) in ranges {
        let newest: Option<usize> = None;
        partitions
            .insert((partition.topic.as_str(), partition.index), (RangeRead { range, ..RangeRead::default() }, newest));
    }
    for run in records.runs() {
        let Some((read, newest)) = partitions.get_mut(&records.topic_partition(run.start)) else { continue };
        let mut bad_in_run = bad.range(run.clone()).map(|(&record, _)| record).peekable();
        for record in run {
            let offset = records.offset(record);
            if offset >= read.range.until {
                break;
            }
            if record >= max_records {
                read.range.until = offset;
                break;
            }
            *newest = Some(record);
            if bad_in_run.next_if_eq(&record).is_none() {
                screened.kept.push(record as u32);
            } else if stops(record) {
                read.range.until = offset;
                screened.stops.push(record);
                break;
            } else {
                read.bad.push(offset);
                screened.passed_over.push(record);
            }
            read.records += 1;
        }
    }
    for ((topic, index), (read, newest)) in partitions {
        screened.newest.extend(newest);
        if read.range.from != read.range.until {
            screened.reads.insert(Partition::new(topic, index), read);
        }
    }
    screened
}

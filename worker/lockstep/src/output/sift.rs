//! Applies the bad-record policy to a batch.

use std::collections::BTreeMap;

use lockstep_protocol::{OffsetRange, Partition, RangeRead};

use super::records::Records;

/// Why records cannot be processed, by their index in the batch.
pub type Faults = BTreeMap<usize, String>;

/// What becomes of each record of a batch.
#[derive(Default)]
pub struct Screened {
    /// The records to process.
    pub kept: Vec<u32>,
    /// The bad records that are passed over.
    pub passed_over: Vec<usize>,
    /// The bad records that stop their partitions. What follows them is left for later.
    pub stops: Vec<usize>,
    /// The last record of each partition that was looked at.
    pub newest: Vec<usize>,
    /// The ranges to commit.
    pub readings: BTreeMap<Partition, RangeRead>,
}

impl Screened {
    /// Leaves out the records that a bad one with the same key replaces. Each would otherwise be the latest in its turn,
    /// and might take an attempt of its own to fail.
    pub fn drop_replaced(&mut self, records: &Records, faults: &Faults, most: usize) {
        let latest: BTreeMap<_, _> = faults.range(..most).map(|(&record, _)| (records.key(record), record)).collect();
        let is_replaced = |record: usize| latest.get(&records.key(record)).is_some_and(|&bad| record < bad);
        self.kept.retain(|&record| !is_replaced(record as usize));
    }
}

/// Sorts the records, given those that are known to be bad and which of them `stops` its partition. Those after the
/// first `most` are left for later.
pub fn sift(
    records: &Records,
    ranges: &BTreeMap<Partition, OffsetRange>,
    faults: &Faults,
    most: usize,
    stops: impl Fn(usize) -> bool,
) -> Screened {
    let mut screened = Screened { kept: Vec::with_capacity(records.len()), ..Screened::default() };
    let unread = |range| (RangeRead { range, ..RangeRead::default() }, None);
    let mut readings: BTreeMap<_, _> =
        ranges.iter().map(|(partition, &range)| ((partition.topic.as_str(), partition.index), unread(range))).collect();
    for run in records.runs() {
        let Some((reading, newest)) = readings.get_mut(&records.place(run.start)) else { continue };
        let mut bad = faults.range(run.clone()).map(|(&record, _)| record).peekable();
        for record in run {
            let offset = records.offset(record);
            if offset >= reading.range.until {
                break;
            }
            if record >= most {
                reading.range.until = offset;
                break;
            }
            *newest = Some(record);
            if bad.next_if_eq(&record).is_none() {
                screened.kept.push(record as u32);
            } else if stops(record) {
                reading.range.until = offset;
                screened.stops.push(record);
                break;
            } else {
                reading.bad.push(offset);
                screened.passed_over.push(record);
            }
            reading.records += 1;
        }
    }
    for ((topic, index), (reading, newest)) in readings {
        screened.newest.extend(newest);
        if reading.range.from != reading.range.until {
            screened.readings.insert(Partition::new(topic, index), reading);
        }
    }
    screened
}

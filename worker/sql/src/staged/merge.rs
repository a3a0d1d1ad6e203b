//! Merges messages into state, without changing it: the changes go to the changelog, and come back once committed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::accumulator::{self, Accumulator};
use super::shuffle_record::{Body, KeyedRecord, NEVER, ProgressMarker, ShuffleRecord, write_sender};
use super::state::{DISTINCT_VALUE, GROUP, HEADER, Header, SEEN, SENDER, entry_key, entry_value, split_value};
use super::wire::{DecodeResult, FORMAT, Reader, WireWriter};
use super::{MergeState, Message, SenderId};

/// The changelog records and forwarded messages that one merge commits.
#[derive(Debug, Default)]
pub struct MergeOutput {
    pub changelog: Vec<Message>,
    /// The messages for the next stage.
    pub forward: Vec<Message>,
    pub late: Vec<LateRecords>,
    /// Whether there is anything to commit but the count of commits.
    pub changed: bool,
}

/// Records whose window became final while their partition was idle, or was written at the end of a bounded run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LateRecords {
    pub sender: SenderId,
    /// The offset of the first late record.
    pub offset: i64,
    pub records: u64,
    /// Whether it was a bounded run that wrote their window, before the watermark had reached it.
    pub after_flush: bool,
}

/// The uncommitted changes of one merge, laid over the committed state.
struct PendingMerge<'a> {
    state: &'a MergeState,
    writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The groups that the messages touch, each with when it is final.
    groups: BTreeMap<&'a [u8], (i64, Vec<Accumulator>)>,
    output: MergeOutput,
}

impl MergeState {
    /// Merges these messages. `senders` has every source partition, and whether it is idle. With `flush`, a bounded run
    /// has ended, so every window is written. The cost follows the keys that change or close, not those that are held.
    pub fn merge(
        &self,
        messages: &[&[u8]],
        senders: &BTreeMap<SenderId, bool>,
        flush: bool,
    ) -> Result<MergeOutput, String> {
        let items = messages.iter().map(|message| ShuffleRecord::decode(message)).collect::<DecodeResult<Vec<_>>>()?;
        let mut pending = PendingMerge {
            state: self,
            writes: BTreeMap::new(),
            groups: BTreeMap::new(),
            output: MergeOutput::default(),
        };
        for item in &items {
            if let ShuffleRecord::Keyed(keyed) = item {
                pending.apply(keyed)?;
            }
        }
        pending.store_groups();

        let markers = self.markers_after(&items);
        for ((topic, index), marker) in
            markers.iter().filter(|&(sender, marker)| self.markers.get(sender) != Some(marker))
        {
            let mut key = entry_key(SENDER, &[]);
            let mut content = Vec::new();
            write_sender(topic, *index, &mut key);
            marker.write(&mut content);
            pending.writes.insert(key, Some(entry_value(NEVER, &content)));
        }
        // A second merge hears from each partition of the first, and none of those is ever idle.
        let earlier: BTreeMap<_, _> = (0..self.partitions).map(|index| ((String::new(), index), false)).collect();
        let senders = if self.shuffle == 0 { senders } else { &earlier };
        let watermark = self.header.watermark.max(common_watermark(&markers, senders));
        if let Some(watermark) = watermark {
            pending.close(watermark)?;
        }
        if flush && pending.appends() {
            pending.flush()?;
        }

        let moved = watermark != self.header.watermark;
        if self.shuffle + 1 < self.staged.shuffles() && moved {
            let marker = ProgressMarker { watermark, ..ProgressMarker::default() };
            pending.output.forward.extend(marker.broadcast(&(String::new(), self.partition), self.partitions));
        }
        Ok(pending.finish(watermark, moved))
    }
}

/// The least watermark of the senders that are not idle, of which one that has none holds all. If all are idle, none is
/// waited for, and it is the greatest.
fn common_watermark(markers: &BTreeMap<SenderId, ProgressMarker>, senders: &BTreeMap<SenderId, bool>) -> Option<i64> {
    let of = |(sender, _): (&SenderId, &bool)| markers.get(sender).and_then(|marker| marker.watermark);
    senders.iter().filter(|(_, idle)| !**idle).map(of).min().unwrap_or_else(|| senders.iter().filter_map(of).max())
}

impl<'a> PendingMerge<'a> {
    fn has(&self, key: &[u8]) -> bool {
        self.writes.contains_key(key) || self.state.entries.contains_key(key)
    }

    fn expiry(&self, key: &[u8]) -> DecodeResult<Option<i64>> {
        let written = self.writes.get(key).and_then(Option::as_deref);
        let value = written.or_else(|| self.state.entries.get(key).map(|value| &value[..]));
        value.map(|value| Ok(split_value(value)?.0)).transpose()
    }

    fn apply(&mut self, item: &KeyedRecord<'a>) -> DecodeResult<()> {
        let KeyedRecord { key, closes_at, source, body } = *item;
        let is_closed = self.state.header.watermark.is_some_and(|watermark| closes_at <= watermark);
        let after_flush = self.appends() && self.has(&entry_key(SEEN, key));
        if is_closed || after_flush {
            let late = LateRecords {
                sender: (source.topic.to_owned(), source.partition),
                offset: source.first_offset,
                records: source.records,
                after_flush,
            };
            if late.records > 0 {
                self.output.late.push(late);
            }
            return Ok(());
        }
        match body {
            Body::Partial(accumulators) => accumulator::merge_all(self.group(key, closes_at)?, accumulators),
            Body::DistinctValue { call, value, accumulator } => {
                let mut distinct_key = entry_key(DISTINCT_VALUE, &[]);
                distinct_key.put_bytes(key);
                distinct_key.put_varint(call);
                distinct_key.extend_from_slice(value);
                if self.has(&distinct_key) {
                    return Ok(());
                }
                self.writes.insert(distinct_key, Some(entry_value(closes_at, &[])));
                let accumulators = self.group(key, closes_at)?;
                accumulators
                    .get_mut(call as usize)
                    .ok_or("a record is for another aggregate")?
                    .merge(&mut Reader(accumulator))
            }
            Body::Row { expires_at, row } => {
                let seen = entry_key(SEEN, key);
                // A key lasts until the watermark has passed, which may be long after its time has.
                if self.expiry(&seen)?.is_some_and(|earlier| closes_at <= earlier) {
                    return Ok(());
                }
                self.writes.insert(seen, Some(entry_value(expires_at, &[])));
                self.forward_row(row)
            }
        }
    }

    fn forward_row(&mut self, row: &[u8]) -> DecodeResult<()> {
        if self.state.staged.stage_plan.grouping.is_none() {
            let value = Some([&[FORMAT], row].concat());
            self.output.forward.push(Message { partition: self.state.partition, key: Vec::new(), value });
            return Ok(());
        }
        let mut reader = Reader(row);
        while !reader.0.is_empty() {
            if let ShuffleRecord::Keyed(item) = ShuffleRecord::decode(reader.bytes()?)? {
                self.output.forward.push(item.message(self.state.partitions));
            }
        }
        Ok(())
    }

    fn group(&mut self, key: &'a [u8], closes_at: i64) -> DecodeResult<&mut Vec<Accumulator>> {
        Ok(match self.groups.entry(key) {
            Entry::Occupied(group) => &mut group.into_mut().1,
            Entry::Vacant(place) => {
                let mut accumulators = self
                    .state
                    .staged
                    .stage_plan
                    .grouping
                    .as_ref()
                    .ok_or("a record is for an aggregate")?
                    .accumulators
                    .clone();
                if let Some(stored) = self.state.entries.get(&entry_key(GROUP, key)[..]) {
                    accumulator::merge_all(&mut accumulators, split_value(stored)?.1)?;
                }
                &mut place.insert((closes_at, accumulators)).1
            }
        })
    }

    /// Whether this merge holds groups that are each written once.
    fn appends(&self) -> bool {
        let staged = &self.state.staged;
        self.state.shuffle + 1 == staged.shuffles() && staged.stage_plan.grouping.as_ref().is_some_and(|it| it.append)
    }

    /// Writes the groups that have changed. With no aggregates, as for `DISTINCT`, only a new group has.
    fn store_groups(&mut self) {
        for (key, (closes_at, accumulators)) in std::mem::take(&mut self.groups) {
            let accumulators = accumulator::write_all(&accumulators);
            let entry = entry_key(GROUP, key);
            let value = entry_value(closes_at, &accumulators);
            if self.state.entries.get(&entry[..]).is_none_or(|stored| **stored != *value) {
                if !self.appends() {
                    self.emit(&entry, &accumulators);
                }
                self.writes.insert(entry, Some(value));
            }
        }
    }

    /// A result has the group's changelog key, so that a compacted topic keeps the latest of each group.
    fn emit(&mut self, entry: &[u8], accumulators: &[u8]) {
        let value = Some([&[FORMAT], accumulators].concat());
        self.output.forward.push(Message { partition: self.state.partition, key: entry.to_vec(), value });
    }

    /// The entries of this merge that expire, each with when.
    fn new_timers(&self) -> DecodeResult<Vec<(i64, &[u8])>> {
        let timers = self
            .writes
            .iter()
            .filter_map(|(key, value)| Some(split_value(value.as_ref()?).map(|(at, _)| (at, &key[..]))));
        timers.filter(|timer| !matches!(timer, Ok((NEVER, _)))).collect()
    }

    /// The entries that expire by this time, in order.
    fn expired_by(&self, time: i64) -> DecodeResult<Vec<(i64, Vec<u8>)>> {
        let stored = self.state.timers.iter().map(|(at, key)| (*at, &key[..])).take_while(|(at, _)| *at <= time);
        let expired_by = stored.chain(self.new_timers()?.into_iter().filter(|(at, _)| *at <= time));
        let mut expired_by: Vec<_> = expired_by.map(|(at, key)| (at, key.to_vec())).collect();
        expired_by.sort_unstable();
        expired_by.dedup();
        Ok(expired_by)
    }

    /// Writes the groups that are still open. The watermark stays, so that a later run can go on with other groups, and
    /// each of these is remembered until the watermark passes it.
    fn flush(&mut self) -> DecodeResult<()> {
        for (at, key) in self.expired_by(NEVER)? {
            let is_dropped = self.writes.get(&key).is_some_and(Option::is_none);
            if !is_dropped && let Some(group) = key.strip_prefix(&[FORMAT, GROUP]) {
                self.writes.insert(entry_key(SEEN, group), Some(entry_value(at, &[])));
                self.remove(key)?;
            }
        }
        Ok(())
    }

    /// Drops the entries that expire by the watermark, and under `Append` emits those groups.
    fn close(&mut self, watermark: i64) -> DecodeResult<()> {
        for (at, key) in self.expired_by(watermark)? {
            // This merge may have renewed it.
            if self.expiry(&key)? == Some(at) {
                self.remove(key)?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, key: Vec<u8>) -> DecodeResult<()> {
        let stored = self.state.entries.get(&key[..]);
        let value =
            self.writes.remove(&key).flatten().or_else(|| stored.map(|value| value.to_vec())).unwrap_or_default();
        if self.appends() && key.get(1) == Some(&GROUP) {
            self.emit(&key, split_value(&value)?.1);
        }
        if stored.is_some() {
            self.writes.insert(key, None);
        }
        Ok(())
    }

    fn finish(mut self, watermark: Option<i64>, moved: bool) -> MergeOutput {
        let state = self.state;
        let partition = self.state.partition;
        let mut header =
            Header { commits: state.header.commits.saturating_add(1), watermark, checksum: state.checksum };
        self.output.changed = moved || !self.writes.is_empty() || !self.output.forward.is_empty();
        for (key, value) in self.writes {
            header.checksum.replace(&key, state.entries.get(&key[..]).map(|old| &old[..]), value.as_deref());
            self.output.changelog.push(Message { partition, key, value });
        }
        self.output.changelog.push(Message { partition, key: HEADER.to_vec(), value: Some(header.encode()) });
        self.output
    }
}

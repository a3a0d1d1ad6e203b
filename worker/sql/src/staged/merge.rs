//! Merges messages into state, without changing it: the changes go to the changelog, and come back once committed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::cell::{self, Cell};
use super::item::{Body, Item, Keyed, Mark, NEVER, write_sender};
use super::state::{GROUP, HEADER, Header, MEMBER, SEEN, SENDER, entry_key, entry_value, split_value};
use super::wire::{Decoded, FORMAT, Put, Reader};
use super::{MergeState, Message, SenderId};

/// What a merge commits.
#[derive(Debug, Default)]
pub struct MergeOutput {
    pub changelog: Vec<Message>,
    /// For the next stage.
    pub forward: Vec<Message>,
    pub late: Vec<LateRecords>,
    /// Whether there is anything to commit but the count of commits.
    pub changed: bool,
}

/// Records whose window became final while their partition was idle, or was written at the end of a bounded run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LateRecords {
    pub sender: SenderId,
    /// The offset of the first.
    pub offset: i64,
    pub records: u64,
    /// Whether it was a bounded run that wrote their window, before the watermark had reached it.
    pub after_flush: bool,
}

/// The changes of one merge, over the state.
struct Draft<'a> {
    state: &'a MergeState,
    writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The groups that the messages touch, each with when it is final.
    groups: BTreeMap<&'a [u8], (i64, Vec<Cell>)>,
    update: MergeOutput,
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
        let items = messages.iter().map(|message| Item::decode(message)).collect::<Decoded<Vec<_>>>()?;
        let mut draft =
            Draft { state: self, writes: BTreeMap::new(), groups: BTreeMap::new(), update: MergeOutput::default() };
        for item in &items {
            if let Item::Keyed(keyed) = item {
                draft.take(keyed)?;
            }
        }
        draft.store_groups();

        let marks = self.marks_after(&items);
        for ((topic, index), mark) in marks.iter().filter(|&(sender, mark)| self.marks.get(sender) != Some(mark)) {
            let mut key = entry_key(SENDER, &[]);
            let mut content = Vec::new();
            write_sender(topic, *index, &mut key);
            mark.write(&mut content);
            draft.writes.insert(key, Some(entry_value(NEVER, &content)));
        }
        // A second merge hears from each partition of the first, and none of those is ever idle.
        let earlier: BTreeMap<_, _> = (0..self.partitions).map(|index| ((String::new(), index), false)).collect();
        let senders = if self.shuffle == 0 { senders } else { &earlier };
        let watermark = self.header.watermark.max(common_watermark(&marks, senders));
        if let Some(watermark) = watermark {
            draft.close(watermark)?;
        }
        if flush && draft.appends() {
            draft.flush()?;
        }

        let moved = watermark != self.header.watermark;
        if self.shuffle + 1 < self.staged.shuffles() && moved {
            let mark = Mark { watermark, ..Mark::default() };
            draft.update.forward.extend(mark.broadcast(&(String::new(), self.partition), self.partitions));
        }
        Ok(draft.finish(watermark, moved))
    }
}

/// The least watermark of the senders that are not idle, of which one that has none holds all. If all are idle, none is
/// waited for, and it is the greatest.
fn common_watermark(marks: &BTreeMap<SenderId, Mark>, senders: &BTreeMap<SenderId, bool>) -> Option<i64> {
    let of = |(sender, _): (&SenderId, &bool)| marks.get(sender).and_then(|mark| mark.watermark);
    senders.iter().filter(|(_, idle)| !**idle).map(of).min().unwrap_or_else(|| senders.iter().filter_map(of).max())
}

impl<'a> Draft<'a> {
    fn has(&self, key: &[u8]) -> bool {
        self.writes.contains_key(key) || self.state.entries.contains_key(key)
    }

    fn expiry(&self, key: &[u8]) -> Decoded<Option<i64>> {
        let written = self.writes.get(key).and_then(Option::as_deref);
        let value = written.or_else(|| self.state.entries.get(key).map(|value| &value[..]));
        value.map(|value| Ok(split_value(value)?.0)).transpose()
    }

    fn take(&mut self, item: &Keyed<'a>) -> Decoded<()> {
        let Keyed { key, closes_at, source, body } = *item;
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
                self.update.late.push(late);
            }
            return Ok(());
        }
        match body {
            Body::Partial(cells) => cell::merge_all(self.group(key, closes_at)?, cells),
            Body::Member { call, value, cell } => {
                let mut member = entry_key(MEMBER, &[]);
                member.put_bytes(key);
                member.put_number(call);
                member.extend_from_slice(value);
                if self.has(&member) {
                    return Ok(());
                }
                self.writes.insert(member, Some(entry_value(closes_at, &[])));
                let cells = self.group(key, closes_at)?;
                cells.get_mut(call as usize).ok_or("a record is for another aggregate")?.merge(&mut Reader(cell))
            }
            Body::Row { expires_at, row } => {
                let seen = entry_key(SEEN, key);
                // A key lasts until the watermark has passed, which may be long after its time has.
                if self.expiry(&seen)?.is_some_and(|earlier| closes_at <= earlier) {
                    return Ok(());
                }
                self.writes.insert(seen, Some(entry_value(expires_at, &[])));
                self.pass_on(row)
            }
        }
    }

    fn pass_on(&mut self, row: &[u8]) -> Decoded<()> {
        if self.state.staged.shape.grouping.is_none() {
            let value = Some([&[FORMAT], row].concat());
            self.update.forward.push(Message { partition: self.state.partition, key: Vec::new(), value });
            return Ok(());
        }
        let mut reader = Reader(row);
        while !reader.0.is_empty() {
            if let Item::Keyed(item) = Item::decode(reader.bytes()?)? {
                self.update.forward.push(item.message(self.state.partitions));
            }
        }
        Ok(())
    }

    fn group(&mut self, key: &'a [u8], closes_at: i64) -> Decoded<&mut Vec<Cell>> {
        Ok(match self.groups.entry(key) {
            Entry::Occupied(group) => &mut group.into_mut().1,
            Entry::Vacant(place) => {
                let mut cells =
                    self.state.staged.shape.grouping.as_ref().ok_or("a record is for an aggregate")?.cells.clone();
                if let Some(stored) = self.state.entries.get(&entry_key(GROUP, key)[..]) {
                    cell::merge_all(&mut cells, split_value(stored)?.1)?;
                }
                &mut place.insert((closes_at, cells)).1
            }
        })
    }

    /// Whether this merge holds groups that are each written once.
    fn appends(&self) -> bool {
        let staged = &self.state.staged;
        self.state.shuffle + 1 == staged.shuffles() && staged.shape.grouping.as_ref().is_some_and(|it| it.append)
    }

    /// Writes the groups that have changed. With no aggregates, as for `DISTINCT`, only a new group has.
    fn store_groups(&mut self) {
        for (key, (closes_at, cells)) in std::mem::take(&mut self.groups) {
            let cells = cell::write_all(&cells);
            let entry = entry_key(GROUP, key);
            let value = entry_value(closes_at, &cells);
            if self.state.entries.get(&entry[..]).is_none_or(|stored| **stored != *value) {
                if !self.appends() {
                    self.emit(&entry, &cells);
                }
                self.writes.insert(entry, Some(value));
            }
        }
    }

    /// A result has the group's changelog key, so that a compacted topic keeps the latest of each group.
    fn emit(&mut self, entry: &[u8], cells: &[u8]) {
        let value = Some([&[FORMAT], cells].concat());
        self.update.forward.push(Message { partition: self.state.partition, key: entry.to_vec(), value });
    }

    /// The entries of this merge that expire, each with when.
    fn new_timers(&self) -> Decoded<Vec<(i64, &[u8])>> {
        let timers = self
            .writes
            .iter()
            .filter_map(|(key, value)| Some(split_value(value.as_ref()?).map(|(at, _)| (at, &key[..]))));
        timers.filter(|timer| !matches!(timer, Ok((NEVER, _)))).collect()
    }

    /// The entries that expire by this time, in order.
    fn due(&self, time: i64) -> Decoded<Vec<(i64, Vec<u8>)>> {
        let stored = self.state.timers.iter().map(|(at, key)| (*at, &key[..])).take_while(|(at, _)| *at <= time);
        let due = stored.chain(self.new_timers()?.into_iter().filter(|(at, _)| *at <= time));
        let mut due: Vec<_> = due.map(|(at, key)| (at, key.to_vec())).collect();
        due.sort_unstable();
        due.dedup();
        Ok(due)
    }

    /// Writes the groups that are still open. The watermark stays, so that a later run can go on with other groups, and
    /// each of these is remembered until the watermark passes it.
    fn flush(&mut self) -> Decoded<()> {
        for (at, key) in self.due(NEVER)? {
            let is_dropped = self.writes.get(&key).is_some_and(Option::is_none);
            if !is_dropped && let Some(group) = key.strip_prefix(&[FORMAT, GROUP]) {
                self.writes.insert(entry_key(SEEN, group), Some(entry_value(at, &[])));
                self.remove(key)?;
            }
        }
        Ok(())
    }

    /// Drops all that the watermark has reached, and under `Append` writes those groups.
    fn close(&mut self, watermark: i64) -> Decoded<()> {
        for (at, key) in self.due(watermark)? {
            // This merge may have renewed it.
            if self.expiry(&key)? == Some(at) {
                self.remove(key)?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, key: Vec<u8>) -> Decoded<()> {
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
        let mut header = Header { steps: state.header.steps.saturating_add(1), watermark, tally: state.tally };
        self.update.changed = moved || !self.writes.is_empty() || !self.update.forward.is_empty();
        for (key, value) in self.writes {
            header.tally.replace(&key, state.entries.get(&key[..]).map(|old| &old[..]), value.as_deref());
            self.update.changelog.push(Message { partition, key, value });
        }
        self.update.changelog.push(Message { partition, key: HEADER.to_vec(), value: Some(header.encode()) });
        self.update
    }
}

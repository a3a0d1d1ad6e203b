//! Turns changes into upserts and deletions, where several live rows may share a key of the sink.
//!
//! [`SinkKeys`] runs the query's last steps to find each row's key, and remembers it, since those steps may be edited
//! or read the clock. [`LiveRows`] has all rows of one key. It writes the greatest, and the next if that one goes.

use std::collections::BTreeMap;

use lockstep_state::{Bytes, Direction, KeyRange, NEVER, Table, Value};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::context::Context;
use super::failures::{Failures, Site};
use super::remember::{Remembered, net_changes};
use super::updates::{KeyPart, Tail, encode_by};
use super::{KeyedTable, Operator};
use crate::error::RunError;
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, RowInfo, Rows, too_large_reason};
use crate::graph::encoding::codec::encode;
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::{keys, origins};
use crate::graph::encoding::result::ResultValue;
use crate::graph::expiry::Expiry;
use crate::limits::MAX_SHUFFLED_BYTES;

/// When a row is final that can never be taken away.
const AT_ONCE: i64 = i64::MIN;

pub struct SinkKeys {
    pub tail: Tail,
    /// The query's own key, by which the greatest row is found. Without one, that goes by the output's columns.
    pub own_key: Vec<KeyPart>,
    /// Whether each change of a row under `own_key` comes as one batch's old and new row.
    pub is_key_exact: bool,
    pub input_changes: bool,
    /// The output's columns that are the sink's key, and what that key's bytes start with.
    pub sink_key: Vec<ColumnId>,
    pub key_prefix: Vec<u8>,
    /// When a key of the sink can get no other row.
    pub key_expiry: Expiry,
    /// For each row, where it was sent: the sink's key, and its rank among the rows of that key.
    pub sent: Table,
}

/// A row as [`LiveRows`] holds it.
struct LiveRow<'a> {
    /// Of the output's columns.
    digest: [u8; 16],
    final_at: i64,
    key_closes_at: i64,
    row: &'a [u8],
}

impl<'a> LiveRow<'a> {
    fn encode(&self) -> Vec<u8> {
        [&self.digest[..], &self.final_at.to_be_bytes(), &self.key_closes_at.to_be_bytes(), self.row].concat()
    }

    fn read(bytes: &'a [u8]) -> DecodeResult<Self> {
        let mut reader = Reader(bytes);
        Ok(Self {
            digest: reader.array()?,
            final_at: i64::from_be_bytes(reader.array()?),
            key_closes_at: i64::from_be_bytes(reader.array()?),
            row: reader.0,
        })
    }
}

/// What a row gives: for each place (the sink's key, and then a rank) the encoded [`LiveRow`].
type Placed = Result<BTreeMap<Vec<u8>, Vec<u8>>, String>;

impl SinkKeys {
    fn place(&self, rows: &[&Change], context: &Context) -> RunResult<Vec<Placed>> {
        let input = self.tail.input.decode(rows.iter().map(|change| &change.body))?;
        let own_key = self.own_key.iter().map(|part| part.encoder(&input)).collect::<RunResult<Vec<_>>>()?;
        let (output, bad) = context.run_steps(&self.tail.steps, &input)?;
        let sink_keys = keys(&output, &self.sink_key)?;
        let values = self.tail.output.encode(&output)?;
        let key_closes_at = self.key_expiry.of_rows(&output)?;
        let mut placed: Vec<Placed> = vec![Ok(BTreeMap::new()); rows.len()];
        let origins = origins(&output);
        // Of a row's outputs that have one place, the greatest comes last and stays. The last stage picks the same.
        let mut order = Vec::from_iter(0..output.rows);
        order.sort_by_key(|&row| (origins[row], &values[row]));
        for row in order {
            let origin = origins[row];
            let change = rows[origin];
            let mut place = Vec::new();
            place.put_bytes(&[&self.key_prefix[..], &sink_keys[row]].concat());
            place.extend(encode(&own_key, origin));
            if !self.is_key_exact {
                // Equal rows may come from several partitions, each of which takes only its own away.
                place.extend([&values[row][..], &change.key, &context.partition.to_be_bytes()].concat());
            }
            let final_at = if self.input_changes { change.info.closes_at } else { AT_ONCE };
            let live = LiveRow {
                digest: digest(&values[row]),
                final_at,
                key_closes_at: key_closes_at[row],
                row: &change.body,
            };
            let live = live.encode();
            if place.len() + live.len() > MAX_SHUFFLED_BYTES {
                placed[origin] = Err(too_large_reason(MAX_SHUFFLED_BYTES));
            } else if let Ok(places) = &mut placed[origin] {
                places.insert(place, live);
            }
        }
        for bad in bad {
            placed[bad.record] = Err(bad.reason);
        }
        Ok(placed)
    }

    /// The body has the rank, and then the [`LiveRow`], or nothing if the row is taken away.
    fn send(place: &[u8], live: &[u8], cause: &Change, context: &mut Context) -> RunResult<()> {
        let mut reader = Reader(place);
        let key = reader.bytes()?.to_vec();
        let mut body = Vec::new();
        body.put_bytes(reader.0);
        body.extend_from_slice(live);
        context.emit(Change { key, body, info: RowInfo::new(1, cause.info.event_time) });
        Ok(())
    }
}

impl Operator for SinkKeys {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        if self.is_key_exact {
            return encode_by(&self.own_key, &self.tail.input, rows);
        }
        let mut encoded = Encoded::of_rows(rows, &[], &self.tail.input)?;
        for change in &mut encoded.changes {
            change.key = digest(&change.body).to_vec();
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, mut changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Input, self.input_changes, context)?;
        let by_key = net_changes(&mut changes);
        let rows = Vec::from_iter(by_key.iter().flat_map(|net| net.removed.into_iter().chain(net.added)));
        let mut placed = self.place(&rows, context)?.into_iter();
        for net in &by_key {
            let old = net.removed.into_iter().zip(placed.by_ref()).next();
            let new = net.added.into_iter().zip(placed.by_ref()).next();
            let entry = self.sent.key(net.key);
            let mut sent = Remembered::load(&entry, context)?;
            if let Some((change, places)) = old.clone() {
                failures.remove(&change.body, i64::MAX, context)?;
                // Only state.ttl forgets a row that is still there.
                if sent.is_none() && self.input_changes {
                    let made = places.unwrap_or_default().into_keys().collect();
                    sent = Some(Remembered { copies: change.info.weight.saturating_neg(), made });
                }
            }
            let before = sent.unwrap_or_default();
            let mut after = Remembered { copies: before.copies.saturating_add(net.weight), made: Vec::new() };
            let Some((change, places)) = new.or(old) else { continue };
            if after.copies > 0 || !self.input_changes {
                match places {
                    Ok(places) => {
                        for (place, live) in places {
                            Self::send(&place, &live, change, context)?;
                            after.made.push(place);
                        }
                    }
                    Err(reason) => {
                        let failed = Change { info: RowInfo { weight: 1, ..change.info.clone() }, ..change.clone() };
                        failures.add(&failed, &self.tail.input, &reason, context)?;
                    }
                }
            }
            for place in before.made.iter().filter(|place| after.made.binary_search(place).is_err()) {
                Self::send(place, &[], change, context)?;
            }
            if self.input_changes {
                after.store(&entry, change.info.closes_at, context)?;
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.sent, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.sent)]
    }
}

pub struct LiveRows {
    /// Whether every row that changes is written, as a topic gets each total of a single aggregate. The greatest row
    /// then only stands in for one that goes.
    pub writes_every_change: bool,
    /// By the sink's key and the rank.
    pub rows: Table,
    /// If every change is written: for each key, the rank of the row that was written last.
    pub written: Table,
}

impl LiveRows {
    fn range(&self, key: &[u8]) -> KeyRange {
        KeyRange::with_prefix(&self.rows.under(key))
    }

    fn greatest(&self, key: &[u8], context: &Context) -> DecodeResult<Option<(Bytes, Value)>> {
        context.state.first(&self.range(key), Direction::Descending)
    }

    fn is_shared(&self, key: &[u8], context: &Context) -> i64 {
        i64::from(context.state.scan(&self.range(key), Direction::Ascending).nth(1).is_some())
    }

    /// Writes a live row, or with `None` deletes the key.
    fn write(&self, key: &[u8], row: Option<(&[u8], &[u8])>, context: &mut Context) -> RunResult<()> {
        let mut value = ResultValue::deletion(&[]);
        context.state.delete(&self.written.key(key))?;
        if let Some((entry, live)) = row {
            let live = LiveRow::read(live)?;
            value = ResultValue::row(live.row);
            if self.writes_every_change {
                context.state.put(&self.written.key(key), live.key_closes_at, entry);
            }
        }
        context.emit(Change { key: key.to_vec(), body: value.encode(), info: RowInfo::new(1, None) });
        Ok(())
    }

    fn write_greatest(&self, key: &[u8], context: &mut Context) -> RunResult<()> {
        let greatest = self.greatest(key, context)?;
        self.write(key, greatest.as_ref().map(|(entry, stored)| (&entry[..], &stored.content[..])), context)
    }

    /// Of a key's final rows, only the greatest can ever be written again.
    fn keep_greatest_final(&self, key: &[u8], context: &mut Context) -> RunResult<()> {
        let mut has_greater = false;
        for (entry, stored) in context.state.entries(&self.range(key))?.into_iter().rev() {
            if LiveRow::read(&stored.content)?.final_at == AT_ONCE && std::mem::replace(&mut has_greater, true) {
                context.state.delete(&entry)?;
            }
        }
        Ok(())
    }

    fn update(&self, key: &[u8], bodies: &[Vec<u8>], context: &mut Context) -> RunResult<()> {
        let digest_of = |stored: Option<Value>| {
            stored.map(|stored| Ok::<_, RunError>(LiveRow::read(&stored.content)?.digest)).transpose()
        };
        let before = digest_of(self.greatest(key, context)?.map(|(_, stored)| stored))?;
        let mut has_final = false;
        let mut has_lost_written = false;
        let mut has_lost_unknown = false;
        for body in bodies {
            let mut reader = Reader(body);
            let entry = [&self.rows.under(key), reader.bytes()?].concat();
            let old = digest_of(context.state.get(&entry)?)?;
            if reader.0.is_empty() {
                context.state.delete(&entry)?;
                has_lost_unknown |= old.is_none();
                has_lost_written |=
                    context.state.get(&self.written.key(key))?.is_some_and(|last| *last.content == *entry);
                continue;
            }
            let live = LiveRow::read(reader.0)?;
            has_final |= live.final_at == AT_ONCE;
            let expires_at = if live.final_at == AT_ONCE { NEVER } else { live.final_at };
            context.state.put(&entry, expires_at.min(live.key_closes_at), reader.0);
            if self.writes_every_change && (old != Some(live.digest) || has_lost_written) {
                self.write(key, Some((&entry, reader.0)), context)?;
                has_lost_written = false;
            }
        }
        if has_final {
            self.keep_greatest_final(key, context)?;
        }
        let after = digest_of(self.greatest(key, context)?.map(|(_, stored)| stored))?;
        let has_changed = if self.writes_every_change { has_lost_written } else { after != before };
        // A row that state.ttl has forgotten is still in the sink.
        if has_changed || has_lost_unknown && after.is_none() {
            self.write_greatest(key, context)?;
        }
        Ok(())
    }
}

impl Operator for LiveRows {
    fn encode(&self, _: usize, _: &Rows) -> RunResult<Encoded> {
        Err(RunError::Failed("the plan sends rows to the sink's keys without finding those first".to_owned()))
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut by_key: BTreeMap<Vec<u8>, Vec<Vec<u8>>> = BTreeMap::new();
        for change in changes {
            by_key.entry(change.key).or_default().push(change.body);
        }
        for (key, bodies) in &by_key {
            let was_shared = self.is_shared(key, context);
            self.update(key, bodies, context)?;
            context.outcome.shared_keys += self.is_shared(key, context) - was_shared;
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        for entry in context.expired(self.rows, watermark)? {
            let Some(stored) = context.state.get(&entry)? else { continue };
            let key = Reader(self.rows.rest(&entry)).bytes()?;
            let live = LiveRow::read(&stored.content)?;
            let was_shared = self.is_shared(key, context);
            if live.key_closes_at <= watermark {
                context.state.delete(&entry)?;
            } else {
                context.state.put(&entry, live.key_closes_at, &LiveRow { final_at: AT_ONCE, ..live }.encode());
                self.keep_greatest_final(key, context)?;
            }
            context.outcome.shared_keys += self.is_shared(key, context) - was_shared;
        }
        context.delete_expired(self.written, watermark)
    }

    fn forget(&self, key: &[u8], context: &mut Context) {
        context.outcome.shared_keys -= self.is_shared(key, context);
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::ManyPerKey(self.rows), KeyedTable::OnePerKey(self.written)]
    }
}

//! A join of two streams: inner, outer, semi or anti.
//!
//! It keeps both sides' rows by key and time, each with a count of its matches. A change to one side is matched with
//! the rows that the other side has at that moment, and is then stored. A row is dropped once the watermark shows that
//! no change to the other side can match it.
//!
//! A change can match any number of rows. When the batch's budget is spent, the rest waits in a [`queue`].

mod queue;

use std::collections::HashMap;

use lockstep_state::{Bytes, Direction, KeyRange, NEVER, Table};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use self::queue::Probe;
use super::context::Context;
use super::failures::{Failures, Site};
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::codec::integer;
use crate::graph::encoding::layout::{Layout, encoders, origins};
use crate::graph::expiry::{Expiry, TimeColumn, has_passed};
use crate::plan::Step;

/// How many pairs of rows, and how many bytes of them, the condition is tested on at once.
const PAIRS_PER_TEST: usize = 8192;
const BYTES_PER_TEST: usize = 4 << 20;

/// What looking at a pair takes of the budget, so that a batch also ends if no pair matches.
const PAIR_COST_BYTES: usize = 16;

/// The length of the time in an entry's key.
const TIME_BYTES: usize = 9;

/// When a side gives a row of its own, besides or instead of the pairs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OwnRow {
    Never,
    /// For an outer or anti join.
    IfUnmatched,
    /// For a semi join.
    IfMatched,
}

pub struct Side {
    pub key: Vec<ColumnId>,
    /// The columns of the key in which a null matches nothing.
    pub non_null_key: Vec<ColumnId>,
    pub layout: Layout,
    pub own_row: OwnRow,
    /// When no change to the other side can match a row any more.
    pub expiry: Expiry,
    /// The time by which the rows of a key are ordered.
    pub time: Option<TimeColumn>,
    /// A row of this side matches only rows whose `time` is at least each of these, and at most each of those.
    pub matches_from: Vec<TimeColumn>,
    pub matches_until: Vec<TimeColumn>,
    /// By key, time and row.
    pub rows: Table,
}

pub struct Join {
    /// The left side, and the right.
    pub sides: [Side; 2],
    /// The filter for what the condition has besides equal keys, if anything.
    pub condition: Vec<Step>,
    /// False for a semi or anti join.
    pub gives_pairs: bool,
    pub inputs_change: bool,
    /// Whether an unmatched row is given only once it can get no match. The inputs then never change.
    pub waits_until_final: bool,
    pub queue: Table,
}

/// What is stored for a row.
#[derive(Clone, Copy, Default)]
struct Stored {
    weight: i64,
    matches: i64,
    /// Whether the end of a bounded run has given it as unmatched.
    is_flushed: bool,
}

impl Stored {
    fn read(content: &[u8]) -> DecodeResult<Self> {
        let mut reader = Reader(content);
        Ok(Self { weight: reader.zigzag()?, matches: reader.zigzag()?, is_flushed: reader.flag()? })
    }

    fn load(entry: &[u8], context: &Context) -> DecodeResult<Option<(Self, i64)>> {
        context.state.get(entry)?.map(|value| Ok((Self::read(&value.content)?, value.expires_at))).transpose()
    }

    fn put(self, entry: &[u8], expires_at: i64, context: &mut Context) {
        let mut content = Vec::new();
        content.put_zigzag(self.weight);
        content.put_zigzag(self.matches);
        content.push(self.is_flushed.into());
        context.state.put(entry, expires_at, &content);
    }
}

/// What a change's own columns say about it.
struct Place {
    /// The key of its entry.
    entry: Vec<u8>,
    expires_at: i64,
    /// The entries of the other side that it may match; `None` if it can match nothing, now or later.
    partners: Option<KeyRange>,
}

/// A change, by its index, and a row of the other side that it may match.
struct Pair {
    probe: usize,
    entry: Bytes,
    weight: i64,
}

impl Side {
    /// The row in the key of one of its entries.
    fn row_of<'a>(&self, entry: &'a [u8]) -> DecodeResult<&'a [u8]> {
        let mut reader = Reader(self.rows.rest(entry));
        reader.bytes()?;
        reader.take(TIME_BYTES)?;
        Ok(reader.0)
    }

    fn places(&self, probes: &[Probe], other: &Self) -> RunResult<Vec<Place>> {
        let frame = self.layout.decode(probes.iter().map(|probe| &probe.change.body))?;
        let values = |times: &[TimeColumn]| times.iter().map(|time| time.values(&frame)).collect::<RunResult<Vec<_>>>();
        let times = values(self.time.as_slice())?;
        let from = values(&self.matches_from)?;
        let until = values(&self.matches_until)?;
        let expiries = self.expiry.of_rows(&frame)?;
        let key = encoders(&frame, self.non_null_key.iter().copied())?;
        let mut places = Vec::new();
        for (row, Probe { change, .. }) in probes.iter().enumerate() {
            let time = times.first().and_then(|times| times[row]).unwrap_or(i64::MIN);
            let entry = [&self.rows.under(&change.key)[..], &integer(time), &change.body].concat();
            let prefix = other.rows.under(&change.key);
            let at = |time: i64| [&prefix[..], &integer(time)].concat();
            let mut partners = KeyRange::with_prefix(&prefix);
            if let Some(time) = from.iter().filter_map(|times| times[row]).max() {
                partners = partners.starting_at(&at(time));
            }
            if let Some(time) = until.iter().filter_map(|times| times[row]?.checked_add(1)).min() {
                partners = partners.before(&at(time));
            }
            let has_null_time = expiries[row] == NEVER && !self.expiry.is_never();
            let has_null = has_null_time || key.iter().any(|column| column.is_null(row));
            places.push(Place {
                entry,
                expires_at: expiries[row],
                partners: if has_null { None } else { Some(partners) },
            });
        }
        Ok(places)
    }
}

impl Join {
    /// Whether a left row's matches count the right side's different rows, and not their copies. A further copy then
    /// needs no look at the left side.
    fn counts_distinct_rows(&self) -> bool {
        !self.gives_pairs && self.sides[1].expiry.is_never()
    }

    /// For how many matches a row of the other side counts.
    fn copies(&self, probe: &Probe, pair: &Pair) -> i64 {
        if probe.input == 0 && self.counts_distinct_rows() { 1 } else { pair.weight }
    }

    fn pair(input: usize, own: &[u8], other: &[u8]) -> Vec<u8> {
        if input == 0 { [own, other].concat() } else { [other, own].concat() }
    }

    fn emit_own_row(&self, input: usize, row: &[u8], weight: i64, event_time: Option<i64>, context: &mut Context) {
        let nulls = if self.gives_pairs { self.sides[1 - input].layout.nulls() } else { Vec::new() };
        context.emit(Change::row(Self::pair(input, row, &nulls), weight, event_time));
    }

    /// Whether a side's row with this many matches is in the output now.
    fn has_own_row(&self, input: usize, matches: i64) -> bool {
        match self.sides[input].own_row {
            OwnRow::Never => false,
            OwnRow::IfUnmatched => matches <= 0 && !self.waits_until_final,
            OwnRow::IfMatched => matches > 0,
        }
    }

    /// Whether a row with this many matches can have no further effect.
    fn is_settled(&self, input: usize, matches: i64) -> bool {
        input == 0 && !self.gives_pairs && !self.inputs_change && matches > 0
    }

    /// Works through changes to one side, and gives those that are left when the budget is spent.
    fn work(&self, mut probes: Vec<Probe>, context: &mut Context) -> RunResult<Vec<Probe>> {
        let Some(input) = probes.first().map(|probe| probe.input) else { return Ok(probes) };
        let places = self.sides[input].places(&probes, &self.sides[1 - input])?;
        let mut next = 0;
        while next < probes.len() && !context.must_pause() {
            let (pairs, complete) = self.find_pairs(&mut probes, &places, next, context)?;
            context.spend(pairs.len() * PAIR_COST_BYTES);
            for pair in self.matching(&probes, pairs, context)? {
                self.apply_pair(&mut probes[pair.probe], &pair, context)?;
            }
            for index in next..complete {
                self.store(&probes[index], &places[index], context)?;
            }
            next = complete;
        }
        Ok(probes.split_off(next))
    }

    /// The next pairs to test, from the probe `first` on, and the index of the first probe that may have more.
    fn find_pairs(
        &self,
        probes: &mut [Probe],
        places: &[Place],
        first: usize,
        context: &Context,
    ) -> RunResult<(Vec<Pair>, usize)> {
        let mut pairs = Vec::new();
        let mut bytes = 0;
        // The weights of this side's rows with the probes so far, none of which is stored yet.
        let mut weights = HashMap::new();
        for (index, (probe, place)) in probes.iter_mut().zip(places).enumerate().skip(first) {
            let Some(mut range) = place.partners.clone() else { continue };
            let stored = Stored::load(&place.entry, context)?.map_or(0, |(stored, _)| stored.weight);
            let weight = weights.entry(&place.entry).or_insert(stored);
            let before = *weight;
            // Only a row that state.ttl has forgotten is taken away more often than it is there.
            if !has_passed(context.watermark, place.expires_at) {
                probe.change.info.weight = probe.change.info.weight.max(-before);
            }
            *weight = before.saturating_add(probe.change.info.weight);
            probe.added_matches = probe.change.info.weight;
            if probe.input == 1 && self.counts_distinct_rows() {
                probe.added_matches = i64::from(*weight > 0) - i64::from(before > 0);
            }
            if probe.added_matches == 0 {
                continue;
            }
            if !probe.resume_after.is_empty() {
                range = range.after(&probe.resume_after);
            }
            for found in context.state.scan(&range, Direction::Ascending) {
                if pairs.len() >= PAIRS_PER_TEST || bytes >= BYTES_PER_TEST {
                    probe.resume_after = match pairs.last() {
                        Some(Pair { probe: last, entry, .. }) if *last == index => entry.to_vec(),
                        _ => std::mem::take(&mut probe.resume_after),
                    };
                    return Ok((pairs, index));
                }
                let (entry, value) = found?;
                bytes += entry.len() + probe.change.body.len();
                pairs.push(Pair { probe: index, weight: Stored::read(&value.content)?.weight, entry });
            }
        }
        Ok((pairs, probes.len()))
    }

    /// The pairs that pass the condition. One that it fails on is no match.
    fn matching(&self, probes: &[Probe], pairs: Vec<Pair>, context: &mut Context) -> RunResult<Vec<Pair>> {
        if self.condition.is_empty() || pairs.is_empty() {
            return Ok(pairs);
        }
        let mut rows = Vec::new();
        for pair in &pairs {
            let Probe { input, change, .. } = &probes[pair.probe];
            rows.push(Self::pair(*input, &change.body, self.sides[1 - input].row_of(&pair.entry)?));
        }
        let layout = self.sides[0].layout.followed_by(&self.sides[1].layout);
        let (passed, bad) = context.run_steps(&self.condition, &layout.decode(&rows)?)?;
        let mut failures = Failures::new(Site::Operator, self.inputs_change, context)?;
        for bad in bad {
            let pair = &pairs[bad.record];
            let probe = &probes[pair.probe];
            let weight = self.copies(probe, pair).saturating_mul(probe.added_matches);
            failures.add(&Change::row(rows[bad.record].clone(), weight, None), &layout, &bad.reason, context)?;
        }
        let mut passed = origins(&passed).into_iter().peekable();
        Ok(pairs
            .into_iter()
            .enumerate()
            .filter(|(index, _)| passed.next_if_eq(index).is_some())
            .map(|(_, pair)| pair)
            .collect())
    }

    fn apply_pair(&self, probe: &mut Probe, pair: &Pair, context: &mut Context) -> RunResult<()> {
        let other = 1 - probe.input;
        let row = self.sides[other].row_of(&pair.entry)?;
        let info = &probe.change.info;
        probe.matches = probe.matches.saturating_add(self.copies(probe, pair));
        if self.gives_pairs {
            let weight = info.weight.saturating_mul(pair.weight);
            context.emit(Change::row(Self::pair(probe.input, &probe.change.body, row), weight, info.event_time));
        }
        if self.sides[other].own_row == OwnRow::Never {
            return Ok(());
        }
        let Some((mut stored, expires_at)) = Stored::load(&pair.entry, context)? else { return Ok(()) };
        if std::mem::take(&mut stored.is_flushed) {
            context.report_late(info.source.clone(), true);
        }
        let had_row = self.has_own_row(other, stored.matches);
        stored.matches = stored.matches.saturating_add(probe.added_matches);
        if self.has_own_row(other, stored.matches) != had_row {
            self.emit_own_row(
                other,
                row,
                if had_row { -stored.weight } else { stored.weight },
                info.event_time,
                context,
            );
        }
        if self.is_settled(other, stored.matches) {
            context.state.delete(&pair.entry)?;
        } else {
            stored.put(&pair.entry, expires_at, context);
        }
        Ok(())
    }

    /// Gives a change's own row and stores it, once all its matches are known.
    fn store(&self, probe: &Probe, place: &Place, context: &mut Context) -> RunResult<()> {
        let Probe { input, change, matches, .. } = probe;
        let can_match = place.partners.is_some() && !has_passed(context.watermark, place.expires_at);
        let stays_unmatched = !can_match && *matches == 0 && self.sides[*input].own_row == OwnRow::IfUnmatched;
        if change.info.weight != 0 && (self.has_own_row(*input, *matches) || stays_unmatched) {
            self.emit_own_row(*input, &change.body, change.info.weight, change.info.event_time, context);
        }
        if change.info.weight == 0 || !can_match || self.is_settled(*input, *matches) {
            return Ok(());
        }
        let before = Stored::load(&place.entry, context)?.map(|(stored, _)| stored).unwrap_or_default();
        let mut after =
            Stored { weight: before.weight.saturating_add(change.info.weight), matches: *matches, ..before };
        if before.is_flushed {
            // The copies from before have been given, so only the new ones still wait.
            after = Stored { weight: change.info.weight, is_flushed: false, ..after };
        }
        if after.weight > 0 {
            after.put(&place.entry, place.expires_at, context);
        } else {
            context.state.delete(&place.entry)?;
        }
        Ok(())
    }

    /// Gives the unmatched rows that expire by this time, if they have waited for that. Unless it is for a flush, all
    /// rows that expire are dropped.
    fn expire(&self, time: i64, is_flush: bool, context: &mut Context) -> RunResult<()> {
        for (input, side) in self.sides.iter().enumerate() {
            let waits = self.waits_until_final && side.own_row == OwnRow::IfUnmatched;
            let entries = if is_flush {
                context.state.expired(side.rows, time).collect::<Result<_, _>>()?
            } else {
                context.expired(side.rows, time)?
            };
            for entry in entries {
                let Some((stored, expires_at)) = Stored::load(&entry, context)? else { continue };
                let is_due = waits && stored.matches == 0 && !stored.is_flushed;
                if is_due {
                    self.emit_own_row(input, side.row_of(&entry)?, stored.weight, Some(expires_at), context);
                }
                if !is_flush {
                    context.state.delete(&entry)?;
                } else if is_due {
                    Stored { is_flushed: true, ..stored }.put(&entry, expires_at, context);
                }
            }
        }
        Ok(())
    }
}

impl Operator for Join {
    fn encode(&self, input: usize, rows: &Rows) -> RunResult<Encoded> {
        Encoded::of_rows(rows, &self.sides[input].key, &self.sides[input].layout)
    }

    fn apply(&self, input: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut probes = Vec::from_iter(changes.into_iter().map(|change| Probe::new(input, change)));
        if queue::is_empty(self.queue, context)? {
            probes = self.work(probes, context)?;
        }
        queue::push_back(self.queue, &probes, context)
    }

    fn resume(&self, context: &mut Context) -> RunResult<()> {
        while !queue::is_empty(self.queue, context)? && !context.must_pause() {
            let (entries, probes): (Vec<_>, Vec<_>) = queue::take_front(self.queue, context)?.into_iter().unzip();
            let left = self.work(probes, context)?;
            for (entry, probe) in entries[entries.len() - left.len()..].iter().zip(&left) {
                probe.put(entry, context);
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        self.expire(watermark, false, context)
    }

    fn flush(&self, context: &mut Context) -> RunResult<()> {
        if self.waits_until_final { self.expire(NEVER, true, context) } else { Ok(()) }
    }

    fn tables(&self) -> Vec<KeyedTable> {
        Vec::from_iter(self.sides.iter().map(|side| KeyedTable::ManyPerKey(side.rows)))
    }
}

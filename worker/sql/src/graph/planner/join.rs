//! Plans a join of two streams, and works out from its condition when each side's rows can be dropped.

use std::sync::Arc;

use lockstep_sql_types::types;

use super::Planner;
use super::event_time::{END, FollowingTime, Term, TimeBound, conjuncts};
use super::nodes::{Input, NewNode};
use super::stream::Stream;
use crate::error::PlanResult;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::graph::expiry::{Expiry, TimeColumn};
use crate::graph::operators::final_rows::Successor;
use crate::graph::operators::join::{self, OwnRow, Side};
use crate::graph::topology::Retention;
use crate::lineage::hash;
use crate::plan::{Join, Step};
use crate::syntax::ast::JoinKind;

pub fn kind_name(kind: JoinKind) -> &'static str {
    match kind {
        JoinKind::Inner => "inner join",
        JoinKind::Left | JoinKind::Right => "outer join",
        JoinKind::Full => "full join",
        JoinKind::Semi => "semi join",
        JoinKind::Anti => "anti join",
    }
}

/// A row of the side `side` matches only rows whose `other` time is at most `own`, which includes the shift.
struct SideBound {
    side: usize,
    own: TimeColumn,
    other: TimeColumn,
    /// Whether it comes from an equality of keys, and so says nothing of the order within a key.
    is_of_key: bool,
}

fn is_same_time(one: &TimeColumn, other: &TimeColumn) -> bool {
    one.column == other.column && one.fields == other.fields
}

fn shifted(time: &TimeColumn, shift_micros: i64) -> TimeColumn {
    TimeColumn { shift_micros, ..time.clone() }
}

/// The time by which a side's rows are best ordered: the one that most bounds name.
fn ordering_time(bounds: &[SideBound], side: usize) -> Option<TimeColumn> {
    let bounds = bounds.iter().filter(|bound| !bound.is_of_key);
    let times = Vec::from_iter(bounds.map(|bound| if bound.side == side { &bound.own } else { &bound.other }));
    let best = times.iter().rev().max_by_key(|time| times.iter().filter(|other| is_same_time(time, other)).count())?;
    Some(shifted(best, 0))
}

impl Planner<'_> {
    fn side_bounds(&self, join: &Join, streams: &[Stream; 2]) -> Vec<SideBound> {
        let columns = &self.columns;
        let mut bounds = Vec::new();
        for comparison in join.condition.iter().flat_map(conjuncts) {
            bounds.extend(columns.time_bounds(&comparison).into_iter().map(|bound| (bound, false)));
        }
        for key in join.keys.iter().filter(|key| !key.nulls_match) {
            let times = columns.following_in(&streams[0].times, key.left);
            let times = times.into_iter().chain(columns.following_in(&streams[1].times, key.right));
            // A window's start says nothing that its end does not.
            let Some(fields) = times.map(|time| time.fields).max_by_key(|fields| fields == &[END]) else { continue };
            let left = columns.term(key.left, &fields);
            let right = columns.term(key.right, &fields);
            bounds.push((TimeBound { earlier: left.clone(), later: right.clone(), micros: 0 }, true));
            bounds.push((TimeBound { earlier: right, later: left, micros: 0 }, true));
        }
        let locate = |term: &Term, shift_micros: i64| {
            let (column, fields) = term.path()?;
            let side = streams.iter().position(|stream| stream.columns.contains(&column))?;
            let watermarks = ColumnIds::new();
            Some((
                side,
                TimeColumn { column, fields: fields.to_vec(), shift_micros, watermarks, is_null_if_unmatched: false },
            ))
        };
        let of_sides = |(bound, is_of_key): (TimeBound, bool)| {
            let (side, own) = locate(&bound.later, bound.micros)?;
            let (other_side, other) = locate(&bound.earlier, 0)?;
            if side == other_side { None } else { Some(SideBound { side, own, other, is_of_key }) }
        };
        bounds.into_iter().filter_map(of_sides).collect()
    }

    /// Gives each side its expiry. Returns when each side's rows are late, and the times that follow the watermark after
    /// the join.
    fn apply_bounds(
        &self,
        bounds: &[SideBound],
        streams: &[Stream; 2],
        sides: &mut [Side; 2],
    ) -> ([Expiry; 2], Vec<FollowingTime>) {
        let mut closes = [Expiry::default(), Expiry::default()];
        let mut times = Vec::new();
        for SideBound { side, own, other, is_of_key } in bounds {
            let (side, other_side) = (*side, 1 - *side);
            if !is_of_key && sides[other_side].time.as_ref().is_some_and(|time| is_same_time(time, other)) {
                sides[side].matches_until.push(own.clone());
            }
            if !is_of_key && sides[side].time.as_ref().is_some_and(|time| is_same_time(time, own)) {
                sides[other_side].matches_from.push(shifted(other, own.shift_micros.saturating_neg()));
            }
            let Some(coming) = self.columns.following(&streams[other_side].times, other.column, &other.fields) else {
                continue;
            };
            let shift_micros = own.shift_micros.saturating_add(coming.shift_micros);
            let expiry = TimeColumn { watermarks: coming.watermarks.clone(), ..shifted(own, shift_micros) };
            // The output changes when this side does, and when the other side matches a row that has not expired.
            if let Some(own) = self.columns.following(&streams[side].times, own.column, &own.fields) {
                let mut after = shifted(&own, own.shift_micros.max(shift_micros));
                after.watermarks.extend(&expiry.watermarks);
                after.is_null_if_unmatched |= sides[other_side].own_row == OwnRow::IfUnmatched;
                // A null passes no time bound, so only an unmatched row of this side can have one.
                after.is_null_if_unmatched &= sides.iter().any(|side| side.own_row == OwnRow::IfUnmatched);
                times.push(self.columns.follows(&after));
                closes[side].times.push(TimeColumn { watermarks: after.watermarks, ..own });
            }
            closes[other_side].times.push(coming);
            sides[side].expiry.times.push(expiry);
        }
        (closes, times)
    }

    pub(super) fn join(&mut self, left: Stream, join: &Join) -> PlanResult<Stream> {
        let left = self.settle(left)?;
        let right = self.plan(&join.right)?;
        let streams = [left, self.settle(right)?];
        let is_impure = join.condition.as_ref().is_some_and(|condition| self.is_impure(condition));
        if !is_impure || streams.iter().all(|stream| stream.changes.is_none()) {
            return self.add_join(streams, join);
        }
        if join.kind != JoinKind::Inner {
            return Err(join.location.with_message(
                "this join's rows can change, so its condition must give the same answer each time; compute what reads the \
                 clock, a table or a user's function in a subquery, or test it in WHERE of an outer query",
            ));
        }
        // A pair is taken away by testing it again. So what can give another answer is tested after the join, and remembered.
        let parts = join.condition.iter().cloned().flat_map(Expr::conjuncts);
        let (impure, pure): (Vec<_>, Vec<_>) = parts.partition(|part| self.is_impure(part));
        let condition = pure.into_iter().reduce(|one, other| Expr::new(Kind::And, vec![one, other], types::BOOLEAN));
        let mut joined = self.add_join(streams, &Join { condition, ..join.clone() })?;
        for part in impure {
            joined.push(&Step::Filter(part));
        }
        Ok(joined)
    }

    fn add_join(&mut self, streams: [Stream; 2], join: &Join) -> PlanResult<Stream> {
        let columns = self.columns.clone();
        let mut keys = join.keys.clone();
        keys.sort_by_key(|key| (columns.meaning(key.left), columns.meaning(key.right)));
        let key_columns = [0, 1].map(|side| Vec::from_iter(keys.iter().map(|key| [key.left, key.right][side])));
        let bounds = self.side_bounds(join, &streams);
        let own_rows = match join.kind {
            JoinKind::Inner => [OwnRow::Never, OwnRow::Never],
            JoinKind::Left | JoinKind::Anti => [OwnRow::IfUnmatched, OwnRow::Never],
            JoinKind::Right => [OwnRow::Never, OwnRow::IfUnmatched],
            JoinKind::Full => [OwnRow::IfUnmatched, OwnRow::IfUnmatched],
            JoinKind::Semi => [OwnRow::IfMatched, OwnRow::Never],
        };
        let mut sides = [0, 1].map(|side| Side {
            key: key_columns[side].clone(),
            non_null_key: key_columns[side]
                .iter()
                .zip(&keys)
                .filter(|(_, key)| !key.nulls_match)
                .map(|(id, _)| *id)
                .collect(),
            layout: streams[side].layout(&columns),
            own_row: own_rows[side],
            expiry: Expiry::default(),
            time: ordering_time(&bounds, side),
            matches_from: Vec::new(),
            matches_until: Vec::new(),
            rows: self.table(side as u8),
        });
        let ([left_closes, right_closes], mut times) = self.apply_bounds(&bounds, &streams, &mut sides);

        let input_changes = streams.iter().find_map(|stream| stream.changes.clone());
        let mut unmatched = sides.iter().filter(|side| side.own_row == OwnRow::IfUnmatched).peekable();
        let gives_unmatched = unmatched.peek().is_some();
        let unmatched_become_final = unmatched.all(|side| !side.expiry.is_never());
        let waits_until_final = self.options.append && input_changes.is_none() && unmatched_become_final;
        // An unmatched row has a null for the other side's time, so it would wait for that for ever.
        if self.options.append && !unmatched_become_final {
            times.clear();
        }
        let mut changes = input_changes.clone();
        if gives_unmatched && !waits_until_final {
            changes = Some((join.location.clone(), "a row without a match is taken back when its match arrives"));
        }
        if keys.is_empty() {
            self.warnings.push(
                "a join of streams has no equality, so it runs on one partition and compares every pair of rows that its time \
                 bound allows; add one if the query permits"
                    .to_owned(),
            );
        }
        let gives_pairs = !matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
        let rows = if gives_pairs { sides[0].layout.followed_by(&sides[1].layout) } else { sides[0].layout.clone() };
        let retention = match [self.drop_by(&sides[0].expiry), self.drop_by(&sides[1].expiry)] {
            [Some(left), Some(right)] => Retention::Watermark(format!("{left} on the left, and {right} on the right")),
            [Some(left), None] => Retention::Grows(Some(format!("the left rows when {left}"))),
            [None, Some(right)] => Retention::Grows(Some(format!("the right rows when {right}"))),
            [None, None] => Retention::Grows(None),
        };
        for side in &sides {
            self.reach_by(side.expiry.times.iter().map(|time| time.shift_micros).max().unwrap_or(0));
            if waits_until_final && side.own_row == OwnRow::IfUnmatched {
                self.wait_for(&side.expiry);
            }
        }
        let mut meanings = Vec::from_iter(join.condition.iter().map(|condition| columns.meaning_of(condition, true)));
        meanings.extend(
            sides.iter().flat_map(|side| [columns.stored_meaning(side.layout.ids()), side.expiry.is_never().into()]),
        );
        meanings.extend(
            keys.iter().map(|key| key.nulls_match).chain([gives_unmatched && waits_until_final]).map(u64::from),
        );
        let operator = join::Join {
            sides,
            condition: join.condition.iter().cloned().map(Step::Filter).collect(),
            gives_pairs,
            inputs_change: input_changes.is_some(),
            waits_until_final,
            queue: self.table(2),
        };
        let mut added = self.add(NewNode {
            operator: Arc::new(operator),
            inputs: vec![
                Input { stream: &streams[0], key: Some(&key_columns[0]), closes: left_closes },
                Input { stream: &streams[1], key: Some(&key_columns[1]), closes: right_closes },
            ],
            rows: Some(rows),
            name: kind_name(join.kind).to_owned(),
            keeps: "the rows of both sides",
            retention,
            meaning: hash("", meanings),
        })?;
        added.unique_keys = self.unique_keys(join.kind, &streams, &key_columns);
        added.equal = [&streams[0].equal[..], &streams[1].equal].concat();
        match join.kind {
            JoinKind::Inner => added.equal.extend(keys.iter().map(|key| (key.left, key.right))),
            // A row with no left part is in the partition of its right key.
            JoinKind::Full | JoinKind::Right => added.partitioned_by = None,
            JoinKind::Left | JoinKind::Semi | JoinKind::Anti => {}
        }
        let successor = Successor::SameIn(added.produced.ids().collect());
        self.complete(Stream { changes, times, ..added }, successor)
    }

    fn unique_keys(&self, kind: JoinKind, streams: &[Stream; 2], keys: &[Vec<ColumnId>; 2]) -> Vec<Vec<ColumnId>> {
        let has_one_match = |side: usize| streams[side].is_unique_by(&keys[side], &self.columns);
        let mut unique = Vec::new();
        if matches!(kind, JoinKind::Semi | JoinKind::Anti)
            || matches!(kind, JoinKind::Inner | JoinKind::Left) && has_one_match(1)
        {
            unique.extend_from_slice(&streams[0].unique_keys);
        }
        if kind == JoinKind::Inner && has_one_match(0) {
            unique.extend_from_slice(&streams[1].unique_keys);
        }
        // In a full join, two rows without a match are alike if their own keys are null.
        if matches!(kind, JoinKind::Inner | JoinKind::Left)
            && let (Some(left), Some(right)) = (streams[0].unique_keys.first(), streams[1].unique_keys.first())
        {
            unique.push([&left[..], right].concat());
        }
        unique
    }
}

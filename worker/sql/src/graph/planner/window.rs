//! Plans `OVER`, and `ORDER BY ... LIMIT`.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::Int64Type;
use lockstep_sql_types::types;

use super::Planner;
use super::event_time::conjuncts;
use super::nodes::{Input, NewNode};
use super::stream::Stream;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, Kind};
use crate::graph::accumulate::calls::Calls;
use crate::graph::expiry::Expiry;
use crate::graph::operators::final_rows::Successor;
use crate::graph::operators::over::{Function, Over, Reach};
use crate::graph::operators::top_n::{Ranking, TopN};
use crate::graph::topology::Retention;
use crate::lineage::hash;
use crate::plan::{OptionColumns, Plan, PlanInput, Step, Window, WindowFunction};

const UNMATCHED_ROWS_COME_FIRST: &str =
    "a row that an outer join leaves without a time comes before all others unless the order has NULLS LAST";

pub fn limit_without_order(location: &PlanErrorAt) -> PlanErrorAt {
    location.with_message(
        "LIMIT or OFFSET on a stream needs an ORDER BY just before it, or its rows would depend on which records are read \
         first; add one",
    )
}

/// The steps up to the first that is not a computation or a projection, and those from it on.
fn split_plain(steps: &[Step]) -> (&[Step], &[Step]) {
    steps.split_at(steps.iter().take_while(|step| matches!(step, Step::Compute(..) | Step::Project(_))).count())
}

/// Removes each `ORDER BY` of a stream that no `LIMIT` follows, and says whether there was one. A table has no order.
pub fn drop_unlimited_sorts(plan: &mut Plan) -> bool {
    let mut dropped = false;
    if !plan.reads_records() {
        return dropped;
    }
    if let PlanInput::Union(_, inputs) = &mut plan.input {
        for (input, _) in inputs {
            dropped |= drop_unlimited_sorts(input);
        }
    }
    for index in (0..plan.steps.len()).rev() {
        let has_limit = matches!(split_plain(&plan.steps[index + 1..]).1.first(), Some(Step::Limit { .. }));
        match &mut plan.steps[index] {
            Step::Join(join) => dropped |= drop_unlimited_sorts(&mut join.right),
            Step::Sort(_) if !has_limit => {
                plan.steps.remove(index);
                dropped = true;
            }
            _ => {}
        }
    }
    dropped
}

/// The greatest rank that a condition lets through.
fn limit_of(condition: &Expr, rank: ColumnId) -> Option<i64> {
    let Kind::Call(call) = &condition.kind else { return None };
    let is_rank = |value: &Expr| match &value.kind {
        Kind::Call(call) => {
            call.name == "cast" && types::is_integral(&value.data_type) && value.arguments[0].as_column() == Some(rank)
        }
        _ => value.as_column() == Some(rank),
    };
    let number = |value: &Expr| {
        let literal = value.as_literal().filter(|_| types::is_integral(&value.data_type))?;
        cast(literal, &types::BIGINT).ok()?.as_primitive::<Int64Type>().iter().next()?
    };
    match (&*call.name, &condition.arguments[..]) {
        ("<=" | "=", [left, right]) | (">=" | "=", [right, left]) if is_rank(left) => number(right),
        ("<", [left, right]) | (">", [right, left]) if is_rank(left) => Some(number(right)?.saturating_sub(1)),
        _ => None,
    }
}

/// The ranking and its limit, if a window has only that, and a filter on it comes before the next step with state.
fn ranking_with_limit(window: &Window, later: &[Step]) -> Option<(Ranking, i64)> {
    let [call] = &window.calls[..] else { return None };
    let ranking = match call.function {
        WindowFunction::RowNumber => Ranking::RowNumber,
        WindowFunction::Rank => Ranking::Rank,
        WindowFunction::DenseRank => Ranking::DenseRank,
        _ => return None,
    };
    let mut limits = Vec::new();
    for step in later.iter().take_while(|step| !step.keeps_state()) {
        if let Step::Filter(condition) = step {
            limits.extend(conjuncts(condition).iter().filter_map(|part| limit_of(part, call.id)));
        }
    }
    Some((ranking, limits.into_iter().min()?.clamp(0, i32::MAX.into())))
}

impl Planner<'_> {
    /// When no row can come before a row any more, if rows are only added and are ordered by their event time.
    fn order_expiry(&self, input: &Stream, order: &[(ColumnId, SortOptions)]) -> Expiry {
        match order.first() {
            _ if self.unmatched_rows_come_first(input, order) => Expiry::default(),
            Some((id, options)) if !options.descending && input.changes.is_none() => Expiry {
                nulls_come_first: options.nulls_first,
                ..Expiry::of(self.columns.following(&input.times, *id, &[]))
            },
            _ => Expiry::default(),
        }
    }

    /// Whether the order is by an event time that an outer join can make null, with nulls first.
    fn unmatched_rows_come_first(&self, input: &Stream, order: &[(ColumnId, SortOptions)]) -> bool {
        let Some((id, SortOptions { descending: false, nulls_first: true })) = order.first() else { return false };
        self.columns.following(&input.times, *id, &[]).is_some_and(|time| time.is_null_if_unmatched)
    }

    /// `later` has the steps after the window, of which this may plan some.
    pub(super) fn window(&mut self, mut stream: Stream, window: &Window, later: &mut &[Step]) -> PlanResult<Stream> {
        if let Some((ranking, limit)) = ranking_with_limit(window, later) {
            let rank = Some(window.calls[0].id);
            return self.top_n(
                stream,
                &window.partition_by,
                &window.order_by,
                (ranking, limit, rank),
                &window.location,
            );
        }
        let (between, rest) = split_plain(later);
        let (Some(call), Some((start, _)), Some((Step::Aggregate(aggregate), rest))) =
            (window.calls.first(), window.order_by.first(), rest.split_first())
        else {
            return self.over(stream, window);
        };
        let WindowFunction::Session { end } = call.function else { return self.over(stream, window) };
        *later = rest;
        stream = self.apply_output_watermark(stream, &aggregate.option_columns)?;
        if !aggregate.option_columns.dedup_keys.is_empty() {
            stream = self.deduplicate_rows(stream, &aggregate.option_columns, None)?;
        }
        if stream.changes.is_none() && between.iter().all(|step| matches!(step, Step::Project(_))) {
            return self.sessions(stream, aggregate, [call.id, *start, end]);
        }
        // A session that loses a row may split, so its rows are kept.
        stream = self.over(stream, window)?;
        between.iter().for_each(|step| stream.push(step));
        self.aggregate_with(stream, aggregate, &OptionColumns::default())
    }

    /// `later` starts with the steps up to the `LIMIT`, which this plans too.
    pub(super) fn sort_with_limit(
        &mut self,
        stream: Stream,
        order: &[(ColumnId, SortOptions)],
        later: &mut &[Step],
    ) -> PlanResult<Stream> {
        let (between, rest) = split_plain(later);
        let Some((Step::Limit { skip, count, location }, rest)) = rest.split_first() else { return Ok(stream) };
        *later = rest;
        let number = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        let ranking = (Ranking::Limit { skip: number(*skip) }, number(skip.saturating_add(*count)), None);
        let mut stream = self.top_n(stream, &[], order, ranking, location)?;
        between.iter().for_each(|step| stream.push(step));
        Ok(stream)
    }

    fn top_n(
        &mut self,
        stream: Stream,
        partition_by: &[ColumnId],
        order: &[(ColumnId, SortOptions)],
        (ranking, limit, rank): (Ranking, i64, Option<ColumnId>),
        location: &PlanErrorAt,
    ) -> PlanResult<Stream> {
        let input = self.settle(stream)?;
        let key = self.columns.sorted(partition_by.iter().copied());
        let layout = input.layout(&self.columns);
        let key_expiry = input.expiry(key.iter().copied(), &self.columns);
        let mut closes = key_expiry.clone();
        // Only `Append` gains by knowing that the first rows of a key are final.
        if self.options.append && key_expiry.is_never() {
            closes = self.order_expiry(&input, order);
        }
        let input_changes = input.changes.is_some();
        let retention = if key.is_empty() && !input_changes && limit < i64::MAX {
            Retention::Bounded
        } else {
            self.retention(&key_expiry)
        };
        let operator = TopN {
            key: key.clone(),
            order: order.to_vec(),
            layout: layout.clone(),
            ranking,
            limit,
            input_changes,
            key_expiry,
            rows: self.table(0),
        };
        let times = closes.times.iter().map(|time| self.columns.follows(time)).collect();
        let (name, skip) = match ranking {
            Ranking::RowNumber => ("row_number", 0),
            Ranking::Rank => ("rank", 0),
            Ranking::DenseRank => ("dense_rank", 0),
            Ranking::Limit { skip } => ("ORDER BY", skip),
        };
        let added = self.add(NewNode {
            operator: Arc::new(operator),
            inputs: vec![Input { stream: &input, key: Some(&key), closes }],
            rows: Some(layout.followed_by(&self.columns.layout(rank))),
            name: if limit == i64::MAX { name.to_owned() } else { format!("top {limit} by {name}") },
            keeps: if input_changes { "every row" } else { "the top rows" },
            retention,
            meaning: hash("", [self.columns.meaning_of_order(order), skip.unsigned_abs()]),
        })?;
        let successor = Successor::SameIn(key.clone());
        let exact_key = match ranking {
            Ranking::RowNumber | Ranking::Limit { .. } if limit - skip <= 1 => Some(key),
            Ranking::RowNumber => Some(key.into_iter().chain(rank).collect()),
            _ => None,
        };
        let mut cause = "a row leaves the ranking when a better one arrives";
        if self.unmatched_rows_come_first(&input, order) {
            cause = UNMATCHED_ROWS_COME_FIRST;
        }
        self.complete(
            Stream {
                changes: Some((location.clone(), cause)),
                times,
                unique_keys: exact_key.iter().cloned().chain(input.unique_keys).collect(),
                exact_key,
                equal: input.equal,
                ..added
            },
            successor,
        )
    }

    fn over(&mut self, stream: Stream, window: &Window) -> PlanResult<Stream> {
        let input = self.settle(stream)?;
        let key = self.columns.sorted(window.partition_by.iter().copied());
        let layout = input.layout(&self.columns);
        let mut calls = window.calls.clone();
        calls.sort_by_key(|call| self.columns.meaning(call.id));
        let mut reach = Reach::default();
        let mut functions = Vec::new();
        for call in &calls {
            let calls = match &call.function {
                WindowFunction::Aggregate { call, .. } if call.name == "collect_list" => {
                    Calls { calls: vec![call.clone()], empty: Vec::new() }
                }
                WindowFunction::Aggregate { call, .. } => self.calls(vec![call.clone()], &window.location)?,
                _ => Calls { calls: Vec::new(), empty: Vec::new() },
            };
            reach.add(&call.function, calls.empty.is_empty());
            functions.push(Function { function: call.function.clone(), calls });
        }
        let key_expiry = input.expiry(key.iter().copied(), &self.columns);
        let mut row_expiry = Expiry::default();
        if !reach.needs_all_rows && key_expiry.is_never() {
            row_expiry = self.order_expiry(&input, &window.order_by);
        }
        let is_ahead = |bound| {
            let distance = window.order_by.first().and_then(|(time, _)| self.columns.distance(bound, *time));
            distance.is_none_or(|(_, most)| most > 0)
        };
        let mut times = Vec::from_iter(key_expiry.times.iter().map(|time| self.columns.follows(time)));
        if !reach.looks_ahead(is_ahead) {
            times.extend(row_expiry.times.iter().map(|time| self.columns.follows(time)));
        }
        if !row_expiry.is_never() {
            self.reach_micros = None;
        }
        let retention = match self.drop_by(&row_expiry) {
            Some(when) if key.is_empty() => Retention::Watermark(when),
            Some(when) => Retention::Grows(Some(format!("all but each key's last rows when {when}"))),
            None => self.retention(&key_expiry),
        };
        let closes = if row_expiry.is_never() { key_expiry.clone() } else { row_expiry.clone() };
        let rows = layout.followed_by(&self.columns.layout(calls.iter().map(|call| call.id)));
        let successor = Successor::SameIn(layout.ids().collect());
        let order = window.order_by.clone();
        let added = self.add(NewNode {
            operator: Arc::new(Over {
                key: key.clone(),
                order,
                layout,
                functions,
                reach,
                key_expiry,
                row_expiry,
                rows: self.table(0),
            }),
            inputs: vec![Input { stream: &input, key: Some(&key), closes }],
            rows: Some(rows),
            name: "OVER".to_owned(),
            keeps: "the rows that a frame can reach",
            retention,
            meaning: self.columns.meaning_of_order(&window.order_by),
        })?;
        let number = calls.iter().find(|call| matches!(call.function, WindowFunction::RowNumber));
        let exact_key = number.map(|call| [&key[..], &[call.id]].concat());
        let mut cause = "a value of OVER changes when a row arrives within its frame";
        if self.unmatched_rows_come_first(&input, &window.order_by) {
            cause = UNMATCHED_ROWS_COME_FIRST;
        }
        self.complete(
            Stream {
                changes: Some((window.location.clone(), cause)),
                times,
                unique_keys: input.unique_keys.into_iter().chain(exact_key.clone()).collect(),
                exact_key,
                equal: input.equal,
                ..added
            },
            successor,
        )
    }
}

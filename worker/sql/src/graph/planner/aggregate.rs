//! Plans `GROUP BY`, `DISTINCT`, `session_window` and an output's `deduplicate`.

use std::sync::Arc;

use lockstep_state::Table;

use super::event_time::END;
use super::nodes::{Input, NewNode};
use super::stream::Stream;
use super::{Planner, micros, single_aggregate};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::ColumnId;
use crate::graph::SinkKind;
use crate::graph::accumulate::accumulator::Accumulator;
use crate::graph::accumulate::calls::Calls;
use crate::graph::encoding::layout::Layout;
use crate::graph::expiry::{Expiry, TimeColumn};
use crate::graph::operators::Operator;
use crate::graph::operators::aggregate::{self, Grouping, RowOfNoInput};
use crate::graph::operators::changing_aggregate::ChangingAggregate;
use crate::graph::operators::deduplicate::{Deduplicate, Payload};
use crate::graph::operators::final_rows::Successor;
use crate::graph::operators::session::Sessions;
use crate::graph::topology::Retention;
use crate::plan::{Aggregate, AggregateCall, OptionColumns};

fn layout_of(grouping: &Grouping, planner: &Planner) -> Layout {
    grouping.keys.followed_by(&planner.columns.layout(grouping.calls.calls.iter().map(|call| call.id)))
}

impl Planner<'_> {
    pub(super) fn calls(&self, calls: Vec<AggregateCall>, location: &PlanErrorAt) -> PlanResult<Calls> {
        let accumulator = |call: &AggregateCall| {
            Accumulator::empty(call).map_err(|cause| {
                let text = self.analysis.fingerprint_text.get(&call.id).map_or(call.name, String::as_str);
                location.with_message(format!("`{text}` cannot run on a stream: {cause}"))
            })
        };
        Ok(Calls { empty: calls.iter().map(accumulator).collect::<PlanResult<_>>()?, calls })
    }

    /// The keys and calls, in an order that does not depend on how the query lists them.
    fn grouping(&self, aggregate: &Aggregate) -> PlanResult<Grouping> {
        let mut keys = aggregate.keys.clone();
        let mut calls = aggregate.calls.clone();
        if self.is_single {
            keys.sort_by_cached_key(|id| single_aggregate::text(self.analysis, *id));
            calls.sort_by_cached_key(|call| single_aggregate::text(self.analysis, call.id));
        } else {
            keys.sort_by_key(|id| self.columns.meaning(*id));
            calls.sort_by_key(|call| self.columns.meaning(call.id));
        }
        let row_of_no_input = match &self.options.sink {
            _ if !self.is_single => RowOfNoInput::AtOnce,
            SinkKind::Table { .. } => RowOfNoInput::AtEnd,
            _ => RowOfNoInput::Never,
        };
        let calls = self.calls(calls, &aggregate.location)?;
        Ok(Grouping { keys: self.columns.layout(keys), calls, waits_until_final: false, row_of_no_input })
    }

    /// A table of the operator that is `ahead` of the one that is added next. A single aggregate keeps those of format 1.
    fn aggregate_table(&self, ahead: usize, purpose: u8) -> Table {
        if self.is_single { Table::of_format_1(purpose) } else { Table::new((self.nodes.len() + ahead) as u8, purpose) }
    }

    pub(super) fn aggregate(&mut self, stream: Stream, aggregate: &Aggregate) -> PlanResult<Stream> {
        let stream = self.apply_output_watermark(stream, &aggregate.option_columns)?;
        self.aggregate_with(stream, aggregate, &aggregate.option_columns)
    }

    pub(super) fn aggregate_with(
        &mut self,
        stream: Stream,
        aggregate: &Aggregate,
        options: &OptionColumns,
    ) -> PlanResult<Stream> {
        let mut input = self.settle(stream)?;
        let mut grouping = self.grouping(aggregate)?;
        let key = Vec::from_iter(grouping.keys.ids());
        let closes = Expiry::of(input.expiry(aggregate.keys.iter().copied(), &self.columns).times.into_iter().take(1));
        let has_totals = !aggregate.calls.is_empty();
        grouping.waits_until_final = self.options.append && has_totals && input.changes.is_none() && !closes.is_never();
        if grouping.waits_until_final {
            self.wait_for(&closes);
        }
        let rows = layout_of(&grouping, self);
        let mut changes = input.changes.clone();
        if has_totals && !grouping.waits_until_final {
            changes = Some((aggregate.location.clone(), "an aggregate updates its rows"));
        }
        let deduplicates = !options.dedup_keys.is_empty();
        let mut keeps = if has_totals { "the totals of each group" } else { "each distinct row" };
        let operator: Arc<dyn Operator> = if input.changes.is_some() && !deduplicates {
            keeps = "the totals of each group, and the values that min, max and the like choose from";
            Arc::new(ChangingAggregate { grouping: grouping.clone(), groups: self.table(0), values: self.table(1) })
        } else {
            let table = |purpose| self.aggregate_table(deduplicates.into(), purpose);
            let operator = aggregate::Aggregate {
                grouping: grouping.clone(),
                groups: table(0),
                distinct_values: table(1),
                flushed: table(2),
            };
            let operator = Arc::new(operator);
            if deduplicates {
                input = self.deduplicate(input, options, Payload::Partials(operator.clone(), closes.clone()))?;
            }
            operator
        };
        let has_values =
            input.changes.is_some() || (0..aggregate.calls.len()).any(|call| grouping.calls.is_distinct(call));
        let retention = if key.is_empty() && !has_values { Retention::Bounded } else { self.retention(&closes) };
        let times = closes.times.iter().map(|time| self.columns.follows(time)).collect();
        let added = self.add(NewNode {
            operator,
            inputs: vec![Input { stream: &input, key: Some(&key), closes }],
            rows: Some(rows),
            name: if has_totals { "aggregate" } else { "distinct" }.to_owned(),
            keeps,
            retention,
            meaning: grouping.waits_until_final.into(),
        })?;
        if self.is_single {
            self.single_grouping = Some(grouping);
        }
        let successor = Successor::SameIn(key.clone());
        self.complete(
            Stream {
                changes,
                times,
                unique_keys: vec![key.clone()],
                exact_key: Some(key),
                equal: input.equal,
                ..added
            },
            successor,
        )
    }

    /// An aggregate by `session_window`, over rows that are only ever added. `start` and `end` are each row's span.
    pub(super) fn sessions(
        &mut self,
        stream: Stream,
        aggregate: &Aggregate,
        [session, start, end]: [ColumnId; 3],
    ) -> PlanResult<Stream> {
        let input = self.settle(stream)?;
        self.reach_micros = None;
        let mut grouping = self.grouping(aggregate)?;
        let key = Vec::from_iter(grouping.keys.ids().filter(|id| *id != session));
        let own_key = [&key[..], &[session]].concat();
        grouping.keys = self.columns.layout(own_key.iter().copied());
        let time = self.columns.following(&input.times, start, &[]);
        let rows = layout_of(&grouping, self);
        let operator = Sessions {
            grouping,
            key: key.clone(),
            start,
            end,
            final_after_micros: time.as_ref().map(|time| time.shift_micros),
            sessions: self.table(0),
            distinct_values: self.table(1),
        };
        let session_end = time.clone().map(|time| TimeColumn {
            column: session,
            fields: vec![END],
            is_null_if_unmatched: false,
            ..time
        });
        let node = NewNode {
            operator: Arc::new(operator),
            inputs: vec![Input { stream: &input, key: Some(&key), closes: Expiry::of(time) }],
            rows: Some(rows),
            name: "sessions".to_owned(),
            keeps: "the totals of each open session",
            retention: self.retention(&Expiry::of(session_end.clone())),
            meaning: 0,
        };
        let added = self.add(node)?;
        self.complete(
            Stream {
                changes: Some((aggregate.location.clone(), "a session grows and merges")),
                times: session_end.iter().map(|time| self.columns.follows(time)).collect(),
                unique_keys: vec![own_key.clone()],
                exact_key: Some(own_key),
                ..added
            },
            Successor::Session(key),
        )
    }

    /// Drops repeats, and passes the other rows on: with these columns, or else with all that they have.
    pub(super) fn deduplicate_rows(
        &mut self,
        stream: Stream,
        options: &OptionColumns,
        layout: Option<Layout>,
    ) -> PlanResult<Stream> {
        let input = self.settle(stream)?;
        let layout = layout.unwrap_or_else(|| input.layout(&self.columns));
        self.deduplicate(input, options, Payload::Row(layout))
    }

    fn deduplicate(&mut self, input: Stream, options: &OptionColumns, payload: Payload) -> PlanResult<Stream> {
        if let Some((location, what)) = &input.changes {
            return Err(location.with_message(format!(
                "deduplicate keeps the first row of a key for good, but here {what}; remove it, and keep one row of each key \
                 with row_number() OVER (PARTITION BY ... ORDER BY ...) = 1"
            )));
        }
        let key = Vec::from_iter(options.dedup_keys.iter().map(|(id, _)| *id).chain(options.window_position));
        let time = Expiry::of(options.time.and_then(|time| self.columns.following(&input.times, time, &[])));
        let delay = self.options.watermark.as_ref().map(|(_, delay)| micros(*delay));
        let (rows, mut closes) = match &payload {
            Payload::Row(layout) => (Some(layout.clone()), input.expiry(layout.ids(), &self.columns)),
            Payload::Partials(_, closes) => (None, closes.clone()),
        };
        let delay_micros = if time.is_never() { None } else { delay };
        self.reach_by(delay_micros.unwrap_or(0));
        let retention = self.retention(&time);
        if !time.is_never() {
            closes = time;
        }
        let added = self.add(NewNode {
            operator: Arc::new(Deduplicate {
                key: key.clone(),
                delay_micros,
                payload,
                seen: self.aggregate_table(0, 2),
            }),
            inputs: vec![Input { stream: &input, key: Some(&key), closes }],
            rows,
            name: "deduplicate".to_owned(),
            keeps: "each key that it has seen",
            retention,
            meaning: 0,
        })?;
        Ok(Stream { unique_keys: Vec::new(), ..input.passed_through(added) })
    }
}

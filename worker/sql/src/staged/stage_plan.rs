//! Decides how a query is cut into stages, refuses what cannot be, and fingerprints the rest.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::StreamOptions;
use super::accumulator::Accumulator;
use crate::analyze::Analysis;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::plan::{Aggregate, AggregateCall, OptionColumns, Plan, Step};
use crate::stream::{derived_from_keys, is_selected};

/// The point at which a query's plan is cut into stages, and the state that the stages keep.
pub struct StagePlan {
    /// How many of the plan's steps the first stage runs.
    pub first_stage_steps: usize,
    pub option_columns: OptionColumns,
    /// The column of the event time, and the delay in microseconds.
    pub watermark: Option<(ColumnId, i64)>,
    pub grouping: Option<Grouping>,
    pub fingerprint: String,
}

/// An aggregate, with its keys and calls in an order that does not depend on how the query lists them.
pub struct Grouping {
    pub keys: Vec<(ColumnId, DataType)>,
    pub calls: Vec<AggregateCall>,
    /// The empty accumulator of each call.
    pub accumulators: Vec<Accumulator>,
    /// The key that says when a group is final: a window, or the event time itself.
    pub event_time_key: Option<ColumnId>,
    /// Whether a group is written only once it is final.
    pub append: bool,
    /// Whether a step after the aggregate can leave a group with no row.
    pub drops_rows: bool,
    /// The columns after the aggregate that depend only on its keys.
    pub from_keys: ColumnIds,
    pub key_columns: Option<Vec<usize>>,
}

impl StagePlan {
    /// Refuses the plans that need more than one aggregate's state.
    pub fn check_supported(plan: &Plan) -> PlanResult<()> {
        let is_unsupported =
            |step: &Step| matches!(step, Step::Sort(_)) || step.keeps_state() && !matches!(step, Step::Aggregate(_));
        if plan.input.keeps_state() || plan.steps.iter().any(is_unsupported) {
            return Err(PlanErrorAt::new(
                0,
                "this query cannot run on a stream: it needs more state than an aggregate",
            ));
        }
        Ok(())
    }

    /// `None` for a query that needs no state.
    pub fn of(analysis: &Analysis, options: &StreamOptions) -> PlanResult<Option<Self>> {
        let plan = &analysis.relation.plan;
        let outputs = &analysis.relation.columns;
        let found = plan.aggregate();
        let option_columns = found.map_or(&analysis.option_columns, |(_, aggregate)| &aggregate.option_columns).clone();
        let delay = options.watermark.as_ref().map(|(_, delay)| i64::try_from(delay.as_micros()).unwrap_or(i64::MAX));
        let mut parts = Vec::new();
        if !options.deduplicate.is_empty() {
            let columns = options.deduplicate.iter().zip(&option_columns.dedup_keys);
            parts.push(format!(
                "deduplicate ({})",
                list(columns.map(|(name, (_, kind))| typed(&name.to_lowercase(), kind)))
            ));
        }
        let grouping = found
            .map(|(first_stage_steps, aggregate)| {
                Grouping::of(analysis, first_stage_steps, aggregate, options, &mut parts)
            })
            .transpose()?;
        if grouping.is_none() {
            parts.push(format!(
                "rows ({})",
                list(outputs.iter().map(|column| typed(&column.name, &column.value.data_type)))
            ));
        }
        if delay.is_some()
            && option_columns.dedup_keys.is_empty()
            && grouping.as_ref().is_none_or(|all| all.event_time_key.is_none())
        {
            let cause = "the watermark would have no effect; group by window(...) or by its column, set deduplicate, or remove it";
            return Err(found
                .map_or_else(|| PlanErrorAt::new(0, cause), |(_, aggregate)| aggregate.location.with_message(cause)));
        }
        if delay.is_some() {
            parts.push("with a watermark".to_owned());
        }
        Ok((grouping.is_some() || !option_columns.dedup_keys.is_empty()).then(|| Self {
            first_stage_steps: found.map_or(plan.steps.len(), |(first_stage_steps, _)| first_stage_steps),
            watermark: option_columns.time.zip(delay),
            option_columns,
            grouping,
            fingerprint: parts.join("; "),
        }))
    }

    pub fn deduplicates(&self) -> bool {
        !self.option_columns.dedup_keys.is_empty()
    }

    pub fn updates(&self) -> bool {
        self.grouping.as_ref().is_some_and(|grouping| !grouping.append && !grouping.calls.is_empty())
    }
}

impl Grouping {
    fn of(
        analysis: &Analysis,
        first_stage_steps: usize,
        aggregate: &Aggregate,
        options: &StreamOptions,
        fingerprint: &mut Vec<String>,
    ) -> PlanResult<Self> {
        let later = &analysis.relation.plan.steps[first_stage_steps + 1..];
        let outputs = &analysis.relation.columns;
        let refuse = |cause: &str| aggregate.location.with_message(cause);
        let fingerprint_text = |id: ColumnId| {
            let named =
                || Some(outputs.iter().find(|column| column.value.as_column() == Some(id))?.name.to_lowercase());
            analysis.fingerprint_text.get(&id).cloned().or_else(named).unwrap_or_default()
        };
        let mut keys: Vec<_> = aggregate.keys.iter().copied().zip(aggregate.key_types.clone()).collect();
        keys.sort_by_cached_key(|(id, _)| fingerprint_text(*id));
        let mut calls = aggregate.calls.clone();
        calls.sort_by_cached_key(|call| fingerprint_text(call.id));
        let accumulator = |call| {
            Accumulator::empty(call)
                .map_err(|cause| refuse(&format!("`{}` cannot run on a stream: {cause}", fingerprint_text(call.id))))
        };
        let accumulators = calls.iter().map(accumulator).collect::<PlanResult<Vec<_>>>()?;

        let time = aggregate.option_columns.time;
        let event_time_key = aggregate
            .keys
            .iter()
            .copied()
            .find(|key| time.is_some() && (analysis.windows.contains(key) || time == Some(*key)));
        let earlier = &analysis.relation.plan.steps[..first_stage_steps];
        if event_time_key.zip(time).is_some_and(|(key, time)| key != time && !is_window_of(earlier, key, time)) {
            return Err(refuse(
                "window(...) must be of the watermark's column, or records that are on time could count as late; \
                 compute that time in a view or a subquery, and name it in watermark.column",
            ));
        }
        let append = options.append && !calls.is_empty();
        if append && event_time_key.is_none() {
            return Err(refuse(
                "outputMode Append writes a group when it is final, so it needs a watermark and GROUP BY window(...)",
            ));
        }
        let from_keys = derived_from_keys(aggregate, later);
        for step in later {
            match step {
                Step::Aggregate(second) => {
                    return Err(second.location.with_message(
                        "a stream can be aggregated once; write to a topic, and read that in another pipeline",
                    ));
                }
                Step::Explode(_) if !append && !calls.is_empty() => {
                    return Err(refuse(
                        "a total that is updated must stay one row; use outputMode Append, or no generator after it",
                    ));
                }
                _ => {}
            }
        }
        let ids: Vec<_> = outputs.iter().filter_map(|column| column.value.as_column()).collect();
        let keys_are_selected =
            aggregate.keys.iter().all(|key| is_selected(key, &ids.iter().copied().collect(), later, analysis));

        fingerprint
            .push(format!("group by ({})", list(keys.iter().map(|(id, kind)| typed(&fingerprint_text(*id), kind)))));
        fingerprint.extend(calls.iter().map(|call| {
            // The types of what is counted say nothing about the count, unless the values are kept.
            let kept = if call.name != "count" || call.distinct { &call.bound.arguments[..] } else { &[] };
            format!("{} of ({})", fingerprint_text(call.id), list(kept.iter().map(types::name)))
        }));
        fingerprint.push(if append { "appended through Kafka" } else { "through Kafka" }.to_owned());
        Ok(Self {
            keys,
            calls,
            accumulators,
            event_time_key,
            append,
            drops_rows: later.iter().any(|step| matches!(step, Step::Filter(_) | Step::Join(_))),
            key_columns: keys_are_selected
                .then(|| (0..ids.len()).filter(|&index| from_keys.contains(&ids[index])).collect()),
            from_keys,
        })
    }
}

/// Whether a column that `window()` made is a window of this time.
fn is_window_of(steps: &[Step], window: ColumnId, time: ColumnId) -> bool {
    let windows = steps.iter().find_map(|step| match step {
        Step::Explode(explode) if explode.element == window => definition(steps, explode.array),
        _ => None,
    });
    let Some(argument) = windows.and_then(|call| call.arguments.first()) else { return false };
    root_value(steps, argument) == root_value(steps, &argument.stored_as(time))
}

fn definition(steps: &[Step], column: ColumnId) -> Option<&Expr> {
    steps.iter().find_map(|step| match step {
        Step::Compute(id, value) if *id == column => Some(value),
        _ => None,
    })
}

/// Follows aliases and field accesses back to the expression that a value comes from. Also gives the indexes of the
/// fields on the way, the last one first.
fn root_value<'a>(steps: &'a [Step], mut value: &'a Expr) -> (&'a Expr, Vec<usize>) {
    let mut fields = Vec::new();
    loop {
        let mut parent = None;
        if let Some(field) = value.as_field() {
            fields.push(field);
            parent = value.arguments.first();
        }
        match parent.or_else(|| definition(steps, value.as_column()?)) {
            Some(earlier) => value = earlier,
            None => return (value, fields),
        }
    }
}

fn typed(text: &str, data_type: &DataType) -> String {
    format!("{text}: {}", types::name(data_type))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

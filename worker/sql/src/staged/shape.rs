//! Decides how a query is cut into stages, refuses what cannot be, and fingerprints the rest.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::StreamOptions;
use super::cell::Cell;
use crate::analyze::Analysis;
use crate::error::{Fault, Planned};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::plan::{Aggregate, AggregateCall, Step, Watched};
use crate::stream::{is_selected, made_from_keys};

pub struct Shape {
    /// How many of the plan's steps the first stage runs.
    pub cut: usize,
    pub watched: Watched,
    /// The column of the event time, and the delay in microseconds.
    pub watermark: Option<(ColumnId, i64)>,
    pub grouping: Option<Grouping>,
    pub fingerprint: String,
}

/// An aggregate, with its keys and calls in an order that does not depend on how the query lists them.
pub struct Grouping {
    pub keys: Vec<(ColumnId, DataType)>,
    pub calls: Vec<AggregateCall>,
    /// The empty cell of each call.
    pub cells: Vec<Cell>,
    /// The key that says when a group is final: a window, or the event time itself.
    pub closer: Option<ColumnId>,
    /// Whether a group is written only once it is final.
    pub append: bool,
    /// Whether a step after the aggregate can leave a group with no row.
    pub drops_rows: bool,
    /// The columns after the aggregate that depend only on its keys.
    pub from_keys: ColumnIds,
    pub key_columns: Option<Vec<usize>>,
}

impl Shape {
    /// `None` for a query that needs no state.
    pub fn of(analysis: &Analysis, options: &StreamOptions) -> Planned<Option<Self>> {
        let plan = &analysis.relation.plan;
        let outputs = &analysis.relation.columns;
        let found = plan.aggregate();
        let watched = found.map_or(&analysis.watched, |(_, aggregate)| &aggregate.watched).clone();
        let delay = options.watermark.as_ref().map(|(_, delay)| i64::try_from(delay.as_micros()).unwrap_or(i64::MAX));
        let mut parts = Vec::new();
        if !options.deduplicate.is_empty() {
            let columns = options.deduplicate.iter().zip(&watched.identity);
            parts.push(format!(
                "deduplicate ({})",
                list(columns.map(|(name, (_, kind))| typed(&name.to_lowercase(), kind)))
            ));
        }
        let grouping =
            found.map(|(cut, aggregate)| Grouping::of(analysis, cut, aggregate, options, &mut parts)).transpose()?;
        if grouping.is_none() {
            parts.push(format!(
                "rows ({})",
                list(outputs.iter().map(|column| typed(&column.name, &column.value.data_type)))
            ));
        }
        if delay.is_some() && watched.identity.is_empty() && grouping.as_ref().is_none_or(|all| all.closer.is_none()) {
            let cause = "the watermark would have no effect; group by window(...) or by its column, set deduplicate, or remove it";
            return Err(found.map_or_else(|| Fault::new(0, cause), |(_, aggregate)| aggregate.place.saying(cause)));
        }
        if delay.is_some() {
            parts.push("with a watermark".to_owned());
        }
        Ok((grouping.is_some() || !watched.identity.is_empty()).then(|| Self {
            cut: found.map_or(plan.steps.len(), |(cut, _)| cut),
            watermark: watched.time.zip(delay),
            watched,
            grouping,
            fingerprint: parts.join("; "),
        }))
    }

    pub fn deduplicates(&self) -> bool {
        !self.watched.identity.is_empty()
    }

    pub fn updates(&self) -> bool {
        self.grouping.as_ref().is_some_and(|grouping| !grouping.append && !grouping.calls.is_empty())
    }
}

impl Grouping {
    fn of(
        analysis: &Analysis,
        cut: usize,
        aggregate: &Aggregate,
        options: &StreamOptions,
        fingerprint: &mut Vec<String>,
    ) -> Planned<Self> {
        let later = &analysis.relation.plan.steps[cut + 1..];
        let outputs = &analysis.relation.columns;
        let refuse = |cause: &str| aggregate.place.saying(cause);
        let written = |id: ColumnId| {
            let named =
                || Some(outputs.iter().find(|column| column.value.as_column() == Some(id))?.name.to_lowercase());
            analysis.written.get(&id).cloned().or_else(named).unwrap_or_default()
        };
        let mut keys: Vec<_> = aggregate.keys.iter().copied().zip(aggregate.key_types.clone()).collect();
        keys.sort_by_cached_key(|(id, _)| written(*id));
        let mut calls = aggregate.calls.clone();
        calls.sort_by_cached_key(|call| written(call.id));
        let cell = |call| {
            Cell::empty(call)
                .map_err(|cause| refuse(&format!("`{}` cannot run on a stream: {cause}", written(call.id))))
        };
        let cells = calls.iter().map(cell).collect::<Planned<Vec<_>>>()?;

        let time = aggregate.watched.time;
        let closer = aggregate
            .keys
            .iter()
            .copied()
            .find(|key| time.is_some() && (analysis.windows.contains(key) || time == Some(*key)));
        let earlier = &analysis.relation.plan.steps[..cut];
        if closer.zip(time).is_some_and(|(key, time)| key != time && !is_window_of(earlier, key, time)) {
            return Err(refuse(
                "window(...) must be of the watermark's column, or records that are on time could count as late; \
                 compute that time in a view or a subquery, and name it in watermark.column",
            ));
        }
        let append = options.append && !calls.is_empty();
        if append && closer.is_none() {
            return Err(refuse(
                "outputMode Append writes a group when it is final, so it needs a watermark and GROUP BY window(...)",
            ));
        }
        let from_keys = made_from_keys(aggregate, later);
        for step in later {
            match step {
                Step::Aggregate(second) => {
                    return Err(second.place.saying(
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
        let tell_the_group =
            aggregate.keys.iter().all(|key| is_selected(key, &ids.iter().copied().collect(), later, analysis));

        fingerprint.push(format!("group by ({})", list(keys.iter().map(|(id, kind)| typed(&written(*id), kind)))));
        fingerprint.extend(calls.iter().map(|call| {
            // The types of what is counted say nothing about the count, unless the values are kept.
            let kept = if call.name != "count" || call.distinct { &call.reducer.arguments[..] } else { &[] };
            format!("{} of ({})", written(call.id), list(kept.iter().map(types::name)))
        }));
        fingerprint.push(if append { "appended through Kafka" } else { "through Kafka" }.to_owned());
        Ok(Self {
            keys,
            calls,
            cells,
            closer,
            append,
            drops_rows: later.iter().any(|step| matches!(step, Step::Filter(_) | Step::Join(_))),
            key_columns: tell_the_group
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
    origin(steps, argument) == origin(steps, &argument.stored_as(time))
}

fn definition(steps: &[Step], column: ColumnId) -> Option<&Expr> {
    steps.iter().find_map(|step| match step {
        Step::Compute(id, value) if *id == column => Some(value),
        _ => None,
    })
}

/// What a value is taken from, whatever it has been named since, and the fields on the way, the last one first.
fn origin<'a>(steps: &'a [Step], mut value: &'a Expr) -> (&'a Expr, Vec<usize>) {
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

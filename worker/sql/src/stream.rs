//! Decides whether a streaming aggregate can be merged in its table, and fingerprints it.
//!
//! Each batch gives one row per group, which the sink adds to the row that it has. That equals the aggregate of the
//! whole stream only if the table is keyed by the whole group, and nothing has been done to the batch's partial values.

use chrono_tz::Tz;
use lockstep_sql_types::text;

use crate::analyze::Analysis;
use crate::catalog::Catalog;
use crate::error::PlanResult;
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::graph::{Graphs, Lowered, StreamOptions};
use crate::plan::{Aggregate, Step};
use crate::query::{ColumnRole, TableAggregate};

pub const UNUSED_WATERMARK: &str = "its watermark has no effect, so no record is late; state is dropped by one only where \
                                    window(...), session_window(...), a join's time bound, OVER or deduplicate uses its column";

pub const UNUSED_TTL: &str = "state.ttl has no effect, since no state of this query grows for ever";

const MERGEABLE: &str = "on a stream, an aggregate is merged in its table, so it can select only its keys and plain \
                         count, count_if, sum, min and max";

/// The part of a fingerprint for the settings that change the keys' meaning but not their text: the time zone, and the
/// length of a window that a view or a subquery makes.
pub fn key_fingerprint_suffix(analysis: &Analysis, zone: Tz) -> String {
    let plan = &analysis.relation.plan;
    let Some((_, aggregate)) = plan.aggregate() else { return String::new() };
    let is_window_key = |id: &ColumnId| aggregate.keys.contains(id) && analysis.windows.contains(id);
    let makes_window = |array: &ColumnId| {
        plan.steps
            .iter()
            .any(|step| matches!(step, Step::Explode(it) if it.array == *array && is_window_key(&it.element)))
    };
    let mut context = String::new();
    for step in &plan.steps {
        if let Step::Compute(array, windows) = step
            && makes_window(array)
        {
            for length in windows.arguments.iter().skip(1).filter_map(Expr::as_literal) {
                context += "; window by ";
                text::write_value(length, 0, zone, &mut context);
            }
        }
    }
    if zone == Tz::UTC { context } else { format!("{context}; in {zone}") }
}

/// Where an output's query keeps its state.
pub enum Strategy {
    NoState,
    /// With the stages that it has instead once its state has been rebuilt.
    InTable(TableAggregate, Option<Graphs>),
    ThroughKafka(Graphs),
}

/// Merges an output's aggregate in its table where that can be done, and otherwise cuts its query into stages. A single
/// aggregate's fingerprint ends in `suffix`.
pub fn choose_strategy(
    analysis: &Analysis,
    catalog: &Catalog,
    options: &StreamOptions,
    suffix: &str,
) -> PlanResult<Strategy> {
    let Some(lowered) = Lowered::new(analysis, catalog, options)? else { return Ok(Strategy::NoState) };
    // Grouping sets give null keys, by which a table cannot merge.
    let has_plain_totals = analysis
        .relation
        .plan
        .aggregate()
        .is_some_and(|(_, aggregate)| !aggregate.calls.is_empty() && !aggregate.has_grouping_sets);
    if options.merge_in_table
        && has_plain_totals
        && lowered.could_be_merged_in_table()
        && let Ok(Some(merged)) = table_aggregate(analysis, suffix)
    {
        return Ok(Strategy::InTable(merged, lowered.finish(suffix).ok()));
    }
    Ok(Strategy::ThroughKafka(lowered.finish(suffix)?))
}

/// `None` if the optimised plan has no aggregate over the stream.
pub fn table_aggregate(analysis: &Analysis, suffix: &str) -> PlanResult<Option<TableAggregate>> {
    let Some((index, aggregate)) = analysis.relation.plan.aggregate() else { return Ok(None) };
    let refuse = |reason: String| aggregate.location.with_message(format!("{reason}: {MERGEABLE}"));
    let fingerprint_text = |id: &ColumnId| analysis.fingerprint_text.get(id).map_or("", String::as_str);
    let later = &analysis.relation.plan.steps[index + 1..];

    let from_keys = derived_from(&aggregate.keys, later);
    for step in later {
        match step {
            Step::Compute(id, _) if from_keys.contains(id) => {}
            Step::Filter(condition) if condition.columns().is_subset(&from_keys) => {}
            Step::Project(_) => {}
            Step::Compute(id, _) => {
                return Err(refuse(format!("`{}` is computed after the aggregate", fingerprint_text(id))));
            }
            Step::Filter(_) => return Err(refuse("HAVING or WHERE tests an aggregate's value".to_owned())),
            _ => return Err(refuse("the aggregate is joined, exploded or aggregated again".to_owned())),
        }
    }

    let mut columns = Vec::new();
    let mut lines = Vec::new();
    let mut outputs = ColumnIds::new();
    for (name, id) in
        analysis.relation.columns.iter().filter_map(|column| Some((&column.name, column.value.as_column()?)))
    {
        let role = match aggregate.calls.iter().find(|call| call.id == id) {
            Some(call) => match call.bound.role {
                Some(role) if !call.distinct => role,
                _ => return Err(refuse(format!("`{}` cannot be merged", fingerprint_text(&id)))),
            },
            None => ColumnRole::Key,
        };
        lines.push(format!(
            "{} = {}{}",
            name.to_lowercase(),
            if role == ColumnRole::Key { "key " } else { "" },
            fingerprint_text(&id)
        ));
        columns.push(role);
        outputs.insert(id);
    }
    if let Some(key) = aggregate.keys.iter().find(|key| !is_selected(key, &outputs, later, analysis)) {
        return Err(refuse(format!("the group key `{}` is not selected as it is", fingerprint_text(key))));
    }
    lines.sort();
    Ok(Some(TableAggregate {
        columns,
        fingerprint: format!("{}; {}{suffix}", group_by(aggregate, fingerprint_text), lines.join("; ")),
    }))
}

/// Some keys, and the columns that the later steps compute from those alone.
pub fn derived_from(keys: &[ColumnId], later: &[Step]) -> ColumnIds {
    let mut columns: ColumnIds = keys.iter().copied().collect();
    for step in later {
        if let Step::Compute(id, value) = step
            && value.columns().is_subset(&columns)
            && !value.varies_by_batch()
        {
            columns.insert(*id);
        }
    }
    columns
}

/// A window counts as selected when its start or its end is, since either tells the other.
fn is_selected(key: &ColumnId, outputs: &ColumnIds, later: &[Step], analysis: &Analysis) -> bool {
    let is_edge = |step: &Step| {
        matches!(step, Step::Compute(id, value) if outputs.contains(id)
            && value.as_field().is_some()
            && value.arguments[0].as_column() == Some(*key))
    };
    outputs.contains(key) || analysis.windows.contains(key) && later.iter().any(is_edge)
}

fn group_by<'a>(aggregate: &Aggregate, fingerprint_text: impl Fn(&ColumnId) -> &'a str) -> String {
    let mut keys: Vec<&str> = aggregate.keys.iter().map(fingerprint_text).collect();
    keys.sort_unstable();
    format!("group by ({})", keys.join(", "))
}

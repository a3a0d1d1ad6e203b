//! Queries that have only `deduplicate`, one aggregate, or both.
//!
//! They run on the same operators as any other. But their ledgers and state may be from format 1, so they keep what that
//! fixed: the text of the fingerprint, the order of keys and calls, and a stage for each operator.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use crate::analyze::Analysis;
use crate::expr::ColumnId;
use crate::graph::StreamOptions;
use crate::graph::operators::aggregate::Grouping;
use crate::plan::{Plan, Step};

pub fn is_single(plan: &Plan, options: &StreamOptions) -> bool {
    if plan.input.keeps_state() {
        return false;
    }
    let Some((index, aggregate)) = plan.aggregate() else { return !plan.keeps_state() };
    let updates = !options.append && !aggregate.calls.is_empty();
    let has_rows_of_its_own = plan.steps[index..].iter().any(|step| matches!(step, Step::Explode(_)));
    plan.steps.iter().filter(|step| step.keeps_state()).count() == 1 && !(updates && has_rows_of_its_own)
}

/// A key or a call, as the fingerprint has it.
pub fn text(analysis: &Analysis, id: ColumnId) -> String {
    let outputs = &analysis.relation.columns;
    let named = || Some(outputs.iter().find(|column| column.value.as_column() == Some(id))?.name.to_lowercase());
    analysis.fingerprint_text.get(&id).cloned().or_else(named).unwrap_or_default()
}

/// `watermarks` is how many are in force because state is dropped by them.
pub fn fingerprint(
    analysis: &Analysis,
    options: &StreamOptions,
    grouping: Option<&Grouping>,
    watermarks: usize,
) -> String {
    let aggregate = analysis.relation.plan.aggregate();
    let option_columns = aggregate.map_or(&analysis.option_columns, |(_, aggregate)| &aggregate.option_columns);
    let mut parts = Vec::new();
    if !options.deduplicate.is_empty() {
        let columns = options.deduplicate.iter().zip(&option_columns.dedup_keys);
        parts.push(format!(
            "deduplicate ({})",
            list(columns.map(|(name, (_, kind))| typed(&name.to_lowercase(), kind)))
        ));
    }
    if let Some(grouping) = grouping {
        let keys = grouping.keys.0.iter().map(|key| typed(&text(analysis, key.id), &key.data_type));
        parts.push(format!("group by ({})", list(keys)));
        for call in &grouping.calls.calls {
            // The types of what is counted say nothing about the count, unless the values are kept.
            let kept = if call.name != "count" || call.distinct { &call.bound.arguments[..] } else { &[] };
            parts.push(format!("{} of ({})", text(analysis, call.id), list(kept.iter().map(types::name))));
        }
        parts.push(if grouping.waits_until_final { "appended through Kafka" } else { "through Kafka" }.to_owned());
    } else {
        let columns = analysis.relation.columns.iter().map(|column| typed(&column.name, &column.value.data_type));
        parts.push(format!("rows ({})", list(columns)));
    }
    match watermarks {
        0 => {}
        1 => parts.push("with a watermark".to_owned()),
        _ => parts.push(format!("with {watermarks} watermarks")),
    }
    parts.join("; ")
}

fn typed(text: &str, data_type: &DataType) -> String {
    format!("{text}: {}", types::name(data_type))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

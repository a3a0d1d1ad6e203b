//! From an output's spec to its query and to what its sink is made from, with no connection to either end.

use std::sync::Arc;

use lockstep_connector::sink::{ColumnMerge, SinkContext};
use lockstep_crds::spec::{Delivery, OnConflict, Output, OutputMode, StreamPipelineSpec};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::{ColumnRole, PlanError, Query, SinkKind, StreamOptions, Versions};

use crate::executor::Executor;
use crate::pipeline::Pipeline;
use crate::side_inputs::SideInputs;
use crate::stateful::sink_fit::fit_sink_to_results;

/// Plans the query of the output with this index.
pub async fn plan_output(
    pipeline: &Pipeline,
    side_inputs: &SideInputs,
    executor: &Arc<dyn Executor>,
    index: usize,
) -> Result<Query, Problem> {
    plan_with_versions(pipeline, side_inputs, executor, index, Versions::new()).await.0
}

/// As [`plan_output`], with these versions in place of the latest of their subjects in the schema registry. It also gives
/// the latest version of each other subject that the query reads.
pub async fn plan_with_versions(
    pipeline: &Pipeline,
    side_inputs: &SideInputs,
    executor: &Arc<dyn Executor>,
    index: usize,
    versions: Versions,
) -> (Result<Query, Problem>, Versions) {
    let (mut catalog, not_loaded) = side_inputs.catalog().await;
    catalog.registry = catalog.registry.map(|registry| registry.with_versions(versions));
    let registry = catalog.registry.clone();
    let output = &pipeline.spec().outputs[index];
    let sql = output.sql.clone();
    let options = stream_options(output);
    let planned = match executor.start_blocking(move || Query::plan_output(&catalog, &sql, &options)).await {
        Ok(Ok(query)) => Ok(query),
        // The query may need just the table or function that has not loaded, so it cannot be blamed yet.
        Ok(Err(error)) => Err(not_loaded.unwrap_or_else(|| plan_problem(pipeline.spec(), index, &error))),
        Err(panic) => {
            Err(Problem::new(ProblemKind::Invalid, format!("spec.outputs[{index}].sql: planning failed: {panic}")))
        }
    };
    (planned, registry.map(|registry| registry.latest_versions()).unwrap_or_default())
}

fn plan_problem(spec: &StreamPipelineSpec, index: usize, error: &PlanError) -> Problem {
    let view = error.view().and_then(|name| spec.views.iter().position(|view| view.name.eq_ignore_ascii_case(name)));
    let field = match view {
        Some(view) => format!("spec.views[{view}].sql"),
        None => format!("spec.outputs[{index}].sql"),
    };
    let kind = if error.is_unavailable() { ProblemKind::Outage } else { ProblemKind::Invalid };
    Problem::new(kind, format!("{field}: {error}"))
}

fn stream_options(output: &Output) -> StreamOptions {
    let is_exactly_once = output.delivery_in_force() == Delivery::ExactlyOnce;
    let sink = match output.sink.upsert() {
        Some(upsert) => SinkKind::Table { keys: upsert.keys.to_vec() },
        None if output.sink.capabilities().keyed_records => {
            SinkKind::Topic { is_named: !output.sink.target().is_empty() }
        }
        None => SinkKind::Appends,
    };
    StreamOptions {
        append: output.output_mode == Some(OutputMode::Append),
        watermark: output.watermark.as_ref().map(|watermark| (watermark.column.clone(), watermark.delay.0)),
        deduplicate: output.deduplicate.iter().flat_map(|by| by.columns.clone()).collect(),
        ttl: output.state.as_ref().and_then(|state| state.ttl).map(|ttl| ttl.0),
        sink,
        keeps_first_row: output.sink.upsert().is_some_and(|upsert| upsert.on_conflict == Some(OnConflict::Ignore)),
        merge_in_table: output.sink.capabilities().merges_aggregates && is_exactly_once,
    }
}

/// What the sink of the output with this index is made from.
pub fn sink_context(pipeline: &Pipeline, index: usize, query: &Query) -> Result<SinkContext, Problem> {
    let spec = pipeline.spec();
    let mut context = SinkContext {
        id: pipeline.manifest.id(),
        output: spec.outputs[index].clone(),
        source: spec.source.kafka.clone(),
        schema: query.schema(),
        merge: query.aggregate().map(|aggregate| aggregate.columns.iter().map(column_merge).collect()),
        has_own_deletions: false,
        has_one_row: false,
        zone: spec.zone(),
        secrets: pipeline.secrets.clone(),
    };
    let invalid = |cause: &str| Problem::new(ProblemKind::Invalid, format!("spec.outputs[{index}].{cause}"));
    if let Some(staged) = query.staged() {
        fit_sink_to_results(&mut context, &staged).map_err(|cause| invalid(&cause))?;
    } else if context.output.state.is_some() {
        return Err(invalid("state: this output keeps none of its own; remove the field"));
    } else if context.output.output_mode == Some(OutputMode::Complete) && context.merge.is_none() {
        return Err(invalid("outputMode: Complete is for aggregates, and this query has none; remove the field"));
    }
    Ok(context)
}

fn column_merge(role: &ColumnRole) -> ColumnMerge {
    match role {
        ColumnRole::Key => ColumnMerge::Key,
        ColumnRole::Count | ColumnRole::Sum => ColumnMerge::Add,
        ColumnRole::Min => ColumnMerge::Min,
        ColumnRole::Max => ColumnMerge::Max,
    }
}

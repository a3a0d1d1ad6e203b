//! From an output's spec to its query and its sink, with no connection to either end.

use lockstep_connector::sink::{ColumnMerge, Sink, SinkContext};
use lockstep_crds::spec::{Delivery, Output, OutputMode};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::{ColumnRole, Query, StreamOptions, Versions};

use crate::inputs::Inputs;
use crate::pipeline::Pipeline;
use crate::worker::WorkerContext;

/// Plans the query of the output with this index.
pub async fn plan(pipeline: &Pipeline, inputs: &Inputs, index: usize) -> Result<Query, Problem> {
    plan_with(pipeline, inputs, index, Versions::new()).await.0
}

/// As [`plan`], with these versions for the latest of their subjects. It also gives the latest of the others that it read.
pub async fn plan_with(
    pipeline: &Pipeline,
    inputs: &Inputs,
    index: usize,
    versions: Versions,
) -> (Result<Query, Problem>, Versions) {
    let spec = &pipeline.manifest.spec;
    let (mut catalog, missing) = inputs.catalog().await;
    catalog.registry = catalog.registry.map(|registry| registry.with_versions(versions));
    let output = &spec.outputs[index];
    let planned = Query::plan_output(&catalog, &output.sql, &options(output)).await.map_err(|error| {
        let view =
            error.view().and_then(|name| spec.views.iter().position(|view| view.name.eq_ignore_ascii_case(name)));
        let field = view.map_or_else(|| format!("spec.outputs[{index}].sql"), |view| format!("spec.views[{view}].sql"));
        let kind = if error.is_unavailable() { ProblemKind::Outage } else { ProblemKind::Invalid };
        // The query may need just what has not loaded, so it cannot be blamed yet.
        missing.unwrap_or_else(|| Problem::new(kind, format!("{field}: {error}")))
    });
    (planned, catalog.registry.map(|registry| registry.latest_versions()).unwrap_or_default())
}

fn options(output: &Output) -> StreamOptions {
    let is_table = output.sink.postgres.is_some() || output.sink.mysql.is_some();
    StreamOptions {
        append: output.output_mode == Some(OutputMode::Append),
        watermark: output.watermark.as_ref().map(|watermark| (watermark.column.clone(), watermark.delay.0)),
        deduplicate: output.deduplicate.iter().flat_map(|by| by.columns.clone()).collect(),
        merge_in_table: is_table && output.delivery_in_force() == Delivery::ExactlyOnce,
    }
}

/// What the sink of the output with this index is made from.
pub fn sink_context(pipeline: &Pipeline, index: usize, query: &Query) -> Result<SinkContext, Problem> {
    let spec = &pipeline.manifest.spec;
    let merge = |role: &ColumnRole| match role {
        ColumnRole::Key => ColumnMerge::Key,
        ColumnRole::Count | ColumnRole::Sum => ColumnMerge::Add,
        ColumnRole::Min => ColumnMerge::Min,
        ColumnRole::Max => ColumnMerge::Max,
    };
    let mut context = SinkContext {
        id: pipeline.manifest.id(),
        output: spec.outputs[index].clone(),
        source: spec.source.kafka.clone(),
        schema: query.schema(),
        merge: query.aggregate().map(|aggregate| aggregate.columns.iter().map(merge).collect()),
        zone: spec.zone(),
        secrets: pipeline.secrets.clone(),
    };
    let shaped = match query.staged() {
        Some(staged) => super::chain::shape_sink(&mut context, &staged),
        None if context.output.state.is_some() => {
            Err("state: this output keeps none of its own; remove the field".into())
        }
        None if context.output.output_mode == Some(OutputMode::Complete) && context.merge.is_none() => {
            Err("outputMode: Complete is for aggregates, and this query has none; remove the field".into())
        }
        None => Ok(()),
    };
    shaped.map_err(|cause| Problem::new(ProblemKind::Invalid, format!("spec.outputs[{index}].{cause}")))?;
    Ok(context)
}

/// Makes the sink of the output with this index, without connecting.
pub fn open(site: &WorkerContext, index: usize, query: &Query) -> Result<Box<dyn Sink>, Problem> {
    let context = sink_context(&site.pipeline, index, query)?;
    lockstep_sinks::open(&context, site.ledgers.clone(), query.is_deterministic()).map_err(|error| {
        let problem = Problem::from(error);
        Problem::new(problem.kind, format!("spec.outputs[{index}]: {problem}"))
    })
}

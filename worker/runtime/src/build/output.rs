//! Plans an output, checks its sink, and makes its stages. Until all of that works, nothing is written to the ledger.

use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::Query;

use crate::build::builder::Purpose;
use crate::build::generations::StoredState;
use crate::build::planning::plan_output;
use crate::build::schema_versions::with_fitting_versions;
use crate::build::stages::{OutputBuilder, OutputStages};
use crate::build::stateful::build_stateful;
use crate::transform::query::QueryTransform;

pub async fn build_output(output: OutputBuilder<'_>, purpose: Purpose) -> Result<OutputStages, Problem> {
    // An earlier version of a schema that keeps the state is better than a rebuild, so that is tried first.
    let go_on = |query| go_on_with_state(output, query, purpose);
    let refusal = match with_fitting_versions(output.builder, output.index, go_on).await {
        Ok((built, warning)) => {
            output.status.first.set_warnings("the schema registry", warning);
            return Ok(built);
        }
        Err(problem) if problem.kind == ProblemKind::Invalid && output.may_rebuild() => problem,
        Err(problem) => return Err(problem),
    };
    let builder = output.builder;
    let query =
        plan_output(&builder.pipeline, &builder.side_inputs, &builder.environment.executor, output.index).await?;
    if query.through_kafka().is_none() {
        return Err(refusal);
    }
    let stored = StoredState::read(output, query.clone()).await?;
    if !stored.needs_rebuild().await? {
        return go_on(query).await;
    }
    build_stateful(output, stored.begin_rebuild().await?, purpose).await
}

/// The stages of a query that keeps whatever state the output has.
async fn go_on_with_state(output: OutputBuilder<'_>, query: Query, purpose: Purpose) -> Result<OutputStages, Problem> {
    if query.through_kafka().is_none() {
        return build_single_stage(output, query).await;
    }
    let stored = StoredState::read(output, query.clone()).await?;
    if stored.needs_rebuild().await? {
        return Err(Problem::new(ProblemKind::Invalid, "the edit changes the query's state"));
    }
    match stored.go_on().await? {
        Some(placed) => build_stateful(output, placed, purpose).await,
        None => build_single_stage(output, query).await,
    }
}

/// An output that needs no state, or none but its table, is one stage.
async fn build_single_stage(output: OutputBuilder<'_>, query: Query) -> Result<OutputStages, Problem> {
    let sink = output.open_checked_sink(&query, query.schema()).await?;
    let transform = QueryTransform { query: query.clone(), executor: output.builder.environment.executor.clone() };
    let source = output.builder.source.clone();
    let mut stage = output.transform_stage(source, output.status.first.clone(), Box::new(transform), sink);
    stage.settings.fingerprint = query.aggregate().map(|aggregate| aggregate.fingerprint.clone());
    Ok(OutputStages { query, stages: vec![stage], background: Vec::new() })
}

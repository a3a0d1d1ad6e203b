//! Plans an output, checks its sink, and makes its stages. Until all of that works, nothing is written to the ledger.

use lockstep_protocol::Problem;
use lockstep_sql::Query;

use crate::build::builder::Purpose;
use crate::build::schema_versions::with_fitting_versions;
use crate::build::stages::{OutputBuilder, OutputStages};
use crate::build::stateful::build_stateful;
use crate::transform::query::QueryTransform;

pub async fn build_output(output: OutputBuilder<'_>, purpose: Purpose) -> Result<OutputStages, Problem> {
    let build = |query: Query| async move {
        match query.staged() {
            Some(staged) => build_stateful(output, query, staged, purpose).await,
            None => build_single_stage(output, query).await,
        }
    };
    let (built, warning) = with_fitting_versions(output.builder, output.index, build).await?;
    output.status.first.set_warnings("the schema registry", warning);
    Ok(built)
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

//! Refuses a manifest before a local run starts.

use lockstep_crds::spec::StreamPipelineSpec;
use lockstep_protocol::ProblemKind;
use lockstep_runtime::{StageBuilder, plan_output, with_fitting_versions};

use crate::exit::Failure;

/// Plans every output before any of them starts, so that an invalid manifest writes nothing.
///
/// An output that reads a static table may have been broken by a change to that table. If another output has run before
/// and can go on, the run starts anyway, and this gives the indexes of the broken ones.
pub async fn refuse_invalid(builder: &StageBuilder) -> Result<Vec<usize>, Failure> {
    let pipeline = &builder.pipeline;
    let mut invalid = Vec::new();
    let mut sinks = Vec::new();
    for index in 0..pipeline.spec().outputs.len() {
        let open = |query| std::future::ready(builder.open_sink(index, &query));
        let mut opened = with_fitting_versions(builder, index, open).await.map(|(sink, _)| sink);
        // With a schema from the registry, a change of the state has been refused already. The worker judges that.
        if opened.is_err() && pipeline.spec().upgrade.rebuilds_state() {
            let planned = plan_output(pipeline, &builder.side_inputs, &builder.environment.executor, index).await;
            opened = planned.and_then(|query| builder.open_sink(index, &query));
        }
        match opened {
            Ok(sink) => sinks.push(sink),
            Err(problem) if problem.kind != ProblemKind::Invalid => {}
            Err(problem) if names_a_table(pipeline.spec(), index) => invalid.push((index, problem)),
            Err(problem) => return Err(pipeline.redacted(&problem).into()),
        }
    }
    let Some((_, first)) = invalid.first() else { return Ok(Vec::new()) };
    for sink in &mut sinks {
        if builder.read_ledger(&mut **sink).await.is_ok_and(|entries| !entries.is_empty()) {
            return Ok(invalid.into_iter().map(|(index, _)| index).collect());
        }
    }
    Err(pipeline.redacted(first).into())
}

/// Whether an output's query, or a view that it names, has the name of a static table. One that fails has no plan to ask.
fn names_a_table(spec: &StreamPipelineSpec, index: usize) -> bool {
    let mut text = spec.outputs[index].sql.clone();
    let names = |text: &str, name: &str| {
        text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word.eq_ignore_ascii_case(name))
    };
    // A view may use those before it.
    for view in spec.views.iter().rev() {
        if names(&text, &view.name) {
            text = format!("{text} {}", view.sql);
        }
    }
    spec.tables.iter().any(|table| names(&text, &table.name))
}

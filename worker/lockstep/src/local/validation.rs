//! Refuses a manifest before a local run starts.

use lockstep_protocol::ProblemKind;

use super::redacted;
use crate::exit::Failure;
use crate::output;
use crate::worker::WorkerContext;

/// Plans every output before any of them starts, so that an invalid manifest writes nothing. It excuses the outputs that
/// a static table may have broken, and gives their indexes, if another output has run before and can go on.
pub async fn refuse_invalid(site: &WorkerContext) -> Result<Vec<usize>, Failure> {
    let (mut refused, mut sinks) = (Vec::new(), Vec::new());
    for index in 0..site.pipeline.manifest.spec.outputs.len() {
        let open = |query| std::future::ready(output::open(site, index, &query));
        match output::with_fitting_versions(site, index, open).await {
            Ok((sink, _)) => sinks.push(sink),
            Err(problem) if problem.kind != ProblemKind::Invalid => {}
            Err(problem) if names_a_table(site, index) => refused.push((index, problem)),
            Err(problem) => return Err(redacted(site, &problem)),
        }
    }
    let Some((_, first)) = refused.first() else { return Ok(Vec::new()) };
    for sink in &mut sinks {
        if output::read_ledger(site, &mut **sink).await.is_ok_and(|entries| !entries.is_empty()) {
            return Ok(refused.into_iter().map(|(index, _)| index).collect());
        }
    }
    Err(redacted(site, first))
}

/// Whether an output's query, or a view that it names, has the name of a static table. One that fails has no plan to ask.
fn names_a_table(site: &WorkerContext, index: usize) -> bool {
    let spec = &site.pipeline.manifest.spec;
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

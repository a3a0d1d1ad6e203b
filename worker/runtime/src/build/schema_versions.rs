//! Keeps an output running when a subject of the schema registry gets a version that its query or target cannot take.
//!
//! A worker plans with each subject's latest version. If that is refused and the output has run before, nobody need have
//! edited anything, so it goes back to the newest version that works. Records of later ones resolve to it.

use lockstep_protocol::{Problem, ProblemKind, Rebuild};
use lockstep_sql::{Query, Versions};

use crate::build::builder::StageBuilder;
use crate::build::planning::plan_with_versions;
use crate::build::stages::check_fingerprint;

/// How many choices of earlier versions are planned.
const MAX_TRIES: usize = 64;

/// Gives what `build` makes of the output's query, and a warning if that took an earlier version.
pub async fn with_fitting_versions<T, F>(
    builder: &StageBuilder,
    index: usize,
    build: impl Fn(Query) -> F,
) -> Result<(T, Option<String>), Problem>
where
    F: Future<Output = Result<T, Problem>>,
{
    let plan = |versions| {
        plan_with_versions(&builder.pipeline, &builder.side_inputs, &builder.environment.executor, index, versions)
    };
    let (planned, latest) = plan(Versions::new()).await;
    let with_latest = async {
        let query = planned?;
        if !latest.is_empty() {
            has_run(builder, index, &query).await?;
        }
        build(query).await
    };
    let refusal = match with_latest.await {
        Ok(built) => return Ok((built, None)),
        Err(problem) if problem.kind == ProblemKind::Invalid => problem,
        Err(problem) => return Err(problem),
    };
    for versions in earlier_versions(&latest) {
        let attempt = async {
            let query = plan(versions.clone()).await.0?;
            if has_run(builder, index, &query).await? { build(query).await.map(Some) } else { Ok(None) }
        };
        match attempt.await {
            Ok(Some(built)) => return Ok((built, Some(warning(&versions, &refusal)))),
            Ok(None) => break,
            Err(problem) if problem.kind == ProblemKind::Invalid => {}
            Err(problem) => return Err(problem),
        }
    }
    Err(refusal)
}

/// Whether the output has a position. It fails if the table holds an aggregate with other keys than this query's.
async fn has_run(builder: &StageBuilder, index: usize, query: &Query) -> Result<bool, Problem> {
    let mut sink = builder.open_sink(index, query)?;
    let entries = builder.read_ledger(&mut *sink).await?;
    let has_run = !entries.is_empty();
    if let Some(aggregate) = query.aggregate().filter(|_| Rebuild::latest(&entries).is_none()) {
        check_fingerprint(entries, aggregate.fingerprint.clone(), sink.how_to_clear())?;
    }
    Ok(has_run)
}

/// Choices of versions, nearest to the latest first: of each subject alone, and of all together.
fn earlier_versions(latest: &Versions) -> Vec<Versions> {
    let mut choices = Vec::new();
    for distance in 1..=MAX_TRIES as u32 {
        let back = |(subject, version): (&String, &u32)| (subject.clone(), version.saturating_sub(distance).max(1));
        let all: Versions = latest.iter().filter(|(_, version)| **version > 1).map(back).collect();
        for choice in all.clone().into_iter().map(|one| Versions::from([one])).chain([all]) {
            if !choice.is_empty() && !choices.contains(&choice) {
                choices.push(choice);
            }
        }
    }
    choices.truncate(MAX_TRIES);
    choices
}

fn warning(versions: &Versions, refusal: &Problem) -> String {
    let named: Vec<_> = versions.iter().map(|(subject, version)| format!("version {version} of {subject}")).collect();
    format!(
        "the query uses {}, since the latest schema is refused: {refusal}. To use the latest, mend that and restart; \
         to stay, set the version in the query",
        named.join(" and ")
    )
}

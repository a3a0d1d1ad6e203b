//! Keeps a target from being handed over while a query's results lack rows because those fail.
//!
//! The handover goes by the results alone. It would delete the key of a row that is missing there, or never append the row.

use lockstep_protocol::{CommitMetadata, Entries, Problem};

use crate::clock::Clock;
use crate::rebuild::drain::{POLL, logs};
use crate::rebuild::history::refusal;
use crate::stateful::internal_topics::InternalTopics;
use crate::stateful::merge_report::FAILURE_GRACE;

/// What each partition of each merge has committed last.
async fn merge_commits(topics: &InternalTopics) -> Result<Vec<CommitMetadata>, Problem> {
    let mut commits = Vec::new();
    for merge in 0..topics.merge_count().await? {
        commits.extend(topics.sink(merge + 1)?.read().await?.into_values().filter_map(|entry| entry.aggregation));
    }
    Ok(commits)
}

/// Whether rows stand failed in a state, and not just for a moment.
pub async fn has_failed_rows(topics: &InternalTopics, clock: &dyn Clock) -> Result<bool, Problem> {
    let began = clock.now();
    while merge_commits(topics).await?.iter().any(|commit| commit.has_failed_rows) {
        if clock.now() - began >= FAILURE_GRACE {
            return Ok(true);
        }
        clock.sleep(POLL * 10).await;
    }
    Ok(false)
}

/// Fails if the new query has passed over most of its records or rows, as one with a wrong expression does under `Skip`.
/// `old` and `new` are the two queries' entries for the source.
pub async fn refuse_if_mostly_bad(topics: &InternalTopics, old: &Entries, new: &Entries) -> Result<(), Problem> {
    let is_mostly_bad = |entries: &Entries| {
        let bad: u64 = entries.values().map(|entry| entry.bad_records).sum();
        bad > entries.values().map(|entry| entry.records).sum::<u64>() / 2
    };
    let bad_rows: u64 = merge_commits(topics).await?.iter().map(|commit| commit.bad_rows).sum();
    let results = logs(&*topics.as_source(topics.names.results.clone())?.client).await?;
    let what = if is_mostly_bad(new) && !is_mostly_bad(old) {
        "most of its records"
    } else if bad_rows > results.values().map(|log| log.high_watermark.unsigned_abs()).sum() {
        "more rows than it has results"
    } else {
        return Ok(());
    };
    Err(refusal(format!(
        "the new query has passed over {what} as bad, and their keys would be deleted from the target. The log names some \
         of them. Edit the query so that they do not fail, as with a try_ function"
    )))
}

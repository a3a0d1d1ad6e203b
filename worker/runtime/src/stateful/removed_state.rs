//! Refuses an output whose target has a position in results that have been removed.

use lockstep_protocol::{Entries, Problem, ProblemKind, Rebuild};

use crate::stateful::internal_topics::InternalTopics;

/// New topics would hold other results at the offsets that the sink's ledger names.
pub async fn refuse_if_removed(
    topics: &InternalTopics,
    sink_ledger: &Entries,
    how_to_clear: &str,
) -> Result<(), Problem> {
    let results = &topics.names.results;
    // The mark of a rebuild says where in its results the last stage is to start.
    let is_marked = |rebuild: &Rebuild| topics.names.prefix.ends_with(&rebuild.generation);
    let has_position = sink_ledger.keys().any(|partition| partition.topic == *results)
        || Rebuild::latest(sink_ledger).is_some_and(is_marked);
    if !has_position || topics.as_source(results.clone())?.client.topics().await?.contains_key(results) {
        return Ok(());
    }
    // Clearing the target does not help if a part of the state is left, and the check of the topics says what does.
    if topics.sink(0)?.read().await?.values().any(|entry| entry.records > 0) {
        return Ok(());
    }
    let message = format!(
        "the target was written from the topic {results}, which does not exist: the output's state was removed while no \
         revision had it, or is on another Kafka cluster. Write to a new target, which is built from startingOffsets, or \
         if the target has keys, set upgrade.state: Rebuild. To start afresh, {how_to_clear}"
    );
    Err(Problem::new(ProblemKind::Invalid, message))
}

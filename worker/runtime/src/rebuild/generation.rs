//! Finds the generation of internal topics that a target is written from.
//!
//! The target's ledger says so. A copy of the last finished rebuild is kept in Kafka, for a target that has been emptied or
//! restored from an older backup.

use lockstep_crds::names::Generation;
use lockstep_protocol::{Entries, Problem, ProblemKind, Rebuild, Replaced};

use crate::stateful::internal_topics::InternalTopics;

pub fn parse(generation: &str) -> Result<Generation, Problem> {
    generation.parse().map_err(|()| {
        let message =
            format!("a ledger entry is damaged (it names the topics {generation:.40}); restore it from a backup");
        Problem::new(ProblemKind::Invalid, message)
    })
}

pub fn generation_of(rebuild: Option<&Rebuild>) -> Result<Option<Generation>, Problem> {
    rebuild.map(|rebuild| parse(&rebuild.generation)).transpose()
}

/// The rebuild whose topics feed a target with this ledger. `None` for the topics that the output began with.
pub async fn rebuild_in_use(ledger: &Entries, topics: &InternalTopics) -> Result<Option<Rebuild>, Problem> {
    if !ledger.is_empty() {
        return Ok(Rebuild::latest(ledger).cloned());
    }
    Ok(last_finished(topics).await?.map(|rebuild| Rebuild { replaces: Replaced::Nothing, ..rebuild }))
}

/// The last rebuild that has finished, by the copy in Kafka, unless its topics are gone.
pub async fn last_finished(topics: &InternalTopics) -> Result<Option<Rebuild>, Problem> {
    let copy = topics.rebuild_ledger()?.read_if_allowed().await?;
    let Some(rebuild) = Rebuild::latest(&copy) else { return Ok(None) };
    let has_topics = topics.of_generation(generation_of(Some(rebuild))?).has_merge(0).await?.is_some();
    Ok(has_topics.then(|| rebuild.clone()))
}

pub fn is_finished(ledger: &Entries, rebuild: &Rebuild) -> bool {
    Rebuild::results_from(ledger, &rebuild.generation).is_some()
}

/// The entries whose fingerprint says which query the target belongs to. A handover claims one entry before the others, which
/// keep the old query's fingerprint if it is cut off in between.
pub fn deciding_entries(ledger: &Entries) -> Entries {
    let mut entries = ledger.clone();
    if let Some(unfinished) = Rebuild::latest(ledger).filter(|rebuild| !is_finished(ledger, rebuild)) {
        entries.retain(|_, entry| entry.rebuild.as_ref().is_some_and(|mark| mark.is_same(unfinished)));
    }
    entries
}

/// What a new rebuild replaces. One that did not finish leaves its work to the next.
pub fn replaced_by_next(ledger: &Entries, first_results: &str) -> Replaced {
    match Rebuild::latest(ledger) {
        Some(last) if is_finished(ledger, last) => Replaced::Stages { generation: Some(last.generation.clone()) },
        Some(unfinished) => unfinished.replaces.clone(),
        None if ledger.is_empty() => Replaced::Nothing,
        None if ledger.iter().any(|(partition, entry)| partition.topic != first_results && entry.records > 0) => {
            Replaced::Target
        }
        None => Replaced::Stages { generation: None },
    }
}

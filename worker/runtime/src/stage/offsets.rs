//! Turns `startingOffsets`, `endingOffsets` and a seek's target into numbers.

use std::collections::BTreeMap;

use lockstep_crds::spec::{Offsets, PartitionOffset, Seek};
use lockstep_protocol::{Partition, Problem, ProblemKind};

use crate::topics::SourceTopics;

pub async fn resolve_start(
    topics: &SourceTopics,
    partitions: Vec<Partition>,
    from_beginning: bool,
) -> Result<BTreeMap<Partition, i64>, Problem> {
    let offsets = if from_beginning { Offsets::Earliest } else { topics.spec.start() };
    resolve_all(topics, &offsets, "startingOffsets", partitions).await
}

/// `finish` is where the process stops under `--until-caught-up`.
pub async fn resolve_end(
    topics: &SourceTopics,
    partitions: Vec<Partition>,
    finish: Option<&BTreeMap<Partition, i64>>,
) -> Result<BTreeMap<Partition, i64>, Problem> {
    let offsets = topics.spec.ending_offsets.clone().unwrap_or(Offsets::Latest);
    let mut ends = resolve_all(topics, &offsets, "endingOffsets", partitions).await?;
    // A run that stops at what was latest a moment ago would otherwise never reach its ending.
    for (partition, &offset) in finish.into_iter().flatten() {
        if offsets.of(&partition.topic, partition.index) == Some(PartitionOffset::Latest)
            && let Some(end) = ends.get_mut(partition)
        {
            *end = offset;
        }
    }
    Ok(ends)
}

/// Where a seek moves each partition, with `None` for one that it does not name.
pub async fn resolve_seek(
    topics: &SourceTopics,
    seek: &Seek,
    partitions: Vec<Partition>,
) -> Result<BTreeMap<Partition, Option<i64>>, Problem> {
    let mut wanted = BTreeMap::new();
    for partition in &partitions {
        if let Some(offset) = seek.to.of(&partition.topic, partition.index) {
            wanted.insert(partition.clone(), offset);
        }
    }
    let positions = topics.client.resolve(&wanted).await?;
    Ok(partitions.iter().map(|partition| (partition.clone(), positions.get(partition).copied())).collect())
}

/// Fails if `offsets`, which is the spec's `field`, leaves out a partition that is read.
async fn resolve_all(
    topics: &SourceTopics,
    offsets: &Offsets,
    field: &str,
    partitions: Vec<Partition>,
) -> Result<BTreeMap<Partition, i64>, Problem> {
    let mut wanted = BTreeMap::new();
    for partition in partitions {
        let assigned = topics.spec.assign.as_ref().and_then(|assign| assign.get(&partition.topic));
        let is_unread = assigned.is_some_and(|assigned| !assigned.contains(&partition.index));
        let offset = match offsets.of(&partition.topic, partition.index) {
            Some(offset) => offset,
            None if is_unread => PartitionOffset::Earliest,
            None => {
                let message = format!(
                    "spec.source.kafka.{field}: {partition} is not listed; add it, with -2 for earliest or -1 for latest"
                );
                return Err(Problem::new(ProblemKind::Invalid, message));
            }
        };
        wanted.insert(partition, offset);
    }
    Ok(topics.client.resolve(&wanted).await?)
}

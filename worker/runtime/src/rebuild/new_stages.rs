//! Waits for the stages of a rebuilt state to come as far as the old query.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::sink::Sink;
use lockstep_crds::spec::PartitionOffset;
use lockstep_protocol::{Entries, Entry, LogBounds, Partition, Problem, ProblemKind};

use crate::clock::Clock;
use crate::rebuild::bad_rows::has_failed_rows;
use crate::rebuild::drain::{Drain, logs};
use crate::rebuild::history::{NEW_TARGET, refusal};
use crate::rebuild::old_query::OldQuery;
use crate::stateful::internal_topics::InternalTopics;
use crate::status::StageStatus;

const POLL: Duration = Duration::from_millis(200);

pub struct NewStages {
    pub topics: InternalTopics,
    pub old: OldQuery,
    /// Whether rows wait for the watermark.
    pub has_windows: bool,
    pub is_keyed: bool,
    pub first: Arc<StageStatus>,
    pub last: Arc<StageStatus>,
    pub clock: Arc<dyn Clock>,
}

impl NewStages {
    pub async fn results_logs(&mut self) -> Result<BTreeMap<Partition, LogBounds>, Problem> {
        let client = self.topics.as_source(self.topics.names.results.clone())?.client;
        logs(&*client).await
    }

    /// Says whether the old query has written all that it has read to its target, at the latest after this long.
    pub async fn drain_old_query(&mut self, target: &mut dyn Sink, patience: Duration) -> Result<bool, Problem> {
        let watermark = self.old.progress().await?.watermark.filter(|_| self.has_windows);
        let Some(topics) = &self.old.topics else { return Ok(true) };
        let drain = Drain { topics, clock: &self.clock, watermark, deadline: Some(self.clock.now() + patience) };
        Ok(drain.merges().await? && drain.last_stage(target).await?)
    }

    /// Waits until the results have all that the old query has read by now, and with `is_exact` nothing else. Gives the
    /// entries of the first stage.
    pub async fn reach_old_query(&mut self, is_local: bool, is_exact: bool) -> Result<Entries, Problem> {
        let mut old = self.old.progress().await?;
        if self.is_keyed {
            // Where the old query has no position, as in a new topic, anything less than all would be a part of the history.
            let unknown =
                Vec::from_iter(self.old.source.partitions().into_iter().filter(|at| !old.positions.contains_key(at)));
            let latest =
                unknown.into_iter().map(|partition| (partition, PartitionOffset::Latest)).collect::<BTreeMap<_, _>>();
            if !latest.is_empty() {
                old.positions.extend(self.old.source.client.resolve(&latest).await?);
            }
        }
        let mut ledger = self.topics.sink(0)?;
        let entries = loop {
            let entries = ledger.read().await?;
            if let Some((partition, entry)) = entries.iter().find(|(_, entry)| entry.lost_records > 0) {
                let gap = entry.last_gap.unwrap_or_default();
                return Err(refusal(format!(
                    "offsets {} to {} of {partition} were removed from the log before they were read; raise the topic's \
                     retention and change the text of the SQL, if only by a space, or {NEW_TARGET}",
                    gap.from,
                    gap.until - 1
                )));
            }
            let position = |partition: &Partition| entries.get(partition).map_or(0, |entry: &Entry| entry.until);
            let mut behind = Vec::new();
            for (partition, &offset) in &old.positions {
                let end = self.first.tracker().end_of(partition).map_or(offset, |end| end.min(offset));
                if is_exact && (end < offset || position(partition) > offset) {
                    return Err(refusal(format!(
                        "the old query has stopped at offset {offset} of {partition}, where the new one cannot; remove \
                         endingOffsets and run again, or {NEW_TARGET}"
                    )));
                }
                if position(partition) < end {
                    behind.push(partition);
                }
            }
            if behind.is_empty() {
                break entries;
            }
            if is_local {
                self.refuse_if_stopped(&behind)?;
            }
            self.clock.sleep(POLL).await;
        };
        let watermark = old.watermark.filter(|_| is_exact && self.has_windows);
        if !(Drain { topics: &self.topics, clock: &self.clock, watermark, deadline: None }).merges().await? {
            return Err(Problem::new(ProblemKind::Outage, "the topics of the rebuilt state are gone"));
        }
        if has_failed_rows(&self.topics, &*self.clock).await? {
            let message = "the rebuild is stopped, because the new query has rows that cannot be processed, which its \
                           workers' logs name. Nothing is lost. Edit the query, as with a try_ function, or set \
                           badRecords.policy to Skip or DeadLetter";
            return Err(Problem::new(ProblemKind::Stopped, message));
        }
        Ok(entries)
    }

    /// On a cluster the operator judges a stop. A local run would wait for ever.
    fn refuse_if_stopped(&self, behind: &[&Partition]) -> Result<(), Problem> {
        let progress = self.first.tracker().progress(self.clock.uptime());
        let is_stopped =
            progress.partitions.iter().any(|at| at.stopped_at.is_some() && behind.contains(&&at.partition));
        match progress.problems.iter().find(|problem| is_stopped && problem.kind == ProblemKind::Stopped) {
            Some(problem) => Err(refusal(problem)),
            None => Ok(()),
        }
    }
}

//! The query that a rebuild replaces, as far as its ledgers tell. Its SQL is not known.

use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::sink::Sink;
use lockstep_protocol::{Change, Claim, Entries, Epoch, Owner, Problem, ProblemKind, Replaced};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::rebuild::generation;
use crate::stateful::hold::OldProgress;
use crate::stateful::internal_topics::InternalTopics;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

const POLL: Duration = Duration::from_millis(250);

pub struct OldQuery {
    /// Its internal topics, if it has any.
    pub topics: Option<InternalTopics>,
    /// The ledger that has its positions in the source.
    ledger: Option<Box<dyn Sink>>,
    pub source: SourceTopics,
}

impl OldQuery {
    /// `target` is the output's sink.
    pub fn new(
        replaced: &Replaced,
        own: &InternalTopics,
        target: Box<dyn Sink>,
        source: SourceTopics,
    ) -> Result<Self, Problem> {
        let (topics, ledger) = match replaced {
            Replaced::Nothing => (None, None),
            Replaced::Target => (None, Some(target)),
            Replaced::Stages { generation } => {
                let topics = own.of_generation(generation.as_deref().map(generation::parse).transpose()?);
                let ledger = topics.sink(0)?;
                (Some(topics), Some(ledger))
            }
        };
        Ok(Self { topics, ledger, source })
    }

    /// Its entries for the source, also for topics that the new query does not read.
    pub async fn entries(&mut self) -> Result<Entries, Problem> {
        let Some(ledger) = &mut self.ledger else { return Ok(Entries::new()) };
        let topics = match self.source.metadata().topics {
            Some(topics) => topics,
            None => self.source.refresh().await?,
        };
        ledger.expect_topics(&topics);
        let mut entries = ledger.read().await?;
        // A target's ledger also has the entry that marks a rebuild, under the name of a results topic.
        entries.retain(|partition, _| {
            !(partition.topic.starts_with("lockstep.") && partition.topic.ends_with(".results"))
        });
        Ok(entries)
    }

    pub async fn progress(&mut self) -> Result<OldProgress, Problem> {
        let entries = self.entries().await?;
        let partitions = self.source.partitions();
        let read = entries.iter().filter(|(partition, _)| partitions.contains(partition));
        let positions = read.map(|(partition, entry)| (partition.clone(), entry.until)).collect();
        Ok(OldProgress { positions, watermark: sent_watermark(&entries) })
    }

    /// Stops its first stage, and leaves the later ones to finish. A worker of the old query with a higher epoch can still
    /// go on from there.
    pub async fn fence_first_stage(&mut self, epoch: Epoch, owner: &Owner, revision: u32) -> Result<(), Problem> {
        let Some(ledger) = self.ledger.as_mut().filter(|_| self.topics.is_some()) else { return Ok(()) };
        let entries = ledger.read().await?;
        let Some(highest) = entries.values().max_by_key(|entry| entry.epoch) else { return Ok(()) };
        let epoch = if highest.owner != *owner {
            epoch.max(highest.epoch.next_term())
        } else if highest.revision == revision {
            epoch.max(highest.epoch)
        } else {
            epoch
        };
        let claim = Claim {
            epoch,
            owner: owner.clone(),
            revision,
            fingerprint: entries.values().find_map(|entry| entry.fingerprint.clone()),
            partitions: entries.iter().map(|(partition, entry)| (partition.clone(), entry.source.clone())).collect(),
            endings: entries.iter().filter_map(|(at, entry)| Some((at.clone(), entry.ending.clone()?))).collect(),
            ..Claim::default()
        };
        let reply = ledger.apply(&Change::Claim(claim.clone()), None).await?;
        if reply.values().all(|entry| claim.holds(entry)) {
            return Ok(());
        }
        Err(Problem::new(ProblemKind::Outage, "a later revision has claimed the source of the old query"))
    }

    /// Tells the new first stage how far it may go, until the last stage has a position.
    pub async fn keep_holding(
        mut self,
        hold: watch::Sender<Option<OldProgress>>,
        [first, last]: [Arc<StageStatus>; 2],
        clock: Arc<dyn Clock>,
    ) {
        loop {
            clock.sleep(POLL).await;
            let is_handed_over = {
                let tracker = last.tracker();
                tracker.highest().is_some() && !tracker.awaits_rebuild()
            };
            // The handover reads the same ledger, and reports why it cannot.
            let progress = if is_handed_over {
                None
            } else if let Ok(progress) = self.progress().await {
                Some(progress)
            } else {
                continue;
            };
            first.tracker().hold_at(progress.as_ref().map(|progress| progress.positions.clone()));
            if hold.send_replace(progress.clone()) != progress {
                first.wake.notify_one();
            }
            if is_handed_over {
                return;
            }
        }
    }
}

/// The watermark that a first stage with these entries has sent on.
pub fn sent_watermark(entries: &Entries) -> Option<i64> {
    entries.values().filter_map(|entry| entry.aggregation.as_ref()?.sent_watermark).max()
}

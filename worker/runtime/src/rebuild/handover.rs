//! Hands a target over from the old query to the rebuilt state. Each step can be repeated, by any worker.
//!
//! | | A keyed target | An appended target |
//! |---|---|---|
//! | 1 | The new state reaches the old query's positions | The same, and it never passes them |
//! | 2 | | The old first stage is fenced, and its later stages finish |
//! | 3 | The target's ledger is claimed. There is no way back | The same |
//! | 4 | The new state reaches the old query's last positions | The same |
//! | 5 | The difference is written | The results so far are passed over |

use std::time::Duration;

use arrow::array::AsArray;
use lockstep_connector::sink::Sink;
use lockstep_connector::table::TableReader;
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{
    Claim, Entries, Epoch, LOOKBACK_RECORDS, LogBounds, OffsetRange, Owner, Partition, Problem, ProblemKind, Rebuild,
    Replaced, Role,
};
use lockstep_sql::{Destination, Message};
use tokio_util::sync::CancellationToken;

use crate::rebuild::bad_rows::{has_failed_rows, refuse_if_mostly_bad};
use crate::rebuild::difference::{Difference, Extent};
use crate::rebuild::drain::logs;
use crate::rebuild::generation::{is_finished, replaced_by_next};
use crate::rebuild::history::{NEW_TARGET, refusal, refuse_if_ended};
use crate::rebuild::marked_entry::MarkedEntry;
use crate::rebuild::new_stages::NewStages;
use crate::rebuild::result_rows::{ResultRows, Results};
use crate::rebuild::target::{RangeReader, whole};
use crate::stage::retry::Retry;
use crate::status::StageStatus;

const POLL: Duration = Duration::from_millis(200);
/// How often a candidate rehearses its latest results.
const REHEARSAL_INTERVAL: Duration = Duration::from_secs(5);

pub struct Handover {
    pub progress: NewStages,
    pub claimant: Claimant,
    /// The output's sink, with a connection of its own.
    pub sink: Box<dyn Sink>,
    pub rows: ResultRows,
    /// Absent for an appended target.
    pub difference: Option<Difference>,
    /// How long the old query's later stages get to finish.
    pub patience: Duration,
    pub shutdown: CancellationToken,
}

/// In whose name the target's ledger is claimed.
pub struct Claimant {
    pub rebuild: Rebuild,
    /// That of the last stage.
    pub fingerprint: String,
    pub owner: Owner,
    pub revision: u32,
    pub is_local: bool,
}

impl Claimant {
    fn claim(&self, epoch: Epoch, rebuild: &Rebuild) -> Claim {
        Claim {
            epoch,
            owner: self.owner.clone(),
            revision: self.revision,
            fingerprint: Some(self.fingerprint.clone()),
            rebuild: Some(Box::new(rebuild.clone())),
            ..Claim::default()
        }
    }
}

/// The role and the epoch of this worker, if it is the one that makes the handover.
fn leadership(last: &StageStatus) -> Option<(Role, Epoch)> {
    let tracker = last.tracker();
    let assignment = tracker.assignment();
    assignment.partitions.iter().any(|partition| partition.index == 0).then_some((assignment.role, assignment.epoch))
}

fn is_fenced_by(ledger: &Entries, rebuild: &Rebuild) -> bool {
    Rebuild::latest(ledger).is_some_and(|stored| stored.is_same(rebuild))
}

impl Handover {
    /// Runs for as long as the output does, since the target may be restored to a time before the handover.
    pub async fn run(mut self) {
        let last = self.progress.last.clone();
        let clock = self.progress.clock.clone();
        let mut retry = Retry::new(clock.clone(), self.shutdown.clone());
        loop {
            clock.sleep(POLL).await;
            if !last.tracker().awaits_rebuild() {
                if last.tracker().highest().is_some() {
                    self.progress.first.tracker().rebuild_has_ended();
                }
                last.end_rebuild();
                continue;
            }
            let outcome = self.step().await;
            last.wake.notify_one();
            last.set_rebuild_problem(outcome.clone().err());
            if outcome.is_ok() { retry.reset() } else { retry.wait().await }
        }
    }

    async fn step(&mut self) -> Result<(), Problem> {
        let last = self.progress.last.clone();
        let clock = self.progress.clock.clone();
        let ledger = Entries::from_iter(last.tracker().entries().map(|(at, entry)| (at.clone(), entry.clone())));
        let own = &self.claimant.rebuild;
        if Rebuild::latest(&ledger).is_some_and(|stored| stored.number >= own.number && !stored.is_same(own)) {
            return Err(refusal("another rebuild has taken the target over meanwhile; make the edit again"));
        }
        let Some((role, _)) = leadership(&last).filter(|_| !is_finished(&ledger, own)) else { return Ok(()) };
        let role_changes = async {
            while leadership(&last).is_some_and(|(now, _)| now == role) {
                clock.sleep(POLL).await;
            }
        };
        if !is_fenced_by(&ledger, own) {
            if !ledger.is_empty() && replaced_by_next(&ledger, &self.first_results()) != own.replaces {
                return Err(refusal("another query has begun to write the target meanwhile; make the edit again"));
            }
            tokio::select! {
                biased;
                () = role_changes => return Ok(()),
                prepared = self.prepare(role) => prepared?,
            }
        }
        let Some((Role::Active, epoch)) = leadership(&last).filter(|_| role == Role::Active) else { return Ok(()) };
        self.take_over(epoch).await?;
        let ledger = self.sink.read().await?;
        last.tracker().observe_ledger(clock.uptime(), ledger);
        Ok(())
    }

    /// The results topic that the output began with.
    fn first_results(&self) -> String {
        self.progress.topics.of_generation(None).names.results
    }

    /// All that can be found out before the old query is stopped. A candidate does only this.
    async fn prepare(&mut self, role: Role) -> Result<(), Problem> {
        self.progress.last.set_rebuild_step("reading the history");
        self.try_new_query().await.map_err(|problem| match problem.kind {
            ProblemKind::Stopped if role != Role::Active => Problem::new(ProblemKind::Invalid, problem.message),
            _ => problem,
        })?;
        if self.difference.is_none() && self.finished_before().await?.is_none() {
            self.drain_old_query(role).await?;
        }
        if role != Role::Active {
            self.progress.last.tracker().handover_was_tried();
            self.progress.last.set_rebuild_problem(None);
            self.progress.clock.sleep(REHEARSAL_INTERVAL).await;
        }
        Ok(())
    }

    /// Waits for the new query to reach the old one, and fails if its rows are bad.
    async fn try_new_query(&mut self) -> Result<(), Problem> {
        let first_stage = self.progress.reach_old_query(self.claimant.is_local, false).await?;
        if self.rows.policy == BadRecordPolicy::Stop {
            return self.rehearse_latest_results().await;
        }
        if self.difference.is_some() && self.claimant.rebuild.replaces != Replaced::Nothing {
            refuse_if_mostly_bad(&self.progress.topics, &self.progress.old.entries().await?, &first_stage).await?;
        }
        Ok(())
    }

    async fn rehearse_latest_results(&mut self) -> Result<(), Problem> {
        let topics = &self.progress.topics;
        let client = topics.as_source(topics.names.results.clone())?.client;
        let latest = |log: LogBounds| OffsetRange { from: log.start.max(log.end - LOOKBACK_RECORDS), until: log.end };
        let ranges = logs(&*client).await?.into_iter().map(|(partition, log)| (partition, latest(log))).collect();
        let mut reader = RangeReader::new(&*client, ranges, self.progress.clock.clone());
        while let Some(records) = reader.next().await? {
            let pairs = records["key"].as_binary::<i32>().iter().zip(records["value"].as_binary::<i32>());
            let message = |(key, value): (Option<&[u8]>, Option<&[u8]>)| Message {
                destination: Destination::Results,
                partition: 0,
                key: key.unwrap_or_default().to_vec(),
                value: value.unwrap_or_default().to_vec(),
            };
            self.rows.rehearse(&Results(pairs.map(message).collect()), &mut *self.sink).await?;
        }
        Ok(())
    }

    /// Waits until the old query has written all that it has read.
    async fn drain_old_query(&mut self, role: Role) -> Result<(), Problem> {
        if self.progress.has_windows {
            refuse_if_ended(&self.progress.old.entries().await?)?;
        }
        let is_drained = self.progress.drain_old_query(&mut *self.sink, self.patience).await?;
        if let Some(old) = &self.progress.old.topics
            && has_failed_rows(old, &*self.progress.clock).await?
        {
            return Err(refusal(format!(
                "the old query has rows that cannot be processed, and only it can append those. First run it with \
                 badRecords.policy Skip or DeadLetter, or {NEW_TARGET}"
            )));
        }
        if is_drained {
            return Ok(());
        }
        let cause = "the old query has not written all that it has read, and only it can append those rows";
        Err(if self.claimant.is_local {
            refusal(format!("{cause}; run its manifest once more with --until-caught-up, and then this one"))
        } else if role == Role::Active {
            Problem::new(ProblemKind::Outage, format!("{cause}; if its workers have gone, apply its spec again first"))
        } else {
            refusal(format!(
                "{cause}; apply its spec again, and once that has caught up, edit with the strategy Parallel"
            ))
        })
    }

    /// Where an earlier handover of this generation has ended, by the copy in Kafka.
    async fn finished_before(&mut self) -> Result<Option<Vec<i64>>, Problem> {
        let copy = self.progress.topics.rebuild_ledger()?.read().await?;
        Ok(Rebuild::results_from(&copy, &self.claimant.rebuild.generation).map(<[i64]>::to_vec))
    }

    /// Stops the old query of an appended target, unless that has been done. Gives where the last stage is to start, if that
    /// does not depend on the old query.
    async fn stop_appending(&mut self, epoch: Epoch) -> Result<Option<Vec<i64>>, Problem> {
        let ledger = self.sink.read().await?;
        let own = self.claimant.rebuild.clone();
        let is_fenced = is_fenced_by(&ledger, &own);
        let finished_before = self.finished_before().await?;
        let has_no_rows = ledger.len() <= 1 && ledger.values().all(|entry| entry.records == 0);
        if own.replaces == Replaced::Nothing || (has_no_rows && finished_before.is_some()) {
            let all = vec![0; self.progress.results_logs().await?.len()];
            return Ok(Some(finished_before.filter(|_| own.keeps_until.is_some()).unwrap_or(all)));
        }
        if finished_before.is_some() && !is_fenced {
            return Err(refusal(format!(
                "the target has been restored to a time before its state was rebuilt, and the old query's rows since then \
                 cannot be made again. Empty the target and its ledger, which is then filled anew, or {NEW_TARGET}"
            )));
        }
        if !is_fenced {
            self.progress.old.fence_first_stage(epoch, &self.claimant.owner, self.claimant.revision).await?;
            self.drain_old_query(Role::Active).await?;
        }
        Ok(finished_before)
    }

    async fn take_over(&mut self, epoch: Epoch) -> Result<(), Problem> {
        let is_appended = self.difference.is_none();
        self.progress.last.set_rebuild_step("taking the target over");
        // A ledger that cannot list its entries must know the source's topics, to fence a query that has its positions there.
        self.sink.expect_topics(&self.progress.old.source.refresh().await?);
        let known_ends = if is_appended {
            self.stop_appending(epoch).await?
        } else if self.claimant.rebuild.replaces == Replaced::Nothing {
            // Nothing shows that the target's rows are this output's. So it is written as a new one is, and none is deleted.
            Some(vec![0; self.progress.results_logs().await?.len()])
        } else {
            None
        };
        // The wait for the old query can be long, and the edit may have been undone meanwhile.
        if leadership(&self.progress.last).is_none() {
            return Ok(());
        }

        let partition = Partition::new(self.first_results(), 0);
        let Self { progress, claimant, sink, difference, patience, .. } = self;
        let attempt = progress.clock.jitter().to_bits();
        let mut claim = claimant.claim(epoch, &claimant.rebuild);
        // A last stage that has not stored its start yet has no entry to fence. With this one, it cannot start.
        if let Some(old) = &progress.old.topics {
            claim.partitions.entry(Partition::new(&old.names.results, 0)).or_default();
        }
        let mut entry = MarkedEntry::claim(&mut **sink, partition.clone(), claim, attempt).await?;
        if !entry.results_from().is_empty() {
            return Ok(());
        }
        let rebuild = entry.rebuild().unwrap_or(&claimant.rebuild).clone();
        let output = progress.last.output.clone();
        tracing::info!("output {output}: the rebuilt state takes the target over");
        let ends = match known_ends {
            Some(ends) => ends,
            None => {
                let first_stage = progress.reach_old_query(claimant.is_local, is_appended).await?;
                let logs = progress.results_logs().await?;
                if let Some(difference) = difference {
                    let is_from_beginning = first_stage.values().all(|entry| entry.origin == 0);
                    let extent = Extent { keeps_until: rebuild.keeps_until, is_from_beginning };
                    difference.write(&mut entry, whole(&logs), extent).await?;
                } else {
                    // A later revision with the old query can have gone on with its first stage, which the new one follows.
                    if !progress.drain_old_query(entry.sink, *patience).await? {
                        return Err(refusal(format!(
                            "the old query was started again during the handover, and has rows that neither query can \
                             append; {NEW_TARGET}"
                        )));
                    }
                }
                logs.values().map(|log| log.high_watermark).collect()
            }
        };
        // The copy fences nobody, and a target's epochs and numbers start anew when it is emptied.
        let mut copy = progress.topics.rebuild_ledger()?;
        let copied = copy.read().await?;
        if Rebuild::results_from(&copied, &rebuild.generation).is_none() {
            let epoch = copied.values().map(|entry| entry.epoch).fold(epoch, Epoch::max);
            let replaces = replaced_by_next(&copied, &partition.topic);
            let claim = claimant.claim(epoch, &Rebuild { replaces, ..rebuild });
            MarkedEntry::claim(&mut *copy, partition, claim, attempt).await?.finish(ends.clone()).await?;
        }
        entry.finish(ends).await?;
        tracing::info!("output {output}: the rebuilt state has taken the target over");
        Ok(())
    }
}

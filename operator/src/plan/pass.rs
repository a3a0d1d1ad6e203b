//! The life of revisions: made, tried, promoted, retired.

use std::time::Duration;

use lockstep_crds::spec::Strategy;
use lockstep_protocol::{Epoch, ProblemKind};

use super::liveness::{self, Liveness};
use super::placement::UnstartedShare;
use super::promotion::{CandidateProgress, PromotionCheck, PromotionVerdict};
use super::timers::{Timers, Wait};
use super::{
    Event, FailedUpgrade, Observed, Plan, Reason, RevisionPhase, RevisionState, SeekVerdict, Settings, State,
    StatusSummary, WorkerId, seek, sizing, truncate_message,
};

/// How long an edit waits for the active revision to claim. A candidate can shadow only what that revision holds.
const ESTABLISH_TIMEOUT: Duration = Duration::from_secs(60);
/// How many former revisions may wait at once for a successor to claim.
const MAX_RETIRING: usize = 2;

/// One run of the planner.
pub(super) struct Pass<'a> {
    observed: &'a Observed,
    timers: &'a mut Timers,
    state: State,
    /// The least epoch that the new assignment needs.
    needed_epoch: Epoch,
    events: Vec<Event>,
    candidate_progress: Option<CandidateProgress>,
}

impl<'a> Pass<'a> {
    pub fn new(observed: &'a Observed, timers: &'a mut Timers) -> Self {
        let state = observed.state.clone();
        Self { observed, timers, state, needed_epoch: Epoch::NONE, events: Vec::new(), candidate_progress: None }
    }

    pub fn run(mut self) -> Plan {
        self.read_spec();
        self.stop_if_superseded();
        self.choose_revisions();
        self.start_and_stop();
        self.update_active();
        self.update_candidate();
        self.publish_deferred_seek();
        let evictions = self.evict();
        let before = &self.observed.state;
        if self.needed_epoch > before.epoch || !self.is_published() {
            self.state.epoch = before.epoch.next().max(self.needed_epoch);
        }
        let liveness = self.state.active.clone().map(|active| self.liveness(&active));
        let summary =
            StatusSummary::of(self.observed, &self.state, liveness.as_ref(), self.candidate_progress.as_ref());
        Plan { state: self.state, evictions, events: self.events, candidate_progress: self.candidate_progress, summary }
    }

    fn emit(&mut self, reason: Reason, message: impl Into<String>) {
        self.events.push(Event::new(reason, message));
    }

    fn liveness(&mut self, revision: &RevisionState) -> Liveness<'a> {
        Liveness::of(revision, self.observed, self.state.settings.failover_after.0, self.timers)
    }

    /// Whether the workers have been told all that is planned so far.
    fn is_published(&self) -> bool {
        let (before, after) = (&self.observed.state, &self.state);
        (&after.settings.seek, &after.seek_verdict) == (&before.settings.seek, &before.seek_verdict)
            && after
                .revisions()
                .map(|revision| &revision.worker_set)
                .eq(before.revisions().map(|revision| &revision.worker_set))
    }

    fn read_spec(&mut self) {
        let before = &self.observed.state;
        let Some(desired) =
            self.observed.desired.as_ref().ok().filter(|desired| desired.generation >= before.generation)
        else {
            return;
        };
        let revised = desired.template != before.template;
        if revised || desired.settings.upgrade != before.settings.upgrade {
            self.state.failed_upgrade = None;
        }
        // An autoscaler sets `minReplicas`, and must not make two owners take a ledger from each other in turns.
        let unscaled = Settings { min_replicas: before.settings.min_replicas, ..desired.settings.clone() };
        if (revised || unscaled != before.settings) && self.state.superseded.take().is_some() {
            // A new revision has new processes and new reports, so its survey cannot be from before the takeover.
            self.state.active = None;
        }
        match (before.settings.suspend, desired.settings.suspend) {
            (false, true) => self.emit(Reason::Suspended, "the workers are being removed"),
            (true, false) => self.emit(Reason::Resumed, "the workers go on from the stored positions"),
            _ => {}
        }
        if let Some(seek) = desired.settings.seek.as_ref().filter(|seek| before.settings.seek.as_ref() != Some(seek)) {
            self.emit(Reason::SeekRequested, format!("the request {} asks to go to {}", seek.request, seek.to));
            self.state.active.iter_mut().for_each(|active| active.phase = active.phase.min(RevisionPhase::Established));
        }
        self.state.seek_verdict = seek::verdict_for_spec(before, desired);
        self.state.generation = desired.generation;
        self.state.template = desired.template.clone();
        self.state.settings = desired.settings.clone();
    }

    fn stop_if_superseded(&mut self) {
        let revisions: Vec<RevisionState> = self.state.revisions().cloned().collect();
        if let Some(cause) =
            revisions.iter().find_map(|revision| self.liveness(revision).problem(ProblemKind::Superseded))
        {
            self.emit(Reason::Superseded, &cause);
            self.state.superseded = Some(truncate_message(&cause));
            self.state.candidate = None;
        }
    }

    fn is_halted(&self) -> bool {
        self.state.settings.suspend || self.state.superseded.is_some()
    }

    /// Makes a revision for the spec, if none has it.
    fn choose_revisions(&mut self) {
        let template = self.state.template.clone();
        if let Some(outdated) = self.state.candidate.take_if(|candidate| candidate.template != template) {
            let message = format!("revision {} is removed, because the spec has changed", outdated.number());
            self.emit(Reason::CandidateRemoved, message);
        }
        let settled =
            self.state.failed_upgrade.is_some() || self.state.revisions().any(|revision| revision.template == template);
        if settled || self.is_halted() || self.observed.desired.is_err() || template.outputs.is_empty() {
            return;
        }
        match self.state.active.clone().filter(|active| active.phase > RevisionPhase::Unassigned) {
            None => {
                let first = self.state.next_revision(1);
                self.emit(Reason::RevisionCreated, format!("revision {} starts", first.number()));
                self.state.active = Some(first);
            }
            Some(active) if self.is_about_to_claim(&active) => {}
            Some(active) => {
                let candidate = self.state.next_revision(active.desired_size(&self.state.settings));
                let (new, old) = (candidate.number(), active.number());
                self.emit(Reason::RevisionCreated, format!("revision {new} is on trial against revision {old}"));
                self.state.candidate = Some(candidate);
            }
        }
    }

    fn is_about_to_claim(&mut self, active: &RevisionState) -> bool {
        let hopeless = self.state.retiring.is_empty() && self.liveness(active).problem(ProblemKind::Invalid).is_some();
        active.phase < RevisionPhase::Established
            && !hopeless
            && self.timers.waited(Wait::Establish(active.number())) < ESTABLISH_TIMEOUT
    }

    /// Decides whose pods exist.
    fn start_and_stop(&mut self) {
        let halted = self.is_halted();
        let state = &mut self.state;
        let recreating = state.settings.upgrade.strategy == Strategy::Recreate && state.candidate.is_some();
        if halted || recreating {
            state.retiring.clear();
        }
        if let Some(active) = &mut state.active {
            active.running = !halted && !recreating && active.phase != RevisionPhase::Completed;
        }
        if let Some(candidate) = &mut state.candidate {
            let alone = self.observed.pods.keys().all(|worker| worker.revision == candidate.number());
            candidate.running = !halted && (!recreating || candidate.running || alone);
        }
        if halted {
            // Anyone may write the ledgers meanwhile, so they are read again before the next claim.
            state
                .active
                .iter_mut()
                .chain(&mut state.candidate)
                .for_each(|revision| revision.worker_set.cleared.clear());
        }
    }

    fn size_and_assign(&mut self, revision: &mut RevisionState, liveness: &Liveness, unstarted_share: UnstartedShare) {
        sizing::merge_discovered_partitions(revision, liveness);
        let needed = sizing::clear_outputs(revision, liveness, &self.observed.owner, self.state.epoch);
        self.needed_epoch = self.needed_epoch.max(needed);
        sizing::assign(revision, liveness, &self.state.settings, unstarted_share);
    }

    fn update_active(&mut self) {
        let Some(before) = self.state.active.clone().filter(|active| active.running) else { return };
        let (mut active, revision, epoch) = (before.clone(), before.number(), self.state.epoch);
        let liveness = self.liveness(&before);
        self.size_and_assign(&mut active, &liveness, UnstartedShare::Reassign);
        self.events.extend(sizing::failovers(&before, &active, &liveness));

        if active.worker_set == before.worker_set && self.is_published() {
            self.judge_seek(&active, &liveness);
        }

        // Whoever loses a partition writes it until the new owner claims, so pods go only after that.
        let unchanged = active.worker_set == before.worker_set && self.is_published();
        let claimed = unchanged && liveness.all_partitions(&active, epoch, |at| at.claimed.is_some());
        let timeout = self.state.settings.upgrade.timeout;
        if sizing::has_spare_workers(&active, &self.state.settings)
            && (claimed || self.timers.waited(Wait::Shrink(revision)) >= timeout.0)
        {
            active.size = active.desired_size(&self.state.settings);
        }
        if active.size != before.size {
            let (size, partitions) = (active.size, active.partition_count());
            self.emit(Reason::Resized, format!("{partitions} partitions have {size} workers, and had {}", before.size));
        }
        if !self.state.retiring.is_empty() {
            if claimed {
                self.state.retiring.clear();
                self.emit(Reason::HandedOver, format!("revision {revision} has claimed every partition"));
            } else if self.timers.waited(Wait::Handover(revision)) >= timeout.0 {
                self.state.retiring.clear();
                let message = format!("revision {revision} has not claimed every partition in {timeout}");
                self.emit(Reason::HandoverTimedOut, format!("{message}; the old workers are removed all the same"));
            }
        }
        if claimed && active.partition_count() > 0 {
            active.phase = RevisionPhase::Established;
            // A topic that is missing shows only as an outage, and has not been read.
            if liveness.all_partitions(&active, epoch, |at| at.done) && liveness.problem(ProblemKind::Outage).is_none()
            {
                (active.phase, active.running) = (RevisionPhase::Completed, false);
                self.emit(Reason::Completed, "every partition has reached its ending offset");
            }
        }
        self.state.active = Some(active);
    }

    fn judge_seek(&mut self, active: &RevisionState, liveness: &Liveness) {
        let Some(held) = self.state.held_seek() else { return };
        let verdict = seek::judge(held, active, liveness, self.state.epoch);
        match &verdict {
            SeekVerdict::Pending | SeekVerdict::Deferred => {}
            SeekVerdict::Accepted => {
                self.emit(Reason::SeekAccepted, format!("every worker has accepted the request {}", held.request));
            }
            SeekVerdict::Refused(cause) => self.emit(Reason::SeekRefused, cause),
        }
        self.state.seek_verdict = verdict;
    }

    fn publish_deferred_seek(&mut self) {
        let has_taken_over = self.state.active.as_ref().is_some_and(|active| active.template == self.state.template);
        if has_taken_over && self.state.seek_verdict == SeekVerdict::Deferred {
            self.state.seek_verdict = SeekVerdict::Pending;
        }
    }

    fn update_candidate(&mut self) {
        let lowest_lag = self.timers.lowest_lag.take();
        let (Some(mut candidate), Some(active)) = (self.state.candidate.clone(), self.state.active.clone()) else {
            return;
        };
        if self.is_halted() {
            self.candidate_progress = Some(CandidateProgress {
                behind: None,
                message: "the pipeline is suspended".into(),
                awaits_approval: false,
            });
            return;
        }
        self.timers.lowest_lag = lowest_lag;
        let liveness = self.liveness(&candidate);
        self.size_and_assign(&mut candidate, &liveness, UnstartedShare::LeaveUnassigned);
        if sizing::has_spare_workers(&candidate, &self.state.settings) {
            candidate.size = candidate.desired_size(&self.state.settings);
        }
        let recorded = self.observed.state.candidate.as_ref();
        let check = PromotionCheck {
            candidate: &candidate,
            liveness: &liveness,
            active: &active,
            observed: self.observed,
            upgrade: &self.state.settings.upgrade,
            seek: self.state.settings.seek.as_ref().filter(|_| self.state.seek_verdict == SeekVerdict::Deferred),
            published: recorded.is_some_and(|recorded| recorded.worker_set == candidate.worker_set),
        };
        let (new, old) = (candidate.number(), active.number());
        match check.judge(self.timers) {
            PromotionVerdict::Wait(candidate_progress) => {
                let confirmation = self.timers.confirmation.map(|(_, epoch)| epoch);
                self.needed_epoch = self.needed_epoch.max(confirmation.unwrap_or_default());
                self.candidate_progress = Some(candidate_progress);
                self.state.candidate = Some(candidate);
            }
            PromotionVerdict::Fail(cause) => {
                let failed_upgrade = FailedUpgrade { revision: new, cause: truncate_message(&cause) };
                self.emit(Reason::UpgradeFailed, failed_upgrade.explain(old));
                (self.state.failed_upgrade, self.state.candidate) = (Some(failed_upgrade), None);
                self.start_and_stop();
            }
            PromotionVerdict::Promote => {
                self.emit(
                    Reason::Promoted,
                    format!("revision {new} has caught up, and takes over from revision {old}"),
                );
                self.state.retiring.extend(active.running.then_some((old, active.size)));
                // The oldest is the likeliest to be the one that still writes.
                while self.state.retiring.len() > MAX_RETIRING {
                    self.state.retiring.pop_last();
                }
                (self.state.active, self.state.candidate) = (Some(candidate), None);
            }
        }
    }

    fn evict(&mut self) -> Vec<WorkerId> {
        let evictions = liveness::evictions(self.observed, self.state.settings.failover_after.0, self.timers);
        let assigned = |worker: &WorkerId| {
            let mut worker_sets =
                self.state.revisions().filter(|revision| revision.running).map(|revision| &revision.worker_set);
            worker_sets.any(|worker_set| {
                worker_set.revision == worker.revision && worker_set.workers.contains_key(&worker.ordinal)
            })
        };
        // With no other worker to go to, the partitions stay with the ordinal. Its next pod needs a higher epoch to
        // fence this one, which may only be frozen.
        if evictions.iter().any(assigned) {
            self.needed_epoch = self.needed_epoch.max(self.state.epoch.next());
        }
        evictions
    }
}

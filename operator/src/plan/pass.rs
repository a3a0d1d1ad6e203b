//! One pass of the planner, which takes revisions through their life: created, on trial, promoted, retired.

use std::time::Duration;

use lockstep_crds::spec::Strategy;
use lockstep_protocol::{Epoch, ProblemKind};

use super::liveness::{self, Liveness};
use super::placement::UnstartedShare;
use super::promotion::{CandidateProgress, PromotionCheck, PromotionVerdict};
use super::state::MAX_RETIRING;
use super::timers::{Timers, Wait};
use super::{
    Event, FailedUpgrade, Observed, Plan, Reason, RevisionPhase, RevisionState, SeekVerdict, Settings, State,
    StatusSummary, Takeover, WorkerId, seek, sizing, truncate_message, unused_prefixes,
};

/// How long an edit waits for the active revision to claim. A candidate can shadow only what that revision holds.
const ESTABLISH_TIMEOUT: Duration = Duration::from_secs(60);

/// The plan while it is being made.
pub(super) struct Pass<'a> {
    observed: &'a Observed,
    timers: &'a mut Timers,
    /// The next state. Its epoch stays the recorded one until the end of the pass.
    state: State,
    /// The least epoch that the new assignment needs.
    needed_epoch: Epoch,
    events: Vec<Event>,
    takeovers: Vec<Takeover>,
    candidate_progress: Option<CandidateProgress>,
}

impl<'a> Pass<'a> {
    pub fn new(observed: &'a Observed, timers: &'a mut Timers) -> Self {
        Self {
            observed,
            timers,
            state: observed.state.clone(),
            needed_epoch: Epoch::NONE,
            events: Vec::new(),
            takeovers: Vec::new(),
            candidate_progress: None,
        }
    }

    pub fn run(mut self) -> Plan {
        self.read_spec();
        self.stop_if_superseded();
        self.choose_revisions();
        self.start_and_stop();
        self.update_active();
        self.update_candidate();
        self.publish_deferred_seek();
        unused_prefixes::update(&mut self.state, self.observed);
        let evictions = self.evict();
        let recorded_epoch = self.observed.state.epoch;
        let has_changed =
            !self.is_published() || self.state.active_has_unclaimed() != self.observed.state.active_has_unclaimed();
        if has_changed || self.needed_epoch > recorded_epoch {
            self.state.epoch = recorded_epoch.next().max(self.needed_epoch);
        }
        let liveness = self.state.active.clone().map(|active| self.liveness(&active));
        let Self { observed, state, events, takeovers, candidate_progress, .. } = self;
        let summary = StatusSummary::of(observed, &state, liveness.as_ref(), candidate_progress.as_ref());
        Plan { state, evictions, events, takeovers, candidate_progress, summary }
    }

    /// Adds an event about the pipeline as a whole.
    fn emit(&mut self, reason: Reason, message: impl Into<String>) {
        self.events.push(Event::new(reason, message));
    }

    /// Adds an event about one revision.
    fn emit_for(&mut self, revision: u32, reason: Reason, message: impl Into<String>) {
        self.events.push(Event::for_revision(revision, reason, message));
    }

    fn liveness(&mut self, revision: &RevisionState) -> Liveness<'a> {
        Liveness::of(revision, self.observed, self.state.settings.failover_after.0, self.timers)
    }

    /// Whether the recorded assignment already has all that is planned so far.
    fn is_published(&self) -> bool {
        let recorded = &self.observed.state;
        let planned_workers = self.state.revisions().map(|revision| &revision.worker_set);
        let recorded_workers = recorded.revisions().map(|revision| &revision.worker_set);
        self.state.settings.seek == recorded.settings.seek
            && self.state.seek_verdict == recorded.seek_verdict
            && self.state.settings.upgrade.rebuilds_state() == recorded.settings.upgrade.rebuilds_state()
            && self.state.unused_prefixes == recorded.unused_prefixes
            && planned_workers.eq(recorded_workers)
    }

    /// Copies the spec into the state, unless it is invalid or older than the one that was last read.
    fn read_spec(&mut self) {
        let before = &self.observed.state;
        let Ok(desired) = &self.observed.desired else { return };
        if desired.generation < before.generation {
            return;
        }
        let is_revised = desired.template != before.template;
        if is_revised || desired.settings.upgrade != before.settings.upgrade {
            self.state.failed_upgrade = None;
        }
        // An autoscaler sets `minReplicas`, and must not make two owners take a ledger from each other in turns.
        let unscaled = Settings { min_replicas: before.settings.min_replicas, ..desired.settings.clone() };
        if before.superseded.is_some() && (is_revised || unscaled != before.settings) {
            self.state.superseded = None;
            // A new revision has new processes, so the ledger epochs that it reports are from after the takeover.
            self.state.active = None;
        }
        match (before.settings.suspend, desired.settings.suspend) {
            (false, true) => self.emit(Reason::Suspended, "the workers are being removed"),
            (true, false) => self.emit(Reason::Resumed, "the workers go on from the stored positions"),
            _ => {}
        }
        if let Some(seek) = &desired.settings.seek
            && desired.settings.seek != before.settings.seek
        {
            self.emit(Reason::SeekRequested, format!("the request {} asks to go to {}", seek.request, seek.to));
            // A seek reopens a completed run.
            if let Some(active) = &mut self.state.active {
                active.phase = active.phase.min(RevisionPhase::Established);
            }
        }
        self.state.seek_verdict = seek::verdict_for_spec(before, desired);
        self.state.generation = desired.generation;
        self.state.template = desired.template.clone();
        self.state.settings = desired.settings.clone();
    }

    /// Halts the pipeline if a worker reports that another owner has taken its ledger over.
    fn stop_if_superseded(&mut self) {
        let revisions: Vec<RevisionState> = self.state.revisions().cloned().collect();
        for revision in &revisions {
            if let Some(cause) = self.liveness(revision).problem(ProblemKind::Superseded) {
                self.emit_for(revision.number(), Reason::Superseded, &cause);
                self.state.superseded = Some(truncate_message(&cause));
                self.state.candidate = None;
                return;
            }
        }
    }

    /// Removes a candidate that is out of date, and creates a revision for the spec if none has it.
    fn choose_revisions(&mut self) {
        let template = self.state.template.clone();
        if let Some(outdated) = self.state.candidate.take_if(|candidate| candidate.template != template) {
            let message = format!("revision {} is removed, because the spec has changed", outdated.number());
            self.emit_for(outdated.number(), Reason::CandidateRemoved, message);
        }
        let has_revision = self.state.revisions().any(|revision| revision.template == template);
        let has_valid_spec = self.observed.desired.is_ok() && !template.outputs.is_empty();
        if has_revision || !has_valid_spec || self.state.failed_upgrade.is_some() || self.state.is_halted() {
            return;
        }
        match self.state.active.clone() {
            Some(active) if active.phase > RevisionPhase::Unassigned => {
                if self.is_about_to_claim(&active) {
                    return;
                }
                let candidate = self.state.next_revision(active.desired_size(&self.state.settings));
                let message =
                    format!("revision {} is on trial against revision {}", candidate.number(), active.number());
                self.emit_for(candidate.number(), Reason::RevisionCreated, message);
                self.state.candidate = Some(candidate);
            }
            // Nothing has been written, so there is nothing for a trial to protect.
            _ => {
                let first = self.state.next_revision(1);
                self.emit_for(first.number(), Reason::RevisionCreated, format!("revision {} starts", first.number()));
                self.state.active = Some(first);
            }
        }
    }

    fn is_about_to_claim(&mut self, active: &RevisionState) -> bool {
        let never_will =
            self.state.retiring.is_empty() && self.liveness(active).problem(ProblemKind::Invalid).is_some();
        active.phase < RevisionPhase::Established
            && !never_will
            && self.timers.waited(Wait::Establish(active.number())) < ESTABLISH_TIMEOUT
    }

    /// Decides which revisions have pods.
    fn start_and_stop(&mut self) {
        let state = &mut self.state;
        let is_halted = state.is_halted();
        let is_recreating = state.settings.upgrade.strategy == Strategy::Recreate && state.candidate.is_some();
        if is_halted || is_recreating {
            state.retiring.clear();
        }
        if let Some(active) = &mut state.active {
            active.running = !is_halted && !is_recreating && active.phase != RevisionPhase::Completed;
        }
        if let Some(candidate) = &mut state.candidate {
            let is_alone = self.observed.pods.keys().all(|worker| worker.revision == candidate.number());
            candidate.running = !is_halted && (!is_recreating || candidate.running || is_alone);
        }
        if is_halted {
            // Anyone may write the ledgers meanwhile, so they are read again before the next claim.
            for revision in state.active.iter_mut().chain(&mut state.candidate) {
                revision.worker_set.claimable_outputs.clear();
            }
        }
    }

    fn size_and_assign(&mut self, revision: &mut RevisionState, liveness: &Liveness, unstarted_share: UnstartedShare) {
        sizing::merge_discovered_partitions(revision, liveness);
        let allowed = sizing::allow_claims(revision, liveness, &self.observed.owner, self.state.epoch);
        self.needed_epoch = self.needed_epoch.max(allowed.needed_epoch);
        self.takeovers.extend(allowed.takeovers);
        sizing::assign(revision, liveness, &self.state.settings, unstarted_share);
    }

    /// Assigns the active revision's partitions, and acts on what its workers have claimed.
    fn update_active(&mut self) {
        let Some(before) = self.state.active.clone().filter(|active| active.running) else { return };
        let mut active = before.clone();
        let number = active.number();
        let liveness = self.liveness(&before);
        self.size_and_assign(&mut active, &liveness, UnstartedShare::Reassign);
        self.events.extend(sizing::failovers(&before, &active, &liveness));

        let keeps_workers = active.worker_set == before.worker_set;
        if keeps_workers && self.is_published() {
            self.judge_seek(&active, &liveness);
        }

        // Whoever loses a partition writes it until the next worker claims, so pods go only after that.
        let epoch = self.state.epoch;
        let has_claimed =
            keeps_workers && self.is_published() && liveness.all_partitions(&active, epoch, |at| at.claimed.is_some());
        let offsets_restored = liveness.restore().map_or(0, |restore| restore.offsets_read);
        if sizing::has_spare_workers(&active, &self.state.settings)
            && (has_claimed
                || self.timers.waited(Wait::Shrink(number, offsets_restored)) >= self.state.settings.upgrade.timeout.0)
        {
            active.size = active.desired_size(&self.state.settings);
        }
        if active.size != before.size {
            let partitions = active.partition_count();
            let message = format!("{partitions} partitions have {} workers, and had {}", active.size, before.size);
            self.emit_for(number, Reason::Resized, message);
        }
        self.finish_handover(number, has_claimed, offsets_restored);
        if has_claimed && active.partition_count() > 0 {
            active.phase = RevisionPhase::Established;
            // A topic that is missing shows only as an outage, and has not been read.
            let has_outage = liveness.problem(ProblemKind::Outage).is_some();
            if !has_outage && liveness.all_partitions(&active, epoch, |at| at.done) {
                active.phase = RevisionPhase::Completed;
                active.running = false;
                self.emit_for(number, Reason::Completed, "every partition has reached its ending offset");
            }
        }
        self.state.active = Some(active);
    }

    /// Removes the retiring revisions once the active one has claimed every partition, or has taken too long to.
    fn finish_handover(&mut self, active: u32, has_claimed: bool, offsets_restored: u64) {
        if self.state.retiring.is_empty() {
            return;
        }
        let timeout = self.state.settings.upgrade.timeout;
        if has_claimed {
            self.state.retiring.clear();
            self.emit_for(active, Reason::HandedOver, format!("revision {active} has claimed every partition"));
        } else if self.timers.waited(Wait::Handover(active, offsets_restored)) >= timeout.0 {
            self.state.retiring.clear();
            let message = format!(
                "revision {active} has not claimed every partition in {timeout}; the old workers are removed all the same"
            );
            self.emit_for(active, Reason::HandoverTimedOut, message);
        }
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
        let runs_spec = self.state.active.as_ref().is_some_and(|active| active.template == self.state.template);
        if runs_spec && self.state.seek_verdict == SeekVerdict::Deferred {
            self.state.seek_verdict = SeekVerdict::Pending;
        }
    }

    /// Assigns the candidate's partitions, and then promotes it, removes it or lets it wait.
    fn update_candidate(&mut self) {
        let (Some(mut candidate), Some(active)) = (self.state.candidate.clone(), self.state.active.clone()) else {
            self.timers.lowest_lag = None;
            return;
        };
        if self.state.is_halted() {
            self.timers.lowest_lag = None;
            let message = "the pipeline is suspended".to_owned();
            self.candidate_progress = Some(CandidateProgress { behind: None, message, awaits_approval: false });
            return;
        }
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
            seek: self.state.deferred_seek(),
            is_published: recorded.is_some_and(|recorded| recorded.worker_set == candidate.worker_set),
        };
        match check.judge(self.timers) {
            PromotionVerdict::Wait(progress) => {
                if let Some(confirmation) = self.timers.confirmation {
                    self.needed_epoch = self.needed_epoch.max(confirmation.epoch);
                }
                self.candidate_progress = Some(progress);
                self.state.candidate = Some(candidate);
            }
            PromotionVerdict::Fail(cause) => {
                let failed = FailedUpgrade { revision: candidate.number(), cause: truncate_message(&cause) };
                self.emit_for(failed.revision, Reason::UpgradeFailed, failed.explain(active.number()));
                self.state.failed_upgrade = Some(failed);
                self.state.candidate = None;
                self.start_and_stop();
            }
            PromotionVerdict::Promote => self.promote(candidate, &active),
        }
    }

    /// Makes the candidate active. The old revision's workers stay, and write until their partitions are claimed.
    fn promote(&mut self, candidate: RevisionState, old: &RevisionState) {
        let number = candidate.number();
        let message = format!("revision {number} has caught up, and takes over from revision {}", old.number());
        self.emit_for(number, Reason::Promoted, message);
        if old.running {
            self.state.retiring.insert(old.number(), old.size);
        }
        // The oldest is the likeliest to be the one that still writes, so the newest is dropped.
        while self.state.retiring.len() > MAX_RETIRING {
            self.state.retiring.pop_last();
        }
        self.state.active = Some(candidate);
        self.state.candidate = None;
    }

    fn evict(&mut self) -> Vec<WorkerId> {
        let evictions = liveness::evictions(self.observed, self.state.settings.failover_after.0, self.timers);
        // With no other worker to go to, the partitions stay with the ordinal. Its next pod needs a higher epoch to
        // fence this one, which may only be frozen.
        if evictions.iter().any(|&worker| self.state.has_partitions(worker)) {
            self.needed_epoch = self.needed_epoch.max(self.state.epoch.next());
        }
        evictions
    }
}

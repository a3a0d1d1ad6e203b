//! The life of revisions: made, tried, promoted, retired.

use std::time::Duration;

use lockstep_crds::spec::Strategy;
use lockstep_protocol::{Epoch, ProblemKind};

use super::gate::{Gate, Trial, Verdict};
use super::placement::Meanwhile;
use super::roster::{self, Roster};
use super::timers::{Timers, Wait};
use super::{
    Event, Fleet, Observed, Outlook, Plan, Reason, Refusal, SeekVerdict, Settings, State, Tenure, WorkerId, seek,
    shortened, staffing,
};

/// How long an edit waits for the active revision to claim. A candidate can shadow only what that revision holds.
const ESTABLISH_PATIENCE: Duration = Duration::from_secs(60);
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
    trial: Option<Trial>,
}

impl<'a> Pass<'a> {
    pub fn new(observed: &'a Observed, timers: &'a mut Timers) -> Self {
        let state = observed.state.clone();
        Self { observed, timers, state, needed_epoch: Epoch::NONE, events: Vec::new(), trial: None }
    }

    pub fn run(mut self) -> Plan {
        self.read_spec();
        self.yield_if_superseded();
        self.choose_revisions();
        self.start_and_stop();
        self.tend_active();
        self.try_candidate();
        self.publish_deferred_seek();
        let evictions = self.evict();
        let before = &self.observed.state;
        if self.needed_epoch > before.epoch || !self.is_published() {
            self.state.epoch = before.epoch.next().max(self.needed_epoch);
        }
        let roster = self.state.active.clone().map(|active| self.roster(&active));
        let outlook = Outlook::of(self.observed, &self.state, roster.as_ref(), self.trial.as_ref());
        Plan { state: self.state, evictions, events: self.events, trial: self.trial, outlook }
    }

    fn tell(&mut self, reason: Reason, message: impl Into<String>) {
        self.events.push(Event::new(reason, message));
    }

    fn roster(&mut self, fleet: &Fleet) -> Roster<'a> {
        Roster::call(fleet, self.observed, self.state.settings.failover_after.0, self.timers)
    }

    /// Whether the workers have been told all that is planned so far.
    fn is_published(&self) -> bool {
        let (before, after) = (&self.observed.state, &self.state);
        (&after.settings.seek, &after.seek_verdict) == (&before.settings.seek, &before.seek_verdict)
            && after.fleets().map(|fleet| &fleet.crew).eq(before.fleets().map(|fleet| &fleet.crew))
    }

    fn read_spec(&mut self) {
        let before = &self.observed.state;
        let Some(wanted) = self.observed.wanted.as_ref().ok().filter(|wanted| wanted.generation >= before.generation)
        else {
            return;
        };
        let revised = wanted.content != before.content;
        if revised || wanted.settings.upgrade != before.settings.upgrade {
            self.state.refusal = None;
        }
        // An autoscaler sets `minReplicas`, and must not make two owners take a ledger from each other in turns.
        let unscaled = Settings { min_replicas: before.settings.min_replicas, ..wanted.settings.clone() };
        if (revised || unscaled != before.settings) && self.state.superseded.take().is_some() {
            // A new revision has new processes and new reports, so its survey cannot be from before the takeover.
            self.state.active = None;
        }
        match (before.settings.suspend, wanted.settings.suspend) {
            (false, true) => self.tell(Reason::Suspended, "the workers are being removed"),
            (true, false) => self.tell(Reason::Resumed, "the workers go on from the stored positions"),
            _ => {}
        }
        if let Some(seek) = wanted.settings.seek.as_ref().filter(|seek| before.settings.seek.as_ref() != Some(seek)) {
            self.tell(Reason::SeekRequested, format!("the request {} asks to go to {}", seek.request, seek.to));
            self.state.active.iter_mut().for_each(|active| active.tenure = active.tenure.min(Tenure::Established));
        }
        self.state.seek_verdict = seek::on_reading(before, wanted);
        self.state.generation = wanted.generation;
        self.state.content = wanted.content.clone();
        self.state.settings = wanted.settings.clone();
    }

    fn yield_if_superseded(&mut self) {
        let fleets: Vec<Fleet> = self.state.fleets().cloned().collect();
        if let Some(cause) = fleets.iter().find_map(|fleet| self.roster(fleet).problem(ProblemKind::Superseded)) {
            self.tell(Reason::Superseded, &cause);
            self.state.superseded = Some(shortened(&cause));
            self.state.candidate = None;
        }
    }

    fn is_halted(&self) -> bool {
        self.state.settings.suspend || self.state.superseded.is_some()
    }

    /// Makes a revision for the spec, if none has it.
    fn choose_revisions(&mut self) {
        let content = self.state.content.clone();
        if let Some(outdated) = self.state.candidate.take_if(|candidate| candidate.content != content) {
            let message = format!("revision {} is removed, because the spec has changed", outdated.revision());
            self.tell(Reason::CandidateRemoved, message);
        }
        let settled = self.state.refusal.is_some() || self.state.fleets().any(|fleet| fleet.content == content);
        if settled || self.is_halted() || self.observed.wanted.is_err() || content.outputs.is_empty() {
            return;
        }
        match self.state.active.clone().filter(|active| active.tenure > Tenure::Untried) {
            None => {
                let first = self.state.next_fleet(1);
                self.tell(Reason::RevisionCreated, format!("revision {} starts", first.revision()));
                self.state.active = Some(first);
            }
            Some(active) if self.is_about_to_claim(&active) => {}
            Some(active) => {
                let candidate = self.state.next_fleet(active.wanted_size(&self.state.settings));
                let (new, old) = (candidate.revision(), active.revision());
                self.tell(Reason::RevisionCreated, format!("revision {new} is on trial against revision {old}"));
                self.state.candidate = Some(candidate);
            }
        }
    }

    fn is_about_to_claim(&mut self, active: &Fleet) -> bool {
        let hopeless = self.state.retiring.is_empty() && self.roster(active).problem(ProblemKind::Invalid).is_some();
        active.tenure < Tenure::Established
            && !hopeless
            && self.timers.waited(Wait::Establish(active.revision())) < ESTABLISH_PATIENCE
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
            active.running = !halted && !recreating && active.tenure != Tenure::Completed;
        }
        if let Some(candidate) = &mut state.candidate {
            let alone = self.observed.pods.keys().all(|worker| worker.revision == candidate.revision());
            candidate.running = !halted && (!recreating || candidate.running || alone);
        }
        if halted {
            // Anyone may write the ledgers meanwhile, so they are read again before the next claim.
            state.active.iter_mut().chain(&mut state.candidate).for_each(|fleet| fleet.crew.cleared.clear());
        }
    }

    fn staff(&mut self, fleet: &mut Fleet, roster: &Roster, meanwhile: Meanwhile) {
        staffing::discover(fleet, roster);
        let needed = staffing::survey(fleet, roster, &self.observed.owner, self.state.epoch);
        self.needed_epoch = self.needed_epoch.max(needed);
        staffing::assign(fleet, roster, &self.state.settings, meanwhile);
    }

    fn tend_active(&mut self) {
        let Some(before) = self.state.active.clone().filter(|active| active.running) else { return };
        let (mut active, revision, epoch) = (before.clone(), before.revision(), self.state.epoch);
        let roster = self.roster(&before);
        self.staff(&mut active, &roster, Meanwhile::Lend);
        self.events.extend(staffing::failovers(&before, &active, &roster));

        if active.crew == before.crew && self.is_published() {
            self.judge_seek(&active, &roster);
        }

        // Whoever loses a partition writes it until the new owner claims, so pods go only after that.
        let unchanged = active.crew == before.crew && self.is_published();
        let claimed = unchanged && roster.everywhere(&active, epoch, |at| at.claimed.is_some());
        let patience = self.state.settings.upgrade.timeout;
        if staffing::has_spare_workers(&active, &self.state.settings)
            && (claimed || self.timers.waited(Wait::Shrink(revision)) >= patience.0)
        {
            active.size = active.wanted_size(&self.state.settings);
        }
        if active.size != before.size {
            let (size, partitions) = (active.size, active.partition_count());
            self.tell(Reason::Resized, format!("{partitions} partitions have {size} workers, and had {}", before.size));
        }
        if !self.state.retiring.is_empty() {
            if claimed {
                self.state.retiring.clear();
                self.tell(Reason::HandedOver, format!("revision {revision} has claimed every partition"));
            } else if self.timers.waited(Wait::Handover(revision)) >= patience.0 {
                self.state.retiring.clear();
                let message = format!("revision {revision} has not claimed every partition in {patience}");
                self.tell(Reason::HandoverTimedOut, format!("{message}; the old workers are removed all the same"));
            }
        }
        if claimed && active.partition_count() > 0 {
            active.tenure = Tenure::Established;
            // A topic that is missing shows only as an outage, and has not been read.
            if roster.everywhere(&active, epoch, |at| at.done) && roster.problem(ProblemKind::Outage).is_none() {
                (active.tenure, active.running) = (Tenure::Completed, false);
                self.tell(Reason::Completed, "every partition has reached its ending offset");
            }
        }
        self.state.active = Some(active);
    }

    fn judge_seek(&mut self, active: &Fleet, roster: &Roster) {
        let Some(held) = self.state.held_seek() else { return };
        let verdict = seek::judge(held, active, roster, self.state.epoch);
        match &verdict {
            SeekVerdict::Pending | SeekVerdict::Deferred => {}
            SeekVerdict::Accepted => {
                self.tell(Reason::SeekAccepted, format!("every worker has accepted the request {}", held.request));
            }
            SeekVerdict::Refused(cause) => self.tell(Reason::SeekRefused, cause),
        }
        self.state.seek_verdict = verdict;
    }

    fn publish_deferred_seek(&mut self) {
        let has_taken_over = self.state.active.as_ref().is_some_and(|active| active.content == self.state.content);
        if has_taken_over && self.state.seek_verdict == SeekVerdict::Deferred {
            self.state.seek_verdict = SeekVerdict::Pending;
        }
    }

    fn try_candidate(&mut self) {
        let headway = self.timers.headway.take();
        let (Some(mut candidate), Some(active)) = (self.state.candidate.clone(), self.state.active.clone()) else {
            return;
        };
        if self.is_halted() {
            self.trial =
                Some(Trial { behind: None, message: "the pipeline is suspended".into(), awaits_approval: false });
            return;
        }
        self.timers.headway = headway;
        let roster = self.roster(&candidate);
        self.staff(&mut candidate, &roster, Meanwhile::Leave);
        if staffing::has_spare_workers(&candidate, &self.state.settings) {
            candidate.size = candidate.wanted_size(&self.state.settings);
        }
        let recorded = self.observed.state.candidate.as_ref();
        let gate = Gate {
            candidate: &candidate,
            roster: &roster,
            active: &active,
            observed: self.observed,
            upgrade: &self.state.settings.upgrade,
            seek: self.state.settings.seek.as_ref().filter(|_| self.state.seek_verdict == SeekVerdict::Deferred),
            published: recorded.is_some_and(|recorded| recorded.crew == candidate.crew),
        };
        let (new, old) = (candidate.revision(), active.revision());
        match gate.judge(self.timers) {
            Verdict::Wait(trial) => {
                let challenge = self.timers.challenge.map(|(_, epoch)| epoch);
                self.needed_epoch = self.needed_epoch.max(challenge.unwrap_or_default());
                self.trial = Some(trial);
                self.state.candidate = Some(candidate);
            }
            Verdict::Fail(cause) => {
                let refusal = Refusal { revision: new, cause: shortened(&cause) };
                self.tell(Reason::UpgradeFailed, refusal.explain(old));
                (self.state.refusal, self.state.candidate) = (Some(refusal), None);
                self.start_and_stop();
            }
            Verdict::Promote => {
                self.tell(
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
        let evictions = roster::evictions(self.observed, self.state.settings.failover_after.0, self.timers);
        let assigned = |worker: &WorkerId| {
            let mut crews = self.state.fleets().filter(|fleet| fleet.running).map(|fleet| &fleet.crew);
            crews.any(|crew| crew.revision == worker.revision && crew.workers.contains_key(&worker.ordinal))
        };
        // With no other worker to go to, the partitions stay with the ordinal. Its next pod needs a higher epoch to
        // fence this one, which may only be frozen.
        if evictions.iter().any(assigned) {
            self.needed_epoch = self.needed_epoch.max(self.state.epoch.next());
        }
        evictions
    }
}

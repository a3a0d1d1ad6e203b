//! Judges a run by what reached the sinks and what the operator recorded. It believes no report of progress, and calls
//! none of the logic that it checks.

mod rebuilds;
mod records;
mod removals;
mod seeks;
mod upgrades;

use lockstep_crds::contract::Report;
use lockstep_crds::names::Generation;
use lockstep_crds::spec::{Offsets, Seek};
use lockstep_operator::plan::{RevisionPhase, SeekVerdict, State};
use lockstep_protocol::{Change, Entries, Entry, Partition};

use self::rebuilds::RebuildChecker;
use self::records::RecordChecker;
use self::removals::RemovalChecker;
use self::seeks::SeekChecker;
use self::upgrades::UpgradeChecker;
use crate::api::Api;
use crate::kafka::{Kafka, SOURCE};
use crate::sinks::{LedgerId, Row, Sinks, StateId};
use crate::spec::{RevisionId, RevisionSpec, Shape, Target};
use crate::time::Seconds;

/// `Err` says which promise was broken.
type Checked = Result<(), String>;

fn require(holds: bool, violation: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(violation()) }
}

/// No claim lowers an entry's epoch, and no commit is stored once another worker has claimed.
fn check_fencing(
    target: Target,
    change: &Change,
    partition: &Partition,
    before: Option<&Entry>,
    after: &Entry,
) -> Checked {
    let Some(before) = before else { return Ok(()) };
    require(after.epoch >= before.epoch, || {
        format!("an epoch fell: {target:?} {partition}, from {} to {}", before.epoch, after.epoch)
    })?;
    let Change::Commit(commit) = change else { return Ok(()) };
    let epoch = commit.partitions[partition].epoch;
    require(epoch == before.epoch, || {
        format!(
            "a commit after being fenced: {target:?} {partition}, at epoch {epoch} after a claim at {}",
            before.epoch
        )
    })
}

fn rebuilt_generation(entry: &Entry) -> Option<Generation> {
    entry.rebuild.as_ref()?.generation.parse().ok()
}

/// How much has happened, to show that the runs are not idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub rows: u64,
    /// Rows that aggregations wrote to their targets.
    pub totals: u64,
    /// Batches that were closed by their size, after each of which a first stage reads ahead.
    pub full_batches: u64,
    pub promotions: u64,
    pub failed_upgrades: u64,
    /// Positions that a seek moved.
    pub seeks: u64,
    pub completed_runs: u64,
    pub deleted_topics: u64,
    /// Rebuilt states that have taken their targets over.
    pub keyed_rebuilds: u64,
    pub appended_rebuilds: u64,
    pub deleted_keys: u64,
    /// Edits that the user had to make because a rebuild could not go on.
    pub remedies: u64,
}

pub struct Checker {
    /// The first promise that was broken.
    pub violation: Option<String>,
    pub counts: Counts,
    rebuilds: RebuildChecker,
    records: RecordChecker,
    removals: RemovalChecker,
    seeks: SeekChecker,
    upgrades: UpgradeChecker,
}

impl Checker {
    pub fn new(ending_offsets: Option<Offsets>) -> Self {
        Self {
            violation: None,
            counts: Counts::default(),
            rebuilds: RebuildChecker::default(),
            records: RecordChecker::new(ending_offsets),
            removals: RemovalChecker::default(),
            seeks: SeekChecker::default(),
            upgrades: UpgradeChecker::default(),
        }
    }

    pub fn fail(&mut self, violation: String) {
        self.violation.get_or_insert(violation);
    }

    fn note(&mut self, checked: Checked) {
        if let Err(violation) = checked {
            self.fail(violation);
        }
    }

    /// Sees the rows that a transaction has stored.
    pub fn on_rows(
        &mut self,
        ledger: LedgerId,
        writer: RevisionId,
        shape: Shape,
        stored: &Entries,
        rows: &[(Option<Partition>, Row)],
        kafka: &Kafka,
    ) {
        let Some((partition, entry)) = stored.first_key_value() else { return };
        let committed = &Vec::from_iter(stored.keys().cloned())[..];
        let mut state = ledger.state_of(partition);
        // A rebuild commits its difference to an entry of the first generation, which it has marked.
        state.generation = rebuilt_generation(entry).or(state.generation);
        for (origin, row) in rows {
            let checked = self.records.check_row(state, shape, row);
            self.note(checked);
            let checked = self.rebuilds.check_row(state, shape, row, &self.records, kafka);
            self.note(checked);
            // A row without an origin may come from any of the commit's partitions.
            for partition in origin.as_ref().map_or(committed, std::slice::from_ref) {
                let checked = self.upgrades.check_writer(ledger, partition, writer);
                self.note(checked);
            }
            match row {
                Row::Copy { .. } => self.counts.rows += 1,
                Row::Group(_) => self.counts.totals += 1,
                Row::Deletion(_) => self.counts.deleted_keys += 1,
                Row::Message(..) => {}
            }
        }
    }

    /// Sees an entry that a transaction has stored.
    pub fn on_entry(
        &mut self,
        ledger: LedgerId,
        change: &Change,
        partition: &Partition,
        before: Option<&Entry>,
        after: &Entry,
        kafka: &Kafka,
    ) {
        let state = ledger.state_of(partition);
        let target = ledger.target;
        let ends_rebuild = matches!(change, Change::Commit(_))
            && after.aggregation.as_ref().is_some_and(|metadata| !metadata.results_from.is_empty());
        if ends_rebuild && ledger.internal_stage.is_none() {
            self.records.switch_to(StateId { target, generation: rebuilt_generation(after) });
            self.counts.appended_rebuilds += u64::from(target.query.has_windows());
            self.counts.keyed_rebuilds += u64::from(!target.query.has_windows());
        }
        self.note(check_fencing(target, change, partition, before, after));
        let checked = self.records.check_entry(state, partition, before, after);
        self.note(checked);
        let (Change::Claim(_), Some(before), SOURCE) = (change, before, partition.topic.as_str()) else { return };
        let checked = self.seeks.check_claim(state, partition.index, before, after, kafka);
        self.note(checked);
        if after.until != before.until {
            self.counts.seeks += 1;
        }
        // A seek to where a partition already stands shows only in its origin.
        if after.until != before.until || after.origin != before.origin {
            self.upgrades.on_seek(target, partition.index);
            let checked = self.records.check_seek(state, partition.index, before, after);
            self.note(checked);
        }
    }

    /// Sees the rows that a shadow has tried.
    pub fn on_rehearsal(
        &mut self,
        target: Target,
        revision: RevisionId,
        rows: &[(Option<Partition>, Row)],
        now: Seconds,
    ) {
        for (_, row) in rows {
            if let Row::Copy { partition, offset } = *row {
                self.upgrades.on_shadow_read(revision, target, partition, offset + 1, now);
            }
        }
    }

    /// A worker reports a broken invariant as a fault of Lockstep's.
    pub fn on_report(&mut self, report: &Report) {
        let problems = report.outputs.iter().flat_map(|output| &output.progress.problems);
        for problem in problems.filter(|problem| problem.message.starts_with("Lockstep has a fault")) {
            self.fail(problem.message.clone());
        }
    }

    pub fn on_topic(&mut self, topic: &str, state: StateId) {
        self.removals.on_topic(topic, state);
    }

    pub fn on_claim(&mut self, target: Target, revision: RevisionId) {
        self.removals.on_claim(target, revision);
    }

    pub fn on_deleted_topic(&mut self, topic: &str, api: &Api) {
        self.counts.deleted_topics += 1;
        self.note(self.removals.check_deletion(topic, api, &self.records));
    }

    /// A target whose first stage has lost its positions may be built again from the start.
    pub fn on_removed_ledger(&mut self, ledger: LedgerId) {
        if ledger.internal_stage == Some(0) {
            let state = StateId { target: ledger.target, generation: ledger.generation };
            self.records.forget_positions(state);
            self.seeks.forget_positions(state);
        }
        self.upgrades.forget_writers(ledger);
    }

    pub fn on_added_partitions(&mut self) {
        self.records.allow_late_records();
    }

    pub fn on_operator_clock_jump(&mut self) {
        self.upgrades.on_operator_clock_jump();
    }

    pub fn on_seek_request(&mut self, seek: &Seek, api: &Api, kafka: &Kafka) {
        self.seeks.on_request(seek, api, kafka, self.records.started_partitions());
    }

    pub fn on_approval(&mut self, revision: RevisionId) {
        self.upgrades.on_approval(revision);
    }

    /// A number never stands for two versions of the spec.
    pub fn on_revision(&mut self, number: u32, spec: &RevisionSpec, api: &Api) {
        if api.revisions.get(&number).is_some_and(|stored| stored != spec) {
            self.fail(format!("revision {number} was made twice"));
        }
    }

    /// Sees the operator's state just before it replaces the one in `api`.
    pub fn on_state(&mut self, after: &State, api: &Api, kafka: &Kafka, sinks: &Sinks, now: Seconds) {
        let before = &api.state;
        self.removals.on_state(api);
        if after.assignment() != api.assignment && after.epoch <= before.epoch {
            self.fail(format!("an assignment changed without a higher epoch than {}", before.epoch));
        }
        if let (SeekVerdict::Accepted, Some(seek)) = (&after.seek_verdict, &after.settings.seek) {
            self.seeks.on_accepted(&seek.request);
        }
        let checked = self.upgrades.check_state(after, api, &self.records, kafka, sinks, now);
        self.note(checked);

        let is_completed =
            |state: &State| state.active.as_ref().is_some_and(|active| active.phase == RevisionPhase::Completed);
        let number = |state: &State| state.active.as_ref().map(|active| active.number());
        if is_completed(after) && !is_completed(before) {
            self.counts.completed_runs += 1;
            if let Some(missing) = number(after).and_then(|number| self.missing_rows(&api.revisions[&number], kafka)) {
                self.fail(format!("the run was called complete too early: {missing}"));
            }
        }
        if before.candidate.as_ref().is_some_and(|candidate| Some(candidate.number()) == number(after)) {
            self.counts.promotions += 1;
        }
        if before.failed_upgrade.is_none() && after.failed_upgrade.is_some() {
            self.counts.failed_upgrades += 1;
        }
    }

    /// A topic that should have been removed.
    pub fn what_is_left(&self, api: &Api, kafka: &Kafka) -> Option<String> {
        self.removals.what_is_left(api, kafka)
    }

    /// What the spec's targets still lack, once the producers have stopped.
    pub fn what_is_missing(&self, api: &Api, kafka: &Kafka) -> Option<String> {
        let spec = &api.spec.revision;
        let in_use = Vec::from_iter(spec.targets.iter().map(|&target| self.records.state_in_use(target)));
        self.missing_rows(spec, kafka).or_else(|| self.seeks.what_is_missing(api, &in_use))
    }

    fn missing_rows(&self, spec: &RevisionSpec, kafka: &Kafka) -> Option<String> {
        spec.targets.iter().find_map(|&target| self.records.what_is_missing(target, spec.shape, kafka))
    }
}

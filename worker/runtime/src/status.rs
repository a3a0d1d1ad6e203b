//! What stages share with the tasks that report on them, which can read it while a stage waits on its sink.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use lockstep_protocol::{Partition, Problem, ProblemKind, Progress, RestoreProgress, StateSize, Tracker};
use tokio::sync::Notify;

use crate::health::StageHealth;
use crate::metrics;

/// Keeps a report small when every partition has the same warning.
const MAX_WARNINGS: usize = 8;
/// The name of the stage that reads the pipeline's source. An output without state has no other.
const FIRST_STAGE: &str = "first";

/// The state of one stage on this worker.
#[derive(Default)]
pub(crate) struct StageStatus {
    pub output: String,
    /// The stage's name in logs and metrics.
    pub stage: String,
    /// Closes the open batch, so that the stage asks its tracker for the next step.
    pub wake: Notify,
    tracker: Mutex<Tracker>,
    details: Mutex<Details>,
    health: Mutex<StageHealth>,
}

/// What a stage reports besides its tracker's progress.
#[derive(Default)]
struct Details {
    /// Why the stage's last step failed.
    problem: Option<Problem>,
    /// Problems that last while the stage goes on, such as rows that stand failed in its state, by what they are about.
    standing: BTreeMap<&'static str, Option<Problem>>,
    /// Warnings, by what they are about.
    warnings: BTreeMap<&'static str, Vec<String>>,
    /// Whether the stage has claimed in this process.
    has_claimed: bool,
    /// Set from before a claim until the warnings about its positions are known.
    is_claiming: bool,
    /// Whether the pipeline is known to have run in an earlier process.
    has_run_before: bool,
    /// How often a batch has timed out, so that the next was made smaller.
    times_made_smaller: u64,
    state: Option<StateSize>,
    restore: Option<RestoreProgress>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StageStatus {
    /// Also starts the stage's counters at 0, so that a rate sees their first increase.
    pub fn new(output: &str, stage: &str) -> Arc<Self> {
        let status = Self { output: output.to_owned(), stage: stage.to_owned(), ..Self::default() };
        for counter in [&metrics::BAD_RECORDS, &metrics::LATE_RECORDS, &metrics::LOST_RECORDS] {
            counter.with_label_values(&status.labels());
        }
        if status.is_first() {
            metrics::RECORDS.with_label_values(&status.labels());
        }
        Arc::new(status)
    }

    /// Whether the stage reads the pipeline's source.
    pub fn is_first(&self) -> bool {
        self.stage == FIRST_STAGE
    }

    /// The values of the labels `output` and `stage`.
    pub fn labels(&self) -> [&str; 2] {
        [&self.output, &self.stage]
    }

    pub fn tracker(&self) -> MutexGuard<'_, Tracker> {
        lock(&self.tracker)
    }

    pub fn health(&self) -> MutexGuard<'_, StageHealth> {
        lock(&self.health)
    }

    pub fn set_problem(&self, problem: Option<Problem>) {
        lock(&self.details).problem = problem;
    }

    pub fn set_standing_problem(&self, about: &'static str, problem: Option<Problem>) {
        lock(&self.details).standing.insert(about, problem);
    }

    pub fn set_rebuild_problem(&self, problem: Option<Problem>) {
        self.set_standing_problem("the rebuild", problem);
    }

    pub fn set_rebuild_step(&self, step: &str) {
        self.set_warnings("the rebuild", [format!("its state is being rebuilt: {step}")]);
    }

    pub fn end_rebuild(&self) {
        self.set_rebuild_problem(None);
        self.set_warnings("the rebuild", []);
    }

    /// Replaces the warnings about one thing.
    pub fn set_warnings(&self, about: &'static str, warnings: impl IntoIterator<Item = String>) {
        lock(&self.details).warnings.insert(about, warnings.into_iter().take(MAX_WARNINGS).collect());
    }

    pub fn note_claim(&self) {
        lock(&self.details).has_claimed = true;
    }

    pub fn set_claiming(&self, is_claiming: bool) {
        lock(&self.details).is_claiming = is_claiming;
    }

    pub fn note_smaller_batch(&self) {
        lock(&self.details).times_made_smaller += 1;
    }

    pub fn set_state_size(&self, size: StateSize) {
        lock(&self.details).state = Some(size);
        metrics::set(&metrics::STATE_BYTES, &self.labels(), Some(size.bytes as f64));
        metrics::set(&metrics::STATE_DISK_BYTES, &self.labels(), Some(size.disk_bytes as f64));
        metrics::set(&metrics::STATE_KEYS, &self.labels(), Some(size.keys as f64));
        metrics::set(&metrics::EXPIRED_KEYS, &self.labels(), Some(size.expired_keys as f64));
        metrics::set(&metrics::SHARED_KEYS, &self.labels(), Some(size.shared_keys as f64));
    }

    pub fn set_restore_progress(&self, progress: Option<RestoreProgress>) {
        lock(&self.details).restore = progress;
        metrics::set(&metrics::RESTORE_OFFSETS, &self.labels(), progress.map(|progress| progress.offsets_left as f64));
    }

    fn snapshot(&self, uptime: Duration) -> OutputSnapshot {
        let mut progress = self.tracker().progress(uptime);
        let details = lock(&self.details);
        let problems = || details.problem.iter().chain(details.standing.values().flatten());
        progress.problems.extend(problems().cloned());
        let warnings = details.warnings.values().flatten();
        progress.problems.extend(warnings.map(|text| Problem::new(ProblemKind::Warning, text)));
        progress.state = details.state;
        progress.restore = details.restore;
        let is_invalid = problems().any(|problem| problem.kind == ProblemKind::Invalid);
        OutputSnapshot {
            progress,
            was_broken_from_outside: is_invalid && (details.has_claimed || details.has_run_before),
        }
    }
}

/// The state of one output on this worker: that of all its stages.
pub struct OutputStatus {
    /// The first stage's status is there from the start, to say why the output cannot be planned.
    pub(crate) first: Arc<StageStatus>,
    later: OnceLock<Vec<Arc<StageStatus>>>,
    passed_on: Mutex<PassedOn>,
}

/// How far in the source the later stages have passed on all that its records caused.
#[derive(Default)]
pub(crate) struct PassedOn {
    /// Only of partitions that this worker holds, and only once that is known.
    pub positions: BTreeMap<Partition, i64>,
    /// The times of the records at those positions.
    pub health: StageHealth,
}

/// An output's state at one moment.
pub(crate) struct OutputSnapshot {
    pub progress: Progress,
    /// Whether a stage is invalid though it has worked, as after an `ALTER TABLE`.
    pub was_broken_from_outside: bool,
}

impl OutputStatus {
    pub(crate) fn new(name: &str) -> Arc<Self> {
        Arc::new(Self {
            first: StageStatus::new(name, FIRST_STAGE),
            later: OnceLock::new(),
            passed_on: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.first.output
    }

    /// Whether a claim of the source is under way, or the warnings about its positions are still being looked up.
    pub fn is_claiming(&self) -> bool {
        lock(&self.first.details).is_claiming
    }

    /// Adds the stages that follow the first, once the output is known to be a query with state in Kafka.
    pub(crate) fn set_later_stages(&self, later: Vec<Arc<StageStatus>>) {
        self.later.get_or_init(|| later);
    }

    fn later_stages(&self) -> &[Arc<StageStatus>] {
        self.later.get().map_or(&[], Vec::as_slice)
    }

    fn stages(&self) -> impl Iterator<Item = &Arc<StageStatus>> {
        std::iter::once(&self.first).chain(self.later_stages())
    }

    pub(crate) fn passed_on(&self) -> MutexGuard<'_, PassedOn> {
        lock(&self.passed_on)
    }

    /// The positions in the source before which the output has nothing left to do.
    pub(crate) fn finished_positions(&self) -> BTreeMap<Partition, i64> {
        if self.later_stages().is_empty() {
            self.first.tracker().positions()
        } else {
            self.passed_on().positions.clone()
        }
    }

    /// Whether its state is being rebuilt, so that its positions are not yet the target's.
    pub(crate) fn awaits_rebuild(&self) -> bool {
        self.later_stages().last().is_some_and(|last| last.tracker().awaits_rebuild())
    }

    /// The age of the oldest record that the output has not finished with, at most.
    pub(crate) fn lag_seconds(&self, progress: &Progress, now_micros: i64) -> Option<f64> {
        if self.later_stages().is_empty() {
            self.first.health().lag_seconds(progress, now_micros)
        } else {
            self.passed_on().health.lag_seconds(progress, now_micros)
        }
    }

    /// Takes note that the pipeline has run before. If the output is invalid now, something outside has changed.
    pub fn note_earlier_run(&self) {
        lock(&self.first.details).has_run_before = true;
    }

    /// Whether the first stage has claimed in this process.
    pub fn has_claimed(&self) -> bool {
        lock(&self.first.details).has_claimed
    }

    /// How often the stages have made their batches smaller after a timeout.
    pub fn times_made_smaller(&self) -> u64 {
        self.stages().map(|stage| lock(&stage.details).times_made_smaller).sum()
    }

    /// Whether a stage has hung. One whose sink is down has not.
    pub(crate) fn is_stuck(&self, now: Instant, longest_query: Duration) -> bool {
        self.stages().any(|stage| stage.health().is_stuck(now, longest_query))
    }

    pub(crate) fn snapshot(&self, uptime: Duration) -> OutputSnapshot {
        let mut snapshot = self.first.snapshot(uptime);
        if !self.later_stages().is_empty() {
            snapshot.progress.count_in_flight(&self.passed_on().positions);
        }
        for stage in self.later_stages() {
            let later = stage.snapshot(uptime);
            snapshot.progress.merge_later_stage(later.progress);
            snapshot.was_broken_from_outside |= later.was_broken_from_outside;
        }
        snapshot.progress.problems.sort_by_key(|problem| problem.kind);
        snapshot
    }
}

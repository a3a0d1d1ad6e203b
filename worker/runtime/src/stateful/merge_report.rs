//! What a merge tells the user: the size of its state, and the rows that were late or that fail.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::sink::{DeadLetter, DeadLetterOrigin};
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{OffsetRange, Partition, Problem, ProblemKind, StateSize};
use lockstep_sql::{LateRows, MergeStage, Outcome, SourceRecords};

use crate::clock::Clock;
use crate::stateful::state_store::StateStore;
use crate::status::StageStatus;

/// A row may fail for a moment between two changes, so it is only a warning until rows have failed for this long.
pub const FAILURE_GRACE: Duration = Duration::from_secs(10);

/// How often the status may name another failed row. Each new message is logged, and a row can change in every batch.
const FAILURE_MESSAGE_INTERVAL: Duration = Duration::from_secs(30);

const FAILED_ROWS: &str = "failed rows";

pub struct MergeReport {
    pub policy: BadRecordPolicy,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    failing: Option<Failing>,
}

/// A time in which some row has failed without a break.
struct Failing {
    since: Instant,
    shown_at: Instant,
    shown_as: ProblemKind,
}

fn partition_of(source: &SourceRecords) -> Partition {
    Partition::new(&source.partition.0, source.partition.1)
}

impl MergeReport {
    pub fn new(policy: BadRecordPolicy, status: Arc<StageStatus>, clock: Arc<dyn Clock>) -> Self {
        Self { policy, status, clock, failing: None }
    }

    pub fn show_state(&mut self, stage: &MergeStage, states: &StateStore, is_shadow: bool, has_ended: bool) {
        let mut size = StateSize { bytes: states.memory_bytes() as u64, ..StateSize::default() };
        let mut failed = None;
        for state in states.all() {
            size.keys += stage.keys(state);
            size.disk_bytes += state.disk_bytes();
            if !is_shadow && let Ok(Some((count, row))) = stage.failed_rows(state) {
                failed.get_or_insert((0, row)).0 += count;
            }
        }
        {
            let tracker = self.status.tracker();
            for metadata in
                tracker.positions().keys().filter_map(|partition| tracker.entry(partition)?.aggregation.as_ref())
            {
                size.expired_keys += metadata.expired_keys;
                size.shared_keys += metadata.shared_keys;
            }
        }
        self.status.set_state_size(size);
        let Some((count, row)) = failed else {
            self.failing = None;
            return self.status.set_standing_problem(FAILED_ROWS, None);
        };
        let now = self.clock.now();
        let since = self.failing.as_ref().map_or(now, |failing| failing.since);
        let kind = if has_ended || now - since >= FAILURE_GRACE { ProblemKind::Stopped } else { ProblemKind::Warning };
        if let Some(failing) = &self.failing
            && failing.shown_as == kind
            && now - failing.shown_at < FAILURE_MESSAGE_INTERVAL
        {
            return;
        }
        self.failing = Some(Failing { since, shown_at: now, shown_as: kind });
        let others = if count > 1 { format!(", like {} more,", count - 1) } else { String::new() };
        let message = format!(
            "the row {}{others} cannot be processed: {}. The other rows go on, and nothing is lost: it is tried again when it \
             changes. Edit the query, as with a try_ function, or set badRecords.policy to Skip or DeadLetter",
            row.json, row.reason
        );
        self.status.set_standing_problem(FAILED_ROWS, Some(Problem::new(kind, message)));
    }

    pub fn log_skipped(&self, outcome: &Outcome) {
        let Some(first) = outcome.skipped.first() else { return };
        let fate = if self.policy == BadRecordPolicy::Skip { "skipped" } else { "sent to the dead letters" };
        let count = outcome.skipped.len();
        tracing::warn!(
            "output {}: bad rows {fate}: {count}, the first {:.300}: {:.300}",
            self.status.output,
            first.json,
            first.reason
        );
    }

    /// A record that is in order must not be dropped as late unless the policy says so.
    pub fn refuse_to_reopen_window(&self, outcome: &Outcome) -> Result<(), Problem> {
        let found = outcome.late.iter().find(|late| late.after_flush);
        let Some(late) = found.filter(|_| self.policy == BadRecordPolicy::Stop) else { return Ok(()) };
        let record = match &late.source {
            Some(source) => format!("the record at offset {} of {}", source.first_offset, partition_of(source)),
            None => "a record".to_owned(),
        };
        let message = format!(
            "{record} belongs to a window that a run with endingOffsets has written, and Append writes each window once. To \
             have it whole, write to a new target. To count such records as late, set badRecords.policy to Skip or DeadLetter"
        );
        Err(Problem::new(ProblemKind::Invalid, message))
    }

    /// The letters that commit with this range of the stage's own topic.
    pub fn dead_letters(&self, partition: &Partition, range: OffsetRange, outcome: &Outcome) -> Vec<DeadLetter> {
        if self.policy != BadRecordPolicy::DeadLetter {
            return Vec::new();
        }
        let letter = |origin, value, reason| DeadLetter {
            partition: partition.clone(),
            offset: range.from,
            timestamp_micros: None,
            key: None,
            value,
            headers: Vec::new(),
            reason,
            origin,
        };
        let late = outcome.late.iter().map(|late| {
            let (origin, reason) = describe_late(late);
            letter(origin, None, reason)
        });
        let failed = outcome
            .skipped
            .iter()
            .map(|row| letter(DeadLetterOrigin::Row, Some(row.json.clone().into_bytes()), row.reason.clone()));
        late.chain(failed).collect()
    }
}

/// By now the late records may be summed up into one partial aggregate, so the letter can only say where they are.
fn describe_late(late: &LateRows) -> (DeadLetterOrigin, String) {
    let cause = if late.after_flush {
        "was written at the end of a run with endingOffsets"
    } else {
        "became final while their partition was idle"
    };
    let Some(source) = &late.source else {
        return (DeadLetterOrigin::Row, format!("records are late: their window {cause}"));
    };
    let partition = partition_of(source);
    let offset = source.first_offset;
    let reason = format!(
        "{} records of {partition}, the first at offset {offset}, are late: their window {cause}",
        source.records
    );
    (DeadLetterOrigin::Record { partition, offset }, reason)
}

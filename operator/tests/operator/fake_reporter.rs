//! The report of a worker that does at once what it is assigned.

use lockstep_crds::contract::{Assignment, OutputReport, Report};
use lockstep_operator::plan::WorkerId;
use lockstep_protocol::{ClaimedPosition, HighestClaim, OffsetRange, Partition, PartitionProgress, Progress, Role};

/// The topic and the ledger that a fake worker reports on.
pub struct FakeReporter {
    /// How many partitions the topic `t` has.
    pub partitions: i32,
    /// The position of every partition.
    pub position: i64,
    pub highest: HighestClaim,
}

impl FakeReporter {
    pub fn report<'a>(
        &self,
        boot: String,
        worker: WorkerId,
        outputs: impl IntoIterator<Item = &'a str>,
        assignment: &Assignment,
    ) -> Report {
        let output =
            |name: &str| OutputReport { name: name.to_owned(), progress: self.progress(worker, name, assignment) };
        let discovered = Some((0..self.partitions).map(|index| Partition::new("t", index)).collect());
        Report { boot, discovered, outputs: outputs.into_iter().map(output).collect(), ..Report::default() }
    }

    fn progress(&self, worker: WorkerId, output: &str, assignment: &Assignment) -> Progress {
        let stage = assignment.for_first_stage(worker.revision, worker.ordinal, output);
        let shadow = stage.role != Role::Active;
        let claimed = ClaimedPosition {
            range: OffsetRange { from: self.position - 80, until: self.position },
            switched_at: i64::from(worker.revision) * 100,
            records: 10_000,
            ..ClaimedPosition::default()
        };
        let state = |partition: Partition| PartitionProgress {
            claimed: (!shadow).then_some(claimed),
            lag: Some(if shadow { 0 } else { partition.index as u64 }),
            caught_up: shadow,
            stopped_at: None,
            is_stopped_later: false,
            done: false,
            partition,
        };
        Progress {
            epoch: stage.epoch,
            highest: Some(self.highest.clone()),
            shadow,
            accepts_seek: (stage.seek_is_held && stage.seek.is_some() && !stage.partitions.is_empty()).then_some(true),
            partitions: stage.partitions.into_iter().map(state).collect(),
            ..Progress::default()
        }
    }
}

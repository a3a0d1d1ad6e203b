//! A worker process: the shipping [`Tracker`] of each output, with simulated I/O around it.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_crds::contract::{OutputReport, PartitionSet, Report};
use lockstep_operator::plan::WorkerId;
use lockstep_protocol::{
    Cursor, OffsetRange, Partition, Problem, ProblemKind, RangeRead, StageSettings, Step, Tracker,
};

use crate::api::Api;
use crate::data::{Author, Row, Transaction};
use crate::dice::{Spell, Time};
use crate::spec::{Code, Quality, Target};
use crate::world::World;

/// The most steps of one output in one turn.
const STEPS: usize = 6;
const BATCH_RECORDS: i64 = 16;

pub struct Worker {
    pub id: WorkerId,
    /// The UID of its pod, which may be gone while it still runs.
    pub pod: u64,
    pub boot: String,
    pub frozen: Spell,
    /// It neither hears from the API server nor reports.
    pub cut_off: Spell,
    /// It reports, but its watch is behind.
    pub stale: Spell,
    /// How far its clock is ahead.
    pub skew: Time,
    author: Author,
    code: Code,
    outputs: Vec<Output>,
    seen_version: Option<u64>,
    discovered: Option<PartitionSet>,
}

struct Output {
    target: Target,
    tracker: Tracker,
    /// What it has decided to send. A freeze may come between the deciding and the sending.
    unsent: Option<Transaction>,
    is_failing: bool,
}

impl Worker {
    pub fn start(id: WorkerId, pod: u64, boot: u64, api: &Api) -> Option<Self> {
        let code = api.revisions.get(&id.revision)?.clone();
        let output = |&target: &Target| {
            let tracker = Tracker::new(StageSettings {
                owner: api.owner(),
                revision: id.revision,
                sql: code.sql.to_string(),
                fail_on_data_loss: true,
                same_sink_as_active: api.active_code().is_some_and(|active| active.targets.contains(&target)),
                interval: Duration::from_secs(1),
                ..StageSettings::default()
            });
            Output { target, tracker, unsent: None, is_failing: false }
        };
        Some(Self {
            id,
            pod,
            boot: boot.to_string(),
            frozen: Spell::default(),
            cut_off: Spell::default(),
            stale: Spell::default(),
            skew: 0,
            author: Author { life: api.life, revision: id.revision },
            outputs: code.targets.iter().filter(|_| code.quality != Quality::Invalid).map(output).collect(),
            code,
            seen_version: None,
            discovered: None,
        })
    }

    pub fn turn(&mut self, world: &mut World) {
        if self.frozen.holds(world.now) {
            return;
        }
        let clock = Duration::from_secs(world.now + self.skew);
        let online =
            !self.cut_off.holds(world.now) && !world.api.down.holds(world.now) && world.api.life == self.author.life;
        if online
            && !self.stale.holds(world.now)
            && self.seen_version.replace(world.api.version) != Some(world.api.version)
        {
            for output in &mut self.outputs {
                output.tracker.assign(world.api.assignment.for_first_stage(
                    self.id.revision,
                    self.id.ordinal,
                    output.target.0,
                ));
            }
        }
        if world.data.kafka_down.holds(world.now) {
            self.discovered = None;
        } else if self.discovered.is_none() || world.dice.percent(40) {
            let (topics, bounds) = (world.data.topics(), world.data.bounds());
            for output in &mut self.outputs {
                output.tracker.observe_topics(&topics);
                output.tracker.observe_bounds(clock, &bounds);
            }
            self.discovered = Some(bounds.into_keys().collect());
        }
        for output in &mut self.outputs {
            output.turn(world, clock, self.author, &self.code);
        }
        let report = self.report(clock);
        // A pod's token ends with the pod.
        let has_token = world.api.pods.get(&self.id).is_some_and(|pod| pod.uid == self.pod);
        if online && has_token && !world.dice.percent(world.loss) {
            world.api.reports.insert(self.id, report);
        }
    }

    fn report(&mut self, clock: Duration) -> Report {
        let outage = |what: &str| Problem::new(ProblemKind::Outage, what);
        let invalid = (self.code.quality == Quality::Invalid).then(|| Problem::new(ProblemKind::Invalid, "invalid"));
        let outputs = self.outputs.iter_mut().map(|output| {
            let mut progress = output.tracker.progress(clock);
            progress.problems.extend(output.is_failing.then(|| outage("the sink is down")));
            OutputReport { name: output.target.0.to_owned(), progress }
        });
        Report {
            boot: self.boot.clone(),
            discovered: self.discovered.clone(),
            problems: invalid.into_iter().chain(self.discovered.is_none().then(|| outage("Kafka is down"))).collect(),
            outputs: outputs.collect(),
        }
    }
}

impl Output {
    /// Takes steps until a batch has been read, a step fails, or chance ends the turn with a request unsent.
    fn turn(&mut self, world: &mut World, clock: Duration, author: Author, code: &Code) {
        let mut has_read = false;
        for _ in 0..STEPS {
            if let Some(transaction) = self.unsent.take() {
                let Some(reply) = world.send(&transaction) else { return self.fail() };
                self.tracker.applied(&transaction.change, reply);
            }
            if has_read {
                return;
            }
            match self.tracker.next(clock) {
                Step::ReadLedger if world.data.sinks_down.holds(world.now) => return self.fail(),
                Step::ReadLedger => {
                    self.is_failing = false;
                    self.tracker
                        .observe_ledger(clock, world.data.ledgers.get(&self.target).cloned().unwrap_or_default());
                }
                Step::ResolveStart { partitions, .. } => {
                    self.tracker.resolved_start(partitions.into_iter().map(|partition| (partition, 0)).collect());
                }
                Step::ResolveEnd(_) | Step::ResolveSeek(_) => unreachable!("no simulated run is bounded or seeks"),
                Step::Apply(change) => {
                    self.unsent = Some(Transaction { target: self.target, change, rows: Vec::new() })
                }
                Step::Batch(_) if world.data.kafka_down.holds(world.now) => return,
                Step::Batch(cursors) => {
                    has_read = true;
                    self.read(world, clock, author, code, cursors);
                }
            }
            if world.dice.percent(15) {
                return;
            }
        }
    }

    fn fail(&mut self) {
        self.is_failing = true;
        self.tracker.failed();
    }

    fn read(
        &mut self,
        world: &mut World,
        clock: Duration,
        author: Author,
        code: &Code,
        cursors: BTreeMap<Partition, Cursor>,
    ) {
        let (mut readings, mut rows) = (BTreeMap::new(), Vec::new());
        let most = if code.quality == Quality::Slow { 1 } else { BATCH_RECORDS };
        for (partition, Cursor { position: from, limit, .. }) in cursors {
            let end = world.data.log[partition.index as usize].min(limit.unwrap_or(i64::MAX)).min(from + most);
            let poison = (from..end)
                .find(|&offset| code.fails_at(offset) && !self.tracker.was_bad_for_active(&partition, offset));
            if let Some(offset) = poison {
                self.tracker.stop(clock, &partition, offset, "poison");
            }
            let until = poison.unwrap_or(end);
            if until > from {
                world.checker.on_read(author, self.target, partition.index, until, world.now);
                rows.extend((from..until).map(|offset| Row { partition: partition.index, offset, author }));
                let range = OffsetRange { from, until };
                readings.insert(partition, RangeRead { range, records: until.abs_diff(from), ..RangeRead::default() });
            }
        }
        self.unsent =
            self.tracker.close_batch(readings).map(|change| Transaction { target: self.target, change, rows });
    }
}

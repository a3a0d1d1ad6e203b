//! Finds out how far in the source an output's later stages have come, so that its lag speaks of the user's topics.
//!
//! The stages' own offsets say nothing about the source's. But all that the first stage has committed lies before the end of
//! the second stage's topic. Once the second has read up to that end, all that came of it lies before the end of the third's
//! topic, and so on. So the first stage's positions are handed from stage to stage, and those that leave the last are done.
//!
//! A worker waits only for its own partitions of each stage. Those of another worker show in that worker's lag.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_protocol::{Epoch, Partition, Progress};

use crate::clock::Clock;
use crate::stage::definition::Stage;
use crate::status::{OutputStatus, StageStatus};

const INTERVAL: Duration = Duration::from_millis(500);
const LAST_LOOK_TIMEOUT: Duration = Duration::from_secs(3);
/// The most snapshots that wait for one stage. Past that, every other one is dropped, and lag falls in larger steps.
const MAX_WAITING: usize = 64;

type Positions = BTreeMap<Partition, i64>;

/// Where the first stage was at one moment.
struct SourceSnapshot {
    positions: Positions,
    /// The times of the records there, in microseconds.
    times: BTreeMap<Partition, i64>,
}

struct LaterStage {
    status: Arc<StageStatus>,
    client: Arc<dyn TopicClient>,
    /// The newest snapshot that has left the stage before this one, until this one's ends have been looked up.
    arrived: Option<SourceSnapshot>,
    /// Oldest first, each with the ends that the stage must reach for it to leave.
    waiting: VecDeque<(SourceSnapshot, Positions)>,
}

pub struct InFlightWatcher {
    output: Arc<OutputStatus>,
    stages: Vec<LaterStage>,
    source: Arc<dyn TopicClient>,
    group: String,
    is_local: bool,
    clock: Arc<dyn Clock>,
    /// The positions of the last snapshot.
    last_positions: Positions,
    /// The partitions that this worker holds, and for which it has looked where the worker before it had come to.
    resumed: BTreeSet<Partition>,
}

impl InFlightWatcher {
    /// `None` for an output of one stage. The stages are in order, upstream before downstream.
    pub fn new(output: Arc<OutputStatus>, stages: &[Stage], group: String, clock: Arc<dyn Clock>) -> Option<Self> {
        let (first, later) = stages.split_first().filter(|(_, later)| !later.is_empty())?;
        Some(Self {
            output,
            stages: later.iter().map(LaterStage::new).collect(),
            source: first.topics.client.clone(),
            group,
            is_local: first.assignments.is_local(),
            clock,
            last_positions: Positions::new(),
            resumed: BTreeSet::new(),
        })
    }

    /// Keeps the output's status current, until it is dropped.
    pub async fn keep_watching(&mut self) {
        loop {
            self.clock.sleep(INTERVAL).await;
            self.look().await;
        }
    }

    /// Looks once more after the stages have ended. If they have drained, the last positions pass all of them at once.
    pub async fn look_last(mut self) {
        // A look that was cut short may have dropped the newest snapshot.
        self.last_positions.clear();
        let clock = self.clock.clone();
        clock.timeout_at(clock.now() + LAST_LOOK_TIMEOUT, self.look()).await;
    }

    async fn look(&mut self) {
        let positions = self.output.first.tracker().positions();
        self.forget_all_but(&positions);
        let mut moving = self.snapshot_if_new(&positions);
        for stage in &mut self.stages {
            if moving.is_some() {
                stage.arrived = moving;
            }
            stage.look_up_ends(self.clock.uptime()).await;
            moving = stage.newest_passed(self.clock.uptime());
        }
        if let Some(snapshot) = moving {
            let mut passed_on = self.output.passed_on();
            for (partition, position) in snapshot.positions {
                let Some(&current) = positions.get(&partition) else { continue };
                let passed = passed_on.positions.entry(partition).or_default();
                *passed = position.min(current).max(*passed);
            }
            passed_on.health.catch_up_with(snapshot.times);
        }
        self.resume(&positions).await;
    }

    /// Forgets the partitions that another worker has claimed, and follows a position that has gone back.
    fn forget_all_but(&mut self, positions: &Positions) {
        self.resumed.retain(|partition| positions.contains_key(partition));
        self.output.passed_on().positions.retain(|partition, passed| {
            let Some(&position) = positions.get(partition) else { return false };
            *passed = position.min(*passed);
            true
        });
    }

    fn snapshot_if_new(&mut self, positions: &Positions) -> Option<SourceSnapshot> {
        if *positions == self.last_positions {
            return None;
        }
        self.last_positions = positions.clone();
        let progress = self.output.first.tracker().progress(self.clock.uptime());
        let times = self.output.first.health().times(&progress, self.clock.utc().timestamp_micros());
        Some(SourceSnapshot { positions: positions.clone(), times })
    }

    /// Gives a position to each newly claimed partition that has none yet, so that an output which is stuck from the start
    /// shows its lag: where the consumer group says that the last worker had come to, or else the output's origin.
    async fn resume(&mut self, positions: &Positions) {
        let known = self.output.passed_on().positions.clone();
        let is_new = |partition: &&Partition| !known.contains_key(partition) && !self.resumed.contains(partition);
        let partitions = Vec::from_iter(positions.keys().filter(is_new).cloned());
        if partitions.is_empty() {
            return;
        }
        let copied = self.source.group_offsets(&self.group).await;
        self.resumed.extend(partitions.iter().cloned());
        for partition in partitions {
            let Some(entry) = self.output.first.tracker().entry(&partition).cloned() else { continue };
            // Each local run is an owner of its own. If it began at the origin, what the group has is of an earlier ledger.
            let position = if self.is_local && entry.switched_at == entry.origin {
                entry.origin
            } else if let Ok(copied) = &copied {
                let copy = copied.get(&partition).copied();
                copy.filter(|copy| (entry.origin..=entry.until).contains(copy)).unwrap_or(entry.origin)
            } else {
                continue;
            };
            self.output.passed_on().positions.insert(partition, position);
        }
    }
}

impl LaterStage {
    fn new(stage: &Stage) -> Self {
        Self {
            status: stage.status.clone(),
            client: stage.topics.client.clone(),
            arrived: None,
            waiting: VecDeque::new(),
        }
    }

    /// `None` until the stage has read its ledger and knows its partitions.
    fn progress(&self, uptime: Duration) -> Option<Progress> {
        let progress = self.status.tracker().progress(uptime);
        (progress.highest.is_some() && progress.epoch != Epoch::NONE).then_some(progress)
    }

    /// Makes the snapshot that has arrived wait for the present ends. After a failure it stays, for the next look.
    async fn look_up_ends(&mut self, uptime: Duration) {
        if self.arrived.is_none() {
            return;
        }
        let Some(progress) = self.progress(uptime) else { return };
        let partitions = Vec::from_iter(progress.partitions.into_iter().map(|at| at.partition));
        let mut ends = Positions::new();
        if !partitions.is_empty() {
            let Ok(logs) = self.client.bounds(&partitions).await else { return };
            // The last stable offset may lie before committed records, behind another worker's open transaction.
            ends.extend(logs.into_iter().map(|(partition, log)| (partition, log.high_watermark)));
        }
        if ends.len() < partitions.len() {
            return;
        }
        if self.waiting.len() >= MAX_WAITING {
            self.waiting = self.waiting.drain(..).step_by(2).collect();
        }
        self.waiting.extend(self.arrived.take().map(|snapshot| (snapshot, ends)));
    }

    /// Takes out the snapshots whose ends the stage has reached, and gives the newest.
    fn newest_passed(&mut self, uptime: Duration) -> Option<SourceSnapshot> {
        if self.waiting.is_empty() {
            return None;
        }
        let progress = self.progress(uptime)?;
        // A stage that is done has read all that its run will send, though a transaction marker may follow.
        let has_reached = |ends: &Positions| {
            progress.partitions.iter().all(|at| match ends.get(&at.partition) {
                Some(&end) => at.done || at.claimed.is_some_and(|claimed| claimed.range.until >= end),
                // The partition has come from another worker since. If it had to catch up first, a busy one never would.
                None => at.claimed.is_some(),
            })
        };
        // The last stage of a candidate that rebuilds the state has nothing to read before the handover.
        let newest = self.waiting.iter().rposition(|(_, ends)| progress.shadow || has_reached(ends))?;
        self.waiting.drain(..=newest).next_back().map(|(snapshot, _)| snapshot)
    }
}

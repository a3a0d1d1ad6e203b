//! Keeps the source's partitions together in event time while they have a backlog.
//!
//! State is dropped by the least watermark. A partition that is read days ahead of another would fill the state with
//! rows that wait. So in a backlog each batch reads every partition up to one event time, as far as its rate so far
//! tells. A partition that has merely caught up is never waited for, unless the state nears its bound.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_protocol::{Cursor, Partition};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::stage::processor::Cursors;
use crate::stateful::backpressure::Backpressure;
use crate::stateful::idleness::Sender;
use crate::stateful::load::OutputLoad;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

const POLL: Duration = Duration::from_secs(1);

/// A partition has a backlog if it is short of where its log ended this long ago, besides the trigger's delay.
const BACKLOG_AGE: Duration = Duration::from_secs(3);

/// A partition that has had no commit for this long is stopped, or has no worker.
const STALLED_AFTER: Duration = Duration::from_secs(15);

/// How often a partition commits while it waits for its worker's merges, so that the other workers go on waiting for it.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// The bounds of the event time that one batch covers. It is doubled until a batch is full, and then halved.
const MIN_SPAN_MICROS: i64 = 1000;
const FIRST_SPAN_MICROS: i64 = 1_000_000;

type Ends = Arc<BTreeMap<Partition, i64>>;

/// Where the source's logs ended, oldest first.
type EndSamples = VecDeque<(Instant, Ends)>;

/// Looks up where all of the source's logs end, until it is dropped.
pub struct EndSampler {
    source: SourceTopics,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    delay: Duration,
    samples: watch::Sender<EndSamples>,
}

impl EndSampler {
    pub async fn run(self) {
        loop {
            let partitions = Vec::from_iter(self.source.partitions());
            let at = self.clock.now();
            let is_needed = partitions.len() > 1 && !self.status.tracker().is_shadow();
            if is_needed && let Ok(logs) = self.source.client.bounds(&partitions).await {
                let ends = Arc::new(logs.into_iter().map(|(partition, log)| (partition, log.end)).collect());
                self.samples.send_modify(|samples| {
                    samples.push_back((at, ends));
                    while samples.get(1).is_some_and(|(second, _)| at - *second >= BACKLOG_AGE + self.delay) {
                        samples.pop_front();
                    }
                });
            }
            // With a long delay, fewer samples cover it.
            self.clock.sleep(if partitions.is_empty() { POLL / 10 } else { POLL.max(self.delay / 16) }).await;
        }
    }
}

/// What has been seen of one partition.
#[derive(Clone, Copy)]
struct Seen {
    position: i64,
    commits: u64,
    /// The greatest watermark of the branches that read it. A branch that seldom gets a row says less of its progress.
    watermark: Option<i64>,
    moved_at: Instant,
    /// How far the watermark moved for each offset, when it last moved.
    micros_per_offset: Option<f64>,
}

pub struct Alignment {
    load: Arc<OutputLoad>,
    backpressure: Arc<Backpressure>,
    status: Arc<StageStatus>,
    clock: Arc<dyn Clock>,
    samples: watch::Receiver<EndSamples>,
    delay: Duration,
    /// How far a partition may lead without being paused: the watermarks' greatest delay.
    slack_micros: i64,
    /// Whether the run ends by itself, and so must not wait for a stopped partition.
    run_ends: bool,
    seen: BTreeMap<Partition, Seen>,
    span_micros: i64,
    /// Whether the last batch was limited here, and whether its size closed it.
    was_limited: bool,
    was_full: bool,
    /// The partitions that wait for this worker's merges while other workers read on, and since when they have not committed.
    held: Option<(Vec<Partition>, Instant)>,
}

impl Alignment {
    pub fn new(
        source: SourceTopics,
        load: Arc<OutputLoad>,
        backpressure: Arc<Backpressure>,
        status: Arc<StageStatus>,
        clock: Arc<dyn Clock>,
        [delay, slack]: [Duration; 2],
        run_ends: bool,
    ) -> (Self, EndSampler) {
        let (sender, samples) = watch::channel(EndSamples::new());
        let sampler = EndSampler { source, status: status.clone(), clock: clock.clone(), delay, samples: sender };
        let alignment = Self {
            load,
            backpressure,
            status,
            clock,
            samples,
            delay,
            slack_micros: i64::try_from(slack.as_micros()).unwrap_or(i64::MAX),
            run_ends,
            seen: BTreeMap::new(),
            span_micros: FIRST_SPAN_MICROS,
            was_limited: false,
            was_full: false,
            held: None,
        };
        (alignment, sampler)
    }

    /// Takes note of a batch that has been read.
    pub fn observe_batch(&mut self, is_full: bool, has_records: bool) {
        self.was_full = is_full;
        if self.was_limited && has_records {
            self.span_micros = if is_full { self.span_micros / 2 } else { self.span_micros.saturating_mul(2) };
            self.span_micros = self.span_micros.max(MIN_SPAN_MICROS);
            // Its limits may have closed it, so the next batch must not wait for the trigger.
            self.status.wake.notify_one();
        }
    }

    /// The partitions that are to commit now, though they have read nothing.
    pub fn heartbeats(&mut self) -> Vec<Partition> {
        let now = self.clock.now();
        self.held.take_if(|(_, since)| now - *since >= HEARTBEAT_INTERVAL).map(|(held, _)| held).unwrap_or_default()
    }

    fn observe_senders(&mut self, senders: &[Sender]) {
        let now = self.clock.now();
        for of_partition in senders.chunk_by(|one, next| one.partition == next.partition) {
            let position = of_partition[0].position;
            let watermark = of_partition.iter().map(|sender| sender.progress.watermark.reached).max().flatten();
            let commits = of_partition[0].commits;
            let new = Seen { position, commits, watermark, moved_at: now, micros_per_offset: None };
            let seen = self.seen.entry(of_partition[0].partition.clone()).or_insert(new);
            if position > seen.position {
                let moved = watermark.zip(seen.watermark).map(|(after, before)| after.saturating_sub(before));
                *seen = Seen {
                    micros_per_offset: moved.map(|moved| moved as f64 / (position - seen.position) as f64),
                    ..new
                };
            }
            if commits != seen.commits {
                seen.commits = commits;
                seen.moved_at = now;
            }
            seen.watermark = watermark;
        }
    }

    /// The newest sample that is at least this old, or else the oldest.
    fn ends(&self, age: Duration) -> Option<Ends> {
        let samples = self.samples.borrow();
        let now = self.clock.now();
        samples.iter().rfind(|(at, _)| now - *at >= age).or(samples.front()).map(|(_, ends)| ends.clone())
    }

    /// The least watermark among the partitions that the others wait for. `None` if there is no such partition.
    fn trailing(&self, senders: &[Sender], cursors: &Cursors, recent: &Ends, earlier: &Ends) -> Option<Option<i64>> {
        let tracker = self.status.tracker();
        let own = tracker.positions();
        let nears_bound = self.load.nears_bound();
        let is_waited_for = |sender: &&Sender| {
            let is_own = own.contains_key(&sender.partition);
            let ends = if is_own && (self.was_full || self.was_limited) { recent } else { earlier };
            let end = ends.get(&sender.partition).copied().into_iter().chain(tracker.end_of(&sender.partition)).min();
            let has_backlog = end.is_some_and(|end| sender.position < end);
            let is_stalled = match self.seen.get(&sender.partition) {
                _ if is_own => !cursors.contains_key(&sender.partition),
                seen => seen.is_some_and(|seen| self.clock.now() - seen.moved_at > STALLED_AFTER),
            };
            if nears_bound && !sender.is_idle {
                // In a run that ends, one that is not read any more and has records left would never become idle.
                let has_records_left = recent.get(&sender.partition).is_some_and(|&end| sender.position < end);
                return !(self.run_ends && is_stalled && has_records_left);
            }
            has_backlog && !is_stalled
        };
        senders.iter().filter(is_waited_for).map(|sender| self.seen.get(&sender.partition)?.watermark).min()
    }

    /// Limits how far the next batch reads. `senders` are in the order of their partitions.
    pub fn limit(&mut self, senders: &[Sender], cursors: &mut Cursors) {
        self.observe_senders(senders);
        if self.backpressure.must_wait() {
            self.was_limited = false;
            self.was_full = true;
            let own = self.status.tracker().positions();
            if senders.iter().any(|sender| !own.contains_key(&sender.partition)) {
                let since = self.held.take().map_or(self.clock.now(), |(_, since)| since);
                self.held = Some((cursors.keys().cloned().collect(), since));
            }
            cursors.values_mut().for_each(|cursor| cursor.limit = Some(cursor.position));
            return;
        }
        self.held = None;
        let (Some(recent), Some(earlier)) = (self.ends(self.delay), self.ends(BACKLOG_AGE + self.delay)) else {
            return;
        };
        let trailing = self.trailing(senders, cursors, &recent, &earlier);
        self.was_limited = false;
        let Some(trailing) = trailing else { return };
        let has_backlog = |(partition, cursor): (&Partition, &Cursor)| {
            recent.get(partition).is_some_and(|&end| cursor.position < end)
        };
        let horizon =
            trailing.map(|trailing| trailing.saturating_add(self.span_micros).saturating_add(self.slack_micros));
        for (partition, cursor) in cursors.iter_mut() {
            if self.seen.get(partition).is_some_and(|seen| seen.watermark > horizon) {
                cursor.limit = Some(cursor.position);
            }
        }
        self.was_limited = cursors.iter().any(|entry| entry.1.limit != Some(entry.1.position) && has_backlog(entry));
        if !self.was_limited {
            return;
        }
        for (partition, cursor) in cursors.iter_mut() {
            let mut limit = recent.get(partition).copied().unwrap_or(cursor.position).max(cursor.position);
            if let Some(Seen { watermark: Some(watermark), micros_per_offset: Some(rate), .. }) =
                self.seen.get(partition)
                && let Some(horizon) = horizon
            {
                let offsets = (horizon.saturating_sub(*watermark) as f64 / rate.max(f64::MIN_POSITIVE)) as i64;
                limit = limit.min(cursor.position.saturating_add(offsets.max(1)));
            }
            cursor.limit = Some(cursor.limit.map_or(limit, |own| own.min(limit)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use chrono::{DateTime, Utc};
    use futures::future::BoxFuture;
    use lockstep_sql::BranchProgress;

    use lockstep_state::{Scratch, Storage};

    use super::*;

    /// A clock that moves only when something sleeps.
    struct ManualClock(Mutex<Instant>);

    impl Clock for ManualClock {
        fn now(&self) -> Instant {
            *self.0.lock().unwrap()
        }

        fn uptime(&self) -> Duration {
            Duration::ZERO
        }

        fn utc(&self) -> DateTime<Utc> {
            DateTime::UNIX_EPOCH
        }

        fn sleep_until(&self, deadline: Instant) -> BoxFuture<'static, ()> {
            *self.0.lock().unwrap() = deadline;
            Box::pin(async {})
        }

        fn jitter(&self) -> f64 {
            0.0
        }
    }

    const POSITION: i64 = 10;

    /// The alignment of a worker, for a source of two partitions that both have a backlog.
    fn alignment(waits_for_a_merge: bool) -> Alignment {
        let status = StageStatus::new("out", "first");
        let merges = if waits_for_a_merge { vec![StageStatus::new("out", "merge-0")] } else { Vec::new() };
        let now = Instant::now();
        let ends = Arc::new([0, 1].map(|index| (Partition::new("a", index), 1000)).into());
        Alignment {
            load: Arc::new(OutputLoad::new(Storage::new(Scratch::temporary(), 1 << 20, 0), merges.len())),
            backpressure: Arc::new(Backpressure::new(1 << 20, status.clone(), merges)),
            status,
            clock: Arc::new(ManualClock(Mutex::new(now))),
            samples: watch::channel(EndSamples::from([(now, ends)])).1,
            delay: Duration::ZERO,
            slack_micros: 0,
            run_ends: false,
            seen: BTreeMap::new(),
            span_micros: FIRST_SPAN_MICROS,
            was_limited: false,
            was_full: false,
            held: None,
        }
    }

    /// Lets a second pass, and says whether the worker of a partition may read on. Partition 1 leads partition 0 by an
    /// hour, and each has had this many commits.
    fn reads_on(alignment: &mut Alignment, index: i32, commits: [u64; 2]) -> bool {
        drop(alignment.clock.sleep(Duration::from_secs(1)));
        let sender = |index: i32| {
            let mut progress = BranchProgress::default();
            progress.watermark.reached = Some(i64::from(index) * 3_600_000_000);
            let partition = Partition::new("a", index);
            Sender {
                partition,
                branch: 0,
                position: POSITION,
                commits: commits[index as usize],
                progress,
                is_idle: false,
            }
        };
        let mut cursors =
            Cursors::from([(Partition::new("a", index), Cursor { position: POSITION, limit: None, exact: false })]);
        alignment.limit(&[sender(0), sender(1)], &mut cursors);
        cursors.values().all(|cursor| cursor.limit != Some(POSITION))
    }

    #[test]
    fn a_partition_that_waits_for_its_worker_s_merges_is_still_waited_for() {
        let mut busy = alignment(true);
        let mut other = alignment(false);
        let mut commits = [0, 0];
        for second in 0..4 * STALLED_AFTER.as_secs() {
            assert!(!reads_on(&mut busy, 0, commits));
            commits[0] += busy.heartbeats().len() as u64;
            assert!(!reads_on(&mut other, 1, commits), "after {second} s");
        }
    }

    #[test]
    fn a_partition_that_commits_nothing_is_waited_for_only_until_it_counts_as_stalled() {
        let mut other = alignment(false);
        let reads = (0..60).position(|second| reads_on(&mut other, 1, [0, second]));
        assert_eq!(reads, Some(STALLED_AFTER.as_secs() as usize + 1));
    }
}

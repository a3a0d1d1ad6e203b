//! The state of a merge's partitions, which is always what their changelogs hold.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::Array;
use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_protocol::{Cursor, LogBounds, Partition, Problem, ProblemKind, StateSize};
use lockstep_sql::{MergeState, Message, StagedQuery};

use super::mail;
use crate::output::records::Records;
use crate::worker::WorkerContext;

const READ_BYTES: usize = 8 << 20;
/// A read that gets nothing for this long is waiting for a transaction that nobody ends.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Changelog {
    site: WorkerContext,
    pub topic: String,
    reader: Arc<dyn Reader>,
    new_state: Box<dyn Fn(i32) -> MergeState + Send>,
    max_bytes: usize,
    held: BTreeMap<i32, Held>,
}

struct Held {
    state: MergeState,
    /// How far the changelog has been read. It is unknown once this worker has written to it.
    offset: Option<i64>,
    /// Whether it has been read to its end at least once.
    loaded: bool,
}

impl Changelog {
    pub fn new(site: WorkerContext, staged: StagedQuery, shuffle: usize, partitions: i32, max_bytes: usize) -> Self {
        Self {
            topic: site.kafka.named_topics().concat(),
            reader: site.source.reader(false),
            site,
            new_state: Box::new(move |partition| staged.state(shuffle, partition, partitions)),
            max_bytes,
            held: BTreeMap::new(),
        }
    }

    /// The state of a partition, if it is exactly that of the ledger's `steps`.
    pub fn state(&self, partition: i32, steps: u64) -> Option<&MergeState> {
        self.held.get(&partition).filter(|held| held.loaded && held.state.steps() == steps).map(|held| &held.state)
    }

    /// Whether a partition's state is that of the ledger's `steps`, or a later one.
    pub fn has_reached(&self, partition: i32, steps: u64) -> bool {
        self.held.get(&partition).is_some_and(|held| held.loaded && held.state.steps() >= steps)
    }

    pub fn size(&self) -> StateSize {
        let sum = |of: fn(&MergeState) -> usize| self.held.values().map(|held| of(&held.state) as u64).sum();
        StateSize { keys: sum(MergeState::keys), bytes: sum(MergeState::bytes) }
    }

    /// Fails if the state has reached its bound.
    pub fn check_size(&self) -> Result<(), Problem> {
        let StateSize { keys, bytes } = self.size();
        if bytes <= self.max_bytes as u64 {
            return Ok(());
        }
        let message = format!(
            "its state has reached the bound of {} bytes on this worker, with {keys} keys. Nothing is lost. Raise \
             state.maxBytes and the workers' memory, add workers, or set a watermark so that old windows are dropped",
            self.max_bytes
        );
        Err(Problem::new(ProblemKind::Stopped, message))
    }

    /// Folds in what this worker has just committed.
    pub fn committed(&mut self, partition: i32, messages: &[Message]) -> Result<(), Problem> {
        let Some(mut held) = self.held.remove(&partition) else { return Ok(()) };
        for message in messages {
            held.state
                .restore(&message.key, message.value.as_deref())
                .map_err(|cause| self.damaged(partition, &cause))?;
        }
        self.held.insert(partition, Held { offset: None, ..held });
        Ok(())
    }

    /// Brings the state of these partitions up to their `steps` in the ledger, and drops that of all others.
    pub async fn follow(&mut self, steps: &BTreeMap<i32, u64>, shadow: bool) -> Result<(), Problem> {
        self.held.retain(|partition, held| {
            steps.get(partition).is_some_and(|&steps| held.offset.is_some() || held.state.steps() == steps)
        });
        let is_current =
            |index, steps| if shadow { self.has_reached(index, steps) } else { self.state(index, steps).is_some() };
        let behind = steps.iter().filter(|&(&index, &steps)| !is_current(index, steps));
        let behind: Vec<_> = behind.map(|(&index, _)| Partition::new(&self.topic, index)).collect();
        if behind.is_empty() {
            return Ok(());
        }
        let bounds = self.site.source.bounds(&behind).await?;
        if let Some(partition) = behind.iter().find(|partition| !bounds.contains_key(partition)) {
            let message = format!("the state in {partition} cannot be read: it does not exist, or has no leader");
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        // A writer's claim has ended every transaction. A shadow must stop before the one that may be open.
        let end = |bounds: &LogBounds| if shadow { bounds.end } else { bounds.high_watermark };
        self.read_to(
            bounds.iter().map(|(partition, bounds)| (partition.clone(), (bounds.start, end(bounds)))).collect(),
        )
        .await?;
        for (partition, bounds) in &bounds {
            let settled = !shadow || bounds.end == bounds.high_watermark;
            if let Err(problem) = self.check(partition.index, steps[&partition.index], settled, shadow) {
                self.held.remove(&partition.index);
                return Err(problem);
            }
        }
        Ok(())
    }

    async fn read_to(&mut self, spans: BTreeMap<Partition, (i64, i64)>) -> Result<(), Problem> {
        loop {
            let mut cursors = BTreeMap::new();
            for (partition, &(start, end)) in &spans {
                let new = || Held { state: (self.new_state)(partition.index), offset: Some(start), loaded: false };
                let position = self.held.entry(partition.index).or_insert_with(new).offset.unwrap_or(end);
                cursors.insert(partition.clone(), Cursor { position, limit: Some(end.max(position)), exact: false });
            }
            if cursors.values().all(|cursor| cursor.limit == Some(cursor.position)) {
                return Ok(());
            }
            self.check_size()?;
            let limits = ReadLimits {
                deadline: Instant::now() + PATIENCE,
                max_records: usize::MAX,
                max_bytes: READ_BYTES,
                max_per_partition: None,
                not_after_micros: None,
            };
            let fetched = self.reader.read(&cursors, &limits, &self.site.shutdown).await?;
            if fetched.ranges.is_empty() {
                self.held.retain(|index, _| fetched.out_of_range.iter().all(|partition| partition.index != *index));
                return Err(Problem::new(ProblemKind::Outage, format!("the state in {} is not arriving", self.topic)));
            }
            let (records, (keys, values)) = (Records::new(&fetched.records), mail::columns(&fetched.records));
            for record in 0..records.len() {
                let (index, value) = (records.place(record).1, values.is_valid(record).then(|| values.value(record)));
                if let Some(Err(cause)) =
                    self.held.get_mut(&index).map(|held| held.state.restore(keys.value(record), value))
                {
                    self.held.clear();
                    return Err(self.damaged(index, &cause));
                }
            }
            for (partition, range) in &fetched.ranges {
                self.held.entry(partition.index).and_modify(|held| held.offset = Some(range.until));
            }
        }
    }

    /// Checks a state that has been read to the end of its changelog.
    fn check(&mut self, partition: i32, steps: u64, settled: bool, shadow: bool) -> Result<(), Problem> {
        let Some(held) = self.held.get_mut(&partition) else { return Ok(()) };
        held.loaded = true;
        let (found, whole) = (held.state.steps(), held.state.verify());
        if found > steps && !shadow {
            let message = format!("the state in {} is ahead of the positions; another worker may have it", self.topic);
            return Err(Problem::new(ProblemKind::Outage, message));
        }
        if found < steps && settled {
            return Err(self.damaged(partition, &format!("it has {found} of {steps} commits")));
        }
        whole.map_err(|cause| self.damaged(partition, &cause))
    }

    fn damaged(&self, partition: i32, cause: &str) -> Problem {
        let message = format!(
            "the state in topic {} partition {partition} is not whole: {cause}. If the topic was deleted or trimmed, \
             write to a new target, which is built from startingOffsets",
            self.topic
        );
        Problem::new(ProblemKind::Invalid, message)
    }
}

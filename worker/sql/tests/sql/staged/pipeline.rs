//! A query's stages and the topics between them, in memory. The caller decides where batches are cut.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use lockstep_sql::{
    BranchProgress, Destination, InputEnd, MergeInput, MergeProgress, Message, QueryInput, SourcePartition,
    StagedQuery, common_watermark,
};
use lockstep_state::State;

use super::record;
use crate::fixture::{NOW_MICROS, Record, input, lines};

/// A merge stage's number, and a partition.
type Place = (usize, i32);

/// Each batch of a merge restores its state from the changelog, as a new worker would.
pub struct InMemoryPipeline {
    pub staged: StagedQuery,
    pub partitions: i32,
    /// Every partition of the source, and whether it is idle.
    pub idle: BTreeMap<SourcePartition, bool>,
    /// Whether each batch is the last for a while.
    pub pauses: bool,
    pub skips_failed_rows: bool,
    /// Whether each merge is the first of a new worker, which tries failed rows again.
    pub retries_failed_rows: bool,
    /// Whether each merge is lost before it commits.
    pub loses_commits: bool,
    pub budget_bytes: usize,
    /// The time and the static tables, for all stages.
    pub side_inputs: QueryInput,
    /// As compaction would leave them.
    pub changelogs: BTreeMap<Place, BTreeMap<Vec<u8>, Vec<u8>>>,
    pub results: Vec<Message>,
    pub late: u64,
    pub skipped: u64,
    pub expired_keys: u64,
    pub shared_keys: i64,
    sources: BTreeMap<SourcePartition, Vec<BranchProgress>>,
    pub branches_by_topic: BTreeMap<String, Vec<usize>>,
    queues: BTreeMap<Place, VecDeque<Vec<u8>>>,
    progress: BTreeMap<Place, MergeProgress>,
    unfinished: BTreeSet<Place>,
    sent_watermarks: BTreeMap<Option<usize>, i64>,
}

impl InMemoryPipeline {
    /// The source is the topic `events`, with this many partitions.
    pub fn new(staged: &StagedQuery, sources: i32, partitions: i32) -> Self {
        Self {
            staged: staged.clone(),
            partitions,
            idle: (0..sources).map(|index| (("events".to_owned(), index), false)).collect(),
            pauses: false,
            skips_failed_rows: false,
            retries_failed_rows: false,
            loses_commits: false,
            budget_bytes: usize::MAX,
            side_inputs: input(&[]),
            changelogs: BTreeMap::new(),
            results: Vec::new(),
            late: 0,
            skipped: 0,
            expired_keys: 0,
            shared_keys: 0,
            sources: BTreeMap::new(),
            branches_by_topic: BTreeMap::new(),
            queues: BTreeMap::new(),
            progress: BTreeMap::new(),
            unfinished: BTreeSet::new(),
            sent_watermarks: BTreeMap::new(),
        }
    }

    /// Runs one batch of the first stage.
    pub fn read(&mut self, records: &[Record]) {
        let partitions = BTreeSet::from_iter(records.iter().map(|record| (record.topic.clone(), record.partition)));
        for partition in &partitions {
            self.sources.entry(partition.clone()).or_default();
        }
        self.fit_progress();
        let input = QueryInput { records: input(records).records, ..self.side_inputs.clone() };
        let output = self.staged.first(self.partitions).run(&input, &mut self.sources).unwrap();
        assert_eq!(output.bad, []);
        for partition in partitions.iter().filter(|_| self.pauses) {
            self.sources.get_mut(partition).unwrap().iter_mut().for_each(|branch| branch.watermark.go_idle(NOW_MICROS));
        }
        self.late += output.late.len() as u64;
        self.send(output.messages);
        self.send_source_watermark();
    }

    /// Reads these values from one partition, and runs every stage until it has caught up.
    pub fn feed(&mut self, partition: i32, values: &[&str]) {
        self.read(&Vec::from_iter(values.iter().enumerate().map(|(offset, value)| record(partition, offset, value))));
        self.drain(false);
    }

    /// An edit of `state.ttl` can add or remove a watermark.
    fn fit_progress(&mut self) {
        for branches in self.sources.values_mut() {
            branches.resize(self.staged.watermarks().len(), BranchProgress::default());
        }
    }

    fn send_source_watermark(&mut self) {
        self.fit_progress();
        let first = self.staged.first(self.partitions);
        let mut all = Vec::new();
        for (partition, &is_idle) in &self.idle {
            let branches = self.branches_by_topic.entry(partition.0.clone()).or_insert_with(|| {
                (0..self.staged.watermarks().len()).filter(|&branch| first.reads_topic(branch, &partition.0)).collect()
            });
            for &branch in branches.iter() {
                all.push((
                    self.sources.get(partition).and_then(|branches| branches[branch].watermark.reached),
                    is_idle,
                ));
            }
        }
        self.send_watermark(None, common_watermark(&all));
    }

    fn send_watermark(&mut self, sender: Option<usize>, watermark: Option<i64>) {
        if let Some(micros) = watermark.filter(|micros| Some(micros) > self.sent_watermarks.get(&sender)) {
            self.sent_watermarks.insert(sender, micros);
            self.send(self.staged.watermark_messages(sender, micros, self.partitions));
        }
    }

    pub fn send(&mut self, messages: Vec<Message>) {
        for message in messages {
            assert!(message.key.len() + message.value.len() < 1_000_000, "a message does not fit a Kafka record");
            match message.destination {
                Destination::Stage(stage) => {
                    self.queues.entry((stage, message.partition)).or_default().push_back(message.value)
                }
                Destination::Results => self.results.push(message),
            }
        }
    }

    pub fn restore(&self, stage: usize, partition: i32) -> State {
        let mut state = State::default();
        // The further pieces of a large value, which sort last, are written before it.
        for (key, value) in self.changelogs.get(&(stage, partition)).into_iter().flatten().rev() {
            state.restore(key, Some(value)).unwrap();
        }
        state
    }

    /// Runs one batch of a merge stage, of this many messages at most. With `flushes`, a bounded run has ended.
    pub fn merge(&mut self, stage: usize, partition: i32, most: usize, flushes: bool) {
        let place = (stage, partition);
        let queue = self.queues.entry(place).or_default();
        let count = if self.unfinished.contains(&place) { 0 } else { most.min(queue.len()) };
        let messages = Vec::from_iter(queue.iter().take(count).cloned());
        let input = MergeInput {
            partition,
            messages: &Vec::from_iter(messages.iter().map(Vec::as_slice)),
            progress: self.progress.get(&place).cloned().unwrap_or_default(),
            end: if flushes && queue.len() == count { Some(InputEnd { flushes }) } else { None },
            skips_failed_rows: self.skips_failed_rows,
            retries_failed_rows: self.retries_failed_rows,
            budget_bytes: self.budget_bytes,
            query: &self.side_inputs,
        };
        let state = self.restore(stage, partition);
        state.verify().unwrap();
        let output = self.staged.merge(stage, self.partitions).run(&state, &input).unwrap();
        if self.loses_commits {
            return;
        }
        self.queues.entry(place).or_default().drain(..count);
        self.unfinished.remove(&place);
        let changelog = self.changelogs.entry(place).or_default();
        for record in output.changelog {
            changelog.remove(&record.key);
            changelog.extend(record.value.map(|value| (record.key, value)));
        }
        self.progress.insert(place, output.progress);
        if output.outcome.is_unfinished {
            self.unfinished.insert(place);
        }
        self.late += output.outcome.late.iter().map(|late| late.count()).sum::<u64>();
        self.skipped += output.outcome.skipped.len() as u64;
        self.expired_keys += output.outcome.expired_keys;
        self.shared_keys += output.outcome.shared_keys;
        self.send(output.messages);
        let watermark_of = |partition| self.progress.get(&(stage, partition)).and_then(|progress| progress.watermark);
        self.send_watermark(Some(stage), (0..self.partitions).map(watermark_of).min().flatten());
    }

    /// Runs every merge stage until it has caught up, and says how many batches that took.
    pub fn drain(&mut self, flushes: bool) -> usize {
        self.send_source_watermark();
        let mut batches = 0;
        for place in self.places() {
            loop {
                self.merge(place.0, place.1, usize::MAX, flushes);
                batches += 1;
                if !self.unfinished.contains(&place) && self.queues[&place].is_empty() {
                    break;
                }
            }
        }
        batches
    }

    fn places(&self) -> Vec<Place> {
        (0..self.staged.merge_stages())
            .flat_map(|stage| (0..self.partitions).map(move |partition| (stage, partition)))
            .collect()
    }

    /// What the last stage makes of each result by itself: rows, and with `true` deletions.
    pub fn writes(&self) -> Vec<(String, bool)> {
        self.results.chunks(1).flat_map(|result| self.run_last_stage(result)).collect()
    }

    pub fn run_last_stage(&self, results: &[Message]) -> Vec<(String, bool)> {
        let input = QueryInput { records: Message::records(results).unwrap(), ..self.side_inputs.clone() };
        let (outcome, removed) = self.staged.last().run(&input).unwrap();
        assert_eq!(outcome.bad, []);
        lines(&outcome).into_iter().zip(removed).collect()
    }

    /// What the sink would hold, in order.
    pub fn rows(&self) -> Vec<String> {
        let live = self.run_last_stage(&self.results).into_iter().filter(|(_, removed)| !removed);
        let mut rows = Vec::from_iter(live.map(|(line, _)| line));
        rows.sort();
        rows
    }

    /// How many keys the status would show.
    pub fn keys(&self) -> u64 {
        let of =
            |(stage, partition): Place| self.staged.merge(stage, self.partitions).keys(&self.restore(stage, partition));
        self.places().into_iter().map(of).sum()
    }

    /// For each partition in which rows stand failed, the reason of one.
    pub fn failures(&self) -> Vec<String> {
        let of = |(stage, partition): Place| {
            self.staged.merge(stage, self.partitions).failed_rows(&self.restore(stage, partition))
        };
        self.places().into_iter().filter_map(|place| Some(of(place).unwrap()?.1.reason)).collect()
    }
}

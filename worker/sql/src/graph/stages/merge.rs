//! A merge stage: runs its operators on one partition's changes, and leaves the state as it is. What it changes goes to
//! the changelog, and comes back once that is committed.

use std::collections::BTreeMap;

use lockstep_state::{ChangelogRecord, KeyRange, NEVER, State, Transaction};
use lockstep_wire::{DecodeResult, Reader};

use super::{copies, send};
use crate::error::RunError;
use crate::execute::RunResult;
use crate::graph::StagedQuery;
use crate::graph::change::{Change, consolidate, too_large_reason};
use crate::graph::encoding::format_1;
use crate::graph::encoding::layout::origins;
use crate::graph::encoding::shuffle::{Destination, Message, Port, ShuffleRecord, ShuffleWriter};
use crate::graph::expiry::has_passed;
use crate::graph::operators::context::{Context, FailedRow, Outcome};
use crate::graph::operators::failures::{self, Failures, Site};
use crate::graph::operators::ttl;
use crate::graph::topology::{Node, NodeRows, Retention};
use crate::query::{BadRecord, QueryInput};

/// What a partition's ledger entry keeps of its watermarks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MergeProgress {
    /// The latest watermark of each sender: first of the first stage, and then of each merge stage.
    pub received: Vec<Option<i64>>,
    /// The watermark that all operators have acted on.
    pub watermark: Option<i64>,
}

/// The stage has read all that a run which ends will send it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputEnd {
    /// Whether the run has reached `endingOffsets`, so that every row is written that waits for the watermark.
    pub flushes: bool,
}

/// One partition's part of a batch.
pub struct MergeInput<'a> {
    pub partition: i32,
    /// There must be none if the last batch was unfinished.
    pub messages: &'a [&'a [u8]],
    pub progress: MergeProgress,
    pub end: Option<InputEnd>,
    /// Whether a row that fails is passed over.
    pub skips_failed_rows: bool,
    /// Whether the rows that stand failed are tried again.
    pub retries_failed_rows: bool,
    /// About how many bytes each operator may make. It leaves the rest of its work to later batches.
    pub budget_bytes: usize,
    /// The time and the static tables.
    pub query: &'a QueryInput,
}

/// What one partition commits.
#[derive(Debug)]
pub struct MergeOutput {
    /// Empty if the state has not changed.
    pub changelog: Vec<ChangelogRecord>,
    /// By how many bytes the state grows.
    pub growth_bytes: isize,
    pub messages: Vec<Message>,
    pub progress: MergeProgress,
    pub outcome: Outcome,
}

pub struct MergeStage {
    staged: StagedQuery,
    stage: usize,
    partitions: i32,
}

/// The changes that wait for each input of the stage's operators.
type Inputs = BTreeMap<Port, Vec<Change>>;

pub(in crate::graph) fn sender_number(sender: Option<usize>) -> usize {
    sender.map_or(0, |stage| stage + 1)
}

impl MergeStage {
    pub(in crate::graph) fn new(staged: StagedQuery, stage: usize, partitions: i32) -> Self {
        Self { staged, stage, partitions }
    }

    fn nodes(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.staged.graph.nodes.iter().enumerate().filter(|(_, node)| node.stage == self.stage)
    }

    /// How many groups, rows and values a state holds for the query's own operators.
    pub fn keys(&self, state: &State) -> u64 {
        let own = self.nodes().filter(|(_, node)| !node.description.is_for_sink);
        own.flat_map(|(_, node)| node.operator.tables()).map(|table| state.entries_in(table.table())).sum()
    }

    /// How many rows stand failed in a state, and one of them.
    pub fn failed_rows(&self, state: &State) -> DecodeResult<Option<(u64, FailedRow)>> {
        let mut all: Option<(u64, FailedRow)> = None;
        for (number, _) in self.nodes() {
            if let Some((count, row)) = failures::standing_rows(state, number as u8)? {
                all.get_or_insert((0, row)).0 += count;
            }
        }
        Ok(all)
    }

    /// Its cost follows the keys that change or expire, and not those that are held.
    pub fn run(&self, state: &State, input: &MergeInput) -> Result<MergeOutput, RunError> {
        let graph = &self.staged.graph;
        let mut progress = input.progress.clone();
        progress.watermark = progress.watermark.max(state.watermark());
        let mut inputs = self.read(input.messages, &mut progress.received)?;
        let received = |sender| progress.received.get(sender_number(sender)).copied().flatten();
        let least = graph.senders(Destination::Stage(self.stage)).into_iter().map(received).min().flatten();
        let mut watermark = progress.watermark.max(least);
        let mut context = Context {
            state: Transaction::new(state),
            runner: &self.staged.runner,
            input: input.query,
            operator: 0,
            partition: input.partition,
            partitions: self.partitions,
            watermark: progress.watermark,
            ttl: None,
            is_at_end: input.end.is_some(),
            skips_failed_rows: input.skips_failed_rows,
            budget: 0,
            output: Vec::new(),
            outcome: Outcome::default(),
        };
        context.state.delete_range(&KeyRange::with_prefix(format_1::SENDERS.prefix()))?;
        let mut shuffle = ShuffleWriter::new(self.partitions);
        let mut messages = Vec::new();
        let mut acted_on = Vec::new();
        context.budget = input.budget_bytes.max(1);
        copies::send_waiting(&mut messages, &mut context)?;
        // While copies wait, the operators make no more.
        let has_copies_left = context.outcome.is_unfinished;
        for (number, node) in self.nodes().filter(|_| !has_copies_left) {
            context.operator = number as u8;
            context.budget = input.budget_bytes.max(1);
            context.watermark = progress.watermark.max(failures::own_watermark(&context)?);
            let own_watermark = watermark.max(context.watermark);
            let changes = self.run_node(number, node, &mut inputs, input, own_watermark, &mut context)?;
            let own_watermark = if context.outcome.is_unfinished { context.watermark } else { own_watermark };
            acted_on.push((context.operator, own_watermark));
            let feeds_rows_on = node.rows.is_some() && node.edge.to.is_some();
            if feeds_rows_on && let Some(time) = watermark {
                watermark = progress.watermark.max(Some(failures::hold_back(time, &context)?));
            }
            if feeds_rows_on && context.is_at_end {
                context.outcome.holds_rows_back |= failures::hold_back(NEVER, &context)? < NEVER;
            }
            match node.edge.to {
                Some(port) if graph.nodes[port.operator].stage == self.stage => {
                    inputs.entry(port).or_default().extend(changes);
                }
                Some(port) => {
                    changes.iter().for_each(|change| shuffle.push(graph.nodes[port.operator].stage, port, change))
                }
                None if node.rows.is_some() => {
                    context.budget = input.budget_bytes.max(1);
                    for change in changes {
                        copies::send(change, &mut messages, &mut context)?;
                    }
                }
                None => messages.extend(changes.iter().map(|change| copies::result_message(change, input.partition))),
            }
        }
        if !inputs.is_empty() {
            return Err(RunError::Failed("a record is for an operator that the stage does not have".to_owned()));
        }
        if !context.outcome.is_unfinished {
            progress.watermark = watermark;
        }
        for (operator, own) in acted_on {
            let ahead = if own > progress.watermark { own } else { None };
            failures::set_own_watermark(operator, ahead, &mut context.state)?;
        }
        for (number, _) in self.nodes() {
            context.outcome.has_failed_rows |= failures::has_standing_rows(&context.state, number as u8)?;
        }
        messages.extend(shuffle.finish());
        let (changelog, growth_bytes) = context.state.into_changelog(progress.watermark)?;
        Ok(MergeOutput { changelog, growth_bytes, messages, progress, outcome: context.outcome })
    }

    fn read(&self, messages: &[&[u8]], received: &mut Vec<Option<i64>>) -> DecodeResult<Inputs> {
        let mut inputs = Inputs::new();
        for message in messages {
            let mut reader = Reader(message);
            if reader.format()? == 1 {
                // In format 1 a stage has one operator, and only `deduplicate` comes before an aggregate.
                let (operator, node) = self.nodes().next().ok_or("a record is for no operator")?;
                let change = format_1::read_shuffle_record(&mut reader, node.rows.is_none())?;
                inputs.entry(Port { operator, input: 0 }).or_default().extend(change);
                continue;
            }
            match ShuffleRecord::read(&mut reader)? {
                ShuffleRecord::Changes(changes) => {
                    for (port, change) in changes {
                        inputs.entry(port).or_default().push(change);
                    }
                }
                ShuffleRecord::Watermark { sender, .. } if sender > self.stage => {
                    return Err("a watermark is from no earlier stage".into());
                }
                ShuffleRecord::Watermark { sender, micros } => {
                    received.resize(received.len().max(sender + 1), None);
                    received[sender] = received[sender].max(Some(micros));
                }
            }
        }
        // Several of a sender's batches may add a row and take it away again. Operators count on its net change.
        Ok(inputs.into_iter().map(|(port, changes)| (port, consolidate(changes))).collect())
    }

    /// Runs one operator, and gives the changes for the next.
    fn run_node(
        &self,
        number: usize,
        node: &Node,
        inputs: &mut Inputs,
        input: &MergeInput,
        watermark: Option<i64>,
        context: &mut Context,
    ) -> RunResult<Vec<Change>> {
        let operator = &node.operator;
        let grows = matches!(node.description.retention, Retention::Grows(_));
        context.ttl = if grows { self.staged.graph.ttl_micros } else { None };
        let mut retried = Vec::new();
        if input.retries_failed_rows {
            retried = failures::retries(Site::Output, context)?;
            retried.extend(failures::take_retractions(context)?);
            let changes = failures::retries(Site::Input, context)?;
            if !changes.is_empty() {
                operator.apply(0, changes, context)?;
            }
            if input.skips_failed_rows {
                failures::skip_standing(context)?;
            }
        }
        for side in 0..2 {
            let Some(changes) = inputs.remove(&Port { operator: number, input: side }) else { continue };
            let mut on_time = Vec::with_capacity(changes.len());
            for change in changes {
                if has_passed(context.watermark, change.info.closes_at) {
                    context.report_late(change.info.source, false);
                    continue;
                }
                if let Some(ttl) = context.ttl {
                    ttl::touch(&change.key, change.info.event_time, ttl, context)?;
                }
                on_time.push(change);
            }
            if !on_time.is_empty() {
                operator.apply(side, on_time, context)?;
            }
        }
        operator.resume(context)?;
        // An operator that has work left holds the watermark back from itself and from those after it.
        if !context.outcome.is_unfinished
            && let Some(watermark) = watermark
        {
            operator.advance(watermark, context)?;
            failures::advance(watermark, context)?;
            let forgotten = ttl::advance(&**operator, watermark, context)?;
            if !node.description.is_for_sink {
                context.outcome.expired_keys += forgotten;
            }
        }
        if !context.outcome.is_unfinished
            && !context.outcome.holds_rows_back
            && input.end.is_some_and(|end| end.flushes)
        {
            operator.flush(context)?;
        }
        let output = std::mem::take(&mut context.output);
        let Some(rows) = &node.rows else { return Ok(output) };
        retried.extend(consolidate(output));
        Ok(consolidate(self.pass_on(node, rows, retried, context)?))
    }

    /// Takes an operator's rows along its edge.
    fn pass_on(
        &self,
        node: &Node,
        rows: &NodeRows,
        changes: Vec<Change>,
        context: &mut Context,
    ) -> RunResult<Vec<Change>> {
        let mut failures = Failures::new(Site::Output, rows.can_change, context)?;
        let mut passed = Vec::with_capacity(changes.len());
        for mut change in changes {
            // A row that failed has given nothing, so there is nothing to take away.
            if change.info.weight < 0 {
                change.info.weight += failures.remove(&change.body, change.info.weight.saturating_neg(), context)?;
            }
            if change.info.weight != 0 {
                passed.push(change);
            }
        }
        if passed.is_empty() {
            return Ok(passed);
        }
        let input = rows.layout.decode(passed.iter().map(|change| &change.body))?;
        let (frame, mut bad) = context.run_steps(&node.edge.steps, &input)?;
        let sources = origins(&frame);
        let info = sources.iter().map(|&origin| passed[origin].info.clone()).collect();
        let output = send::arriving(&node.edge, frame, info)?;
        let mut encoded = send::encode(&self.staged.graph, &node.edge, &output)?;
        if !encoded.too_large.is_empty() {
            let too_large = BTreeMap::from_iter(encoded.too_large.iter().map(|&(row, limit)| (sources[row], limit)));
            let is_kept = Vec::from_iter(sources.iter().map(|origin| !too_large.contains_key(origin)));
            encoded = send::encode(&self.staged.graph, &node.edge, &output.retain(&is_kept)?)?;
            bad.extend(
                too_large.into_iter().map(|(record, limit)| BadRecord { record, reason: too_large_reason(limit) }),
            );
        }
        if !bad.is_empty() {
            let closes_at = rows.expiry.of_rows(&input)?;
            for BadRecord { record, reason } in bad {
                let mut change = passed[record].clone();
                change.info.closes_at = closes_at[record];
                failures.add(&change, &rows.layout, &reason, context)?;
            }
        }
        Ok(encoded.changes)
    }
}

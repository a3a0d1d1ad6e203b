//! Adds operators to the graph: connects their inputs, and picks their stage.

use std::sync::Arc;

use lockstep_state::Table;

use super::Planner;
use super::stream::{Producer, Stream};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, Kind};
use crate::graph::encoding::layout::Layout;
use crate::graph::encoding::shuffle::Port;
use crate::graph::expiry::Expiry;
use crate::graph::operators::Operator;
use crate::graph::operators::final_rows::{FinalRows, Successor};
use crate::graph::operators::remember::Remember;
use crate::graph::topology::{Edge, Node, NodeRows, OperatorDescription, Retention};
use crate::limits::MAX_OPERATORS;
use crate::lineage::hash;
use crate::plan::Step;

/// One input of a new operator. Its stream has no pending steps.
pub struct Input<'a> {
    pub stream: &'a Stream,
    /// The columns by which rows must be brought together. `None` if they may stay where they are.
    pub key: Option<&'a [ColumnId]>,
    /// When a row is late.
    pub closes: Expiry,
}

pub struct NewNode<'a> {
    pub operator: Arc<dyn Operator>,
    pub inputs: Vec<Input<'a>>,
    /// The layout of its rows, unless it gives encoded changes.
    pub rows: Option<Layout>,
    pub name: String,
    pub keeps: &'static str,
    pub retention: Retention,
    /// A hash of what gives its state its meaning, besides its keys and rows.
    pub meaning: u64,
}

impl Planner<'_> {
    /// A table of the operator that is added next.
    pub(super) fn table(&self, purpose: u8) -> Table {
        Table::new(self.nodes.len() as u8, purpose)
    }

    /// Takes note that state is dropped by these times, and says so in words.
    pub(super) fn drop_by(&mut self, expiry: &Expiry) -> Option<String> {
        self.used_watermarks.extend(expiry.times.iter().flat_map(|time| &time.watermarks));
        let time = expiry.times.first()?;
        let name = self.columns.name(time.column);
        Some(match time.shift_micros / 1_000_000 {
            0 => format!("the watermark passes {name}"),
            seconds => {
                format!("the watermark passes {name} {} {} s", if seconds > 0 { '+' } else { '-' }, seconds.abs())
            }
        })
    }

    /// As [`Planner::drop_by`], for state that otherwise grows for ever.
    pub(super) fn retention(&mut self, expiry: &Expiry) -> Retention {
        self.drop_by(expiry).map_or(Retention::Grows(None), Retention::Watermark)
    }

    /// Takes note that an operator relates rows that are up to this far apart in event time.
    pub(super) fn reach_by(&mut self, micros: i64) {
        self.reach_micros = self.reach_micros.map(|reach| reach.saturating_add(micros.saturating_abs()));
    }

    /// Takes note that rows are given only once the watermark has passed these times.
    pub(super) fn wait_for(&mut self, expiry: &Expiry) {
        self.waits_micros.extend(expiry.times.iter().map(|time| time.shift_micros).min());
    }

    /// Whether an expression can give another value for the same row.
    pub(super) fn is_impure(&self, expr: &Expr) -> bool {
        let mut calls_user_code = false;
        expr.walk(&mut |part| {
            let Kind::Call(call) = &part.kind else { return };
            calls_user_code |= self.catalog.functions.iter().any(|function| function.function().name == call.name);
        });
        calls_user_code || expr.varies_by_batch()
    }

    /// Gives a stream's pending steps to the edges that it comes by.
    pub(super) fn settle(&mut self, mut stream: Stream) -> PlanResult<Stream> {
        let steps = std::mem::take(&mut stream.pending);
        if steps.is_empty() {
            return Ok(stream);
        }
        let layout = stream.layout(&self.columns);
        stream.exact_key = None;
        if stream.producers.iter().any(|producer| matches!(producer, Producer::Node(_))) {
            // A row is taken away by running these steps on it again, so an edit must not change which rows they give.
            self.meanings.extend(steps.iter().filter_map(|step| self.columns.meaning_of_step(step)));
        }
        let is_impure = |step: &Step| match step {
            Step::Compute(_, expr) | Step::Filter(expr) => self.is_impure(expr),
            step => matches!(step, Step::Join(_)),
        };
        if stream.changes.is_some() && steps.iter().any(is_impure) {
            return self.remember(stream, steps, layout);
        }
        for producer in &stream.producers {
            let own = match *producer {
                Producer::Branch(branch) if self.branches[branch].event_time.is_none() => {
                    &mut self.branches[branch].plan.steps
                }
                producer => &mut self.edge(producer).steps,
            };
            own.extend_from_slice(&steps);
        }
        Ok(Stream { produced: layout, ..stream })
    }

    fn remember(&mut self, stream: Stream, steps: Vec<Step>, output: Layout) -> PlanResult<Stream> {
        let closes = stream.expiry(stream.produced.ids(), &self.columns);
        let operator = Remember { input: stream.produced.clone(), steps, output: output.clone(), given: self.table(0) };
        let node = NewNode {
            operator: Arc::new(operator),
            name: "steps that read the clock, a table or a user's function".to_owned(),
            keeps: "what each row gave",
            retention: self.retention(&closes),
            inputs: vec![Input { stream: &stream, key: None, closes }],
            rows: Some(output),
            meaning: self.columns.stored_meaning(stream.produced.ids()),
        };
        let added = self.add(node)?;
        Ok(self.describe_rows(stream.passed_through(added)))
    }

    pub(super) fn edge(&mut self, producer: Producer) -> &mut Edge {
        match producer {
            Producer::Branch(branch) => &mut self.branches[branch].edge,
            Producer::Node(node) => &mut self.nodes[node].edge,
        }
    }

    /// The stage that has an input's rows, if those are together by its key already.
    fn stage_to_share(&self, input: &Input, is_only_input: bool) -> Option<usize> {
        let [Producer::Node(node)] = input.stream.producers[..] else { return None };
        let stage = self.nodes[node].stage;
        let Some(key) = input.key else { return Some(stage) };
        let by = input.stream.partitioned_by.as_ref()?;
        // Another input is sent by the hash of the key, so there the columns must be the very same.
        let fits = if is_only_input {
            input.stream.find_key(by, key, &self.columns).is_some()
        } else {
            by.len() == key.len() && by.iter().zip(key).all(|(by, key)| input.stream.is_same(*by, *key, &self.columns))
        };
        if fits && !self.is_single { Some(stage) } else { None }
    }

    /// Adds an operator, and gives the stream of its rows, of which only the partitioning is filled in.
    pub(super) fn add(&mut self, new: NewNode) -> PlanResult<Stream> {
        let number = self.nodes.len();
        if number >= MAX_OPERATORS {
            let cause = format!(
                "the query has more than {MAX_OPERATORS} joins, aggregates and windows over the stream; write a part of it \
                 to a topic, and read that in another pipeline"
            );
            return Err(PlanErrorAt::new(0, cause));
        }
        let shared =
            Vec::from_iter(new.inputs.iter().filter_map(|input| self.stage_to_share(input, new.inputs.len() == 1)));
        let stage = shared.first().copied().unwrap_or(number);
        for node in self.nodes.iter_mut().filter(|node| shared.contains(&node.stage)) {
            node.stage = stage;
        }
        let first = &new.inputs[0];
        let mut partitioned_by = first.key.map(<[ColumnId]>::to_vec);
        if new.inputs.len() == 1 && !shared.is_empty() {
            partitioned_by = first.stream.partitioned_by.clone();
        }
        let key = match first.key.or(partitioned_by.as_deref()) {
            Some(key) => self.columns.names_of(key.iter().copied()),
            None => vec!["the whole row".to_owned()],
        };
        let mut meanings = vec![new.meaning, stage as u64];
        meanings.extend(new.rows.iter().map(|layout| self.columns.stored_meaning(layout.ids())));
        for (input, Input { stream, key, closes }) in new.inputs.into_iter().enumerate() {
            meanings.push(self.columns.stored_meaning(key.unwrap_or_default().iter().copied()));
            meanings.push(stream.changes.is_some().into());
            for producer in &stream.producers {
                if let Producer::Branch(branch) = *producer {
                    self.branch_columns.insert(branch, stream.columns.clone());
                }
                let edge = self.edge(*producer);
                edge.to = Some(Port { operator: number, input });
                edge.closes = closes.clone();
            }
        }
        meanings.push(matches!(new.retention, Retention::Watermark(_) | Retention::Grows(Some(_))).into());
        self.meanings.push(hash(&new.name, meanings));
        let description =
            OperatorDescription { name: new.name, key, keeps: new.keeps, retention: new.retention, is_for_sink: false };
        let rows = new.rows.clone().map(|layout| NodeRows { layout, can_change: false, expiry: Expiry::default() });
        self.nodes.push(Node { operator: new.operator, stage, rows, edge: Edge::default(), description });
        Ok(Stream { partitioned_by, ..Stream::new(Producer::Node(number), new.rows.unwrap_or_default()) })
    }

    /// Tells the operator that was added last whether its rows can change, and until when.
    fn describe_rows(&mut self, stream: Stream) -> Stream {
        let expiry = stream.expiry(stream.produced.ids(), &self.columns);
        if let Some(rows) = self.nodes.last_mut().and_then(|node| node.rows.as_mut()) {
            rows.can_change = stream.changes.is_some();
            rows.expiry = expiry;
        }
        stream
    }

    /// Ends the planning of an operator. Under `Append`, rows that can change are held until they are final.
    pub(super) fn complete(&mut self, stream: Stream, successor: Successor) -> PlanResult<Stream> {
        let stream = self.describe_rows(stream);
        let closes = stream.expiry(stream.produced.ids(), &self.columns);
        if !self.options.append || stream.changes.is_none() || closes.is_never() {
            return Ok(stream);
        }
        self.wait_for(&closes);
        let node = NewNode {
            operator: Arc::new(FinalRows {
                layout: stream.produced.clone(),
                successor,
                held: self.table(0),
                flushed: self.table(1),
            }),
            name: "wait until final".to_owned(),
            keeps: "the rows that can still change",
            retention: self.retention(&closes),
            inputs: vec![Input { stream: &stream, key: None, closes }],
            rows: Some(stream.produced.clone()),
            meaning: 0,
        };
        let added = self.add(node)?;
        Ok(Stream { changes: None, ..stream.passed_through(added) })
    }
}

impl Stream {
    /// These rows, as they come out of an operator that keeps what is known of them.
    pub(super) fn passed_through(self, added: Self) -> Self {
        Self { changes: self.changes, times: self.times, unique_keys: self.unique_keys, equal: self.equal, ..added }
    }
}

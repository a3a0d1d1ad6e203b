//! A query as a tree of operators, cut into stages.

use std::sync::Arc;
use std::time::Duration;

use crate::expr::{ColumnId, ColumnIds};
use crate::graph::encoding::layout::Layout;
use crate::graph::encoding::shuffle::{Destination, Port};
use crate::graph::expiry::Expiry;
use crate::graph::operators::Operator;
use crate::graph::operators::aggregate::Grouping;
use crate::graph::operators::updates::Tail;
use crate::plan::{EventTime, Plan, Step};

pub struct Graph {
    pub branches: Vec<Branch>,
    /// Each comes after those that feed it.
    pub nodes: Vec<Node>,
    /// How many merge stages there are. Each has a higher number than those that feed it.
    pub stages: usize,
    pub results: Results,
    /// The branches whose watermarks are in force. The first stage's ledger has them in this order.
    pub watermarks: Vec<BranchWatermark>,
    pub ttl_micros: Option<i64>,
    pub fingerprint: String,
    pub time_bounds: TimeBounds,
    pub warnings: Vec<String>,
}

/// How a query's rows are bound to event time, which decides how its state can be rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeBounds {
    /// A hash of its windows, and of whatever else makes a row wait for the watermark. It is 0 if there is nothing.
    pub windows: u64,
    /// A record affects no row that is still open this many microseconds after its event time. `None` if there is no
    /// such bound.
    pub reach_micros: Option<i64>,
}

/// One use of `source`, up to the first operator with state. The first stage runs all of them.
#[derive(Clone)]
pub struct Branch {
    /// It ends where the event time is read. The edge has the steps after that.
    pub plan: Plan,
    pub event_time: Option<EventTime>,
    pub edge: Edge,
}

#[derive(Clone)]
pub struct BranchWatermark {
    pub branch: usize,
    /// The name of the event time's column. Without one, it is the record's Kafka timestamp.
    pub column: Option<String>,
    pub delay: Duration,
    pub idle_after: Option<Duration>,
}

/// The way from a branch or an operator to the next operator.
#[derive(Clone, Default)]
pub struct Edge {
    /// Steps that keep no state.
    pub steps: Vec<Step>,
    /// When a row is late for the next operator.
    pub closes: Expiry,
    /// Without one, the rows are results.
    pub to: Option<Port>,
}

#[derive(Clone)]
pub struct Node {
    pub operator: Arc<dyn Operator>,
    pub stage: usize,
    /// Absent if the operator gives changes in the form that the next operator, or the results topic, takes.
    pub rows: Option<NodeRows>,
    pub edge: Edge,
    pub description: OperatorDescription,
}

/// The rows that an operator gives.
#[derive(Clone)]
pub struct NodeRows {
    pub layout: Layout,
    /// Whether a row can be taken away again, and when that ends.
    pub can_change: bool,
    pub expiry: Expiry,
}

/// An operator, as `check --explain` shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OperatorDescription {
    pub name: String,
    /// The columns by which its state is found. With none, it runs on one partition.
    pub key: Vec<String>,
    pub keeps: &'static str,
    pub retention: Retention,
    /// Whether it only fits the query's rows to the sink.
    pub is_for_sink: bool,
}

/// When an operator's state is dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Retention {
    /// It does not grow with the input.
    Bounded,
    /// Says when, as in "the watermark passes window".
    Watermark(String),
    /// Only `state.ttl` drops all of it. Says which part the watermark drops, if any.
    Grows(Option<String>),
}

/// What the results topic holds, and what the last stage makes of it.
#[derive(Clone)]
pub struct Results {
    pub tail: Tail,
    pub form: ResultForm,
    /// The aggregate whose accumulators a result of format 1 has.
    pub format_1: Option<Grouping>,
    /// Whether a key that has had a row can lose it.
    pub retracts: bool,
    /// The output's columns that identify a row, by index.
    pub default_keys: Option<Vec<usize>>,
    pub only_deduplicates: bool,
    /// When the watermark passes a row of the output, going by the sink's keys alone.
    pub key_expiry: Expiry,
}

#[derive(Clone)]
pub enum ResultForm {
    /// Each result is a further row.
    Appended,
    /// A result replaces those with the same key of the last operator. The set has the columns that depend only on that.
    ByOwnKey(ColumnIds),
    /// A result replaces those with the same key in the sink, which its Kafka key has after a prefix.
    BySinkKey { prefix: Vec<u8>, columns: Layout },
}

impl Graph {
    pub fn destination(&self, edge: &Edge) -> Destination {
        edge.to.map_or(Destination::Results, |port| Destination::Stage(self.nodes[port.operator].stage))
    }

    /// Where a merge stage sends its rows.
    pub fn after(&self, stage: usize) -> Destination {
        let last = self.nodes.iter().rfind(|node| node.stage == stage);
        last.map_or(Destination::Results, |node| self.destination(&node.edge))
    }

    /// The stages that send to a topic: `None` for the first stage, and otherwise a merge stage's number.
    pub fn senders(&self, destination: Destination) -> Vec<Option<usize>> {
        let mut senders = Vec::new();
        if self.branches.iter().any(|branch| self.destination(&branch.edge) == destination) {
            senders.push(None);
        }
        senders.extend((0..self.stages).filter(|&stage| self.after(stage) == destination).map(Some));
        senders
    }
}

impl Branch {
    pub fn time_column(&self) -> Option<ColumnId> {
        self.event_time.as_ref().map(|time| time.column)
    }
}

//! What the planner knows of the rows at one point of a query.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::columns::Columns;
use super::event_time::{END, FollowingTime};
use crate::error::PlanErrorAt;
use crate::expr::{ColumnId, ColumnIds, Kind};
use crate::graph::encoding::layout::Layout;
use crate::graph::expiry::Expiry;
use crate::graph::operators::updates::KeyPart;
use crate::plan::Step;
use crate::syntax::ast::JoinKind;

#[derive(Clone, Copy, PartialEq)]
pub enum Producer {
    Branch(usize),
    Node(usize),
}

#[derive(Clone, Default)]
pub struct Stream {
    /// Where the rows come from. A union has several.
    pub producers: Vec<Producer>,
    /// The columns that those give.
    pub produced: Layout,
    /// The steps since then, which no edge has yet.
    pub pending: Vec<Step>,
    /// The columns after those steps.
    pub columns: ColumnIds,
    /// If a row can be taken away again: where in the query that begins, and what does it.
    pub changes: Option<(PlanErrorAt, &'static str)>,
    pub times: Vec<FollowingTime>,
    /// Sets of columns, each of which tells the rows apart once the stages have caught up.
    pub unique_keys: Vec<Vec<ColumnId>>,
    /// A set that tells the producer's rows apart after each of its batches.
    pub exact_key: Option<Vec<ColumnId>>,
    /// Columns that a join has made equal.
    pub equal: Vec<(ColumnId, ColumnId)>,
    /// The columns whose values pick a row's partition.
    pub partitioned_by: Option<Vec<ColumnId>>,
}

impl Stream {
    pub fn new(producer: Producer, produced: Layout) -> Self {
        Self { producers: vec![producer], columns: produced.ids().collect(), produced, ..Self::default() }
    }

    /// Adds a step that keeps no state.
    pub fn push(&mut self, step: &Step) {
        match step {
            Step::Compute(id, _) => drop(self.columns.insert(*id)),
            Step::Project(kept) => self.columns.retain(|id| kept.contains(id)),
            Step::Explode(explode) => {
                self.columns.retain(|id| explode.carried.contains(id));
                self.columns.extend([explode.element, explode.position]);
                self.unique_keys.iter_mut().for_each(|key| key.push(explode.position));
            }
            Step::Join(join) if !matches!(join.kind, JoinKind::Semi | JoinKind::Anti) => {
                if let Some(Step::Project(given)) = join.right.steps.last() {
                    self.columns.extend(given);
                }
                self.unique_keys.clear();
            }
            _ => {}
        }
        self.pending.push(step.clone());
    }

    /// The columns after the pending steps, as an operator stores them.
    pub fn layout(&self, columns: &Columns) -> Layout {
        columns.layout(columns.sorted(self.columns.iter().copied()))
    }

    /// When no further change can have a row's values in these columns.
    pub fn expiry(&self, ids: impl IntoIterator<Item = ColumnId>, columns: &Columns) -> Expiry {
        Expiry::of(ids.into_iter().flat_map(|id| columns.following_in(&self.times, id)))
    }

    /// Whether two columns have the same value in every row.
    pub fn is_same(&self, one: ColumnId, other: ColumnId, columns: &Columns) -> bool {
        let term = |id| columns.resolve(columns.term(id, &[]));
        let mut same = vec![term(one)];
        let mut next = 0;
        while let Some(known) = same.get(next).cloned() {
            for (left, right) in self.equal.iter().flat_map(|&(left, right)| [(left, right), (right, left)]) {
                if term(left) == known && !same.contains(&term(right)) {
                    same.push(term(right));
                }
            }
            next += 1;
        }
        same.contains(&term(other))
    }

    /// The part of `whole` that a column has, if that tells all of it: the same value, that as text, or a window's end,
    /// start or `window_time`.
    pub fn part_of(&self, column: ColumnId, whole: ColumnId, columns: &Columns) -> Option<KeyPart> {
        if self.is_same(column, whole, columns) {
            return Some(KeyPart { column: whole, field: None });
        }
        let definition = columns.definitions.get(&column)?;
        let inner = definition.arguments.first()?;
        let has_one_text =
            types::is_integral(&inner.data_type) || matches!(inner.data_type, DataType::Utf8 | DataType::Date32);
        let is_text = matches!(definition.data_type, DataType::Utf8 | DataType::Binary);
        if matches!(&definition.kind, Kind::Call(call) if call.name == "cast") && has_one_text && is_text {
            return self.part_of(inner.as_column()?, whole, columns);
        }
        let is_of_window =
            columns.is_window(whole) && inner.as_column().is_some_and(|inner| self.is_same(inner, whole, columns));
        if !is_of_window {
            return None;
        }
        let is_window_time = matches!(&definition.kind, Kind::Call(call) if call.name == "window_time");
        Some(KeyPart { column: whole, field: Some(if is_window_time { END } else { definition.as_field()? }) })
    }

    /// For each column of a key, one of these columns that tells it; `None` if one is missing.
    pub fn find_key(&self, key: &[ColumnId], among: &[ColumnId], columns: &Columns) -> Option<Vec<usize>> {
        key.iter().map(|&whole| among.iter().position(|&id| self.tells(id, whole, columns))).collect()
    }

    fn tells(&self, column: ColumnId, whole: ColumnId, columns: &Columns) -> bool {
        if self.part_of(column, whole, columns).is_some() {
            return true;
        }
        // A join may have made it equal to another window's start or end.
        let pairs = self.equal.iter().flat_map(|&(left, right)| [(left, right), (right, left)]);
        pairs
            .filter(|&(left, _)| self.is_same(column, left, columns))
            .any(|(_, right)| self.part_of(right, whole, columns).is_some())
    }

    /// Whether rows that agree in these columns are one row.
    pub fn is_unique_by(&self, ids: &[ColumnId], columns: &Columns) -> bool {
        self.unique_keys.iter().any(|key| self.find_key(key, ids, columns).is_some())
    }
}

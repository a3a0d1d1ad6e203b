//! Joins: the right side is indexed by its keys, and the left side's rows look their partners up in order.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, BooleanArray, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::row::{RowConverter, Rows, SortField};
use lockstep_sql_types::order;

use super::frame::Frame;
use super::{Executor, RunResult};
use crate::expr::ColumnId;
use crate::plan::{Join, JoinKey};
use crate::syntax::ast::JoinKind;

/// How many pairs of rows a condition is tested on at once.
const PAIRS_PER_TEST: usize = 65_536;

pub struct JoinIndex {
    frame: Frame,
    rows_by_key: HashMap<Box<[u8]>, Vec<u32>>,
}

impl JoinIndex {
    fn new(join: &Join, mut frame: Frame) -> RunResult<Self> {
        frame.columns.remove(&ColumnId::Origin);
        let keys = JoinKeyRows::new(&frame, &join.keys, |key| key.right)?;
        let mut rows_by_key: HashMap<Box<[u8]>, Vec<u32>> = HashMap::new();
        for (row, key) in (0..frame.rows).filter_map(|row| Some((row, keys.get(row)?))) {
            rows_by_key.entry(key.into()).or_default().push(row as u32);
        }
        Ok(Self { frame, rows_by_key })
    }
}

/// The keys of one side, as bytes.
pub(super) struct JoinKeyRows {
    rows: Option<Rows>,
    matchable: Option<NullBuffer>,
}

impl JoinKeyRows {
    pub(super) fn new(frame: &Frame, keys: &[JoinKey], side: fn(&JoinKey) -> ColumnId) -> RunResult<Self> {
        let mut arrays = Vec::new();
        let mut matchable = None;
        for key in keys {
            let array = order::normalise(&frame.array(side(key))?)?;
            if !key.nulls_match {
                matchable = NullBuffer::union(matchable.as_ref(), array.logical_nulls().as_ref());
            }
            arrays.push(array);
        }
        let converter =
            RowConverter::new(arrays.iter().map(|array| SortField::new(array.data_type().clone())).collect())?;
        Ok(Self { rows: (!keys.is_empty()).then(|| converter.convert_columns(&arrays)).transpose()?, matchable })
    }

    pub(super) fn get(&self, row: usize) -> Option<&[u8]> {
        let bytes = self.rows.as_ref().map_or(&[][..], |rows| rows.row(row).data());
        self.matchable.as_ref().is_none_or(|matchable| matchable.is_valid(row)).then_some(bytes)
    }
}

impl Executor<'_> {
    pub(super) fn join(&mut self, join: &Join, left: &Frame) -> RunResult<Frame> {
        if let Some(right) = self.find_on_disk(join, left)? {
            return self.probe(join, left, &JoinIndex::new(join, right)?);
        }
        let Some(table) = self.lookup_table(join) else {
            let index = self.index(join)?;
            return self.probe(join, left, &index);
        };
        let (left, right) = self.look_up(table, join, left)?;
        self.probe(join, &left, &JoinIndex::new(join, right)?)
    }

    fn probe(&mut self, join: &Join, left: &Frame, index: &JoinIndex) -> RunResult<Frame> {
        let keys = JoinKeyRows::new(left, &join.keys, |key| key.left)?;
        let only_tests = matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
        let wanted = if only_tests && join.condition.is_none() { 1 } else { usize::MAX };
        let mut pairs = Vec::new();
        let mut untested = Vec::new();
        for row in 0..left.rows {
            let partners = keys.get(row).and_then(|key| index.rows_by_key.get(key));
            untested.extend(partners.into_iter().flatten().take(wanted).map(|&partner| (row as u32, partner)));
            if untested.len() >= PAIRS_PER_TEST || row + 1 == left.rows {
                pairs.extend(self.matching(join, left, &index.frame, std::mem::take(&mut untested))?);
                self.check_rows(pairs.len())?;
            }
        }
        let mut left_matched = vec![false; left.rows];
        let mut right_matched = Vec::new();
        for &(row, _) in pairs.iter() {
            left_matched[row as usize] = true;
        }
        if only_tests {
            let kept: Vec<bool> =
                left_matched.iter().map(|&matched| matched == (join.kind == JoinKind::Semi)).collect();
            return left.filter(&BooleanArray::from(kept));
        }
        if join.kind == JoinKind::Full {
            right_matched.resize(index.frame.rows, false);
            for &(_, row) in pairs.iter() {
                right_matched[row as usize] = true;
            }
        }
        let unmatched = |matched: Vec<bool>| (0_u32..).zip(matched).filter(|(_, matched)| !matched).map(|(row, _)| row);
        let mut rows: Vec<_> = pairs.into_iter().map(|(left, right)| (Some(left), Some(right))).collect();
        if join.kind != JoinKind::Inner {
            rows.extend(unmatched(left_matched).map(|row| (Some(row), None)));
            rows.sort_by_key(|(left, _)| *left);
            rows.extend(unmatched(right_matched).map(|row| (None, Some(row))));
        }
        self.take_pairs(
            left,
            &rows.iter().map(|pair| pair.0).collect(),
            &index.frame,
            &rows.iter().map(|pair| pair.1).collect(),
        )
    }

    /// The pairs that also pass the join's condition.
    fn matching(
        &mut self,
        join: &Join,
        left: &Frame,
        right: &Frame,
        pairs: Vec<(u32, u32)>,
    ) -> RunResult<Vec<(u32, u32)>> {
        let Some(condition) = &join.condition else { return Ok(pairs) };
        let mut read = condition.columns();
        read.insert(ColumnId::Origin);
        let (left_rows, right_rows): (Vec<u32>, Vec<u32>) = pairs.iter().copied().unzip();
        let both = self.take_pairs(&left.only(&read), &left_rows.into(), &right.only(&read), &right_rows.into())?;
        let passed = self.evaluate_predicate(condition, &both)?;
        Ok(pairs.into_iter().zip(&passed).filter(|(_, passed)| *passed == Some(true)).map(|(pair, _)| pair).collect())
    }

    fn index(&mut self, join: &Join) -> RunResult<Arc<JoinIndex>> {
        if join.right.reads_records() {
            return self.build_index(join);
        }
        self.static_result(&self.static_results.indexes, join.id, &join.right, |run| run.build_index(join))
    }

    fn build_index(&mut self, join: &Join) -> RunResult<Arc<JoinIndex>> {
        Ok(Arc::new(JoinIndex::new(join, self.plan(&join.right)?)?))
    }

    fn take_pairs(
        &mut self,
        left: &Frame,
        left_rows: &UInt32Array,
        right: &Frame,
        right_rows: &UInt32Array,
    ) -> RunResult<Frame> {
        let mut both = self.take_within_limit(left, left_rows)?;
        both.columns.append(&mut self.take_within_limit(right, right_rows)?.columns);
        Ok(both)
    }
}

//! Grouping sets: each row is copied once for each set, with null for the keys that the set leaves out, and the set is
//! one more key of a plain aggregate.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::buffer::OffsetBuffer;
use lockstep_sql_types::types;

use super::Analyzer;
use super::aggregate::ComputedColumns;
use super::expression::bigint_literal;
use super::generator::Generator;
use super::grouping::GroupKey;
use super::pending::{MISPLACED_GROUPING, Pending};
use super::scope::Scope;
use super::spelling::is_same_value;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr};
use crate::limits::MAX_KEYS_IN_SETS;
use crate::plan::{Aggregate, Plan};

pub struct GroupingSets {
    /// The distinct keys, in the order of their bits from the highest.
    keys: Vec<Expr>,
    /// `grouping_id()`: a bit for each key that the row's set leaves out.
    id: Expr,
}

impl GroupingSets {
    fn bit(&self, key: usize) -> i64 {
        1 << (self.keys.len() - 1 - key)
    }

    /// The `grouping_id()` of a set, which lists indexes into the keys as they are written.
    fn id_of(&self, set: &[usize], written: &[GroupKey]) -> i64 {
        let is_left_out = |key: &usize| set.iter().all(|&index| written[index].value != self.keys[*key]);
        (0..self.keys.len()).filter(is_left_out).fold(0, |id, key| id | self.bit(key))
    }
}

impl Analyzer<'_> {
    /// Copies the rows, and changes the keys of an aggregate that is not yet in the plan, also in `stored`.
    pub(super) fn add_grouping_sets(
        &mut self,
        at: usize,
        plan: &mut Plan,
        written: &[GroupKey],
        listed: &[Vec<usize>],
        aggregate: &mut Aggregate,
        stored: &mut ComputedColumns,
    ) -> PlanResult<GroupingSets> {
        if stored.len() > MAX_KEYS_IN_SETS {
            return Err(PlanErrorAt::too_many_keys_in_sets(at));
        }
        // The empty set alone is an aggregate with no keys, which has a row even if its input has none.
        if stored.is_empty() && listed.len() == 1 {
            return Ok(GroupingSets { keys: Vec::new(), id: bigint_literal(0) });
        }
        aggregate.has_grouping_sets = true;
        let (element, position) = (self.new_id(), self.new_id());
        let keys = stored.iter().map(|(key, _)| key.clone()).collect();
        let sets = GroupingSets { keys, id: Expr::column(element, types::BIGINT) };
        let ids: Vec<i64> = listed.iter().map(|set| sets.id_of(set, written)).collect();
        let list =
            types::list_array(OffsetBuffer::from_lengths([ids.len()]), Arc::new(Int64Array::from(ids.clone())), None);
        let input = Expr::literal(list.map_err(|error| PlanErrorAt::new(at, error.to_string()))?);
        self.generate(plan, Generator { input, element, position: Some(position), outer: false })?;

        let texts: Vec<String> = stored.iter().map(|(_, id)| self.fingerprint_text[id].clone()).collect();
        let sets_text = format!("in the sets {ids:?} of ({})", texts.join(", "));
        for (index, (key, id)) in stored.iter_mut().enumerate() {
            let name = self.column_names.get(id).cloned();
            if ids.iter().any(|set| set & sets.bit(index) != 0) {
                let is_in_set = self.is_in_set(at, &sets, index)?;
                let value = self.case_when(at, vec![is_in_set, key.stored_as(*id)])?;
                *id = self.materialize(plan, value);
                aggregate.keys[index] = *id;
            }
            self.column_names.extend(name.map(|name| (*id, name)));
            self.fingerprint_text.insert(*id, format!("{} {sets_text}", texts[index]));
        }
        let mut added = vec![(element, types::BIGINT, "grouping_id()")];
        if BTreeSet::from_iter(&ids).len() < ids.len() {
            added.push((position, types::INT, "the place of the grouping set"));
        }
        for (id, data_type, name) in added {
            aggregate.keys.push(id);
            aggregate.key_types.push(data_type);
            self.fingerprint_text.insert(id, format!("{name} {sets_text}"));
            self.column_names.insert(id, name.to_owned());
        }
        let options = &mut aggregate.option_columns;
        if !options.dedup_keys.is_empty() {
            options.window_position =
                Some(self.number_copies(at, plan, options.window_position, position, ids.len())?);
        }
        Ok(sets)
    }

    /// A column that tells a row's copies apart, when `window()` may have copied it too.
    fn number_copies(
        &mut self,
        at: usize,
        plan: &mut Plan,
        window: Option<ColumnId>,
        set: ColumnId,
        sets: usize,
    ) -> PlanResult<ColumnId> {
        let Some(window) = window else { return Ok(set) };
        let sets = self.cast(at, bigint_literal(sets as i64), &types::INT)?;
        let first = self.function(at, "*", vec![Expr::column(window, types::INT), sets])?;
        let number = self.function(at, "+", vec![first, Expr::column(set, types::INT)])?;
        Ok(self.materialize(plan, number))
    }

    fn is_in_set(&mut self, at: usize, sets: &GroupingSets, key: usize) -> PlanResult<Expr> {
        let bit = self.function(at, "&", vec![sets.id.clone(), bigint_literal(sets.bit(key))])?;
        self.function(at, "=", vec![bit, bigint_literal(0)])
    }

    /// `grouping_id(keys)`, or else `grouping(key)`.
    pub(super) fn grouping_call(&mut self, at: usize, is_id: bool, keys: Vec<Expr>, scope: &Scope) -> PlanResult<Expr> {
        if scope.aggregates.is_none() {
            return Err(PlanErrorAt::new(at, MISPLACED_GROUPING));
        }
        self.add_pending(at, Pending::Grouping { is_id }, keys, if is_id { types::BIGINT } else { types::TINYINT })
    }

    /// Makes each `grouping()` and `grouping_id()` in an expression read the row's set.
    pub(super) fn resolve_grouping_calls(&mut self, mut expr: Expr, sets: &GroupingSets) -> PlanResult<Expr> {
        let Some(&(at, Pending::Grouping { is_id })) = self.as_pending(&expr) else {
            let arguments = expr.arguments.into_iter().map(|argument| self.resolve_grouping_calls(argument, sets));
            expr.arguments = arguments.collect::<PlanResult<_>>()?;
            return Ok(expr);
        };
        let find = |argument| sets.keys.iter().position(|key| is_same_value(key, argument));
        let keys: Vec<Option<usize>> = expr.arguments.iter().map(find).collect();
        if is_id {
            if !keys.is_empty() && !keys.into_iter().eq((0..sets.keys.len()).map(Some)) {
                let message =
                    "[GROUPING_ID_COLUMN_MISMATCH] grouping_id takes all keys of GROUP BY in their order, or none";
                return Err(PlanErrorAt::new(at, message));
            }
            return Ok(sets.id.clone());
        }
        let [Some(key)] = keys[..] else {
            return Err(PlanErrorAt::new(at, "[GROUPING_COLUMN_MISMATCH] grouping takes one key of GROUP BY"));
        };
        let parts = vec![self.is_in_set(at, sets, key)?, bigint_literal(0), bigint_literal(1)];
        let flag = self.case_when(at, parts)?;
        self.cast(at, flag, &types::TINYINT)
    }
}

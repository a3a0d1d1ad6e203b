//! The right side of a join with a lookup table: just the rows that have one of the left side's keys.
//!
//! A batch runs in slices, and must not ask the database for each. So a slice that lacks a key only notes it, and gives
//! no rows. When all slices have run, the keys are asked for together, and the batch runs again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::Array;
use lockstep_sql_types::cast;

use super::frame::Frame;
use super::{Executor, RunResult};
use crate::error::RunError;
use crate::expr::ColumnId;
use crate::lookup::{Key, KeyRows, KeyedTable, LookupKey, LookupTable, lookup_keys};
use crate::plan::{Join, Plan, PlanInput};

/// The keys of one batch, by the id of their join.
#[derive(Default)]
pub struct BatchLookups(Mutex<HashMap<ColumnId, JoinLookups>>);

struct JoinLookups {
    table: Arc<KeyedTable>,
    /// The batch holds on to these, since the cache may be too small for them.
    known: HashMap<Key, KeyRows>,
    missing: HashSet<Key>,
}

impl BatchLookups {
    /// The rows of some keys, or `None` if this run of the batch lacks any key of this join.
    fn rows(&self, join: ColumnId, table: &Arc<KeyedTable>, keys: Vec<Key>, now_micros: i64) -> Option<Vec<KeyRows>> {
        let mut joins = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let new = || JoinLookups { table: table.clone(), known: HashMap::new(), missing: HashSet::new() };
        let lookups = joins.entry(join).or_insert_with(new);
        let mut rows = Vec::new();
        let mut unknown = Vec::new();
        for key in keys {
            match lookups.known.get(&key) {
                Some(known) => rows.push(known.clone()),
                None => unknown.push(key),
            }
        }
        for (key, cached) in table.take_cached(&mut unknown, now_micros) {
            rows.push(cached.clone());
            lookups.known.insert(key, cached);
        }
        lookups.missing.extend(unknown);
        lookups.missing.is_empty().then_some(rows)
    }

    /// Asks for the keys that slices lacked, and says whether there were any.
    fn fetch_missing(&self, now_micros: i64) -> RunResult<bool> {
        let mut had_missing = false;
        for lookups in self.0.lock().unwrap_or_else(PoisonError::into_inner).values_mut() {
            let mut keys: Vec<Key> = lookups.missing.drain().collect();
            had_missing |= !keys.is_empty();
            // In their order, the keys of one statement lie close together in the database's index.
            keys.sort_unstable();
            lookups.known.extend(lookups.table.fetch(keys, now_micros)?);
        }
        Ok(had_missing)
    }
}

impl<'a> Executor<'a> {
    /// Calls `run_slices` until no slice lacks a key.
    pub(super) fn with_batched_lookups<T>(
        &mut self,
        plan: &Plan,
        run_slices: impl Fn(&mut Executor) -> RunResult<T>,
    ) -> RunResult<T> {
        let input = self.input;
        if input.lookups.is_empty() {
            return run_slices(self);
        }
        let joins = plan.table_names().iter().filter(|name| input.lookups.contains_key(*name)).count();
        let lookups = BatchLookups::default();
        // A join's keys may come from the join before it, so each run is sure to complete only one more.
        for _ in 0..=joins {
            let records = self.records.clone();
            let mut run = Executor { lookups: Some(&lookups), records, bad: BTreeMap::new(), ..*self };
            let result = run_slices(&mut run)?;
            match lookups.fetch_missing(input.time_micros) {
                Ok(false) => {
                    self.bad.append(&mut run.bad);
                    return Ok(result);
                }
                Ok(true) => input.budget.reset(),
                Err(RunError::TooLarge(_)) if !input.budget.is_limited() => break,
                Err(error) => return Err(error),
            }
        }
        // The keys differ in every run, or a batch that cannot be cut finds too much. So each slice asks for itself.
        input.budget.reset();
        run_slices(self)
    }

    /// The lookup table that is the right side of a join, if one is.
    pub(super) fn lookup_table(&self, join: &Join) -> Option<&'a LookupTable> {
        let PlanInput::Table(name, _) = &join.right.input else { return None };
        self.input.lookups.get(name)
    }

    /// The two sides to join. Both are empty if the batch has to run again.
    pub(super) fn look_up(&mut self, table: &LookupTable, join: &Join, left: &Frame) -> RunResult<(Frame, Frame)> {
        let by = lookup_keys(join, self.zone).map_err(RunError::Failed)?;
        let table = Arc::new(KeyedTable::new(table, by.iter().map(|key| key.column.name()))?);
        let mut keys = self.distinct_keys(&table, &by, left)?;
        let now_micros = self.input.time_micros;
        let found = match self.lookups {
            Some(batch) => batch.rows(join.id, &table, keys, now_micros),
            None => {
                let mut found = table.take_cached(&mut keys, now_micros);
                found.extend(table.fetch(keys, now_micros)?);
                Some(found.into_iter().map(|(_, rows)| rows).collect())
            }
        };
        let left = if found.is_some() { left.clone() } else { left.slice(0, 0)? };
        let found = found.unwrap_or_default();
        self.check_bytes(found.iter().flat_map(|rows| rows.iter()).map(|row| row.len()).sum())?;
        let rows = table.decode_rows(&found)?;
        let mut right = Frame::new(rows.num_rows());
        if let PlanInput::Table(_, columns) = &join.right.input {
            for (id, field) in columns {
                right.insert(*id, rows.column(rows.schema_ref().index_of(field.name())?).clone());
            }
        }
        Ok((left, self.steps(&join.right.steps, right)?))
    }

    /// The left side's keys in the types of the table's columns, without those that no row can match.
    fn distinct_keys(&self, table: &KeyedTable, by: &[LookupKey], left: &Frame) -> RunResult<Vec<Key>> {
        let mut can_match = vec![true; left.rows];
        let mut arrays = Vec::new();
        for key in by {
            let given = left.array(key.key.left)?;
            let mut array = given.clone();
            for to in &key.casts {
                array = cast::try_cast(&array, to, self.zone)?;
            }
            for row in (0..left.rows).filter(|&row| array.is_null(row)) {
                can_match[row] &= key.key.nulls_match && given.is_null(row);
            }
            arrays.push(array);
        }
        let encoded = table.encode_keys(&arrays)?;
        let mut seen = HashSet::new();
        let keys = (0..left.rows).filter(|&row| can_match[row]).map(|row| encoded.row(row).data());
        Ok(keys.filter(|key| seen.insert(*key)).map(Key::from).collect())
    }
}

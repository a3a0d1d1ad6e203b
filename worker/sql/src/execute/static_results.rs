//! Join indexes and subquery results that depend only on static tables. They outlive a batch, and threads share them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::array::RecordBatch;
use lockstep_sql_types::Column;

use super::RunResult;
use super::join::JoinIndex;
use crate::expr::ColumnId;

/// The join indexes and subquery results for one version of the tables.
#[derive(Default)]
pub struct StaticResults {
    tables: HashMap<String, RecordBatch>,
    /// The batch's time, if the query reads it.
    time_micros: Option<i64>,
    pub indexes: OnceMap<Arc<JoinIndex>>,
    pub subqueries: OnceMap<Column>,
}

/// The results for the tables that a query was last run with.
#[derive(Default)]
pub struct StaticResultsCache(Mutex<Arc<StaticResults>>);

impl StaticResultsCache {
    /// Starts afresh unless the tables are the very ones that the values were made from.
    pub fn get(&self, tables: &HashMap<String, RecordBatch>, time_micros: Option<i64>) -> Arc<StaticResults> {
        let is_same = |old: &RecordBatch, new: &RecordBatch| {
            old.num_columns() == new.num_columns()
                && old.columns().iter().zip(new.columns()).all(|(a, b)| Arc::ptr_eq(a, b))
        };
        let mut known = lock(&self.0);
        if known.time_micros != time_micros
            || !tables.iter().all(|(name, new)| known.tables.get(name).is_some_and(|old| is_same(old, new)))
        {
            *known = Arc::new(StaticResults { tables: tables.clone(), time_micros, ..StaticResults::default() });
        }
        known.clone()
    }
}

/// Values that are each made once. A thread waits for one that another is making, since an index can be large.
pub struct OnceMap<T>(Mutex<HashMap<ColumnId, Arc<Mutex<Option<T>>>>>);

impl<T> Default for OnceMap<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> OnceMap<T> {
    /// `make` may ask for other values. Those are nested in its own part of the plan, so no wait is circular.
    pub fn get(&self, id: ColumnId, make: impl FnOnce() -> RunResult<T>) -> RunResult<T> {
        let slot = lock(&self.0).entry(id).or_default().clone();
        let mut slot = lock(&slot);
        match &*slot {
            Some(value) => Ok(value.clone()),
            None => Ok(slot.insert(make()?).clone()),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

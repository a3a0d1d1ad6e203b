//! Join indexes and subquery results that depend only on static tables. They outlive a batch, and threads share them.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use lockstep_sql_types::Column;

use super::join::JoinIndex;
use super::{DiskTable, Executor, RunResult};
use crate::expr::ColumnId;
use crate::plan::Plan;
use crate::query::QueryInput;

/// The join indexes and subquery results for one version of the tables.
#[derive(Default)]
pub struct StaticResults {
    tables: HashMap<String, TableVersion>,
    /// The batch's time, if the query reads it.
    time_micros: Option<i64>,
    /// The tables that differ from those of the version before.
    changed: BTreeSet<String>,
    pub indexes: OnceMap<Arc<JoinIndex>>,
    pub subqueries: OnceMap<Column>,
}

/// Tells one copy of a table from another.
enum TableVersion {
    InMemory(RecordBatch),
    /// It is weak, since a table keeps its old rows for as long as a snapshot is in use.
    OnDisk(Weak<dyn DiskTable>),
}

impl TableVersion {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::InMemory(old), Self::InMemory(new)) => {
                old.num_columns() == new.num_columns()
                    && old.columns().iter().zip(new.columns()).all(|(a, b)| Arc::ptr_eq(a, b))
            }
            (Self::OnDisk(old), Self::OnDisk(new)) => old.ptr_eq(new),
            _ => false,
        }
    }
}

/// The results for the tables that a query was last run with.
#[derive(Default)]
pub struct StaticResultsCache(Mutex<Arc<StaticResults>>);

impl StaticResultsCache {
    /// Keeps a value only while its tables are the very ones that it was made from.
    pub fn get(&self, input: &QueryInput, time_micros: Option<i64>) -> Arc<StaticResults> {
        let mut tables = HashMap::new();
        for (name, rows) in &input.tables {
            tables.insert(name.clone(), TableVersion::InMemory(rows.clone()));
        }
        for (name, table) in &input.disk_tables {
            tables.insert(name.clone(), TableVersion::OnDisk(Arc::downgrade(table)));
        }
        let mut known = lock(&self.0);
        let has_changed = |name: &&String| !known.tables.get(*name).is_some_and(|old| old.is_same(&tables[*name]));
        let changed: BTreeSet<String> = tables.keys().filter(has_changed).cloned().collect();
        if known.time_micros != time_micros || !changed.is_empty() {
            let mut next = StaticResults { tables, time_micros, changed, ..StaticResults::default() };
            if known.time_micros == time_micros {
                next.indexes = known.indexes.without(&next.changed);
                next.subqueries = known.subqueries.without(&next.changed);
            }
            *known = Arc::new(next);
        }
        known.clone()
    }
}

/// The time that queries have spent on new copies of each table, in decoding and indexing them. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct IndexTimes(Arc<Mutex<HashMap<String, Duration>>>);

impl IndexTimes {
    /// The time that was spent on a table since the last call.
    pub fn take(&self, table: &str) -> Duration {
        lock(&self.0).remove(table).unwrap_or_default()
    }
}

impl Executor<'_> {
    /// The value that `make` computes from a plan that reads only static tables. It is made once for those tables.
    pub(super) fn static_result<T: Clone>(
        &mut self,
        results: &OnceMap<T>,
        id: ColumnId,
        plan: &Plan,
        make: impl FnOnce(&mut Self) -> RunResult<T>,
    ) -> RunResult<T> {
        let slot = results.slot(id, plan);
        // `make` may ask for other values. Those are nested in its own part of the plan, so no wait is circular.
        let mut value = lock(&slot.value);
        if let Some(value) = &*value {
            return Ok(value.clone());
        }
        let began = Instant::now();
        let made = self.without_byte_limit(make)?;
        for table in slot.tables.intersection(&self.static_results.changed) {
            *lock(&self.input.index_times.0).entry(table.clone()).or_default() += began.elapsed();
        }
        Ok(value.insert(made).clone())
    }
}

/// Values that are each made once. A thread waits for one that another is making, since an index can be large.
pub struct OnceMap<T>(Mutex<HashMap<ColumnId, Arc<Slot<T>>>>);

struct Slot<T> {
    /// The tables that the value is made of.
    tables: BTreeSet<String>,
    value: Mutex<Option<T>>,
}

impl<T> Default for OnceMap<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> OnceMap<T> {
    fn slot(&self, id: ColumnId, plan: &Plan) -> Arc<Slot<T>> {
        let new = || Arc::new(Slot { tables: plan.table_names().into_iter().collect(), value: Mutex::default() });
        lock(&self.0).entry(id).or_insert_with(new).clone()
    }

    /// The values that are made of none of these tables.
    fn without(&self, tables: &BTreeSet<String>) -> Self {
        let mut slots = lock(&self.0).clone();
        slots.retain(|_, slot| slot.tables.is_disjoint(tables));
        Self(Mutex::new(slots))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! A connection with the cached schemas of its tables, and one attempt at each kind of transaction.

use std::sync::Arc;
use std::time::Duration;

use chrono_tz::Tz;
use lockstep_connector::sink::SinkBatch;
use lockstep_protocol::{Change, Entries};

use super::ledger::{self, OffsetsTable};
use super::rows::RejectedRows;
use super::table::TableSchema;
use super::target_table::{TargetTable, check_unchanged};
use super::{
    ColumnMapping, DatabaseError, DatabaseResult, DatabaseSession, ErrorClass, TableColumn, TableName, WriteMode,
    dead_letters,
};

/// The tables and columns that an output writes, as its spec names them.
pub struct TableConfig {
    pub pipeline: String,
    pub output: String,
    pub zone: Tz,
    pub table: TableName,
    pub mapping: Arc<ColumnMapping>,
    pub dead_letters: Option<TableName>,
}

/// Writes one output's rows, dead letters and ledger over one connection. After a deadlock its transactions are
/// `serialized`: each first takes a lock that all workers of the table share.
pub struct TableWriter<S> {
    pub session: S,
    pub ledger: OffsetsTable,
    pub target: TargetTable,
    dead_letters: Option<TargetTable>,
    config: Arc<TableConfig>,
}

impl<S: DatabaseSession> TableWriter<S> {
    pub async fn new(mut session: S, config: Arc<TableConfig>) -> DatabaseResult<Self> {
        let location = session.locate(&config.table).await?;
        let target = TargetTable::new(location, config.mapping.clone(), config.zone, TableSchema::bind);
        let mut dead_letters = None;
        if let Some(name) = &config.dead_letters {
            let location = session.locate(&name.beside(&target.location)).await?;
            if location == target.location || location.table == ledger::TABLE {
                return Err(ErrorClass::Invalid.because("badRecords.target: dead letters need a table of their own"));
            }
            let mapping = Arc::new(ColumnMapping::append(&dead_letters::rows("", "", &[])?.schema()));
            dead_letters = Some(TargetTable::new(location, mapping, Tz::UTC, TableSchema::bind_dead_letters));
        }
        Ok(Self {
            session,
            ledger: OffsetsTable::new(&config.pipeline, &config.output, &target.location),
            target,
            dead_letters,
            config,
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let rounding = self.target.rounded.iter().map(|column| {
            format!(
                "the column {column} of the table {} keeps fewer digits than values had, so they were rounded; widen \
                 it, or round them in the query",
                self.target.location
            )
        });
        let counters = self.target.binding.iter().flat_map(|binding| &binding.counters);
        let is_used_up = |counter: &&TableColumn| {
            self.config.mapping.mode != WriteMode::Append
                && counter.is_identity
                && counter.is_narrow()
                && counter.sequence.is_none()
        };
        let used_up = counters.filter(is_used_up).map(|TableColumn { name, declared, .. }| {
            format!(
                "updates of the table {} use up the numbers of its identity column {name} ({declared}); make that bigint, \
                 or grant USAGE on its sequence to the pipeline's user and restart the workers",
                self.target.location
            )
        });
        self.session.warning().into_iter().chain(rounding).chain(used_up).collect()
    }

    /// Makes the next attempt look at the tables again.
    pub fn forget_tables(&mut self) {
        self.target.binding = None;
        if let Some(dead_letters) = &mut self.dead_letters {
            dead_letters.binding = None;
        }
    }

    pub async fn apply(
        &mut self,
        change: &Change,
        batch: Option<&SinkBatch>,
        serialized: bool,
    ) -> DatabaseResult<Entries> {
        if matches!(change, Change::Claim(_)) {
            self.forget_tables();
            self.create_missing_tables().await?;
        }
        if !matches!(change, Change::Commit(_) | Change::Intend(_)) {
            self.ledger.create_if_missing(&mut self.session).await?;
        }
        match self.begin_with(batch, serialized).await {
            Err(failure)
                if failure.class.refuses_row()
                    || matches!(failure.class, ErrorClass::Invalid | ErrorClass::NoTable) =>
            {
                // A stale batch may collide with its own rows, as another worker wrote them. Only the ledger can tell.
                self.session.end("ROLLBACK").await?;
                self.session.begin(&self.target.location, false).await?;
                let stored = self.ledger.lock(&mut self.session, change).await?;
                self.session.end("ROLLBACK").await?;
                return if change.decide(&stored).is_none() { Ok(stored) } else { Err(failure) };
            }
            other => other?,
        }
        let mut stored = self.ledger.lock(&mut self.session, change).await?;
        match change.decide(&stored) {
            Some(entries) => {
                self.ledger.commit(&mut self.session, &stored, &entries).await?;
                stored.extend(entries);
            }
            None => self.session.end("ROLLBACK").await?,
        }
        Ok(stored)
    }

    /// Writes without a ledger.
    pub async fn write(&mut self, batch: &SinkBatch, serialized: bool) -> DatabaseResult<()> {
        self.create_missing_tables().await?;
        self.begin_with(Some(batch), serialized).await?;
        self.session.end("COMMIT").await
    }

    /// Finds the rows that would be refused: writes to a temporary table, or with `against_target` to the target itself, and
    /// rolls back.
    pub async fn rehearse(
        &mut self,
        batch: &SinkBatch,
        against_target: bool,
        serialized: bool,
    ) -> DatabaseResult<RejectedRows> {
        let session = &mut self.session;
        let target = &self.target;
        if let Some(dead_letters) = &self.dead_letters
            && let Some(table) = session.describe(&dead_letters.location).await?
        {
            table.bind_dead_letters(&dead_letters.mapping, &dead_letters.location)?;
        }
        let original = session.describe(&target.location).await?;
        let definition = target.definition(session);
        let table = match &original {
            Some(table) => table.clone(),
            None => {
                session.begin(&target.location, false).await?;
                let location = session.create_temp_table(&target.location, None, &definition).await?;
                let table = session.describe(&location).await?;
                session.end("ROLLBACK").await?;
                table.ok_or_else(|| target.dropped())?
            }
        };
        let (all, mut rejected_rows) =
            target.convert(&batch.rows, Arc::new(table.bind(&target.mapping, &target.location)?)).await?;
        let (rows, indexes) = all.without(0..all.count, &rejected_rows)?;
        rejected_rows.retain(|&row, _| !target.passes_over(&all, row));
        session.begin(&target.location, against_target && serialized).await?;
        if original.is_some() {
            session.check_rights(&target.location, &rows).await.map_err(DatabaseError::blaming_no_row)?;
        }
        let is_settled = rows.count == 0
            || (!against_target && original.is_some() && session.accepts_all_rows(&target.location, &rows).await?);
        if !is_settled {
            let location = if against_target && original.is_some() {
                check_unchanged(session.lock_schema(&target.location).await, &target.location, &table.schema_version)?;
                target.location.clone()
            } else {
                session.create_temp_table(&target.location, original.as_ref(), &definition).await?
            };
            let refused = with_batch_timeout(
                batch.records.num_rows(),
                session.timeout(),
                session.write_valid_rows(&location, &rows),
            )
            .await?;
            rejected_rows.extend(refused.into_iter().map(|(row, reason)| (indexes[row], reason)));
        }
        session.end("ROLLBACK").await?;
        Ok(rejected_rows)
    }

    /// Fails unless the user could create the tables that are missing, store dead letters, and `with_ledger` write
    /// that.
    pub async fn check_rights(&mut self, with_ledger: bool) -> DatabaseResult<()> {
        for TargetTable { location, .. } in [&self.target].into_iter().chain(&self.dead_letters) {
            if self.session.describe(location).await?.is_none() {
                let allowed = self.session.check_creatable(location).await;
                allowed.map_err(|failure| failure.during(&format!("cannot create the table {location}")))?;
            }
        }
        if let Some(dead_letters) = &mut self.dead_letters
            && let Some(binding) = dead_letters.describe(&mut self.session).await?
        {
            let (rows, _) = dead_letters.convert(&dead_letters::rows("", "", &[])?, binding).await?;
            let allowed = self.session.check_rights(&dead_letters.location, &rows).await;
            allowed.map_err(|failure| failure.blaming_no_row().during("cannot store the dead letters"))?;
        }
        if with_ledger { self.ledger.check_rights(&mut self.session).await } else { Ok(()) }
    }

    async fn create_missing_tables(&mut self) -> DatabaseResult<()> {
        for destination in [&mut self.target].into_iter().chain(&mut self.dead_letters) {
            if destination.binding.is_none() && destination.describe(&mut self.session).await?.is_none() {
                let location = &destination.location;
                let definition = destination.definition(&self.session);
                let created = self.session.create(location, &definition).await;
                created.map_err(|failure| {
                    failure.blaming_no_row().during(&format!("cannot create the table {location}"))
                })?;
                tracing::info!(table = %location, "created a missing table");
                destination.describe(&mut self.session).await?;
            }
        }
        Ok(())
    }

    /// Starts a transaction and writes the batch in it. Rows are converted first, so that it is never left idle.
    async fn begin_with(&mut self, batch: Option<&SinkBatch>, serialized: bool) -> DatabaseResult<()> {
        let session = &mut self.session;
        let mut rows = None;
        let mut dead_letters = None;
        if let Some(batch) = batch.filter(|batch| batch.rows.num_rows() > 0) {
            rows = Some(self.target.prepare(session, &batch.rows).await?);
        }
        let about_letters = |failure: DatabaseError| failure.blaming_no_row().during("cannot store the dead letters");
        if let Some(batch) = batch.filter(|batch| !batch.dead_letters.is_empty()) {
            let unset = || ErrorClass::Invalid.because("badRecords.target: name a table for the dead letters");
            let truncated =
                batch.dead_letters.iter().map(|letter| dead_letters::truncated(letter, session.max_row_bytes()));
            let letter_rows =
                dead_letters::rows(&self.config.pipeline, &self.config.output, &Vec::from_iter(truncated))?;
            dead_letters = Some(
                self.dead_letters
                    .as_mut()
                    .ok_or_else(unset)?
                    .prepare(session, &letter_rows)
                    .await
                    .map_err(about_letters)?,
            );
        }
        // Without a key, only taking turns keeps two workers from each inserting the one row of an aggregate.
        let is_single_row = self.config.mapping.has_one_row();
        match &rows {
            Some(rows) => {
                rows.check(session.begin_and_lock_schema(&rows.location, serialized || is_single_row).await)?
            }
            None => session.begin(&self.target.location, false).await?,
        }
        if let Some(dead_letters) = dead_letters {
            dead_letters.check(session.lock_schema(&dead_letters.location).await).map_err(about_letters)?;
            dead_letters.send(session).await.map_err(about_letters)?;
        }
        match rows {
            Some(rows) => {
                with_batch_timeout(batch.map_or(0, |it| it.records.num_rows()), session.timeout(), rows.send(session))
                    .await
            }
            None => Ok(()),
        }
    }
}

/// Many rows take many statements, each of which may be in time. Together they get no longer than one, so that a batch
/// which is far too large for the table fails, and is made smaller.
async fn with_batch_timeout<T>(
    records: usize,
    limit: Duration,
    work: impl Future<Output = DatabaseResult<T>>,
) -> DatabaseResult<T> {
    if records <= 1 {
        return work.await;
    }
    let late = || {
        ErrorClass::Outage.because(format!("timed out: the database took over {} s for one batch", limit.as_secs_f32()))
    };
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(late()))
}

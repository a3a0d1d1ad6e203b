//! One connection with what it has learnt of the tables, and one attempt at each kind of transaction.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use chrono_tz::Tz;
use lockstep_connector::sink::SinkBatch;
use lockstep_protocol::{Change, Entries};

use super::ledger::{self, Ledger};
use super::rows::Refusals;
use super::table::{Fit, Table};
use super::{Cause, Column, Failure, Layout, Location, Mode, Outcome, Role, Rows, Session, TableName, join, letters};

/// What an output writes, as its spec has it.
pub struct Plan {
    pub pipeline: String,
    pub output: String,
    pub zone: Tz,
    pub table: TableName,
    pub layout: Arc<Layout>,
    pub letters: Option<TableName>,
}

/// A transaction that is `in_turn` waits for those of other workers, which have been locking the same rows in other orders.
pub struct Link<S> {
    pub session: S,
    pub ledger: Ledger,
    pub target: Destination,
    letters: Option<Destination>,
    plan: Arc<Plan>,
}

/// Checks a table against a layout, and says what to do about one that does not fit.
type Fitting = fn(&Table, &Layout, &Location) -> Outcome<Fit>;

/// A table that rows go to.
pub struct Destination {
    pub at: Location,
    layout: Arc<Layout>,
    zone: Tz,
    fitting: Fitting,
    /// The table as it last was. Each transaction checks that it still is.
    fit: Option<Arc<Fit>>,
    /// The columns that have dropped digits of a value since the table was last described.
    rounded: BTreeSet<String>,
}

/// Rows that are ready to be sent, provided that their table still has this stamp.
struct Parcel {
    at: Location,
    stamp: String,
    rows: Rows,
}

impl<S: Session> Link<S> {
    pub async fn new(mut session: S, plan: Arc<Plan>) -> Outcome<Self> {
        let at = session.locate(&plan.table).await?;
        let target = Destination::new(at, plan.layout.clone(), plan.zone, Table::fit);
        let mut letters = None;
        if let Some(name) = &plan.letters {
            let at = session.locate(&name.beside(&target.at)).await?;
            if at == target.at || at.table == ledger::TABLE {
                return Err(Cause::Invalid.because("badRecords.target: dead letters need a table of their own"));
            }
            let layout = Arc::new(Layout::append(&letters::rows("", "", &[])?.schema()));
            letters = Some(Destination::new(at, layout, Tz::UTC, Table::fit_letters));
        }
        Ok(Self { session, ledger: Ledger::new(&plan.pipeline, &plan.output, &target.at), target, letters, plan })
    }

    pub fn notices(&self) -> Vec<String> {
        let rounding = self.target.rounded.iter().map(|column| {
            format!(
                "the column {column} of the table {} keeps fewer digits than values had, so they were rounded; widen \
                 it, or round them in the query",
                self.target.at
            )
        });
        let counters = self.target.fit.iter().flat_map(|fit| &fit.counters);
        let is_used_up = |counter: &&Column| {
            self.plan.layout.mode != Mode::Append
                && counter.is_identity
                && counter.is_narrow()
                && counter.sequence.is_none()
        };
        let used_up = counters.filter(is_used_up).map(|Column { name, declared, .. }| {
            format!(
                "updates of the table {} use up the numbers of its identity column {name} ({declared}); make that bigint, \
                 or grant USAGE on its sequence to the pipeline's user and restart the workers",
                self.target.at
            )
        });
        self.session.notice().into_iter().chain(rounding).chain(used_up).collect()
    }

    /// Makes the next attempt look at the tables again.
    pub fn forget_tables(&mut self) {
        self.target.fit = None;
        self.letters.iter_mut().for_each(|letters| letters.fit = None);
    }

    pub async fn apply(&mut self, change: &Change, payload: Option<&SinkBatch>, in_turn: bool) -> Outcome<Entries> {
        if matches!(change, Change::Claim(_)) {
            self.forget_tables();
            self.create_missing_tables().await?;
        }
        if !matches!(change, Change::Commit(_) | Change::Intend(_)) {
            self.ledger.create_if_missing(&mut self.session).await?;
        }
        match self.begin_with(payload, in_turn).await {
            Err(failure) if failure.cause.refuses_row() || matches!(failure.cause, Cause::Invalid | Cause::NoTable) => {
                // A stale batch may collide with its own rows, as another worker wrote them. Only the ledger can tell.
                self.session.end("ROLLBACK").await?;
                self.session.begin(&self.target.at, false).await?;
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
    pub async fn write(&mut self, payload: &SinkBatch, in_turn: bool) -> Outcome<()> {
        self.create_missing_tables().await?;
        self.begin_with(Some(payload), in_turn).await?;
        self.session.end("COMMIT").await
    }

    /// Writes to a stand-in, or with `for_real` to the target itself, and rolls back.
    pub async fn rehearse(&mut self, payload: &SinkBatch, for_real: bool, in_turn: bool) -> Outcome<Refusals> {
        let (session, target) = (&mut self.session, &self.target);
        if let Some(letters) = &self.letters
            && let Some(table) = session.describe(&letters.at).await?
        {
            table.fit_letters(&letters.layout, &letters.at)?;
        }
        let (original, definition) = (session.describe(&target.at).await?, target.definition(session));
        let table = match &original {
            Some(table) => table.clone(),
            None => {
                session.begin(&target.at, false).await?;
                let at = session.stand_in(&target.at, None, &definition).await?;
                let table = session.describe(&at).await?;
                session.end("ROLLBACK").await?;
                table.ok_or_else(|| target.dropped())?
            }
        };
        let (all, mut refusals) =
            target.convert(&payload.rows, Arc::new(table.fit(&target.layout, &target.at)?)).await?;
        let (rows, places) = all.without(0..all.count, &refusals)?;
        session.begin(&target.at, for_real && in_turn).await?;
        if original.is_some() {
            session.check_rights(&target.at, &rows).await.map_err(Failure::blaming_no_row)?;
        }
        let is_settled =
            rows.count == 0 || (!for_real && original.is_some() && session.is_sure_to_take(&target.at, &rows).await?);
        if !is_settled {
            let at = if for_real && original.is_some() {
                check_unchanged(session.hold(&target.at).await, &target.at, &table.stamp)?;
                target.at.clone()
            } else {
                session.stand_in(&target.at, original.as_ref(), &definition).await?
            };
            let refused = in_time(payload.records.num_rows(), session.timeout(), session.sift(&at, &rows)).await?;
            refusals.extend(refused.into_iter().map(|(row, reason)| (places[row], reason)));
        }
        session.end("ROLLBACK").await?;
        Ok(refusals)
    }

    /// Fails unless the user could create the tables that are missing, store dead letters, and `with_ledger` write that.
    pub async fn check_rights(&mut self, with_ledger: bool) -> Outcome<()> {
        for Destination { at, .. } in [&self.target].into_iter().chain(&self.letters) {
            if self.session.describe(at).await?.is_none() {
                let allowed = self.session.check_creatable(at).await;
                allowed.map_err(|failure| failure.during(&format!("cannot create the table {at}")))?;
            }
        }
        if let Some(letters) = &mut self.letters
            && let Some(fit) = letters.describe(&mut self.session).await?
        {
            let (rows, _) = letters.convert(&letters::rows("", "", &[])?, fit).await?;
            let allowed = self.session.check_rights(&letters.at, &rows).await;
            allowed.map_err(|failure| failure.blaming_no_row().during("cannot store the dead letters"))?;
        }
        if with_ledger { self.ledger.check_rights(&mut self.session).await } else { Ok(()) }
    }

    async fn create_missing_tables(&mut self) -> Outcome<()> {
        for destination in [&mut self.target].into_iter().chain(&mut self.letters) {
            if destination.fit.is_none() && destination.describe(&mut self.session).await?.is_none() {
                let (at, definition) = (&destination.at, destination.definition(&self.session));
                let created = self.session.create(at, &definition).await;
                created.map_err(|failure| failure.blaming_no_row().during(&format!("cannot create the table {at}")))?;
                tracing::info!(table = %at, "created a missing table");
                destination.describe(&mut self.session).await?;
            }
        }
        Ok(())
    }

    /// Starts a transaction and writes the payload in it. Rows are converted first, so that it is never left idle.
    async fn begin_with(&mut self, payload: Option<&SinkBatch>, in_turn: bool) -> Outcome<()> {
        let session = &mut self.session;
        let (mut rows, mut letters) = (None, None);
        if let Some(payload) = payload.filter(|payload| payload.rows.num_rows() > 0) {
            rows = Some(self.target.pack(session, &payload.rows).await?);
        }
        let about_letters = |failure: Failure| failure.blaming_no_row().during("cannot store the dead letters");
        if let Some(payload) = payload.filter(|payload| !payload.dead_letters.is_empty()) {
            let unset = || Cause::Invalid.because("badRecords.target: name a table for the dead letters");
            let fitting = payload.dead_letters.iter().map(|letter| letters::within(letter, session.max_row_bytes()));
            let batch = letters::rows(&self.plan.pipeline, &self.plan.output, &Vec::from_iter(fitting))?;
            letters =
                Some(self.letters.as_mut().ok_or_else(unset)?.pack(session, &batch).await.map_err(about_letters)?);
        }
        // Without a key, only taking turns keeps two workers from each inserting the one row of an aggregate.
        let is_single_row = self.plan.layout.mode == Mode::Merge && self.plan.layout.key.is_empty();
        match &rows {
            Some(rows) => rows.check(session.begin_holding(&rows.at, in_turn || is_single_row).await)?,
            None => session.begin(&self.target.at, false).await?,
        }
        if let Some(letters) = letters {
            letters.check(session.hold(&letters.at).await).map_err(about_letters)?;
            letters.send(session).await.map_err(about_letters)?;
        }
        match rows {
            Some(rows) => {
                in_time(payload.map_or(0, |it| it.records.num_rows()), session.timeout(), rows.send(session)).await
            }
            None => Ok(()),
        }
    }
}

impl Destination {
    fn new(at: Location, layout: Arc<Layout>, zone: Tz, fitting: Fitting) -> Self {
        Self { at, layout, zone, fitting, fit: None, rounded: BTreeSet::new() }
    }

    /// The columns and the key of a new table.
    fn definition<S: Session>(&self, session: &S) -> String {
        let columns = join(&self.layout.fields, ", ", |field| {
            let constraint = if field.role == Role::Key { " NOT NULL" } else { "" };
            format!("{} {}{constraint}", S::identifier(&field.name), session.column_type(field, &self.layout))
        });
        let key = join(self.layout.keys(), ", ", |field| S::identifier(&field.name));
        if key.is_empty() { columns } else { format!("{columns}, PRIMARY KEY ({key})") }
    }

    async fn describe<S: Session>(&mut self, session: &mut S) -> Outcome<Option<Arc<Fit>>> {
        self.fit = None;
        self.rounded.clear();
        if let Some(table) = session.describe(&self.at).await? {
            self.fit = Some(Arc::new((self.fitting)(&table, &self.layout, &self.at)?));
        }
        Ok(self.fit.clone())
    }

    async fn convert(&self, batch: &RecordBatch, fit: Arc<Fit>) -> Outcome<(Rows, Refusals)> {
        let (batch, layout, zone) = (batch.clone(), self.layout.clone(), self.zone);
        let converted = tokio::task::spawn_blocking(move || Rows::convert(&batch, &layout, &fit, zone)).await;
        converted.map_err(|error| Cause::Outage.because(format!("the rows were not converted: {error}")))?
    }

    async fn pack<S: Session>(&mut self, session: &mut S, batch: &RecordBatch) -> Outcome<Parcel> {
        let fit = match self.fit.clone() {
            Some(fit) => fit,
            None => self.describe(session).await?.ok_or_else(|| self.dropped())?,
        };
        let (rows, refusals) = self.convert(batch, fit.clone()).await?;
        if let Some(reason) = refusals.values().next() {
            // The column may have been widened since.
            if self.describe(session).await?.is_none_or(|now| now.stamp != fit.stamp) {
                return Err(altered(&self.at));
            }
            return Err(Cause::Rejected.because(format!("cannot write to the table {}: {reason}", self.at)));
        }
        self.rounded.extend(rows.rounded.iter().cloned());
        Ok(Parcel { at: self.at.clone(), stamp: fit.stamp.clone(), rows })
    }

    fn dropped(&self) -> Failure {
        Cause::NoTable.because(format!("the table {} was dropped or renamed, and will be created again", self.at))
    }
}

impl Parcel {
    /// Takes the outcome of holding the table, which must come before [`Parcel::send`].
    fn check(&self, held: Outcome<String>) -> Outcome<()> {
        check_unchanged(held, &self.at, &self.stamp)
    }

    async fn send<S: Session>(&self, session: &mut S) -> Outcome<()> {
        let written = session.write(&self.at, &self.rows).await;
        written.map_err(|failure| failure.during(&format!("cannot write to the table {}", self.at)))
    }
}

/// Many rows take many statements, each of which may be in time. Together they get no longer than one, so that a batch
/// which is far too large for the table fails, and is made smaller.
async fn in_time<T>(records: usize, limit: Duration, work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    if records <= 1 {
        return work.await;
    }
    let late =
        || Cause::Outage.because(format!("timed out: the database took over {} s for one batch", limit.as_secs_f32()));
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(late()))
}

/// Bytes that were encoded for one type could be taken for a value of another.
fn check_unchanged(held: Outcome<String>, at: &Location, stamp: &str) -> Outcome<()> {
    match held {
        Ok(now) if now == stamp => Ok(()),
        Ok(_) | Err(Failure { cause: Cause::NoTable, .. }) => Err(altered(at)),
        Err(failure) => Err(failure.during(&format!("cannot write to the table {at}"))),
    }
}

fn altered(at: &Location) -> Failure {
    Cause::Raced.because(format!("the table {at} keeps being altered"))
}

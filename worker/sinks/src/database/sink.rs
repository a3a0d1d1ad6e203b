//! The sink: it connects when it must, and repeats a transaction that lost out to another.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch, SinkContext, Writer};
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec;
use lockstep_protocol::{Change, Entries};
use tokio::time::Instant;

use super::failure::presentable;
use super::ledger::{self, Ledger};
use super::link::{Link, Plan};
use super::{Access, Cause, Failure, Layout, Outcome, Session, TableName};

/// For how long one call starts new attempts, from its first failure.
const PATIENCE: Duration = Duration::from_secs(30);
/// For how long after a deadlock a worker takes turns with the others.
const TAKING_TURNS: Duration = Duration::from_secs(300);
/// A connection that was unused for longer is tested first, since a server or a firewall may have closed it.
const TRUSTED_IDLE: Duration = Duration::from_secs(30);

pub struct DatabaseSink<S> {
    access: Access,
    secrets: Secrets,
    plan: Arc<Plan>,
    /// Only a connection with no open transaction is here. A call takes it out, so a call that is cancelled closes it,
    /// and can never leave rows behind for the next one to commit.
    idle: Option<(Link<S>, Instant)>,
    /// The ledger as it was last located.
    ledger: Option<Ledger>,
    last_deadlock: Option<Instant>,
    /// The last write was rejected. Its rows are not stored, so a rehearsal can try them against the rows that are.
    rejected: bool,
    notices: Vec<String>,
}

/// Evaluates an attempt, which uses a link, until it succeeds or fails for good.
macro_rules! persist {
    ($sink:ident, |$link:ident, $in_turn:pat_param| $attempt:expr) => {{
        let mut first_failure = None;
        loop {
            let mut $link = $sink.link().await.map_err(|failure| failure.report(&$sink.secrets))?;
            let $in_turn = $sink.last_deadlock.is_some_and(|when| when.elapsed() < TAKING_TURNS);
            match $attempt.await {
                Ok(value) => {
                    $sink.notices = $link.notices().iter().map(|notice| presentable(notice, &$sink.secrets)).collect();
                    $sink.idle = Some(($link, Instant::now()));
                    break value;
                }
                Err(failure) => $sink.recover($link, failure, &mut first_failure).await?,
            }
        }
    }};
}

impl<S: Session> DatabaseSink<S> {
    pub fn new(context: &SinkContext, spec: Option<&spec::DatabaseSink>) -> Result<Self> {
        Self::checked(context, spec).map_err(|failure| failure.report(&context.secrets))
    }

    fn checked(context: &SinkContext, spec: Option<&spec::DatabaseSink>) -> Outcome<Self> {
        let (field, max_name) = (S::PRODUCT.field, S::MAX_NAME_BYTES);
        let spec = spec.ok_or_else(|| Cause::Invalid.because(format!("sink: set {field}")))?;
        let access = Access::from(spec);
        access.check(&S::PRODUCT)?;
        let table = TableName::parse(&format!("{field}.table"), &spec.table, max_name)?;
        if table.table.text.eq_ignore_ascii_case(ledger::TABLE) {
            return Err(Cause::Invalid.because(format!("{field}.table: that is the ledger's name; choose another")));
        }
        let layout = Layout::new(spec, &context.schema, context.merge.as_deref(), max_name)
            .map_err(|cause| Cause::Invalid.because(format!("{field}.{cause}")))?;
        let letters = context.output.bad_records.target.as_ref();
        let plan = Plan {
            pipeline: context.id.clone(),
            output: context.output.name.clone(),
            zone: context.zone,
            table,
            layout: Arc::new(layout),
            letters: letters.map(|name| TableName::parse("badRecords.target", name, max_name)).transpose()?,
        };
        let (secrets, plan) = (context.secrets.clone(), Arc::new(plan));
        Ok(Self {
            access,
            secrets,
            plan,
            idle: None,
            ledger: None,
            last_deadlock: None,
            rejected: false,
            notices: Vec::new(),
        })
    }

    async fn link(&mut self) -> Outcome<Link<S>> {
        if let Some((mut link, since)) = self.idle.take()
            && !link.session.is_closed()
            && (since.elapsed() < TRUSTED_IDLE || link.session.query("SELECT 1").await.is_ok())
        {
            return Ok(link);
        }
        let session = S::connect(&self.access.resolve(&S::PRODUCT, &self.secrets)?).await?;
        let link = Link::new(session, self.plan.clone()).await.map_err(Failure::blaming_no_row)?;
        self.ledger = Some(link.ledger.clone());
        Ok(link)
    }

    /// Rolls back, and returns `Ok` if another attempt is due.
    async fn recover(
        &mut self,
        mut link: Link<S>,
        mut failure: Failure,
        first_failure: &mut Option<Instant>,
    ) -> Result<()> {
        if failure.cause == Cause::Outage {
            return Err(failure.report(&self.secrets));
        }
        let mut recovered = link.session.end("ROLLBACK").await;
        match failure.cause {
            Cause::Blocked => {
                failure.message +=
                    "; another session holds a lock on the table or its rows, and must finish or be ended";
                if recovered.is_ok() {
                    recovered = link.session.end_stalled(&link.target.at).await;
                }
            }
            Cause::Deadlock => self.last_deadlock = Some(Instant::now()),
            _ => link.forget_tables(),
        }
        match recovered {
            Ok(()) => self.idle = Some((link, Instant::now())),
            Err(Failure { message, .. }) => {
                tracing::warn!(cause = presentable(&message, &self.secrets), "could not recover a database session");
            }
        }
        let is_passing = matches!(failure.cause, Cause::Blocked | Cause::Deadlock | Cause::Raced);
        if is_passing && first_failure.get_or_insert_with(Instant::now).elapsed() < PATIENCE {
            tokio::time::sleep(Duration::from_millis(rand::random_range(5..50))).await;
            return Ok(());
        }
        self.rejected |= failure.cause.refuses_row();
        Err(failure.report(&self.secrets))
    }

    async fn find_rejections(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        let refusals = persist!(self, |link, in_turn| link.rehearse(payload, self.rejected, in_turn));
        let rejection = |(row, reason): (usize, String)| Rejection { row, reason: presentable(&reason, &self.secrets) };
        Ok(refusals.into_iter().map(rejection).collect())
    }
}

#[async_trait]
impl<S: Session> Sink for DatabaseSink<S> {
    async fn read(&mut self) -> Result<Entries> {
        Ok(persist!(self, |link, _| link.ledger.read(&mut link.session)))
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        Ok(persist!(self, |link, _| link.ledger.read_if_allowed(&mut link.session)))
    }

    async fn apply(&mut self, change: &Change, payload: Option<&SinkBatch>) -> Result<Entries> {
        let entries = persist!(self, |link, in_turn| link.apply(change, payload, in_turn));
        if payload.is_some() {
            self.rejected = false;
        }
        Ok(entries)
    }

    async fn rehearse(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        self.find_rejections(payload).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        persist!(self, |link, _| link.check_rights(true));
        Ok(())
    }

    fn notices(&self) -> Vec<String> {
        self.notices.clone()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        Ok(persist!(self, |link, _| link.ledger.other_outputs(&mut link.session)))
    }

    fn how_to_clear(&self) -> String {
        match &self.ledger {
            Some(ledger) => format!("empty or drop the table, and run: {}", ledger.delete::<S>()),
            None => format!("empty or drop the table, and delete this output's rows from {} beside it", ledger::TABLE),
        }
    }
}

#[async_trait]
impl<S: Session> Writer for DatabaseSink<S> {
    async fn target(&mut self) -> Result<String> {
        let link = self.link().await.map_err(|failure| failure.report(&self.secrets))?;
        Ok(self.idle.insert((link, Instant::now())).0.target.at.to_string())
    }

    fn notices(&self) -> Vec<String> {
        self.notices.clone()
    }

    async fn try_rights(&mut self) -> Result<()> {
        persist!(self, |link, _| link.check_rights(false));
        Ok(())
    }

    async fn write(&mut self, payload: &SinkBatch) -> Result<()> {
        persist!(self, |link, in_turn| link.write(payload, in_turn));
        self.rejected = false;
        Ok(())
    }

    async fn rehearse(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        self.find_rejections(payload).await
    }
}

//! The sink: it connects when it must, and repeats a transaction that lost out to another.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch, SinkContext, Writer};
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec;
use lockstep_protocol::{Change, Entries};
use tokio::time::Instant;

use super::error::redacted;
use super::ledger::{self, OffsetsTable};
use super::writer::{TableConfig, TableWriter};
use super::{ColumnMapping, ConnectionSettings, DatabaseError, DatabaseResult, DatabaseSession, ErrorClass, TableName};

/// For how long one call starts new attempts, from its first failure.
const RETRY_WINDOW: Duration = Duration::from_secs(30);
/// For how long after a deadlock a worker takes turns with the others.
const SERIALIZE_AFTER_DEADLOCK: Duration = Duration::from_secs(300);
/// A connection that was unused for longer is tested first, since a server or a firewall may have closed it.
const TRUSTED_IDLE: Duration = Duration::from_secs(30);

pub struct SqlSink<S> {
    settings: ConnectionSettings,
    secrets: Secrets,
    config: Arc<TableConfig>,
    /// Only a connection with no open transaction is here. A call takes it out, so a call that is cancelled closes it,
    /// and can never leave rows behind for the next one to commit.
    idle: Option<(TableWriter<S>, Instant)>,
    /// The ledger as it was last located.
    ledger: Option<OffsetsTable>,
    last_deadlock: Option<Instant>,
    /// The last write was rejected. Its rows are not stored, so a rehearsal can try them against the rows that are.
    rejected: bool,
    warnings: Vec<String>,
}

/// Evaluates an attempt, which uses a writer, until it succeeds or fails for good.
macro_rules! with_retries {
    ($sink:ident, |$writer:ident, $serialized:pat_param| $attempt:expr) => {{
        let mut first_failure = None;
        loop {
            let mut $writer = $sink.take_writer().await.map_err(|failure| failure.report(&$sink.secrets))?;
            let $serialized = $sink.last_deadlock.is_some_and(|when| when.elapsed() < SERIALIZE_AFTER_DEADLOCK);
            match $attempt.await {
                Ok(value) => {
                    $sink.warnings =
                        $writer.warnings().iter().map(|warning| redacted(warning, &$sink.secrets)).collect();
                    $sink.idle = Some(($writer, Instant::now()));
                    break value;
                }
                Err(failure) => $sink.recover($writer, failure, &mut first_failure).await?,
            }
        }
    }};
}

impl<S: DatabaseSession> SqlSink<S> {
    pub fn new(context: &SinkContext, spec: Option<&spec::DatabaseSink>) -> Result<Self> {
        Self::checked(context, spec).map_err(|failure| failure.report(&context.secrets))
    }

    fn checked(context: &SinkContext, spec: Option<&spec::DatabaseSink>) -> DatabaseResult<Self> {
        let field = S::DIALECT.field;
        let max_name = S::MAX_NAME_BYTES;
        let spec = spec.ok_or_else(|| ErrorClass::Invalid.because(format!("sink: set {field}")))?;
        let settings = ConnectionSettings::from(spec);
        settings.check(&S::DIALECT)?;
        let table = TableName::parse(&format!("{field}.table"), &spec.table, max_name)?;
        if table.table.text.eq_ignore_ascii_case(ledger::TABLE) {
            return Err(
                ErrorClass::Invalid.because(format!("{field}.table: that is the ledger's name; choose another"))
            );
        }
        let mapping = ColumnMapping::new(spec, context, max_name)
            .map_err(|cause| ErrorClass::Invalid.because(format!("{field}.{cause}")))?;
        let dead_letters = context.output.bad_records.target.as_ref();
        let config = TableConfig {
            pipeline: context.id.clone(),
            output: context.output.name.clone(),
            zone: context.zone,
            table,
            mapping: Arc::new(mapping),
            dead_letters: dead_letters.map(|name| TableName::parse("badRecords.target", name, max_name)).transpose()?,
        };
        let secrets = context.secrets.clone();
        let config = Arc::new(config);
        Ok(Self {
            settings,
            secrets,
            config,
            idle: None,
            ledger: None,
            last_deadlock: None,
            rejected: false,
            warnings: Vec::new(),
        })
    }

    async fn take_writer(&mut self) -> DatabaseResult<TableWriter<S>> {
        if let Some((mut writer, since)) = self.idle.take()
            && !writer.session.is_closed()
            && (since.elapsed() < TRUSTED_IDLE || writer.session.query("SELECT 1").await.is_ok())
        {
            return Ok(writer);
        }
        let session = S::connect(&self.settings.resolve(&S::DIALECT, &self.secrets)?).await?;
        let writer = TableWriter::new(session, self.config.clone()).await.map_err(DatabaseError::blaming_no_row)?;
        self.ledger = Some(writer.ledger.clone());
        Ok(writer)
    }

    /// Rolls back, and returns `Ok` if another attempt is due.
    async fn recover(
        &mut self,
        mut writer: TableWriter<S>,
        mut failure: DatabaseError,
        first_failure: &mut Option<Instant>,
    ) -> Result<()> {
        if failure.class == ErrorClass::Outage {
            return Err(failure.report(&self.secrets));
        }
        let mut recovered = writer.session.end("ROLLBACK").await;
        match failure.class {
            ErrorClass::Blocked => {
                failure.message +=
                    "; another session holds a lock on the table or its rows, and must finish or be ended";
                if recovered.is_ok() {
                    recovered = writer.session.end_stalled(&writer.target.location).await;
                }
            }
            ErrorClass::Deadlock => self.last_deadlock = Some(Instant::now()),
            _ => writer.forget_tables(),
        }
        match recovered {
            Ok(()) => self.idle = Some((writer, Instant::now())),
            Err(DatabaseError { message, .. }) => {
                tracing::warn!(cause = redacted(&message, &self.secrets), "could not recover a database session");
            }
        }
        let is_retriable = matches!(failure.class, ErrorClass::Blocked | ErrorClass::Deadlock | ErrorClass::Raced);
        if is_retriable && first_failure.get_or_insert_with(Instant::now).elapsed() < RETRY_WINDOW {
            tokio::time::sleep(Duration::from_millis(rand::random_range(5..50))).await;
            return Ok(());
        }
        self.rejected |= failure.class.refuses_row();
        Err(failure.report(&self.secrets))
    }

    async fn find_rejections(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        let rejected_rows = with_retries!(self, |writer, serialized| writer.rehearse(batch, self.rejected, serialized));
        let rejection = |(row, reason): (usize, String)| Rejection { row, reason: redacted(&reason, &self.secrets) };
        Ok(rejected_rows.into_iter().map(rejection).collect())
    }
}

#[async_trait]
impl<S: DatabaseSession> Sink for SqlSink<S> {
    async fn read(&mut self) -> Result<Entries> {
        Ok(with_retries!(self, |writer, _| writer.ledger.read(&mut writer.session)))
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        Ok(with_retries!(self, |writer, _| writer.ledger.read_if_allowed(&mut writer.session)))
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        let entries = with_retries!(self, |writer, serialized| writer.apply(change, batch, serialized));
        if batch.is_some() {
            self.rejected = false;
        }
        Ok(entries)
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.find_rejections(batch).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        with_retries!(self, |writer, _| writer.check_rights(true));
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        Ok(with_retries!(self, |writer, _| writer.ledger.other_outputs(&mut writer.session)))
    }

    fn how_to_clear(&self) -> String {
        match &self.ledger {
            Some(ledger) => format!("empty or drop the table, and run: {}", ledger.delete::<S>()),
            None => format!("empty or drop the table, and delete this output's rows from {} beside it", ledger::TABLE),
        }
    }
}

#[async_trait]
impl<S: DatabaseSession> Writer for SqlSink<S> {
    async fn target(&mut self) -> Result<String> {
        let writer = self.take_writer().await.map_err(|failure| failure.report(&self.secrets))?;
        Ok(self.idle.insert((writer, Instant::now())).0.target.location.to_string())
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    async fn try_rights(&mut self) -> Result<()> {
        with_retries!(self, |writer, _| writer.check_rights(false));
        Ok(())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        with_retries!(self, |writer, serialized| writer.write(batch, serialized));
        self.rejected = false;
        Ok(())
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.find_rejections(batch).await
    }
}

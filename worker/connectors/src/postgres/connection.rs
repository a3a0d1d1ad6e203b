//! Connecting, running statements, and what each error means.

use std::error::Error as _;
use std::time::Duration;

use tokio_postgres::config::{ChannelBinding, SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_util::task::AbortOnDropHandle;

use super::tls;
use crate::database::{Cause, Endpoint, Failure, Outcome, TextRow, Tls, within};

/// The classes of SQLSTATE by which a value, a constraint, a size limit or a trigger refuses a row.
pub const REFUSING_CLASSES: [&str; 7] = ["22", "23", "44", "45", "54", "P0", "U0"];
/// It is in one of those classes, but a sequence that has run out is no fault of any row.
pub const SEQUENCE_EXHAUSTED: &str = "2200H";

pub struct Connection {
    pub client: Client,
    pub timeout: Duration,
    /// The statements that apply the URL's settings to a transaction.
    pub settings: String,
    _socket: AbortOnDropHandle<()>,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint, server: TargetSessionAttrs) -> Outcome<Self> {
        let mut config = Config::new();
        for (host, port) in &endpoint.hosts {
            config.host(host).port(*port);
        }
        config.user(&endpoint.user).application_name("lockstep").target_session_attrs(server);
        config.connect_timeout(endpoint.connect_timeout).keepalives_idle(Duration::from_secs(60));
        config.tcp_user_timeout(endpoint.reply_timeout.max(Duration::from_secs(60)));
        if let Some(password) = &endpoint.password {
            config.password(password);
        }
        if let Some(database) = &endpoint.database {
            config.dbname(database);
        }
        if let Some(options) = &endpoint.options {
            config.options(options);
        }
        if endpoint.channel_binding {
            config.channel_binding(ChannelBinding::Require);
        }
        config.ssl_mode(match endpoint.tls {
            Tls::Disable => SslMode::Disable,
            Tls::Prefer => SslMode::Prefer,
            Tls::Require | Tls::VerifyCa | Tls::VerifyFull => SslMode::Require,
        });
        let limit = endpoint.connect_timeout.saturating_mul(endpoint.hosts.len() as u32);
        let tls = tls::connector(endpoint).await?;
        let connecting = async {
            match config.connect(tls.clone()).await {
                // As with libpq, `prefer` does without TLS where it cannot be agreed on.
                Err(error) if endpoint.tls == Tls::Prefer && error.to_string().contains("TLS handshake") => {
                    config.ssl_mode(SslMode::Disable).connect(tls).await
                }
                other => other,
            }
        };
        let (client, socket) = within(limit, connecting)
            .await
            .map_err(|failure| Cause::Outage.because(format!("cannot connect to Postgres: {}", failure.message)))?;
        // The client reports whatever ends the connection.
        let socket = AbortOnDropHandle::new(tokio::spawn(async { _ = socket.await }));
        let mut settings = format!("SET LOCAL statement_timeout = {}", endpoint.reply_timeout.as_millis());
        if let Some(path) = &endpoint.search_path {
            settings += &format!("; SELECT set_config('search_path', {}, true)", literal(path));
        }
        Ok(Self { client, timeout: endpoint.reply_timeout, settings, _socket: socket })
    }

    /// Runs statements, and returns the rows of the last one that gives any columns.
    pub async fn run(&self, sql: &str) -> Outcome<Vec<TextRow>> {
        let mut rows = Vec::new();
        for message in within(self.timeout, self.client.simple_query(sql)).await? {
            match message {
                SimpleQueryMessage::RowDescription(_) => rows.clear(),
                SimpleQueryMessage::Row(row) => {
                    let values = (0..row.len()).map(|column| Ok(row.try_get(column)?.map(str::to_owned)));
                    rows.push(TextRow(values.collect::<Outcome<_>>()?));
                }
                _ => {}
            }
        }
        Ok(rows)
    }
}

/// Quotes a string so that it means the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", quoted.replace('\\', "\\\\")) } else { format!("'{quoted}'") }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            return Cause::Outage.because(format!("{error}{cause}"));
        };
        let code = refusal.code().code();
        let cause = match code {
            "23505" | "23P01" => Cause::Duplicate,
            "42P01" | "3F000" => Cause::NoTable,
            "55P03" => Cause::Blocked,
            "40P01" | "40001" => Cause::Deadlock,
            // Behind PgBouncer, another client may have left a prepared statement with the name that the driver chose.
            "42P05" | "42P07" | "42710" => Cause::Raced,
            "42501" => Cause::Forbidden,
            SEQUENCE_EXHAUSTED => Cause::Outage,
            _ if REFUSING_CLASSES.iter().any(|class| code.starts_with(class)) => Cause::Rejected,
            _ if code.starts_with("42") || code.starts_with("0A") => Cause::Invalid,
            _ => Cause::Outage,
        };
        let advice = match code {
            "28P01" => "; check the user and the password",
            "3D000" => "; create it, or correct the URL",
            "42501" => "; grant that right to the pipeline's user",
            _ => "",
        };
        cause.because(format!("{}{advice}", refusal.message()))
    }
}

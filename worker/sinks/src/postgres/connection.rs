//! Connecting, and running statements.

use std::time::Duration;

use tokio_postgres::config::{ChannelBinding, SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_util::task::AbortOnDropHandle;

use super::tls;
use crate::database::{Cause, Endpoint, Failure, Outcome, TextRow, Tls, within};

pub struct Connection {
    pub client: Client,
    pub timeout: Duration,
    /// The statements that apply the URL's settings to a transaction.
    pub settings: String,
    /// Why the connection is not encrypted, though the server offered that.
    pub tls_failure: Option<String>,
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
        let mut tls_failure = None;
        let connecting = async {
            let error = match config.connect(tls.clone()).await {
                Ok(connected) => return Ok(connected),
                Err(error) => error,
            };
            // As with libpq, `prefer` does without TLS where it cannot be agreed on, or `pg_hba.conf` forbids it.
            let is_about_tls = error.to_string().contains("TLS handshake");
            let is_unlisted = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
            if endpoint.tls != Tls::Prefer || !(is_about_tls || is_unlisted) {
                return Err(Failure::from(error));
            }
            let first = Failure::from(error).message;
            let plain = config.ssl_mode(SslMode::Disable).connect(tls).await.map_err(Failure::from);
            tls_failure = Some(first.clone());
            match plain {
                Err(second) if second.message != first => {
                    Err(Cause::Outage.because(format!("{first}; and without TLS: {}", second.message)))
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
        Ok(Self { client, timeout: endpoint.reply_timeout, settings, tls_failure, _socket: socket })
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

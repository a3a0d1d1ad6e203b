//! Connecting, and running statements.

use std::time::Duration;

use tokio_postgres::config::{ChannelBinding, SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_util::task::AbortOnDropHandle;

use super::tls;
use crate::database::{ConnectOptions, DatabaseError, DatabaseResult, ErrorClass, TextRow, TlsMode, with_timeout};

pub struct PostgresConnection {
    pub client: Client,
    pub timeout: Duration,
    /// The statements that apply the URL's settings to a transaction.
    pub settings: String,
    /// Why the connection is not encrypted, though the server offered that.
    pub tls_failure: Option<String>,
    /// 0 if the server does not say.
    pub major_version: u32,
    _socket: AbortOnDropHandle<()>,
}

impl PostgresConnection {
    pub async fn open(options: &ConnectOptions, server: TargetSessionAttrs) -> DatabaseResult<Self> {
        let mut config = Config::new();
        for (host, port) in &options.hosts {
            config.host(host).port(*port);
        }
        config.user(&options.user).application_name("lockstep").target_session_attrs(server);
        config.connect_timeout(options.connect_timeout).keepalives_idle(Duration::from_secs(60));
        config.tcp_user_timeout(options.reply_timeout.max(Duration::from_secs(60)));
        if let Some(password) = &options.password {
            config.password(password);
        }
        if let Some(database) = &options.database {
            config.dbname(database);
        }
        if let Some(options) = &options.options {
            config.options(options);
        }
        if options.channel_binding {
            config.channel_binding(ChannelBinding::Require);
        }
        config.ssl_mode(match options.tls {
            TlsMode::Disable => SslMode::Disable,
            TlsMode::Prefer => SslMode::Prefer,
            TlsMode::Require | TlsMode::VerifyCa | TlsMode::VerifyFull => SslMode::Require,
        });
        let limit = options.connect_timeout.saturating_mul(options.hosts.len() as u32);
        let tls = tls::connector(options).await?;
        let mut tls_failure = None;
        let connecting = async {
            let error = match config.connect(tls.clone()).await {
                Ok(connected) => return Ok(connected),
                Err(error) => error,
            };
            // As with libpq, `prefer` does without TLS where it cannot be agreed on, or `pg_hba.conf` forbids it.
            let is_about_tls = error.to_string().contains("TLS handshake");
            let is_unlisted = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
            if options.tls != TlsMode::Prefer || !(is_about_tls || is_unlisted) {
                return Err(DatabaseError::from(error));
            }
            let first = DatabaseError::from(error).message;
            let plain = config.ssl_mode(SslMode::Disable).connect(tls).await.map_err(DatabaseError::from);
            tls_failure = Some(first.clone());
            match plain {
                Err(second) if second.message != first => {
                    Err(ErrorClass::Outage.because(format!("{first}; and without TLS: {}", second.message)))
                }
                other => other,
            }
        };
        let (client, socket) = with_timeout(limit, connecting).await.map_err(|failure| {
            ErrorClass::Outage.because(format!("cannot connect to Postgres: {}", failure.message))
        })?;
        let version = socket.parameter("server_version").unwrap_or_default();
        let major_version =
            version.split(|c: char| !c.is_ascii_digit()).next().and_then(|it| it.parse().ok()).unwrap_or(0);
        // The client reports whatever ends the connection.
        let socket = AbortOnDropHandle::new(tokio::spawn(async { _ = socket.await }));
        let mut settings = format!("SET LOCAL statement_timeout = {}", options.reply_timeout.as_millis());
        if let Some(path) = &options.search_path {
            settings += &format!("; SELECT set_config('search_path', {}, true)", literal(path));
        }
        Ok(Self { client, timeout: options.reply_timeout, settings, tls_failure, major_version, _socket: socket })
    }

    /// Runs statements, and returns the rows of the last one that gives any columns.
    pub async fn run(&self, sql: &str) -> DatabaseResult<Vec<TextRow>> {
        let mut rows = Vec::new();
        for message in with_timeout(self.timeout, self.client.simple_query(sql)).await? {
            match message {
                SimpleQueryMessage::RowDescription(_) => rows.clear(),
                SimpleQueryMessage::Row(row) => {
                    let values = (0..row.len()).map(|column| Ok(row.try_get(column)?.map(str::to_owned)));
                    rows.push(TextRow(values.collect::<DatabaseResult<_>>()?));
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

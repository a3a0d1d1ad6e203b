//! Connecting, and running statements.

use std::time::Duration;

use futures::FutureExt;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, Error, OptsBuilder, Row, SslOpts, Value};
use rustls::pki_types::ServerName;

use crate::database::{ConnectOptions, DatabaseResult, ErrorClass, TextRow, TlsMode, with_timeout};

/// Without a strict mode the server cuts and clamps values with only a warning. Setting the whole mode also turns off
/// `NO_BACKSLASH_ESCAPES`, which [`write_literal`] relies on.
const SETTINGS: &str = "SET NAMES utf8mb4, time_zone = '+00:00', autocommit = 1, completion_type = 'NO_CHAIN', \
    sql_mode = 'STRICT_ALL_TABLES,NO_ZERO_DATE,NO_ZERO_IN_DATE,NO_ENGINE_SUBSTITUTION,NO_AUTO_VALUE_ON_ZERO', \
    sql_select_limit = 18446744073709551615, sql_safe_updates = 0, innodb_lock_wait_timeout = 10, lock_wait_timeout = 10, \
    sql_quote_show_create = 1; \
    SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SELECT @@max_allowed_packet, version() LIKE '%MariaDB%', database()";

pub struct MysqlConnection {
    /// `None` only while it is dropped.
    conn: Option<Conn>,
    pub timeout: Duration,
    pub max_packet_bytes: usize,
    pub is_mariadb: bool,
    /// The step between two `AUTO_INCREMENT` numbers.
    pub counter_step: u64,
    /// The database that the URL names.
    pub database: Option<String>,
    /// The SQL to run when the transaction has ended, to undo what a rollback does not.
    pub cleanup: String,
}

impl MysqlConnection {
    /// Connects to the first host that answers and, if `to_write`, takes writes.
    pub async fn open(options: &ConnectOptions, to_write: bool) -> DatabaseResult<Self> {
        let mut cause = String::new();
        for (host, port) in &options.hosts {
            match with_timeout(options.connect_timeout, Self::open_host(options, host, *port, to_write)).await {
                Ok(connection) => return Ok(connection),
                Err(failure) => cause = failure.message,
            }
        }
        Err(ErrorClass::Outage.because(format!("cannot connect to MySQL: {cause}")))
    }

    async fn open_host(options: &ConnectOptions, host: &str, port: u16, to_write: bool) -> DatabaseResult<Self> {
        let mut connection = Self {
            conn: Some(log_in(options, host, port).await?),
            timeout: options.reply_timeout,
            max_packet_bytes: 0,
            is_mariadb: false,
            counter_step: 1,
            database: None,
            cleanup: String::new(),
        };
        let row = connection
            .run(&format!("{SETTINGS}, @@read_only, @@auto_increment_increment"))
            .await?
            .pop()
            .unwrap_or(TextRow(Vec::new()));
        if to_write && options.hosts.len() > 1 && !matches!(row.text(3), "0" | "OFF") {
            return Err(ErrorClass::Outage.because("the server is read-only"));
        }
        connection.max_packet_bytes = row.number(0).unwrap_or(1 << 20);
        connection.is_mariadb = row.is_true(1);
        connection.counter_step = row.number(4).unwrap_or(1);
        connection.database = row.0.into_iter().nth(2).flatten();
        Ok(connection)
    }

    pub fn conn(&mut self) -> DatabaseResult<&mut Conn> {
        self.conn.as_mut().ok_or_else(|| ErrorClass::Outage.because("the connection is closed"))
    }

    /// Runs statements, and returns the rows of the last one that gives any columns.
    pub async fn run(&mut self, sql: &str) -> DatabaseResult<Vec<TextRow>> {
        let timeout = self.timeout;
        let conn = self.conn()?;
        let text = |value| match value {
            Value::Bytes(bytes) => Some(String::from_utf8_lossy(&bytes).into_owned()),
            _ => None,
        };
        with_timeout(timeout, async {
            let mut results = conn.query_iter(sql).await?;
            let mut rows = Vec::new();
            // The error of a later statement shows only when its result is reached, so every result must be.
            while !results.is_empty() {
                let has_columns = !results.columns_ref().is_empty();
                let found = results.map(|row: Row| TextRow(row.unwrap().into_iter().map(text).collect())).await?;
                if has_columns {
                    rows = found;
                }
            }
            results.drop_result().await.map(|()| rows)
        })
        .await
    }
}

impl Drop for MysqlConnection {
    /// Left to itself, the driver would wait without limit for the replies that are still due.
    fn drop(&mut self) {
        if let Some(conn) = self.conn.take() {
            conn.disconnect().now_or_never();
        }
    }
}

async fn log_in(options: &ConnectOptions, host: &str, port: u16) -> Result<Conn, Error> {
    let builder = OptsBuilder::default()
        .ip_or_hostname(host)
        .tcp_port(port)
        .user(Some(&options.user))
        .pass(options.password.as_ref())
        .db_name(options.database.as_ref())
        .tcp_keepalive(Some(Duration::from_secs(60)))
        // Otherwise the driver asks the server for the path of its socket, and tries that path on this machine.
        .prefer_socket(false);
    let tls = SslOpts::default()
        .with_root_certs(options.trusted().await.iter().map(|authority| authority.to_vec().into()).collect())
        .with_disable_built_in_roots(!options.authorities.is_empty())
        .with_danger_accept_invalid_certs(options.tls < TlsMode::VerifyCa);
    match Conn::new(builder.clone().ssl_opts((options.tls != TlsMode::Disable).then(|| tls.clone()))).await {
        Err(Error::Driver(DriverError::NoClientSslFlagFromServer)) if options.tls == TlsMode::Prefer => {
            Conn::new(builder).await
        }
        // The driver's own switch for leaving the name unchecked does not work with this version of rustls.
        Err(error) if options.tls == TlsMode::VerifyCa => match presented_name(&error.to_string()) {
            Some(name) => Conn::new(builder.ssl_opts(tls.with_danger_tls_hostname_override(Some(name)))).await,
            None => Err(error),
        },
        other => other,
    }
}

/// A name that the certificate has, from the message that says that it lacks the one expected.
fn presented_name(message: &str) -> Option<String> {
    let name = message.split_once("DnsName(\"")?.1.split_once('"')?.0.replace('*', "any");
    ServerName::try_from(name.as_str()).is_ok().then_some(name)
}

/// Quotes a string.
pub fn write_literal(text: &str, out: &mut String) {
    out.push('\'');
    let mut written = 0;
    for at in memchr::memchr3_iter(b'\'', b'\\', 0, text.as_bytes()) {
        out.push_str(&text[written..at]);
        out.push_str(match text.as_bytes()[at] {
            b'\'' => "''",
            b'\\' => "\\\\",
            _ => "\\0",
        });
        written = at + 1;
    }
    out.push_str(&text[written..]);
    out.push('\'');
}

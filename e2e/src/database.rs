//! A database of a test's own, on Postgres or MySQL, queried as text.

use std::sync::{LazyLock, mpsc};

use mysql_async::prelude::Queryable;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::services::{self, PASSWORD, USER};
use crate::{PATIENCE, unique};

type Rows = Vec<Vec<String>>;

/// One connection to a database. Values come back as the server prints them, and null as `NULL`.
pub struct Database {
    /// The database's name.
    pub name: String,
    /// The server's `host:port`.
    pub address: String,
    connection: Connection,
    /// Whether dropping this drops the database too.
    owned: bool,
}

#[derive(Clone)]
enum Connection {
    Postgres(std::sync::Arc<tokio_postgres::Client>),
    Mysql(std::sync::Arc<tokio::sync::Mutex<mysql_async::Conn>>),
}

impl Database {
    /// Creates an empty database on Postgres.
    pub fn postgres() -> Self {
        Self::postgres_at(services::postgres())
    }

    /// The same, on the server with this `host:port`.
    pub fn postgres_at(address: String) -> Self {
        Self::open_postgres(address, "postgres").create()
    }

    /// Creates an empty database on MariaDB or MySQL, whichever the test bed runs.
    pub fn mysql() -> Self {
        Self::mysql_at(services::mysql())
    }

    /// The same, on the server with this `host:port`.
    pub fn mysql_at(address: String) -> Self {
        Self::open_mysql(address, "mysql").create()
    }

    /// Opens another connection to this database, with its own transactions.
    pub fn reconnect(&self) -> Self {
        self.open(&self.name)
    }

    /// The URL that logs in with a password.
    pub fn url(&self) -> String {
        self.url_via(&self.address)
    }

    /// The same URL with another `host:port`, such as a [`crate::Proxy`]'s or PgBouncer's.
    pub fn url_via(&self, address: &str) -> String {
        let scheme = if matches!(self.connection, Connection::Postgres(_)) { "postgres" } else { "mysql" };
        format!("{scheme}://{USER}:{PASSWORD}@{address}/{}", self.name)
    }

    /// Runs statements, separated by semicolons.
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        self.rows(sql);
    }

    /// The rows of a query, or the server's error.
    pub fn try_rows(&self, sql: &str) -> Result<Vec<Vec<String>>, String> {
        let (connection, sql) = (self.connection.clone(), sql.to_owned());
        in_background(async move {
            match connection {
                Connection::Postgres(client) => postgres_rows(&client, &sql).await.map_err(|e| format!("{e:?}")),
                Connection::Mysql(lock) => mysql_rows(&mut *lock.lock().await, &sql).await.map_err(|e| e.to_string()),
            }
        })
    }

    /// The rows of a query.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        self.try_rows(sql).unwrap_or_else(|error| panic!("{sql} failed: {error}"))
    }

    /// The rows of a query, each with its values joined by `|`.
    #[track_caller]
    pub fn lines(&self, sql: &str) -> Vec<String> {
        self.rows(sql).iter().map(|row| row.join("|")).collect()
    }

    /// How many rows a table has: none if it does not exist yet.
    pub fn count(&self, table: &str) -> usize {
        self.try_rows(&format!("SELECT count(*) FROM {table}")).map_or(0, |rows| rows[0][0].parse().unwrap())
    }

    /// Waits until the query gives these [`lines`](Self::lines).
    #[track_caller]
    pub fn await_lines(&self, sql: &str, expected: &[&str]) {
        crate::wait_for(&format!("{sql} to give {expected:?}"), || {
            let found: Vec<_> = self.try_rows(sql)?.iter().map(|row| row.join("|")).collect();
            if found == expected { Ok(()) } else { Err(format!("{found:?}")) }
        });
    }

    fn create(self) -> Self {
        let name = unique("db");
        self.execute(&format!("CREATE DATABASE {name}"));
        let mut database = self.open(&name);
        database.owned = true;
        database
    }

    fn open(&self, name: &str) -> Self {
        match self.connection {
            Connection::Postgres(_) => Self::open_postgres(self.address.clone(), name),
            Connection::Mysql(_) => Self::open_mysql(self.address.clone(), name),
        }
    }

    fn open_postgres(address: String, name: &str) -> Self {
        let url = format!("postgres://postgres:{PASSWORD}@{address}/{name}");
        let client = in_background(async move {
            let (client, connection) = tokio_postgres::connect(&url, NoTls).await?;
            tokio::spawn(connection);
            Ok::<_, tokio_postgres::Error>(client)
        });
        Self { name: name.to_owned(), address, connection: Connection::Postgres(client.unwrap().into()), owned: false }
    }

    fn open_mysql(address: String, name: &str) -> Self {
        let url = format!("mysql://{USER}:{PASSWORD}@{address}/{name}?prefer_socket=false");
        let connection = tokio::sync::Mutex::new(in_background(mysql_async::Conn::from_url(url)).unwrap());
        Self { name: name.to_owned(), address, connection: Connection::Mysql(connection.into()), owned: false }
    }
}

impl Drop for Database {
    /// An empty Postgres database fills 7 MB and is vacuumed for ever. That of a failed test is kept, to be looked at.
    fn drop(&mut self) {
        if self.owned && !std::thread::panicking() && matches!(self.connection, Connection::Postgres(_)) {
            let (url, name) = (format!("postgres://postgres:{PASSWORD}@{}", self.address), self.name.clone());
            RUNTIME.spawn(async move {
                let (client, connection) = tokio_postgres::connect(&url, NoTls).await?;
                tokio::spawn(connection);
                client.batch_execute(&format!("DROP DATABASE {name} WITH (FORCE)")).await
            });
        }
    }
}

async fn postgres_rows(client: &tokio_postgres::Client, sql: &str) -> Result<Rows, tokio_postgres::Error> {
    let rows = client.simple_query(sql).await?.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").to_owned()).collect()),
        _ => None,
    });
    Ok(rows.collect())
}

async fn mysql_rows(connection: &mut mysql_async::Conn, sql: &str) -> Result<Rows, mysql_async::Error> {
    let text = |value| match value {
        mysql_async::Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        other => other.as_sql(false),
    };
    let (mut result, mut rows) = (connection.query_iter(sql).await?, Vec::new());
    loop {
        rows.extend(result.map(|row| row.unwrap().into_iter().map(text).collect::<Vec<_>>()).await?);
        if result.is_empty() {
            return Ok(rows);
        }
    }
}

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

/// Runs the future on a runtime of this crate's own, so that the caller may be inside another one, or none.
fn in_background<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    RUNTIME.spawn(async move { sender.send(future.await).is_ok() });
    receiver.recv_timeout(PATIENCE).expect("the database did not answer")
}

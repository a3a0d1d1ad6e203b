//! The code that the Postgres and MySQL sinks share: everything but the SQL that differs and the bytes on the wire.
//!
//! # Why each record lands once
//!
//! A commit is one transaction: write the rows and the dead letters, lock the ledger rows, ask
//! [`Change::decide`](lockstep_protocol::Change::decide), store its answer, `COMMIT`. With no answer it rolls back.
//!
//! - *Killed before `COMMIT`.* The server rolls the rows and the position back together.
//! - *The reply to `COMMIT` is lost.* The worker claims again. The claim locks the same ledger rows, so it waits for a
//!   commit that is still under way, and then sees whether the position moved.
//! - *Frozen, then woken beside its successor.* The successor's claim raised the epoch, so the rows roll back.
//! - *Two workers at one epoch.* The second to lock the ledger rows finds that the position is no longer its `from`.
//! - *Frozen while it holds locks.* The ledger rows are locked last, so a frozen append seldom holds anything that
//!   another worker needs. Where it does, its session is ended within seconds: see [`DatabaseSession::end_stalled`].
//! - *Two workers find a ledger row missing.* Both insert it, the primary key stops the second, and it starts over.

mod array_literal;
mod convert;
mod dead_letters;
mod error;
mod ledger;
mod load;
mod lookup;
mod mapping;
mod name;
mod options;
mod rounding;
mod rows;
mod session;
mod sink;
mod table;
mod target_table;
mod writer;

pub(crate) use error::{DatabaseError, DatabaseResult, ErrorClass, with_timeout};
pub(crate) use load::{BATCH_BYTES, LoadedRows, TableLoader, read};
pub(crate) use lookup::{Comparison, KeyValues, LookupColumn, LookupSession, Selection, open_lookup};
pub(crate) use mapping::{ColumnMapping, QueryColumn, UpsertRole, WriteMode};
pub(crate) use name::{Identifier, TableLocation, TableName};
pub(crate) use options::{ConnectOptions, ConnectionSettings, TlsMode, UrlDialect};
pub(crate) use rows::{ColumnValues, RejectedRows, TableRows};
pub(crate) use session::{DatabaseSession, TextRow, join};
pub(crate) use sink::SqlSink;
pub(crate) use table::{
    ColumnDefault, ColumnKind, ColumnLimits, Compaction, Labels, TableColumn, TableSchema, UniqueIndex,
};

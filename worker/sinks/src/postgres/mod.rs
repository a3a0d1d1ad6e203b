//! Postgres, as a sink and as a static table.
//!
//! Nothing here outlives a transaction: no session setting, prepared statement, temporary table or advisory lock. That
//! is what lets it work through PgBouncer in transaction mode.

mod binary;
mod catalog;
mod connection;
mod counters;
mod errors;
mod load;
mod lookup;
mod one_by_one;
mod rehearsal;
mod session;
mod statements;
mod tls;
mod write;

use lockstep_connector::lookup::TableLookup;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::table::TableReader;
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::DatabaseTable;

use self::connection::PostgresConnection;
use crate::database::{self, SqlSink};
use crate::open::SinkFactory;

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer).with_exactly_once(open);

/// The sink that commits rows and positions in one transaction.
pub fn open(context: &SinkContext) -> Result<Box<dyn Sink>> {
    Ok(Box::new(SqlSink::<PostgresConnection>::new(context, context.output.sink.postgres.as_ref())?))
}

/// The sink without its ledger, for the other deliveries.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    Ok(Box::new(SqlSink::<PostgresConnection>::new(context, context.output.sink.postgres.as_ref())?))
}

/// Starts to read a static table, in a read-only transaction.
pub async fn read(table: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableReader>> {
    database::read::<PostgresConnection>(table, secrets).await
}

/// Connects, and reads only the columns of a table that is to be asked by key.
pub async fn open_lookup(table: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableLookup>> {
    database::open_lookup::<PostgresConnection>(table, secrets).await
}

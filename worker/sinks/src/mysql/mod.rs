//! MySQL and MariaDB, as a sink and as a static table, in SQL that both accept.

mod catalog;
mod connection;
mod counter;
mod errors;
mod load;
mod lookup;
mod session;
mod statements;
mod write;

use lockstep_connector::lookup::TableLookup;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::table::TableReader;
use lockstep_connector::{Result, Secrets};
use lockstep_crds::spec::DatabaseTable;

use self::connection::MysqlConnection;
use crate::database::{self, SqlSink};
use crate::open::SinkFactory;

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer).with_exactly_once(open);

/// The sink that commits rows and positions in one transaction.
pub fn open(context: &SinkContext) -> Result<Box<dyn Sink>> {
    Ok(Box::new(SqlSink::<MysqlConnection>::new(context, context.output.sink.mysql.as_ref())?))
}

/// The sink without its ledger, for the other deliveries.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    Ok(Box::new(SqlSink::<MysqlConnection>::new(context, context.output.sink.mysql.as_ref())?))
}

/// Starts to read a static table, in a read-only transaction.
pub async fn read(table: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableReader>> {
    database::read::<MysqlConnection>(table, secrets).await
}

/// Connects, and reads only the columns of a table that is to be asked by key.
pub async fn open_lookup(table: &DatabaseTable, secrets: &Secrets) -> Result<Box<dyn TableLookup>> {
    database::open_lookup::<MysqlConnection>(table, secrets).await
}

//! Every sink with its ledger, and the loaders of static tables.

mod conflict;
pub mod console;
mod database;
pub mod external;
pub mod files;
pub mod http;
pub mod json;
pub mod kafka;
pub mod mysql;
mod open;
mod origin;
pub mod postgres;
mod table_reader;
pub mod udp;

use lockstep_crds::spec::SinkKind;

use self::open::SinkFactory;
pub use self::open::open;

/// Registers each sink. Nothing else outside a sink's folder names it.
fn factory(kind: SinkKind) -> SinkFactory {
    match kind {
        SinkKind::Postgres(_) => postgres::FACTORY,
        SinkKind::Mysql(_) => mysql::FACTORY,
        SinkKind::Kafka(_) => kafka::FACTORY,
        SinkKind::Files(_) => files::FACTORY,
        SinkKind::Http(_) => http::FACTORY,
        SinkKind::Udp(_) => udp::FACTORY,
        SinkKind::Console(_) => console::FACTORY,
    }
}

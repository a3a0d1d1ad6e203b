//! Files on a file system or in an object store: as a sink, as a static table, and as a user function's module.

mod cloud;
mod courtesy;
mod dead_letters;
mod direct;
mod disk;
mod exactly_once;
mod foreign;
mod format;
mod hive;
mod log;
mod place;
mod staging;
mod store;
mod table;
mod target;

use bytes::Bytes;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::Wasm;

use self::direct::Direct;
use self::exactly_once::ExactlyOnce;
use self::place::{Access, Place};
use self::store::Store;
pub use self::table::load;
use self::target::Target;
use crate::open::SinkFactory;

pub(crate) const FACTORY: SinkFactory = SinkFactory {
    why_not_idempotent: Some("a repeated batch makes new files; use ExactlyOnce"),
    ..SinkFactory::new(writer).with_exactly_once(open)
};

/// The sink for `ExactlyOnce`, with its ledger beside the folder.
pub fn open(context: &SinkContext) -> Result<Box<dyn Sink>> {
    Ok(Box::new(ExactlyOnce::new(Target::new(context)?, context.output.name.clone())))
}

/// The writer for the other deliveries.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    Ok(Box::new(Direct(Target::new(context)?)))
}

/// Reads the module at `wasm.path`.
pub async fn fetch(wasm: &Wasm, secrets: &Secrets, max_bytes: usize) -> Result<Bytes> {
    let place = Place::parse(wasm.path.as_deref().unwrap_or_default(), "wasm.path")?;
    let access = Access { s3: wasm.s3.clone(), gcs: wasm.gcs.clone(), azure: wasm.azure.clone() };
    let store = Store::new(place.root.clone(), access, secrets.clone(), "wasm")?;
    let missing =
        || Error::Outage(format!("the file {} does not exist; create it, or correct wasm.path", place.show()));
    let size = store.head(&place.path).await?.ok_or_else(missing)?.size;
    if size > max_bytes as u64 {
        return Err(Error::Invalid(format!("{} has {size} bytes, and the limit is {max_bytes}", place.show())));
    }
    store.get(&place.path, size).await?.ok_or_else(missing)
}

/// Encodes or decodes on a thread of its own.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::Invalid(format!("a file's codec failed: {error}")))?
}

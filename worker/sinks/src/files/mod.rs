//! Files on a file system or in an object store: as a sink, as a static table, and as a user function's module.

mod cloud;
mod commit_backoff;
mod commit_log;
mod dead_letters;
mod disk;
mod exactly_once;
mod format;
mod hive;
mod staging;
mod store;
mod store_path;
mod table;
mod table_formats;
mod target;
mod writer;

use bytes::Bytes;
use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::Wasm;

use self::exactly_once::CommitLogSink;
use self::store::FileStore;
use self::store_path::{StoreAccess, StorePath};
pub use self::table::{MAX_FILE_BYTES, read};
use self::target::TargetFolder;
use self::writer::FilesWriter;
use crate::open::SinkFactory;

pub(crate) const FACTORY: SinkFactory = SinkFactory {
    why_not_idempotent: Some("a repeated batch makes new files; use ExactlyOnce"),
    ..SinkFactory::new(writer).with_exactly_once(open)
};

/// The sink for `ExactlyOnce`, with its ledger beside the folder.
pub fn open(context: &SinkContext) -> Result<Box<dyn Sink>> {
    Ok(Box::new(CommitLogSink::new(TargetFolder::new(context)?, context.output.name.clone())))
}

/// The writer for the other deliveries.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    Ok(Box::new(FilesWriter(TargetFolder::new(context)?)))
}

/// Reads the module at `wasm.path`.
pub async fn fetch(wasm: &Wasm, secrets: &Secrets, max_bytes: usize) -> Result<Bytes> {
    let store_path = StorePath::parse(wasm.path.as_deref().unwrap_or_default(), "wasm.path")?;
    let access = StoreAccess { s3: wasm.s3.clone(), gcs: wasm.gcs.clone(), azure: wasm.azure.clone() };
    let store = FileStore::new(store_path.root.clone(), access, secrets.clone(), "wasm")?;
    let missing =
        || Error::Outage(format!("the file {} does not exist; create it, or correct wasm.path", store_path.show()));
    let size = store.head(&store_path.path).await?.ok_or_else(missing)?.size;
    if size > max_bytes as u64 {
        return Err(Error::Invalid(format!("{} has {size} bytes, and the limit is {max_bytes}", store_path.show())));
    }
    store.get(&store_path.path, size).await?.ok_or_else(missing)
}

/// Encodes or decodes on a thread of its own.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::Invalid(format!("a file's codec failed: {error}")))?
}

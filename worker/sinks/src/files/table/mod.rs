//! Static tables, from one file or from all the files below a folder.

mod avro;
mod binary;
mod csv;
mod json;
mod listing;
mod orc;
mod orc_bounds;
mod orc_runs;
mod parquet;
mod parquet_footer;
mod quoting;
mod rows;

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{FileFormat, FilesTable};
use object_store::ObjectMeta;
use object_store::path::Path;

use self::csv::Dialect;
use self::rows::TableBuilder;
use super::store::FileStore;
use super::store_path::{StoreAccess, StorePath};
use super::target::CONCURRENT_FILES;
use super::{blocking, format, hive};

/// How many rows are decoded between two checks of the size.
const BATCH_ROWS: usize = 1024;

/// Why a file cannot be read, as the end of a sentence that names it.
type DecodeResult<T = ()> = std::result::Result<T, String>;

/// Takes a file's rows, batch by batch.
type BatchConsumer<'a> = &'a mut dyn FnMut(RecordBatch) -> DecodeResult;

struct TableFile {
    name: String,
    /// The columns that its Hive-style folders give it.
    folders: Vec<(String, Option<String>)>,
    bytes: Bytes,
}

/// Reads a table whole. It is invalid if its files, or its columns in memory, have more than `max_bytes`.
pub async fn load(table: &FilesTable, secrets: &Secrets, max_bytes: usize) -> Result<RecordBatch> {
    if table.csv.is_some() && table.format != FileFormat::Csv {
        return Err(Error::Invalid("files.csv applies only to CSV; remove it, or set format: csv".into()));
    }
    let dialect = Dialect::new(&table.csv.clone().unwrap_or_default())?;
    let store_path = StorePath::parse(&table.path, "files.path")?;
    let access = StoreAccess { s3: table.s3.clone(), gcs: table.gcs.clone(), azure: table.azure.clone() };
    let store = FileStore::new(store_path.root.clone(), access, secrets.clone(), "files")?;
    let objects = listing::find(&store, &store_path, table.format).await?;
    if objects.iter().fold(0, |sum, object| object.size.saturating_add(sum)) > max_bytes as u64 {
        return Err(Error::Invalid(format!("{}: {}", store_path.show(), rows::too_large(max_bytes))));
    }
    let downloads: Vec<_> = objects.iter().map(|object| download(&store, &store_path.path, object)).collect();
    let files: Vec<_> = stream::iter(downloads).buffered(CONCURRENT_FILES).try_collect().await?;
    let format = table.format;
    blocking(move || decode(&files, format, &dialect, max_bytes)).await
}

async fn download(store: &FileStore, folder: &Path, object: &ObjectMeta) -> Result<TableFile> {
    let name = store.root.show(&object.location);
    let bytes = store.get(&object.location, object.size).await?.filter(|bytes| bytes.len() as u64 == object.size);
    let bytes = bytes.ok_or_else(|| Error::Outage(format!("{name} changed while the table was being read")))?;
    let mut folders = listing::names_below(folder, object);
    folders.pop();
    Ok(TableFile { name, folders: folders.iter().filter_map(|name| hive::parse(name)).collect(), bytes })
}

fn decode(files: &[TableFile], format: FileFormat, dialect: &Dialect, max_bytes: usize) -> Result<RecordBatch> {
    let mut rows = TableBuilder::new(max_bytes);
    for file in files {
        check_signature(file, format).map_err(|cause| file.invalid(&cause))?;
    }
    let json_schema = if format == FileFormat::Json { Some(json::infer(files)?) } else { None };
    for file in files {
        let mut add = |batch| rows.add(&batch, &file.folders);
        let read = || match (format, &json_schema) {
            (_, Some(schema)) => json::read(&file.bytes, schema, &mut add),
            (FileFormat::Csv, _) => dialect.read(&file.bytes, &mut add),
            (FileFormat::Avro, _) => avro::read(&file.bytes, max_bytes, &mut add),
            (FileFormat::Orc, _) => orc::read(&file.bytes, max_bytes, &mut add),
            _ => parquet::read(&file.bytes, max_bytes, &mut add),
        };
        without_panics(read).map_err(|cause| file.invalid(&cause))?;
    }
    rows.finish().map_err(|error| Error::Invalid(format!("the table's files cannot be joined into one: {error}")))
}

/// The libraries for Parquet and ORC panic on some files. That is the file's fault, so no panic is printed.
fn without_panics(read: impl FnOnce() -> DecodeResult) -> DecodeResult {
    thread_local!(static IS_READING: Cell<bool> = const { Cell::new(false) });
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| if IS_READING.get() { tracing::debug!(%info) } else { usual(info) }));
    });
    IS_READING.set(true);
    let decoded = panic::catch_unwind(AssertUnwindSafe(read));
    IS_READING.set(false);
    decoded.unwrap_or_else(|_| Err(undecodable("a panic")))
}

/// The message that replaces a library's error, whose own words would mean nothing to the owner of the file.
fn undecodable(cause: impl std::fmt::Display) -> String {
    tracing::debug!(%cause, "a file cannot be decoded");
    "it is damaged, or has values that the reader cannot decode; if Spark or pyarrow reads it, save it again with that"
        .into()
}

/// Fails if a reader gave another number of rows than the file states.
fn check_count(read: usize, stated: u64) -> DecodeResult {
    if read as u64 == stated {
        Ok(())
    } else {
        Err(format!("it is damaged: it states {stated} rows, and holds {read}"))
    }
}

/// The most likely reason that a file cannot be read is that `format` has been left out.
fn check_signature(file: &TableFile, format: FileFormat) -> DecodeResult {
    let signed = match &file.bytes[..] {
        [b'P', b'A', b'R', b'1', .., b'P', b'A', b'R', b'1'] => Some(FileFormat::Parquet),
        [b'P', b'A', b'R', b'E', .., b'P', b'A', b'R', b'E'] => {
            return Err("it is encrypted; save it without that".into());
        }
        [b'O', b'R', b'C', .., b'O', b'R', b'C', _] => Some(FileFormat::Orc),
        bytes if bytes.starts_with(format::AVRO_MAGIC) => Some(FileFormat::Avro),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err("it is a workbook or a zip archive; save the table as CSV".into());
        }
        [0x1f, 0x8b, ..] => return Err("it is compressed with gzip; unpack it".into()),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return Err("it is compressed with Zstandard; unpack it".into()),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => return Err("it is compressed with bzip2; unpack it".into()),
        _ => None,
    };
    match (signed, format) {
        (Some(signed), _) if signed != format => Err(format!("set files.format to {}", format::name(signed))),
        (None, FileFormat::Parquet | FileFormat::Avro | FileFormat::Orc) => Err(format!(
            "it is not a whole {} file; if it is text, set files.format to csv or json",
            format::name(format)
        )),
        _ => Ok(()),
    }
}

impl TableFile {
    fn invalid(&self, cause: &str) -> Error {
        Error::Invalid(format!("{} cannot be read: {cause}", self.name))
    }
}

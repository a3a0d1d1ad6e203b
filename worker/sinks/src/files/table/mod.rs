//! Static tables, from one file or from all the files below a folder.
//!
//! The files are read twice, a few at a time: first for the table's columns, and then for its rows.

mod avro;
mod binary;
mod columns;
mod csv;
mod json;
mod listing;
mod orc;
mod orc_bounds;
mod orc_runs;
mod parquet;
mod parquet_footer;
mod quoting;

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_connector::table::TableReader;
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{FileFormat, FilesTable};
use object_store::ObjectMeta;
use object_store::path::Path;
use tokio::sync::mpsc;

use self::columns::TableColumns;
use self::csv::Dialect;
use super::store::FileStore;
use super::store_path::{StoreAccess, StorePath};
use super::target::CONCURRENT_FILES;
use super::{blocking, format, hive};
use crate::table_reader::{self, BatchSender};

/// The largest file of a table, unless its `maxBytes` is more. A file is in memory while it is decoded.
pub const MAX_FILE_BYTES: usize = 256 << 20;
/// Small files are downloaded together, up to this size.
const GROUP_BYTES: u64 = 32 << 20;
/// How many rows are decoded at a time.
const BATCH_ROWS: usize = 1024;

/// Why a file cannot be read, as the end of a sentence that names it.
type DecodeResult<T = ()> = std::result::Result<T, String>;

/// Takes a file's rows, batch by batch.
type BatchConsumer<'a> = &'a mut dyn FnMut(RecordBatch) -> DecodeResult;

#[derive(Clone)]
struct TableFile {
    name: String,
    /// The columns that its Hive-style folders give it.
    folders: Vec<(String, Option<String>)>,
    bytes: Bytes,
}

struct FileDecoder {
    format: FileFormat,
    dialect: Dialect,
    max_file_bytes: usize,
    /// The types that fit all the files, if they are JSON.
    json_schema: Option<SchemaRef>,
}

/// Starts to read a table. It is invalid if a file, or a row group, stripe or block of one, is over `max_file_bytes`.
pub async fn read(table: &FilesTable, secrets: &Secrets, max_file_bytes: usize) -> Result<Box<dyn TableReader>> {
    if table.csv.is_some() && table.format != FileFormat::Csv {
        return Err(Error::Invalid("files.csv applies only to CSV; remove it, or set format: csv".into()));
    }
    let dialect = Dialect::new(&table.csv.clone().unwrap_or_default())?;
    let store_path = StorePath::parse(&table.path, "files.path")?;
    let access = StoreAccess { s3: table.s3.clone(), gcs: table.gcs.clone(), azure: table.azure.clone() };
    let store = FileStore::new(store_path.root.clone(), access, secrets.clone(), "files")?;
    let objects = listing::find(&store, &store_path, table.format).await?;
    if let Some(object) = objects.iter().find(|object| object.size > max_file_bytes as u64) {
        let name = store.root.show(&object.location);
        return Err(Error::Invalid(format!("{name} cannot be read: {}", too_large(max_file_bytes))));
    }
    let decoder = FileDecoder { format: table.format, dialect, max_file_bytes, json_schema: None };
    let loader = |sender| async move {
        let (downloaded, mut groups) = mpsc::channel(1);
        let count = objects.len();
        let decoding = blocking(move || {
            let files = std::iter::from_fn(|| groups.blocking_recv()).flatten();
            decoder.decode(files, count, &sender)
        });
        // A download that fails is the cause of whatever the decoder then says.
        let (downloading, decoding) =
            tokio::join!(download_twice(&store, &store_path.path, &objects, downloaded), decoding);
        downloading.and(decoding)
    };
    table_reader::start(loader).await
}

/// Sends all the files, and then all of them again. It ends early if they are no longer wanted.
async fn download_twice(
    store: &FileStore,
    folder: &Path,
    objects: &[ObjectMeta],
    sender: mpsc::Sender<Vec<TableFile>>,
) -> Result<()> {
    let mut bytes = 0;
    let is_same_group = |last: &ObjectMeta, next: &ObjectMeta| {
        bytes += last.size;
        let fits = bytes + next.size <= GROUP_BYTES;
        if !fits {
            bytes = 0;
        }
        fits
    };
    let groups: Vec<_> = objects.chunk_by(is_same_group).collect();
    for group in groups.iter().chain(&groups) {
        let Ok(permit) = sender.reserve().await else { break };
        let downloads: Vec<_> = group.iter().map(|object| download(store, folder, object)).collect();
        let files: Vec<_> = stream::iter(downloads).buffered(CONCURRENT_FILES).try_collect().await?;
        permit.send(files.clone());
        if groups.len() == 1 {
            _ = sender.send(files).await;
            break;
        }
    }
    Ok(())
}

async fn download(store: &FileStore, folder: &Path, object: &ObjectMeta) -> Result<TableFile> {
    let name = store.root.show(&object.location);
    let bytes = store.get(&object.location, object.size).await?.filter(|bytes| bytes.len() as u64 == object.size);
    let bytes = bytes.ok_or_else(|| Error::Outage(format!("{name} changed while the table was being read")))?;
    let mut folders = listing::names_below(folder, object);
    folders.pop();
    Ok(TableFile { name, folders: folders.iter().filter_map(|name| hive::parse(name)).collect(), bytes })
}

impl FileDecoder {
    /// `files` gives each of the `count` files twice.
    fn decode(mut self, mut files: impl Iterator<Item = TableFile>, count: usize, sender: &BatchSender) -> Result<()> {
        let columns = self.columns(files.by_ref().take(count))?;
        let send = |batch| sender.blocking_send(batch).map_err(|_| "the table is no longer being read".to_owned());
        send(RecordBatch::new_empty(columns.schema())).map_err(Error::Outage)?;
        for file in files {
            self.read(&file, &mut |batch| {
                for first in (0..batch.num_rows()).step_by(BATCH_ROWS) {
                    let rows = batch.slice(first, BATCH_ROWS.min(batch.num_rows() - first));
                    send(columns.fill(&rows, &file.folders)?)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn columns(&mut self, files: impl Iterator<Item = TableFile>) -> Result<TableColumns> {
        let mut columns = TableColumns::default();
        if self.format == FileFormat::Json {
            let mut seen = Vec::new();
            let files = files.inspect(|file| seen.push(TableFile { bytes: Bytes::new(), ..file.clone() }));
            let schema = json::infer(files)?;
            for file in seen {
                columns.add(&schema, &file.folders).map_err(|cause| file.invalid(&cause))?;
            }
            self.json_schema = Some(schema);
        } else {
            for file in files {
                columns.add(&*self.schema_of(&file)?, &file.folders).map_err(|cause| file.invalid(&cause))?;
            }
        }
        columns.finish().map_err(Error::Invalid)
    }

    /// Reads no further than the file's first batch.
    fn schema_of(&self, file: &TableFile) -> Result<SchemaRef> {
        let mut schema = None;
        let read = self.read(file, &mut |batch| {
            schema = Some(batch.schema());
            Err(String::new())
        });
        schema.ok_or_else(|| read.err().unwrap_or_else(|| file.invalid("it has no columns")))
    }

    fn read(&self, file: &TableFile, add: BatchConsumer) -> Result<()> {
        check_signature(file, self.format).map_err(|cause| file.invalid(&cause))?;
        let read = || match (self.format, &self.json_schema) {
            (_, Some(schema)) => json::read(&file.bytes, schema, add),
            (FileFormat::Csv, _) => self.dialect.read(&file.bytes, add),
            (FileFormat::Avro, _) => avro::read(&file.bytes, self.max_file_bytes, add),
            (FileFormat::Orc, _) => orc::read(&file.bytes, self.max_file_bytes, add),
            _ => parquet::read(&file.bytes, self.max_file_bytes, add),
        };
        without_panics(read).map_err(|cause| file.invalid(&cause))
    }
}

fn too_large(max_bytes: usize) -> String {
    format!(
        "it, or a part that is unpacked at once, is larger than the limit of {max_bytes} bytes; save the table as a \
         folder of smaller files"
    )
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

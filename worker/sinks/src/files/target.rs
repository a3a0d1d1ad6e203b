//! The folder that an output writes, and the files that a batch becomes.

use std::io;
use std::sync::{Arc, LazyLock};

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use futures::{StreamExt, TryStreamExt, stream};
use lockstep_connector::sink::{Rejection, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result};
use lockstep_crds::names;
use object_store::path::Path;
use tokio::sync::OnceCell;

use super::disk::FileOutput;
use super::format::{Format, unwritable};
use super::hive::{Partitioning, RowsByFolder};
use super::store::{FileContent, FileStore};
use super::store_path::{StoreAccess, StorePath, child_path};
use super::table_formats::TableFormat;
use super::{blocking, dead_letters};

/// How many files are in memory and in transit at once, however many folders a batch has.
pub(super) const CONCURRENT_FILES: usize = 8;
/// The rows of one folder are split into files of about this size in memory.
const MAX_FILE_BYTES: usize = 256 << 20;
/// The object stores take no longer name.
const MAX_KEY_BYTES: usize = 1024;
/// The part of [`MAX_KEY_BYTES`] that is left for a file's own name.
const FILE_NAME_BYTES: usize = 64;
/// Lockstep's folder, beside the target. Spark and Hive skip a name that starts with an underscore.
const LOCKSTEP_FOLDER: &str = "_lockstep";
/// A smaller file is not worth a second thread.
const ROWS_PER_THREAD: usize = 8192;

static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

pub(super) struct TargetFolder {
    pub(super) store: FileStore,
    pub(super) data: Path,
    /// Names the folder in an external ledger. A relative path stays one, so the working directory can be moved.
    pub(super) name: String,
    /// The folder that holds the target and [`LOCKSTEP_FOLDER`].
    pub(super) parent: Path,
    /// Holds a folder for each output of this pipeline that writes the target.
    pub(super) outputs: Path,
    /// This output's ledger and staged files.
    pub(super) ledger_folder: Path,
    dead_letters: Option<Path>,
    layout: Arc<FileLayout>,
    /// The format of the table that the folder is part of, once that has been looked up.
    table_format: OnceCell<Option<TableFormat>>,
}

struct FileLayout {
    partitioning: Partitioning,
    stored_columns: Vec<usize>,
    format: Format,
}

/// A file that has not been encoded yet.
pub(super) struct PlannedFile {
    pub(super) path: Path,
    content: FileContent,
}

impl TargetFolder {
    pub(super) fn new(context: &SinkContext) -> Result<Self> {
        let spec = context.output.sink.files.as_ref().ok_or_else(|| Error::Invalid("sink.files is not set".into()))?;
        let store_path = StorePath::resolve(&spec.path, "sink.files.path")?;
        let (Some(parent), Some(name)) = (store_path.path.parent(), store_path.path.filename()) else {
            let example = store_path.root.show(&"events".into());
            return Err(Error::Invalid(format!(
                "sink.files.path: the ledger is kept beside the folder, so it cannot be the root; use one such as {example}"
            )));
        };
        if store_path.path.parts().any(|part| part.as_ref() == LOCKSTEP_FOLDER) {
            return Err(Error::Invalid(format!(
                "sink.files.path: {LOCKSTEP_FOLDER} holds ledgers; choose another folder"
            )));
        }
        let outputs =
            child_path(&parent, &format!("{LOCKSTEP_FOLDER}/{name}/{}", names::digest([context.id.as_str()])))?;
        let max_folder_bytes = MAX_KEY_BYTES.saturating_sub(store_path.path.as_ref().len() + FILE_NAME_BYTES);
        let partitioning = Partitioning::new(&spec.partition_by, &context.schema, context.zone, max_folder_bytes)?;
        let stored_columns = partitioning.stored_columns(&context.schema);
        let stored = context.schema.project(&stored_columns).map_err(|error| Error::Invalid(error.to_string()))?;
        let access = StoreAccess { s3: spec.s3.clone(), gcs: spec.gcs.clone(), azure: spec.azure.clone() };
        let dead_letters = context.output.bad_records.target.as_ref();
        Ok(Self {
            name: store_path.relative.clone().unwrap_or_else(|| store_path.show()),
            dead_letters: dead_letters.map(|target| dead_letters::folder(target, &store_path, &parent)).transpose()?,
            layout: Arc::new(FileLayout {
                partitioning,
                stored_columns,
                format: Format::new(spec, &stored, context.zone)?,
            }),
            store: FileStore::new(store_path.root, access, context.secrets.clone(), "sink.files")?,
            ledger_folder: child_path(&outputs, &context.output.name)?,
            table_format: OnceCell::new(),
            data: store_path.path,
            parent,
            outputs,
        })
    }

    /// Creates the folders on a file system, and checks that staged files can reach them.
    pub(super) async fn prepare(&self, staging: &Path) -> Result<()> {
        for folder in [Some(&self.data), self.dead_letters.as_ref()].into_iter().flatten() {
            self.store.prepare_moves(staging, folder).await?;
        }
        Ok(())
    }

    async fn sort(&self, rows: &RecordBatch) -> Result<RowsByFolder> {
        let layout = self.layout.clone();
        let rows = rows.clone();
        blocking(move || layout.sort(&rows)).await
    }

    pub(super) async fn rejections(&self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.table_format.get_or_init(|| TableFormat::of_folder(&self.store, &self.data)).await;
        self.store.check_moves(&self.parent, &self.data).await?;
        Ok(self.sort(&batch.rows).await?.rejections)
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let warning = |table_format: &TableFormat| {
            format!(
                "{} is part of {}, whose readers see only the files that its log lists, and so none that Lockstep \
                 adds; write to another folder",
                self.store.root.show(&self.data),
                table_format.describe()
            )
        };
        match self.table_format.get() {
            Some(Some(table_format)) => vec![warning(table_format)],
            _ => Vec::new(),
        }
    }

    /// Names the files of a batch: one for each folder, and one for the dead letters. No two attempts share a name.
    pub(super) async fn plan(&self, batch: &SinkBatch) -> Result<Vec<PlannedFile>> {
        let RowsByFolder { rows: folders, rejections } = self.sort(&batch.rows).await?;
        if let Some(rejection) = rejections.into_iter().next() {
            return Err(Error::Rejected(rejection.reason));
        }
        let stem = format!("part-{}-{:016x}", chrono::Utc::now().format("%Y%m%dT%H%M%S"), rand::random::<u64>());
        let stored =
            batch.rows.project(&self.layout.stored_columns).map_err(|error| Error::Invalid(error.to_string()))?;
        let row_bytes = stored.get_array_memory_size() / stored.num_rows().max(1);
        let rows_per_file = (MAX_FILE_BYTES / row_bytes.max(1)).max(1);
        let mut files = Vec::new();
        for (folder, rows) in folders {
            let rows = UInt32Array::from(rows);
            for (number, start) in (0..rows.len()).step_by(rows_per_file).enumerate() {
                let path =
                    child_path(&self.data, &format!("{folder}{stem}-{number}.{}", self.layout.format.extension()))?;
                let rows = rows.slice(start, rows_per_file.min(rows.len() - start));
                let layout = self.layout.clone();
                let stored = stored.clone();
                files.push(PlannedFile { path, content: Box::new(move |out| layout.encode(&stored, &rows, out)) });
            }
        }
        if let Some(folder) = &self.dead_letters
            && !batch.dead_letters.is_empty()
        {
            let letters = batch.dead_letters.clone();
            let content: FileContent = Box::new(move |out| out.write_all(&dead_letters::encode(&letters)));
            files.push(PlannedFile { path: child_path(folder, &format!("{stem}.json"))?, content });
        }
        Ok(files)
    }

    /// Encodes each file, and stores it under the path that it comes with.
    pub(super) async fn upload(&self, files: Vec<(PlannedFile, Path)>) -> Result<()> {
        let uploads: Vec<_> = files.into_iter().map(|(file, path)| self.upload_one(file, path)).collect();
        stream::iter(uploads).buffer_unordered(CONCURRENT_FILES).try_collect().await
    }

    async fn upload_one(&self, file: PlannedFile, path: Path) -> Result<()> {
        self.store.put(&path, file.content).await.map_err(|error| match error {
            Error::Invalid(cause) => {
                Error::Invalid(format!("cannot write {}: {cause}", self.store.root.show(&file.path)))
            }
            other => other,
        })
    }
}

impl FileLayout {
    fn sort(&self, rows: &RecordBatch) -> Result<RowsByFolder> {
        let mut folders = self.partitioning.sort(rows).map_err(|error| Error::Invalid(error.to_string()))?;
        for &column in &self.stored_columns {
            folders.rejections.extend(self.format.rejections(rows.column(column)));
        }
        folders.rejections.sort_by_key(|rejection| rejection.row);
        folders.rejections.dedup_by_key(|rejection| rejection.row);
        Ok(folders)
    }

    /// `rows` are in rising order. A file gets the same share of the cores as it has of the batch.
    fn encode(&self, stored: &RecordBatch, rows: &UInt32Array, out: FileOutput) -> io::Result<()> {
        let batch = match rows.values()[..] {
            [first, .., last] if (last - first) as usize == rows.len() - 1 => stored.slice(first as usize, rows.len()),
            _ => take_record_batch(stored, rows).map_err(unwritable)?,
        };
        let share = (*CORES * rows.len()).div_ceil(stored.num_rows());
        self.format.encode(&batch, share.min(rows.len() / ROWS_PER_THREAD).max(1), out)
    }
}

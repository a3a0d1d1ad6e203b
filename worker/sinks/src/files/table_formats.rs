//! Recognises Delta, Iceberg, Hudi and Spark streaming folders, in which a log says which files count. A plain listing
//! shows other rows than the log does.

use object_store::path::Path;

use super::store::FileStore;

pub(super) const SPARK_LOG: &str = "_spark_metadata";
/// How many files of a folder `metadata` are looked at, to tell whether it is Iceberg's.
const SAMPLE: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TableFormat {
    SparkStreaming,
    Delta,
    Iceberg,
    Hudi,
}

impl TableFormat {
    const ALL: [Self; 4] = [Self::SparkStreaming, Self::Delta, Self::Iceberg, Self::Hudi];

    fn log_folder(self) -> &'static str {
        match self {
            Self::SparkStreaming => SPARK_LOG,
            Self::Delta => "_delta_log",
            Self::Iceberg => "metadata",
            Self::Hudi => ".hoodie",
        }
    }

    /// Names the format and its log, for a message.
    pub(super) fn describe(self) -> String {
        let what = match self {
            Self::SparkStreaming => "the output of a Spark stream",
            Self::Delta => "a Delta table",
            Self::Iceberg => "an Iceberg table",
            Self::Hudi => "a Hudi table",
        };
        format!("{what} (it has {})", self.log_folder())
    }

    /// The format whose log a file is part of, given the names of its folders and its own.
    pub(super) fn of_file(names: &[String]) -> Option<Self> {
        let (file, folders) = names.split_last()?;
        let is_icebergs = file.ends_with(".metadata.json") || file.ends_with("-m0.avro") || file.starts_with("snap-");
        let keeps = |table_format: &Self| folders.iter().any(|name| name == table_format.log_folder());
        Self::ALL.into_iter().filter(keeps).find(|table_format| *table_format != Self::Iceberg || is_icebergs)
    }

    /// The format of the table that a folder is, or is a partition of. A folder that cannot be listed has none.
    pub(super) async fn of_folder(store: &FileStore, folder: &Path) -> Option<Self> {
        let is_part = |path: &Path| path.filename().is_some_and(|name| name.contains('=') || name == "data");
        let roots =
            std::iter::successors(Some(folder.clone()), |path| if is_part(path) { path.parent() } else { None });
        for root in Vec::from_iter(roots) {
            for table_format in Self::ALL {
                let files =
                    store.files(&root.clone().join(table_format.log_folder()), SAMPLE).await.unwrap_or_default();
                let names =
                    |path: &Path| [table_format.log_folder(), path.filename().unwrap_or_default()].map(str::to_owned);
                if files.iter().any(|file| Self::of_file(&names(&file.location)).is_some()) {
                    return Some(table_format);
                }
            }
        }
        None
    }
}

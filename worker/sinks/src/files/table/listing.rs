//! Which files make up a table.

use std::collections::BTreeSet;

use lockstep_connector::{Error, Result};
use lockstep_crds::spec::FileFormat;
use object_store::ObjectMeta;
use object_store::path::Path;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::files::store::FileStore;
use crate::files::store_path::StorePath;
use crate::files::table_formats::{SPARK_LOG, TableFormat};

const MAX_FILES: usize = 10_000;
/// Far more than the entries of that many files take.
const MAX_LOG_BYTES: u64 = 64 << 20;

pub(super) async fn find(store: &FileStore, store_path: &StorePath, format: FileFormat) -> Result<Vec<ObjectMeta>> {
    // Some stores answer for a folder with an empty object.
    if store_path.path.filename().is_some()
        && let Some(file) = store.head(&store_path.path).await?.filter(|file| file.size > 0)
    {
        return Ok(vec![file]);
    }
    let mut objects = store.files(&store_path.path, MAX_FILES + 1).await?;
    refuse_other_tables(store, store_path, format, &objects).await?;
    if objects.len() > MAX_FILES {
        return Err(Error::Invalid(format!("{} has more than the limit of {MAX_FILES} files", store_path.show())));
    }
    let committed = committed_by_spark(store, store_path, &objects).await?;
    let is_hidden = |name: &String| name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    objects.retain(|object| !names_below(&store_path.path, object).iter().any(is_hidden));
    if let Some(committed) = committed {
        objects.retain(|object| object.location.filename().is_some_and(|name| committed.contains(name)));
        let present: BTreeSet<_> = objects.iter().filter_map(|object| object.location.filename()).collect();
        if let Some(name) = committed.iter().find(|name| !present.contains(name.as_str())) {
            return Err(Error::Outage(format!(
                "{} lacks the file {name}, which its {SPARK_LOG} lists; put the file back, or delete that log",
                store_path.show()
            )));
        }
    }
    objects.retain(|object| object.size > 0);
    objects.sort_by(|a, b| a.location.cmp(&b.location));
    if objects.is_empty() {
        return Err(Error::Outage(format!(
            "{} is missing or empty; fill it, or correct files.path",
            store_path.show()
        )));
    }
    Ok(objects)
}

pub(super) fn names_below(folder: &Path, object: &ObjectMeta) -> Vec<String> {
    object.location.prefix_match(folder).into_iter().flatten().map(|part| part.as_ref().to_owned()).collect()
}

async fn refuse_other_tables(
    store: &FileStore,
    store_path: &StorePath,
    format: FileFormat,
    objects: &[ObjectMeta],
) -> Result<()> {
    let names = || objects.iter().map(|object| names_below(&store_path.path, object));
    let table_formats = names()
        .filter_map(|names| TableFormat::of_file(&names))
        .chain(TableFormat::of_folder(store, &store_path.path).await);
    let mut found = table_formats
        .filter(|table_format| *table_format != TableFormat::SparkStreaming)
        .map(TableFormat::describe)
        .next();
    let is_transaction = |name: &String| {
        let ids = ["base_", "delta_", "delete_delta_"].iter().find_map(|start| name.strip_prefix(start));
        ids.is_some_and(|ids| ids.len() >= 7 && ids.bytes().take(7).all(|byte| byte.is_ascii_digit()))
    };
    if format == FileFormat::Orc && names().any(|names| names.iter().rev().skip(1).any(is_transaction)) {
        found = Some("a transactional Hive table".to_owned());
    }
    let Some(what) = found else { return Ok(()) };
    Err(Error::Invalid(format!(
        "{} holds or is part of {what}, whose files also have rows that were replaced or deleted; export it to a \
             folder of plain files, and name that",
        store_path.show()
    )))
}

/// The names of the files that a Spark stream has committed to the folder, if it has such a log. The others are those
/// of attempts that failed, and Spark does not read them.
async fn committed_by_spark(
    store: &FileStore,
    store_path: &StorePath,
    objects: &[ObjectMeta],
) -> Result<Option<BTreeSet<String>>> {
    #[derive(Deserialize)]
    struct Listed {
        path: String,
    }

    let batch_of = |object| match &names_below(&store_path.path, object)[..] {
        [folder, name] if folder == SPARK_LOG => {
            Some((name.trim_end_matches(".compact").parse::<u64>().ok()?, name.ends_with(".compact"), object))
        }
        _ => None,
    };
    let mut batches: Vec<_> = objects.iter().filter_map(batch_of).collect();
    if batches.is_empty() {
        return Ok(None);
    }
    // A compacted batch repeats all before it.
    let first = batches.iter().filter(|(_, is_compacted, _)| *is_compacted).map(|(number, ..)| *number).max();
    batches.retain(|(number, ..)| Some(*number) >= first);
    let unreadable = || Error::Invalid(format!("the log {SPARK_LOG} of {} is damaged or too large", store_path.show()));
    if batches.iter().fold(0, |sum, (.., object)| object.size.saturating_add(sum)) > MAX_LOG_BYTES {
        return Err(unreadable());
    }
    let mut names = BTreeSet::new();
    for (.., object) in batches {
        let changed = || Error::Outage(format!("{} changed while the table was being read", store_path.show()));
        let bytes = store.get(&object.location, object.size).await?.ok_or_else(changed)?;
        // The first line is the log's version.
        for line in String::from_utf8_lossy(&bytes).lines().skip(1).filter(|line| !line.trim().is_empty()) {
            let Listed { path } = serde_json::from_str(line).map_err(|_| unreadable())?;
            names.insert(
                percent_decode_str(path.rsplit('/').next().unwrap_or_default()).decode_utf8_lossy().into_owned(),
            );
        }
    }
    Ok(Some(names))
}

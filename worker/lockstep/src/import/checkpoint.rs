//! The position in a checkpoint of Spark's Structured Streaming.
//!
//! Spark writes `offsets/N` before batch N runs and `commits/N` after it. `sources/ID/0` has where a source began.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read};
use std::path::Path;

use lockstep_crds::{names, text};

use super::ImportedOffsets;
use crate::inspect::print;

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Stands for the start of the log in `startingOffsets`.
const EARLIEST: i64 = -2;
/// How many partitions a message about an unfinished batch names.
const SHOWN_RANGES: usize = 20;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Unfinished {
    /// Start before it: rows that reached the sink are written again
    Repeat,
    /// Start after it: rows that did not reach the sink are lost
    Skip,
}

pub fn read(dir: &Path, source: Option<&str>, unfinished: Option<Unfinished>) -> Result<ImportedOffsets, String> {
    if !dir.is_dir() {
        return Err(format!(
            "there is no folder {}; copy the query's checkpointLocation to this machine",
            dir.display()
        ));
    }
    let found = position(dir, source, unfinished)?;
    if !entries(&dir.join("state"))?.is_empty() {
        print::note(
            "warning: the query has state. Open windows, running totals and deduplication keys do not come along.",
        );
    }
    print::note(
        "Spark reads uncommitted records by default and Lockstep never does, so counts can differ on a transactional topic.",
    );
    Ok(found)
}

pub(super) fn position(
    dir: &Path,
    source: Option<&str>,
    unfinished: Option<Unfinished>,
) -> Result<ImportedOffsets, String> {
    let committed = last_batch(&dir.join("commits"))?;
    let begun = last_batch(&dir.join("offsets"))?;
    if begun.is_none() && !dir.join("sources").is_dir() {
        return Err(format!(
            "{} has no batches in offsets/ and no folder sources/. Give the query's checkpointLocation, copied to this \
             machine. A DStream's checkpoint cannot be read: use --group, --url or --zookeeper-string",
            dir.display()
        ));
    }
    if committed.is_none() && begun.is_some_and(|batch| batch > 0) {
        return Err(format!("{} has several batches but nothing in commits/; copy that folder too", dir.display()));
    }
    let latest = begun.map(|batch| sources(dir, batch)).transpose()?;
    let ids = match &latest {
        Some(latest) => latest.keys().cloned().collect(),
        None => entries(&dir.join("sources"))?,
    };
    let id = choose_source(&ids, source)?;
    let of_source = |sources: Option<BTreeMap<String, String>>| sources?.remove(id).filter(|line| line != "-");
    let done = match of_source(committed.map(|batch| sources(dir, batch)).transpose()?) {
        Some(line) => kafka_offsets(&line, id)?,
        None => kafka_offsets(&initial_offsets(dir, id)?, id)?,
    };
    if begun > committed
        && let Some(line) = of_source(latest)
    {
        let planned = kafka_offsets(&line, id)?;
        if planned != done {
            return resolve_unfinished_batch(done, planned, unfinished);
        }
    }
    Ok(done)
}

fn choose_source<'a>(ids: &'a BTreeSet<String>, chosen: Option<&str>) -> Result<&'a str, String> {
    let mut fitting = ids.iter().filter(|id| chosen.is_none_or(|chosen| chosen == *id));
    match (fitting.next(), fitting.next()) {
        (Some(id), None) => Ok(id),
        _ if ids.is_empty() => Err("the checkpoint has no source; the query never ran".to_owned()),
        _ => Err(format!("the checkpoint has the sources {ids:?}; pick one with --source")),
    }
}

/// The offsets to start from when Spark began a batch that it did not commit.
fn resolve_unfinished_batch(
    mut done: ImportedOffsets,
    planned: ImportedOffsets,
    choice: Option<Unfinished>,
) -> Result<ImportedOffsets, String> {
    // A partition that was new in that batch was read from its beginning.
    for partition in planned.keys() {
        done.entry(partition.clone()).or_insert(EARLIEST);
    }
    match choice {
        Some(Unfinished::Repeat) => Ok(done),
        Some(Unfinished::Skip) => Ok(done.into_iter().chain(planned).collect()),
        None => {
            let moved = planned.iter().filter(|(partition, until)| done[*partition] != **until);
            let mut ranges: Vec<_> = moved
                .map(|(partition, until)| match done[partition] {
                    EARLIEST => format!("{partition}: from its beginning until {until}"),
                    from => format!("{partition}: from {from} until {until}"),
                })
                .collect();
            if ranges.len() > SHOWN_RANGES {
                let more = ranges.drain(SHOWN_RANGES..).count();
                ranges.push(format!("and {more} more"));
            }
            Err(format!(
                "Spark began a batch and did not commit it, so the sink may hold any part of these records:\n{}\n\
                 Let the job finish it and stop, or choose with --unfinished-batch repeat or --unfinished-batch skip",
                ranges.join("\n")
            ))
        }
    }
}

/// The names in a folder, less hidden ones such as checksums. A folder that is missing has none.
fn entries(dir: &Path) -> Result<BTreeSet<String>, String> {
    let listed = std::fs::read_dir(dir).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect::<Result<Vec<_>, _>>()
    });
    match listed {
        Ok(names) => Ok(names.into_iter().filter(|name| !name.starts_with('.')).collect()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeSet::new()),
        Err(error) => Err(format!("{} cannot be listed: {error}", dir.display())),
    }
}

fn last_batch(dir: &Path) -> Result<Option<u64>, String> {
    Ok(entries(dir)?.iter().filter_map(|name| name.parse().ok()).max())
}

fn content(path: &Path) -> Result<String, String> {
    let unreadable = |cause: String| format!("{} cannot be read: {cause}", path.display());
    let mut bytes = Vec::new();
    (std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)))
        .map_err(|error| unreadable(error.to_string()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(unreadable(format!("it is over the limit of {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(text::decode(&bytes).map_err(unreadable)?.into_owned())
}

fn unknown_version(path: &Path, version: &str) -> String {
    format!("{} has the version `{version:.20}`, which this version of Lockstep cannot read", path.display())
}

/// The line of each source in `offsets/N`, by its id.
fn sources(dir: &Path, batch: u64) -> Result<BTreeMap<String, String>, String> {
    let path = dir.join("offsets").join(batch.to_string());
    let content = content(&path)?;
    let mut lines = content.lines().map(str::trim);
    let version = lines.next().unwrap_or_default();
    // The second line has the batch's metadata.
    let lines = lines.skip(1).filter(|line| !line.is_empty());
    let named = |line: &str| {
        let (id, offsets) = line.split_once(':').filter(|(id, _)| names::is_data_key(id))?;
        Some((id.to_owned(), offsets.to_owned()))
    };
    let sources: Option<BTreeMap<_, _>> = match version {
        "v1" => Some(lines.enumerate().map(|(index, line)| (index.to_string(), line.to_owned())).collect()),
        "v2" => lines.map(named).collect(),
        "" => None,
        other => return Err(unknown_version(&path, other)),
    };
    (sources.filter(|sources| !sources.is_empty()))
        .ok_or_else(|| format!("{} is cut short or damaged; copy it again once the job has stopped", path.display()))
}

/// Where a source began: a NUL, a version on a line, which Spark 2.1.0 left out, and the offsets.
fn initial_offsets(dir: &Path, id: &str) -> Result<String, String> {
    let path = dir.join("sources").join(id).join("0");
    let content = content(&path)?;
    let content = content.trim_start_matches('\0').trim();
    match content.split_once('\n') {
        Some((version, offsets)) if version.trim() == "v1" => Ok(offsets.to_owned()),
        Some((version, _)) => Err(unknown_version(&path, version)),
        None => Ok(content.to_owned()),
    }
}

fn kafka_offsets(line: &str, id: &str) -> Result<ImportedOffsets, String> {
    let topics: BTreeMap<String, BTreeMap<String, i64>> = serde_json::from_str(line).map_err(|_| {
        format!("source {id} does not have Kafka's offsets, but `{line:.80}`; pick another with --source")
    })?;
    let mut found = ImportedOffsets::new();
    for (topic, offsets) in &topics {
        for (index, offset) in offsets {
            super::add(&mut found, topic, index, &offset.to_string())?;
        }
    }
    Ok(found)
}

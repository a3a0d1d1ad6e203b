//! The ledger of a `files` sink: numbered pages, each made by create-if-absent, of which only the last counts.
//!
//! Old pages are deleted, so a worker that was frozen may create a number that has been used before. But a page is
//! deleted only once one that is [`KEPT_PAGES`] further on exists, and the last page never is. So a worker that finds
//! no such page after its create knows that it was the first to use the number. Otherwise it cannot tell, and acts as
//! if it had lost the race. A stale page is harmless, since it is never the last.

use std::collections::BTreeMap;

use bytes::Bytes;
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Entries, Entry, Partition};
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::store::FileStore;
use super::store_path::child_path;
use crate::conflict::ConflictRetry;

const FORMAT: u32 = 1;
/// How many of the latest pages are kept. This is part of the stored format, because all workers must agree on it.
const KEPT_PAGES: u64 = 8;
const DIGITS: usize = 20;

/// The state of the ledger after one change. Number 0 is that of an empty ledger.
#[derive(Default)]
pub(super) struct LogPage {
    pub(super) number: u64,
    /// The entries of all partitions.
    pub(super) entries: Entries,
    /// The files that the change committed: each one's name in the staging folder, and where it belongs.
    pub(super) files: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    entries: BTreeMap<String, BTreeMap<i32, Box<RawValue>>>,
    files: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

impl LogPage {
    fn encode(&self) -> serde_json::Result<Bytes> {
        let mut stored = Stored { format: FORMAT, entries: BTreeMap::new(), files: self.files.clone() };
        for (Partition { topic, index }, entry) in &self.entries {
            stored.entries.entry(topic.clone()).or_default().insert(*index, RawValue::from_string(entry.encode())?);
        }
        serde_json::to_vec(&stored).map(Bytes::from)
    }

    fn decode(number: u64, bytes: &[u8], name: &str) -> Result<Self> {
        let damaged =
            |error| Error::Invalid(format!("the ledger {name} is damaged ({error}); restore it from a backup"));
        let Header { format } = serde_json::from_slice(bytes).map_err(damaged)?;
        if format > FORMAT {
            return Err(Error::Invalid(format!(
                "the ledger {name} has format {format}, and this version of Lockstep reads format {FORMAT}; run a later \
                 version"
            )));
        }
        let stored: Stored = serde_json::from_slice(bytes).map_err(damaged)?;
        let mut entries = Entries::new();
        for (topic, partitions) in stored.entries {
            for (index, entry) in partitions {
                entries.insert(Partition::new(&topic, index), Entry::decode(entry.get())?);
            }
        }
        Ok(Self { number, entries, files: stored.files })
    }
}

/// The number of the page that a file is, or was on its way to being.
fn number_of(name: &str) -> Option<u64> {
    name.get(..DIGITS)?.parse().ok()
}

fn last_number(names: &[String]) -> u64 {
    names.iter().filter(|name| name.len() == DIGITS).filter_map(|name| number_of(name)).max().unwrap_or(0)
}

pub(super) struct CommitLog<'a> {
    store: &'a FileStore,
    pub(super) folder: Path,
}

impl<'a> CommitLog<'a> {
    /// The log in an output's folder.
    pub(super) fn new(store: &'a FileStore, ledger_folder: &Path) -> Self {
        Self { store, folder: ledger_folder.clone().join("log") }
    }

    pub(super) fn name(&self) -> String {
        self.store.root.show(&self.folder)
    }

    pub(super) async fn is_readable_and_used(&self) -> Result<bool> {
        Ok(last_number(&self.store.names_if_allowed(&self.folder).await?) > 0)
    }

    pub(super) async fn last(&self) -> Result<LogPage> {
        let mut retry = ConflictRetry::default();
        loop {
            let number = last_number(&self.store.names(&self.folder).await?);
            if number == 0 {
                return Ok(LogPage::default());
            }
            let path = self.path(number);
            let bytes = self.store.get(&path, 0).await?;
            // After a pause between the two calls, the page may be gone, or be a stale one in the place of the true
            // one.
            if let Some(bytes) = bytes
                && self.names_if_recent(number).await?.is_some()
            {
                return LogPage::decode(number, &bytes, &self.store.root.show(&path));
            }
            retry.wait(&self.name()).await?;
        }
    }

    /// Gives true if the page is known to be the true one of its number. The files of the page before it must have been
    /// published.
    pub(super) async fn append(&self, page: &LogPage) -> Result<bool> {
        let bytes = page.encode().map_err(|error| Error::Invalid(error.to_string()))?;
        if !self.store.create(&self.path(page.number), bytes).await? {
            return Ok(false);
        }
        let Some(names) = self.names_if_recent(page.number).await? else { return Ok(false) };
        for name in names.iter().filter(|name| number_of(name).is_some_and(|old| is_expired(old, page.number))) {
            if let Err(error) = self.store.delete(&child_path(&self.folder, name)?).await {
                tracing::warn!(%error, "an old page of the ledger stays until the next commit");
                break;
            }
        }
        Ok(true)
    }

    /// The log's files, unless the page of this number may have been deleted by now.
    async fn names_if_recent(&self, number: u64) -> Result<Option<Vec<String>>> {
        let names = self.store.names(&self.folder).await?;
        Ok(if is_expired(number, last_number(&names)) { None } else { Some(names) })
    }

    fn path(&self, number: u64) -> Path {
        self.folder.clone().join(format!("{number:0DIGITS$}"))
    }
}

fn is_expired(number: u64, last: u64) -> bool {
    last.saturating_sub(number) >= KEPT_PAGES
}

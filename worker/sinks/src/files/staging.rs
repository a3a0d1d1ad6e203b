//! Files that wait outside the target for their commit.
//!
//! A committed file that is no longer staged counts as published, so a staged file may be deleted only when it can
//! never be committed. Its name says when that is: it holds the [`EntryVersion`] that its commit expects of one
//! partition, and a version only ever rises.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use lockstep_connector::sink::SinkBatch;
use lockstep_connector::{Error, Result};
use lockstep_crds::names;
use lockstep_protocol::{Commit, Entry, Partition};
use object_store::path::Path;

use super::commit_log::LogPage;
use super::store_path::{StoreRoot, child_path};
use super::target::{CONCURRENT_FILES, TargetFolder};

/// An entry's epoch and its count of records. The position would not do, since it goes back when a log is cut short.
type EntryVersion = (u64, u64);

/// Tells the staged files that can no longer be committed after a page.
pub(super) struct ObsoleteFiles(BTreeMap<String, EntryVersion>);

impl ObsoleteFiles {
    pub(super) fn by(page: &LogPage) -> Self {
        Self(page.entries.iter().map(|(partition, entry)| (tag(partition), entry_version(entry))).collect())
    }

    pub(super) fn includes(&self, name: &str) -> bool {
        expected_version(name).is_some_and(|(tag, expected)| self.0.get(tag) > Some(&expected))
    }
}

pub(super) struct Staging<'a> {
    target: &'a TargetFolder,
    pub(super) folder: Path,
}

fn tag(partition: &Partition) -> String {
    format!("{}.{}", names::digest([partition.topic.as_str()]), partition.index)
}

fn entry_version(entry: &Entry) -> EntryVersion {
    (entry.epoch.0, entry.records)
}

/// The partition's tag and the version in a staged file's name.
fn expected_version(name: &str) -> Option<(&str, EntryVersion)> {
    let mut parts = name.split('_');
    Some((parts.next()?, (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?)))
}

impl<'a> Staging<'a> {
    pub(super) fn new(target: &'a TargetFolder) -> Self {
        Self { target, folder: target.ledger_folder.clone().join("staging") }
    }

    /// Uploads the files of a commit that `page` allows, and returns them as a [`LogPage`] lists them.
    pub(super) async fn stage(
        &self,
        commit: &Commit,
        page: &LogPage,
        batch: &SinkBatch,
    ) -> Result<BTreeMap<String, String>> {
        let planned = self.target.plan(batch).await?;
        if planned.is_empty() {
            return Ok(BTreeMap::new());
        }
        let busiest = commit.partitions.iter().max_by_key(|(_, advance)| advance.records);
        let (partition, entry) = (busiest.and_then(|(partition, _)| page.entries.get_key_value(partition)))
            .ok_or_else(|| Error::Invalid("a batch has rows, but no offsets".into()))?;
        let (epoch, records) = entry_version(entry);
        let prefix = format!("{}_{epoch}_{records}_{:016x}", tag(partition), rand::random::<u64>());
        let mut files = BTreeMap::new();
        let mut uploads = Vec::new();
        for (number, file) in planned.into_iter().enumerate() {
            let name = format!("{prefix}_{number}");
            files.insert(name.clone(), self.relative(&file.path));
            uploads.push((file, child_path(&self.folder, &name)?));
        }
        let uploaded = self.target.upload(uploads).await;
        if uploaded.is_err() && self.target.store.root == StoreRoot::Local {
            // No commit will sweep them while the volume is full, and each retry would add more.
            self.discard(files.keys().cloned().collect()).await;
        }
        uploaded.map(|()| files)
    }

    /// Publishes those of a true page's files that are still staged, and then deletes the files that it has made
    /// impossible to commit. Anyone may do this at any time, and more than once. Gives the files that still wait.
    pub(super) async fn publish_and_clean(&self, page: &LogPage) -> Result<Vec<String>> {
        let staged = self.names().await?;
        let committed = page.files.iter().filter(|(name, _)| staged.contains(*name));
        let moves: Vec<_> = committed.map(|(name, destination)| self.publish(name, destination)).collect();
        stream::iter(moves).buffer_unordered(CONCURRENT_FILES).try_collect::<()>().await?;

        let obsolete = ObsoleteFiles::by(page);
        let others = staged.into_iter().filter(|name| !page.files.contains_key(name));
        let (useless, waiting) = others.partition(|name| obsolete.includes(name));
        self.discard(useless).await;
        Ok(waiting)
    }

    pub(super) async fn names(&self) -> Result<BTreeSet<String>> {
        Ok(self.target.store.names(&self.folder).await?.into_iter().collect())
    }

    /// Deletes staged files that will never be committed. One that stays is found again by a later
    /// [`Staging::publish_and_clean`].
    pub(super) async fn discard(&self, names: Vec<String>) {
        let deletions: Vec<_> = names.into_iter().map(|name| self.delete(name)).collect();
        if let Err(error) = stream::iter(deletions).buffer_unordered(CONCURRENT_FILES).try_collect::<()>().await {
            tracing::warn!(%error, "a staged file that is of no more use stays for now");
        }
    }

    async fn delete(&self, name: String) -> Result<()> {
        self.target.store.delete(&child_path(&self.folder, &name)?).await
    }

    async fn publish(&self, name: &str, destination: &str) -> Result<()> {
        let to = match destination.strip_prefix('/') {
            Some(absolute) => child_path(&Path::default(), absolute)?,
            None => child_path(&self.target.parent, destination)?,
        };
        self.target.store.rename(&child_path(&self.folder, name)?, &to).await.map(drop)
    }

    /// A page names files from the target's parent where it can, so that a volume may be mounted somewhere else.
    fn relative(&self, path: &Path) -> String {
        match path.prefix_match(&self.target.parent) {
            Some(parts) => parts.map(|part| part.as_ref().to_owned()).collect::<Vec<_>>().join("/"),
            None => format!("/{path}"),
        }
    }
}

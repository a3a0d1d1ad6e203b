//! The `files` sink under `ExactlyOnce`: stage the files, create the ledger's next page, publish.
//!
//! The ledger is a log of numbered files, called pages. Each has all of the entries, and lists the data files of one
//! commit. A frozen worker cannot duplicate a row, because its files stay outside the target until a page lists them,
//! and only one worker can create each page. Once its successor has claimed, that number is taken: the worker reads the
//! last page, and [`Change::decide`] refuses its commit.
//!
//! All of an output's workers share one log, so a batch is one file for each folder, whichever partitions it holds.
//! A page is created only after the files of the page before it have been published.
//!
//! - Killed while staging: no page names the files. They are deleted when the ledger moves on.
//! - Overtaken while staging: the winner deletes the files, even half-written, and the last page refuses the commit.
//! - Killed after the page: the next claim or commit, by any worker, publishes the files.
//! - Killed while publishing: a file is moved to one fixed name, so moving it again changes nothing.
//! - Killed before a sync, and then the power fails: the next worker has synced the page before it published a file,
//!   and the moves before it created a page. So no file outlasts its page, and none returns to be swept.
//! - Frozen, and woken after a successor's claim: the page's number is taken. The last page refuses the commit.
//! - The reply to the create is lost, and a retry finds the number taken: the last page refuses the commit because it
//!   already holds it, and its files have been published by then.

use std::collections::BTreeMap;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch};
use lockstep_connector::{Error, Result};
use lockstep_protocol::{Change, Entries};

use super::commit_backoff::CommitBackoff;
use super::commit_log::{CommitLog, LogPage};
use super::staging::{ObsoleteFiles, Staging};
use super::store_path::child_path;
use super::target::TargetFolder;
use crate::conflict::ConflictRetry;

pub(super) struct CommitLogSink {
    target: TargetFolder,
    output: String,
    is_probed: bool,
    backoff: CommitBackoff,
}

fn entries_for(change: &Change, page: &LogPage) -> Entries {
    let entry = |partition| page.entries.get(&partition).cloned().map(|entry| (partition, entry));
    change.partitions().into_iter().filter_map(entry).collect()
}

impl CommitLogSink {
    pub(super) fn new(target: TargetFolder, output: String) -> Self {
        Self { target, output, is_probed: false, backoff: CommitBackoff::default() }
    }

    fn log(&self) -> CommitLog<'_> {
        CommitLog::new(&self.target.store, &self.target.ledger_folder)
    }

    /// Some servers that speak S3's protocol ignore the condition on which every promise rests.
    async fn probe(&self) -> Result<()> {
        let store = &self.target.store;
        let probe = self.target.ledger_folder.clone().join("probe");
        self.target.prepare(&Staging::new(&self.target).folder).await?;
        let text = Bytes::from_static(b"Lockstep checks that this file cannot be created twice.\n");
        if store.create(&probe, text.clone()).await? && store.create(&probe, text).await? {
            return Err(Error::Invalid(format!(
                "the store of {} ignores conditional writes (If-None-Match), which ExactlyOnce rests on; upgrade the \
                 server, or use delivery AtLeastOnce",
                store.root.show(&self.target.data)
            )));
        }
        Ok(())
    }

    /// Finishes the last page, which may be that of a worker that has not synced what it did, and never will.
    async fn finish_last_commit(&self, page: &LogPage) -> Result<()> {
        let store = &self.target.store;
        let staging = Staging::new(&self.target);
        if page.files.is_empty() {
            return staging.publish_and_clean(page).await.map(drop);
        }
        store.sync(&self.log().folder).await?;
        staging.publish_and_clean(page).await?;
        store.sync(&staging.folder).await
    }

    async fn append(&mut self, change: &Change, files: BTreeMap<String, String>) -> Result<Entries> {
        let log = self.log();
        let staging = Staging::new(&self.target);
        let mut retry = ConflictRetry::default();
        loop {
            let began = Instant::now();
            let mut page = log.last().await?;
            self.finish_last_commit(&page).await?;
            let stored = entries_for(change, &page);
            let decided = change.decide(&stored).unwrap_or_default();
            if decided.iter().all(|(partition, entry)| stored.get(partition) == Some(entry)) {
                // Had one of this call's pages been a true one, its files would have been published by now.
                staging.discard(files.into_keys().collect()).await;
                return Ok(stored);
            }
            if files.keys().next().is_some_and(|name| ObsoleteFiles::by(&page).includes(name)) {
                return Err(Error::Outage("the position moved away and back while a batch was being staged".into()));
            }
            page.entries.extend(decided);
            let next = LogPage { number: page.number.saturating_add(1), entries: page.entries, files: files.clone() };
            if log.append(&next).await? {
                let waiting = staging.publish_and_clean(&next).await?;
                self.backoff.record_commit(waiting, began.elapsed());
                return Ok(entries_for(change, &next));
            }
            retry.wait(&log.name()).await?;
        }
    }
}

#[async_trait]
impl Sink for CommitLogSink {
    async fn read(&mut self) -> Result<Entries> {
        Ok(self.log().last().await?.entries)
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        if self.log().is_readable_and_used().await? { self.read().await } else { Ok(Entries::new()) }
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        self.try_rights().await?;
        let (Change::Commit(commit), Some(batch)) = (change, batch) else {
            return self.append(change, BTreeMap::new()).await;
        };
        self.backoff.wait_for_slower_worker(&Staging::new(&self.target)).await?;
        let page = self.log().last().await?;
        if change.decide(&page.entries).is_none() {
            return Ok(entries_for(change, &page));
        }
        let files = Staging::new(&self.target).stage(commit, &page, batch).await?;
        self.append(change, files).await
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.target.rejections(batch).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        if !self.is_probed {
            self.probe().await?;
            self.is_probed = true;
        }
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        self.target.warnings()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        let store = &self.target.store;
        let mut outputs = Vec::new();
        for name in store.names(&self.target.outputs).await? {
            if name != self.output
                && CommitLog::new(store, &child_path(&self.target.outputs, &name)?).is_readable_and_used().await?
            {
                outputs.push(name);
            }
        }
        Ok(outputs)
    }

    fn how_to_clear(&self) -> String {
        let show = |path| self.target.store.root.show(path);
        format!(
            "delete the folder {}, and this output's files in {}",
            show(&self.target.ledger_folder),
            show(&self.target.data)
        )
    }
}

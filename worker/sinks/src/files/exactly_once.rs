//! The `files` sink under `ExactlyOnce`: stage the files, create the ledger's next page, publish.
//!
//! All of an output's workers share one log, so a batch is one file for each folder, whichever partitions it holds.
//! A page is created only after the files of the page before it have been published.
//!
//! - Killed while staging: no page names the files. They are deleted when the ledger moves on.
//! - Overtaken while staging: the winner deletes the files, even half-written, and the last page refuses the commit.
//! - Killed after the page: the next claim or commit, by any worker, publishes the files.
//! - Killed while publishing: a file is moved to one fixed name, so moving it again changes nothing.
//! - Killed before a sync, and then the power fails: the next worker has synced the page before it published a file, and
//!   the moves before it created a page. So no file outlasts its page, and none returns to be swept.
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

use super::courtesy::Courtesy;
use super::log::{Log, Page};
use super::place::below;
use super::staging::{Passed, Staging};
use super::target::Target;
use crate::contention::Contention;

pub(super) struct ExactlyOnce {
    target: Target,
    output: String,
    is_probed: bool,
    courtesy: Courtesy,
}

fn entries_for(change: &Change, page: &Page) -> Entries {
    let entry = |partition| page.entries.get(&partition).cloned().map(|entry| (partition, entry));
    change.partitions().into_iter().filter_map(entry).collect()
}

impl ExactlyOnce {
    pub(super) fn new(target: Target, output: String) -> Self {
        Self { target, output, is_probed: false, courtesy: Courtesy::default() }
    }

    fn log(&self) -> Log<'_> {
        Log::new(&self.target.store, &self.target.home)
    }

    /// Some servers that speak S3's protocol ignore the condition on which every promise rests.
    async fn probe(&self) -> Result<()> {
        let (store, probe) = (&self.target.store, self.target.home.clone().join("probe"));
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
    async fn inherit(&self, page: &Page) -> Result<()> {
        let (store, staging) = (&self.target.store, Staging::new(&self.target));
        if page.files.is_empty() {
            return staging.settle(page).await.map(drop);
        }
        store.sync(&self.log().folder).await?;
        staging.settle(page).await?;
        store.sync(&staging.folder).await
    }

    async fn append(&mut self, change: &Change, files: BTreeMap<String, String>) -> Result<Entries> {
        let (log, staging, mut contention) = (self.log(), Staging::new(&self.target), Contention::default());
        loop {
            let (began, mut page) = (Instant::now(), log.last().await?);
            self.inherit(&page).await?;
            let stored = entries_for(change, &page);
            let decided = change.decide(&stored).unwrap_or_default();
            if decided.iter().all(|(partition, entry)| stored.get(partition) == Some(entry)) {
                // Had one of this call's pages been a true one, its files would have been published by now.
                staging.discard(files.into_keys().collect()).await;
                return Ok(stored);
            }
            if files.keys().next().is_some_and(|name| Passed::by(&page).includes(name)) {
                return Err(Error::Outage("the position moved away and back while a batch was being staged".into()));
            }
            page.entries.extend(decided);
            let next = Page { number: page.number.saturating_add(1), entries: page.entries, files: files.clone() };
            if log.append(&next).await? {
                let waiting = staging.settle(&next).await?;
                self.courtesy.won(waiting, began.elapsed());
                return Ok(entries_for(change, &next));
            }
            contention.lost(&log.name()).await?;
        }
    }
}

#[async_trait]
impl Sink for ExactlyOnce {
    async fn read(&mut self) -> Result<Entries> {
        Ok(self.log().last().await?.entries)
    }

    async fn read_if_allowed(&mut self) -> Result<Entries> {
        if self.log().is_readable_and_used().await? { self.read().await } else { Ok(Entries::new()) }
    }

    async fn apply(&mut self, change: &Change, payload: Option<&SinkBatch>) -> Result<Entries> {
        self.try_rights().await?;
        let (Change::Commit(commit), Some(payload)) = (change, payload) else {
            return self.append(change, BTreeMap::new()).await;
        };
        self.courtesy.give_way(&Staging::new(&self.target)).await?;
        let page = self.log().last().await?;
        if change.decide(&page.entries).is_none() {
            return Ok(entries_for(change, &page));
        }
        let files = Staging::new(&self.target).stage(commit, &page, payload).await?;
        self.append(change, files).await
    }

    async fn rehearse(&mut self, payload: &SinkBatch) -> Result<Vec<Rejection>> {
        self.target.rejections(payload).await
    }

    async fn try_rights(&mut self) -> Result<()> {
        if !self.is_probed {
            self.probe().await?;
            self.is_probed = true;
        }
        Ok(())
    }

    fn notices(&self) -> Vec<String> {
        self.target.notices()
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        let (store, mut outputs) = (&self.target.store, Vec::new());
        for name in store.names(&self.target.outputs).await? {
            if name != self.output
                && Log::new(store, &below(&self.target.outputs, &name)?).is_readable_and_used().await?
            {
                outputs.push(name);
            }
        }
        Ok(outputs)
    }

    fn how_to_clear(&self) -> String {
        let show = |path| self.target.store.root.show(path);
        format!("delete the folder {}, and this output's files in {}", show(&self.target.home), show(&self.target.data))
    }
}

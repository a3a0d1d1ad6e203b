//! The `files` sink under the deliveries whose ledger is elsewhere. A file still appears whole or not at all.

use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, SinkBatch, Writer};
use lockstep_connector::{Error, Result};
use object_store::path::Path;

use super::store::on_disk;
use super::store_path::{StoreRoot, child_path};
use super::target::{PlannedFile, TargetFolder};

/// A draft of this age is taken to be a crashed worker's. If its worker was only frozen, that worker's write fails.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct FilesWriter(pub(super) TargetFolder);

impl FilesWriter {
    /// A file system shows a file while it is being written, so it is written outside the target and then moved.
    async fn write_locally(&self, files: Vec<PlannedFile>) -> Result<()> {
        let target = &self.0;
        let drafts = self.0.ledger_folder.clone().join("drafts");
        let attempt = rand::random::<u64>();
        target.prepare(&drafts).await?;
        self.remove_abandoned(&drafts).await?;
        let draft = |number: usize| drafts.clone().join(format!("{attempt:016x}_{number}"));
        let destinations: Vec<_> = files.iter().map(|file| file.path.clone()).collect();
        target.upload(files.into_iter().enumerate().map(|(number, file)| (file, draft(number))).collect()).await?;
        for (number, destination) in destinations.iter().enumerate() {
            if !target.store.rename(&draft(number), destination).await? {
                return Err(Error::Outage(format!("a file was deleted from /{drafts} before it could be published")));
            }
        }
        Ok(())
    }

    async fn remove_abandoned(&self, drafts: &Path) -> Result<()> {
        for name in self.0.store.names(drafts).await? {
            let draft = child_path(drafts, &name)?;
            let modified = tokio::fs::metadata(on_disk(&draft)).await.and_then(|metadata| metadata.modified());
            if modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ABANDONED_AFTER)) {
                self.0.store.delete(&draft).await?;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Writer for FilesWriter {
    async fn target(&mut self) -> Result<String> {
        Ok(self.0.name.clone())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        let files = self.0.plan(batch).await?;
        if self.0.store.root == StoreRoot::Local {
            return self.write_locally(files).await;
        }
        let in_place = |file: PlannedFile| {
            let path = file.path.clone();
            (file, path)
        };
        self.0.upload(files.into_iter().map(in_place).collect()).await
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        // This shows an outage or a wrong key, and needs no right to list.
        self.0.store.names_if_allowed(&self.0.ledger_folder).await?;
        self.0.rejections(batch).await
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings()
    }
}

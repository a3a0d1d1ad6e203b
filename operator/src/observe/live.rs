//! Reads from the API server itself, past the cache.

use std::sync::Arc;

use futures::future::try_join_all;
use kube::ResourceExt;
use kube::api::ListParams;
use lockstep_crds::names::UID_LABEL;

use super::Identity;
use super::cache::without_unused_fields;
use crate::cluster::{CallError, Cluster};
use crate::object::{Kind, Objects, Snapshot};

/// A pipeline's objects as they are now, or nothing if it has been deleted.
pub async fn fetch(cluster: &Cluster, pipeline: &Identity) -> Result<Option<Snapshot>, CallError> {
    let owned = ListParams::default().labels(&format!("{UID_LABEL}={}", pipeline.uid));
    let lists = try_join_all(Kind::OWNED.map(|kind| cluster.list(kind, &pipeline.namespace, owned.clone()))).await?;
    let objects: Objects = (Kind::OWNED.into_iter().zip(lists))
        .flat_map(|(kind, list)| {
            list.into_iter()
                .map(move |object| ((kind, object.name_any()), Arc::new(without_unused_fields(kind, object))))
        })
        .collect();
    // The spec is read last, so it is no older than the state that was planned from it.
    let found = cluster.get(Kind::StreamPipeline, &pipeline.namespace, &pipeline.name).await?;
    let same = found.filter(|found| found.metadata.uid.as_ref() == Some(&pipeline.uid));
    Ok(same.map(|pipeline| Snapshot { pipeline: Arc::new(pipeline), objects }))
}

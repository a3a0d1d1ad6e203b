//! Follows the assignment through the API. While the API server is down, the last one stands.

use futures::StreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use kube::runtime::{WatchStreamExt, watcher};
use lockstep_crds::contract::{Assignment, Document, DocumentError};
use lockstep_crds::names::UID_LABEL;
use lockstep_protocol::{Problem, ProblemKind};
use tokio::sync::watch;

/// The server ends each watch after this long, which also bounds how long a dead connection goes unnoticed.
const WATCH_SECONDS: u32 = 60;

/// Starts watching, and returns once the assignment names this revision.
pub async fn watch(
    api: Api<ConfigMap>,
    name: &str,
    uid: &str,
    revision: u32,
) -> Result<watch::Receiver<Assignment>, Problem> {
    let (sender, mut receiver) = watch::channel(Assignment::default());
    let config = watcher::Config::default()
        .fields(&format!("metadata.name={name}"))
        .labels(&format!("{UID_LABEL}={uid}"))
        .timeout(WATCH_SECONDS);
    let unreadable = watch::Sender::new(None);
    let follow = {
        let sender = sender.clone();
        let unreadable = unreadable.clone();
        watcher(api, config).applied_objects().for_each(move |event| {
            if let Ok(map) = &event {
                unreadable.send_replace(publish(&sender, map).err());
            }
            // A short, even pause: a worker that waits long to watch again would hold a handover up.
            tokio::time::sleep(if event.is_err() { super::RETRY } else { std::time::Duration::ZERO })
        })
    };
    tokio::spawn(async move {
        tokio::select! {
            () = follow => {}
            () = sender.closed() => {}
        }
    });
    let names_revision = |assignment: &Assignment| {
        std::iter::once(&assignment.active).chain(&assignment.candidate).any(|workers| workers.revision == revision)
    };
    if !tokio::time::timeout(super::API_TIMEOUT, receiver.wait_for(names_revision)).await.is_ok_and(|seen| seen.is_ok())
    {
        return Err(match &*unreadable.borrow() {
            Some(error) => Problem::new(ProblemKind::Invalid, format!("the ConfigMap {name}: {error}")),
            None => Problem::new(
                ProblemKind::Outage,
                format!("the ConfigMap {name} cannot be watched, or has no work for revision {revision}"),
            ),
        });
    }
    Ok(receiver)
}

fn publish(sender: &watch::Sender<Assignment>, map: &ConfigMap) -> Result<(), DocumentError> {
    let Some(text) = super::data(map, Assignment::KEY) else { return Ok(()) };
    let new = Assignment::decode(text).inspect_err(|error| tracing::error!("keeping the last assignment: {error}"))?;
    sender.send_if_modified(|old| std::mem::replace(old, new) != *old);
    Ok(())
}

//! Finds out why StatefulSets lack pods. Kubernetes tells of a pod that admission or a quota refused only in an event.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use kube::api::{DynamicObject, ListParams};

use crate::cluster::Cluster;
use crate::object::{Kind, Snapshot};
use crate::plan::PodFailure;

/// How long one list of a namespace's events serves its pipelines.
const LIST_TTL: Duration = Duration::from_secs(4);
/// When a list that nobody has renewed is dropped.
const LIST_EXPIRY: Duration = Duration::from_secs(60);

/// The last list of each namespace. The API server reads all of a namespace's events for any list of them, and when a
/// quota is used up every pipeline asks, so they share the answer.
#[derive(Default)]
pub struct CreationFailures {
    lists: Mutex<HashMap<String, List>>,
}

struct List {
    asked_at: Instant,
    /// The latest message about each StatefulSet, by its UID.
    messages: HashMap<String, String>,
}

/// The events that tell of a pod that was refused; none if they cannot be listed.
pub async fn failed_creations(cluster: &Cluster, namespace: &str) -> Vec<DynamicObject> {
    let failures = ListParams::default().fields("involvedObject.kind=StatefulSet,reason=FailedCreate");
    cluster.list(Kind::Event, namespace, failures).await.unwrap_or_default()
}

impl CreationFailures {
    /// Why each of a pipeline's revisions lacks pods. It awaits `events` only if it needs a new list, and never waits
    /// for another pipeline's.
    pub async fn of(
        &self,
        snapshot: &Snapshot,
        now: Instant,
        events: impl Future<Output = Vec<DynamicObject>>,
    ) -> BTreeMap<u32, PodFailure> {
        let lacks_pods = |(revision, set): &(u32, &DynamicObject)| {
            let pods = snapshot.of_revisions(Kind::Pod).filter(|(each, _)| each == revision).count();
            (pods as u64) < set.data["spec"]["replicas"].as_u64().unwrap_or(0)
        };
        let lacking: Vec<_> = snapshot.of_revisions(Kind::StatefulSet).filter(lacks_pods).collect();
        let namespace = snapshot.pipeline.namespace().unwrap_or_default();
        if !lacking.is_empty() && self.should_refresh(&namespace, now) {
            let messages = latest_messages(events.await);
            self.lists().entry(namespace.clone()).and_modify(|list| list.messages = messages);
        }
        let lists = self.lists();
        let failure = |(revision, set): (u32, &DynamicObject)| {
            let message = lists.get(&namespace)?.messages.get(&set.uid()?)?;
            // Kubernetes' event has no code for the cause, only this text.
            let fatal = message.contains("violates PodSecurity") || message.contains(" is invalid: ");
            Some((revision, PodFailure { message: format!("a worker's pod is refused: {message}"), fatal }))
        };
        lacking.into_iter().filter_map(failure).collect()
    }

    /// Whether it falls to the caller to list the namespace's events.
    fn should_refresh(&self, namespace: &str, now: Instant) -> bool {
        let mut lists = self.lists();
        if lists.get(namespace).is_some_and(|list| now.duration_since(list.asked_at) < LIST_TTL) {
            return false;
        }
        lists.retain(|_, list| now.duration_since(list.asked_at) < LIST_EXPIRY);
        lists.entry(namespace.to_owned()).or_insert(List { asked_at: now, messages: HashMap::new() }).asked_at = now;
        true
    }

    fn lists(&self) -> MutexGuard<'_, HashMap<String, List>> {
        self.lists.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn latest_messages(mut events: Vec<DynamicObject>) -> HashMap<String, String> {
    events.sort_by(|a, b| a.data["lastTimestamp"].as_str().cmp(&b.data["lastTimestamp"].as_str()));
    let message = |event: &DynamicObject| {
        Some((event.data["involvedObject"]["uid"].as_str()?.to_owned(), event.data["message"].as_str()?.to_owned()))
    };
    events.iter().filter_map(message).collect()
}

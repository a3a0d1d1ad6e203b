//! The watched objects, grouped by pipeline, so that a pass costs the same however many pipelines there are.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::StreamExt;
use kube::ResourceExt;
use kube::api::DynamicObject;
use kube::runtime::{WatchStreamExt, watcher};
use lockstep_crds::names::{MANAGED_BY, UID_LABEL};
use serde_json::json;
use tokio::sync::{Notify, mpsc, watch};

use super::pod;
use crate::cluster::Cluster;
use crate::object::{Kind, Objects, Snapshot};

/// A pipeline's namespace and UID. With the namespace in it, no label can lend an object to another tenant.
type Key = (String, String);

/// A namespace, or all of them.
type Scope = Option<String>;

/// A pipeline and its objects. The objects may arrive before the pipeline does.
#[derive(Default)]
struct PipelineObjects {
    pipeline: Option<Arc<DynamicObject>>,
    objects: Objects,
    changed: Arc<Notify>,
}

/// Every pipeline, and every object that has Lockstep's labels.
pub struct Cache {
    groups: Mutex<HashMap<Key, PipelineObjects>>,
    /// Announces each new pipeline, once.
    arrivals: mpsc::UnboundedSender<Subscription>,
    /// How many watches of each scope have yet to finish their first list. Those of a namespace that has been deleted,
    /// and its Role with it, never do.
    unlisted: watch::Sender<HashMap<Scope, usize>>,
}

/// One pipeline's part of the cache.
#[derive(Clone)]
pub struct Subscription {
    cache: Arc<Cache>,
    key: Key,
    /// Notified whenever the pipeline or one of its objects changes.
    pub changed: Arc<Notify>,
}

impl Subscription {
    /// Returns once the cache has all that the pipeline's namespace held at the start.
    pub async fn filled(&self) {
        let scopes = [None, Some(self.key.0.clone())];
        let is_listed = |unlisted: &HashMap<_, _>| scopes.iter().any(|scope| unlisted.get(scope) == Some(&0));
        // The sender is a field of the cache, so the wait cannot fail.
        let _ = self.cache.unlisted.subscribe().wait_for(is_listed).await;
    }

    /// The pipeline's objects, or nothing once it has been deleted.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let groups = self.cache.groups();
        let group = groups.get(&self.key)?;
        Some(Snapshot { pipeline: group.pipeline.clone()?, objects: group.objects.clone() })
    }
}

impl Cache {
    /// Starts the watches, in all namespaces if none is given. Each pipeline arrives once on the channel.
    pub fn start(cluster: &Cluster, namespaces: &[String]) -> (Arc<Self>, mpsc::UnboundedReceiver<Subscription>) {
        let (arrivals, pipelines) = mpsc::unbounded_channel();
        let mut scopes: BTreeSet<_> = namespaces.iter().cloned().map(Some).collect();
        if scopes.is_empty() {
            scopes.insert(None);
        }
        let unlisted = watch::Sender::new(scopes.iter().map(|scope| (scope.clone(), Kind::OWNED.len() + 1)).collect());
        let cache = Arc::new(Self { groups: Mutex::default(), arrivals, unlisted });
        for kind in Kind::OWNED.into_iter().chain([Kind::StreamPipeline]) {
            for scope in &scopes {
                tokio::spawn(cache.clone().follow(cluster.clone(), kind, scope.clone()));
            }
        }
        (cache, pipelines)
    }

    /// Whether the pipelines of at least one namespace can be looked after.
    pub fn is_filled(&self) -> bool {
        self.unlisted.borrow().values().any(|&unlisted| unlisted == 0)
    }

    fn groups(&self) -> MutexGuard<'_, HashMap<Key, PipelineObjects>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn follow(self: Arc<Self>, cluster: Cluster, kind: Kind, scope: Scope) {
        let mut config = watcher::Config::default().page_size(100);
        if kind != Kind::StreamPipeline {
            config = config.labels(&format!("{}={},{UID_LABEL}", MANAGED_BY.0, MANAGED_BY.1));
        }
        let mut events = pin!(watcher(cluster.api_in_scope(kind, scope.as_deref()), config).default_backoff());
        let mut writer = WatchWriter::new(self.clone(), kind);
        let mut is_first_list = true;
        while let Some(event) = events.next().await {
            let is_listed = matches!(event, Ok(watcher::Event::InitDone));
            match event {
                Ok(event) => writer.take(event),
                Err(error) => tracing::warn!(%kind, namespace = scope, %error, "a watch failed, and is started again"),
            }
            if is_listed && is_first_list {
                is_first_list = false;
                self.unlisted.send_modify(|unlisted| {
                    if let Some(left) = unlisted.get_mut(&scope) {
                        *left -= 1;
                    }
                });
            }
        }
    }
}

/// Applies one watch's events to the cache.
struct WatchWriter {
    cache: Arc<Cache>,
    kind: Kind,
    /// The group of each object, by the object's UID, so that no event has to search the other groups.
    group_of_object: HashMap<String, Key>,
    /// The objects that a list which is under way has not had yet.
    unlisted: HashSet<String>,
}

impl WatchWriter {
    fn new(cache: Arc<Cache>, kind: Kind) -> Self {
        Self { cache, kind, group_of_object: HashMap::new(), unlisted: HashSet::new() }
    }

    fn take(&mut self, event: watcher::Event<DynamicObject>) {
        match event {
            watcher::Event::Init => self.unlisted = self.group_of_object.keys().cloned().collect(),
            watcher::Event::InitApply(object) | watcher::Event::Apply(object) => self.put(object),
            watcher::Event::InitDone => {
                for uid in std::mem::take(&mut self.unlisted) {
                    self.remove(&uid);
                }
            }
            watcher::Event::Delete(object) => self.remove(&object.uid().unwrap_or_default()),
        }
    }

    fn put(&mut self, object: DynamicObject) {
        let (Some(uid), Some(key)) = (object.uid(), key(self.kind, &object)) else { return };
        self.unlisted.remove(&uid);
        // A worker can relabel its report, and would otherwise leave a copy behind each time.
        if self.group_of_object.get(&uid) != Some(&key) {
            self.remove(&uid);
            self.group_of_object.insert(uid, key.clone());
        }
        let cache = &self.cache;
        let object = Arc::new(without_unused_fields(self.kind, object));
        let mut groups = cache.groups();
        let group = groups.entry(key.clone()).or_default();
        if self.kind != Kind::StreamPipeline {
            group.objects.insert((self.kind, object.name_any()), object);
        } else if group.pipeline.replace(object).is_none() {
            // Nobody receives only while the operator shuts down.
            let _ = cache.arrivals.send(Subscription { cache: cache.clone(), key, changed: group.changed.clone() });
        }
        group.changed.notify_one();
    }

    fn remove(&mut self, uid: &str) {
        let Some(key) = self.group_of_object.remove(uid) else { return };
        let mut groups = self.cache.groups();
        let Some(group) = groups.get_mut(&key) else { return };
        let has_uid = |object: &DynamicObject| object.metadata.uid.as_deref() == Some(uid);
        group.pipeline.take_if(|pipeline| has_uid(pipeline));
        group.objects.retain(|_, object| !has_uid(object));
        group.changed.notify_one();
        if group.pipeline.is_none() && group.objects.is_empty() {
            groups.remove(&key);
        }
    }
}

fn key(kind: Kind, object: &DynamicObject) -> Option<Key> {
    let uid = if kind == Kind::StreamPipeline { object.uid() } else { object.labels().get(UID_LABEL).cloned() };
    Some((object.namespace()?, uid?))
}

/// An object without the parts that nothing reads. One that the operator replaces keeps what it must send back.
pub(super) fn without_unused_fields(kind: Kind, mut object: DynamicObject) -> DynamicObject {
    object.metadata.managed_fields = None;
    let spec = &object.data["spec"];
    let status = &object.data["status"];
    object.data = match kind {
        Kind::Pod => json!({"spec": {"nodeName": spec["nodeName"]}, "status": pod::used_status_fields(status)}),
        Kind::StatefulSet => json!({"spec": {"replicas": spec["replicas"]}}),
        Kind::ServiceAccount | Kind::RoleBinding => json!({}),
        Kind::StreamPipeline | Kind::ConfigMap | Kind::Role | Kind::Event => return object,
    };
    object.metadata.annotations = None;
    object.metadata.owner_references = None;
    object
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn writer() -> WatchWriter {
        let arrivals = mpsc::unbounded_channel().0;
        let unlisted = watch::Sender::default();
        WatchWriter::new(Arc::new(Cache { groups: Mutex::default(), arrivals, unlisted }), Kind::ConfigMap)
    }

    fn report(uid: &str, namespace: &str, pipeline: &str) -> DynamicObject {
        let mut report = DynamicObject::new("p-r1-0-report", &Kind::ConfigMap.resource()).within(namespace);
        report.metadata.uid = Some(uid.to_owned());
        report.labels_mut().insert(UID_LABEL.to_owned(), pipeline.to_owned());
        report
    }

    fn groups(writer: &WatchWriter) -> Vec<String> {
        let keys = writer.cache.groups().keys().map(|(namespace, uid)| format!("{namespace}/{uid}")).collect();
        BTreeSet::into_iter(keys).collect()
    }

    #[test]
    fn a_report_that_is_relabelled_is_kept_once() {
        let mut writer = writer();
        for (uid, namespace, pipeline) in [("1", "other", "a"), ("2", "own", "a"), ("2", "own", "b"), ("2", "own", "c")]
        {
            writer.take(watcher::Event::Apply(report(uid, namespace, pipeline)));
        }
        assert_eq!(groups(&writer), ["other/a", "own/c"]);
        writer.take(watcher::Event::Delete(report("2", "own", "d")));
        assert_eq!((groups(&writer), writer.group_of_object.len()), (vec!["other/a".to_owned()], 1));
    }

    #[test]
    fn a_namespace_that_cannot_be_listed_holds_up_only_its_own_pipelines() {
        let cache = writer().cache;
        let is_served = |namespace: &str| {
            let key = (namespace.to_owned(), "uid".to_owned());
            Subscription { cache: cache.clone(), key, changed: Arc::default() }.filled().now_or_never().is_some()
        };
        for (left, expected) in [(1, false), (0, true)] {
            cache.unlisted.send_replace([(Some("kept".to_owned()), left), (Some("deleted".to_owned()), 6)].into());
            assert_eq!((is_served("kept"), is_served("deleted"), cache.is_filled()), (expected, false, expected));
        }
        cache.unlisted.send_replace([(None, 0)].into());
        assert!(is_served("any"));
    }

    #[test]
    fn a_new_list_drops_what_went_unseen_and_keeps_what_took_its_name() {
        let mut writer = writer();
        for namespace in ["gone", "replaced", "same"] {
            writer.take(watcher::Event::Apply(report(namespace, namespace, "a")));
        }
        writer.take(watcher::Event::Init);
        writer.take(watcher::Event::InitApply(report("new", "replaced", "a")));
        writer.take(watcher::Event::InitApply(report("same", "same", "a")));
        writer.take(watcher::Event::InitDone);
        assert_eq!(groups(&writer), ["replaced/a", "same/a"]);
        assert_eq!(writer.group_of_object.len(), 2);
    }
}

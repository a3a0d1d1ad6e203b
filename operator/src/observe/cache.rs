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

#[derive(Default)]
struct Group {
    pipeline: Option<Arc<DynamicObject>>,
    objects: Objects,
    changed: Arc<Notify>,
}

/// Every pipeline, and every object that has Lockstep's labels.
pub struct Cache {
    groups: Mutex<HashMap<Key, Group>>,
    /// Has at most one entry for each pipeline.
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
    /// Is notified of each change.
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
        scopes.extend(namespaces.is_empty().then_some(None));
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

    fn groups(&self) -> MutexGuard<'_, HashMap<Key, Group>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn follow(self: Arc<Self>, cluster: Cluster, kind: Kind, scope: Scope) {
        let mut config = watcher::Config::default().page_size(100);
        if kind != Kind::StreamPipeline {
            config = config.labels(&format!("{}={},{UID_LABEL}", MANAGED_BY.0, MANAGED_BY.1));
        }
        let mut events = pin!(watcher(cluster.scope(kind, scope.as_deref()), config).default_backoff());
        let mut feed = Feed::new(self.clone(), kind);
        let mut is_first_list = true;
        while let Some(event) = events.next().await {
            let is_listed = matches!(event, Ok(watcher::Event::InitDone));
            match event {
                Ok(event) => feed.take(event),
                Err(error) => tracing::warn!(%kind, namespace = scope, %error, "a watch failed, and is started again"),
            }
            if is_listed && std::mem::take(&mut is_first_list) {
                self.unlisted.send_modify(|unlisted| unlisted.get_mut(&scope).into_iter().for_each(|left| *left -= 1));
            }
        }
    }
}

/// What one watch has put into the cache.
struct Feed {
    cache: Arc<Cache>,
    kind: Kind,
    /// The group of each object, by the object's UID, so that no event has to search the other groups.
    homes: HashMap<String, Key>,
    /// The objects that a list which is under way has not had yet.
    unlisted: HashSet<String>,
}

impl Feed {
    fn new(cache: Arc<Cache>, kind: Kind) -> Self {
        Self { cache, kind, homes: HashMap::new(), unlisted: HashSet::new() }
    }

    fn take(&mut self, event: watcher::Event<DynamicObject>) {
        match event {
            watcher::Event::Init => self.unlisted = self.homes.keys().cloned().collect(),
            watcher::Event::InitApply(object) | watcher::Event::Apply(object) => self.put(object),
            watcher::Event::InitDone => std::mem::take(&mut self.unlisted).iter().for_each(|uid| self.remove(uid)),
            watcher::Event::Delete(object) => self.remove(&object.uid().unwrap_or_default()),
        }
    }

    fn put(&mut self, object: DynamicObject) {
        let (Some(uid), Some(key)) = (object.uid(), key(self.kind, &object)) else { return };
        self.unlisted.remove(&uid);
        // A worker can relabel its report, and would otherwise leave a copy behind each time.
        if self.homes.get(&uid) != Some(&key) {
            self.remove(&uid);
            self.homes.insert(uid, key.clone());
        }
        let (cache, object) = (&self.cache, Arc::new(slimmed(self.kind, object)));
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
        let Some(key) = self.homes.remove(uid) else { return };
        let mut groups = self.cache.groups();
        let Some(group) = groups.get_mut(&key) else { return };
        let is_it = |object: &DynamicObject| object.metadata.uid.as_deref() == Some(uid);
        group.pipeline.take_if(|pipeline| is_it(pipeline));
        group.objects.retain(|_, object| !is_it(object));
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
pub(super) fn slimmed(kind: Kind, mut object: DynamicObject) -> DynamicObject {
    object.metadata.managed_fields = None;
    let (spec, status) = (&object.data["spec"], &object.data["status"]);
    object.data = match kind {
        Kind::Pod => json!({"spec": {"nodeName": spec["nodeName"]}, "status": pod::essentials(status)}),
        Kind::StatefulSet => json!({"spec": {"replicas": spec["replicas"]}}),
        Kind::ServiceAccount | Kind::RoleBinding => json!({}),
        Kind::StreamPipeline | Kind::ConfigMap | Kind::Role | Kind::Event => return object,
    };
    (object.metadata.annotations, object.metadata.owner_references) = (None, None);
    object
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn feed() -> Feed {
        let (arrivals, unlisted) = (mpsc::unbounded_channel().0, watch::Sender::default());
        Feed::new(Arc::new(Cache { groups: Mutex::default(), arrivals, unlisted }), Kind::ConfigMap)
    }

    fn report(uid: &str, namespace: &str, pipeline: &str) -> DynamicObject {
        let mut report = DynamicObject::new("p-r1-0-report", &Kind::ConfigMap.resource()).within(namespace);
        report.metadata.uid = Some(uid.to_owned());
        report.labels_mut().insert(UID_LABEL.to_owned(), pipeline.to_owned());
        report
    }

    fn groups(feed: &Feed) -> Vec<String> {
        let keys = feed.cache.groups().keys().map(|(namespace, uid)| format!("{namespace}/{uid}")).collect();
        BTreeSet::into_iter(keys).collect()
    }

    #[test]
    fn a_report_that_is_relabelled_is_kept_once() {
        let mut feed = feed();
        for (uid, namespace, pipeline) in [("1", "other", "a"), ("2", "own", "a"), ("2", "own", "b"), ("2", "own", "c")]
        {
            feed.take(watcher::Event::Apply(report(uid, namespace, pipeline)));
        }
        assert_eq!(groups(&feed), ["other/a", "own/c"]);
        feed.take(watcher::Event::Delete(report("2", "own", "d")));
        assert_eq!((groups(&feed), feed.homes.len()), (vec!["other/a".to_owned()], 1));
    }

    #[test]
    fn a_namespace_that_cannot_be_listed_holds_up_only_its_own_pipelines() {
        let cache = feed().cache;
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
        let mut feed = feed();
        for namespace in ["gone", "replaced", "same"] {
            feed.take(watcher::Event::Apply(report(namespace, namespace, "a")));
        }
        feed.take(watcher::Event::Init);
        feed.take(watcher::Event::InitApply(report("new", "replaced", "a")));
        feed.take(watcher::Event::InitApply(report("same", "same", "a")));
        feed.take(watcher::Event::InitDone);
        assert_eq!(groups(&feed), ["replaced/a", "same/a"]);
        assert_eq!(feed.homes.len(), 2);
    }
}

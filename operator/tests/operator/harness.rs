//! One pipeline in a cluster that is only a map of objects. Each tick is a second.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::names;
use lockstep_crds::status::StreamPipelineStatus;
use lockstep_operator::Permissions;
use lockstep_operator::build::{self, Positions, WorkerImage, Write, Writes};
use lockstep_operator::object::{Kind, Snapshot};
use lockstep_operator::observe::{ParsedSnapshot, SnapshotContext};
use lockstep_operator::plan::{self, Condition, Event, Reason, State, StatusSummary, Timers};
use serde_json::{Value, json};

use crate::fake_workers::FakeWorkers;

pub const UID: &str = "5f1c2a9e-0000-4000-8000-000000000001";

pub struct Harness {
    pub name: String,
    pub cluster: Snapshot,
    pub workers: FakeWorkers,
    pub image: WorkerImage,
    pub permissions: Permissions,
    pub connected: bool,
    pub seconds: u64,
    pub timers: Timers,
    /// The operator is killed once it has made this many more writes.
    pub writes_to_live: Option<usize>,
    pub writes: Vec<Write>,
    pub ledgers: Vec<String>,
    pub events: Vec<Event>,
    pub status: StreamPipelineStatus,
    pub summary: Option<StatusSummary>,
}

impl Harness {
    pub fn named(name: &str, partitions: i32) -> Self {
        let sink = json!({"postgres": {"url": "${secret:db/uri}", "table": "a"}});
        let spec = json!({
            "source": {"kafka": {"bootstrapServers": "kafka:9092", "subscribe": ["t"]}},
            "outputs": [{"name": "out", "sql": "SELECT 1", "sink": sink}],
            "workers": {"partitionsPerWorker": 3, "failoverAfter": "10s"},
            "upgrade": {"soak": "5s", "timeout": "2m"},
        });
        let mut pipeline =
            DynamicObject::new(name, &Kind::StreamPipeline.resource()).within("ns").data(json!({"spec": spec}));
        pipeline.metadata.uid = Some(UID.to_owned());
        pipeline.metadata.generation = Some(1);
        Self {
            name: name.to_owned(),
            cluster: Snapshot { pipeline: Arc::new(pipeline), objects: BTreeMap::new() },
            workers: FakeWorkers::new(partitions),
            image: WorkerImage { name: "lockstep:1".to_owned(), pull_policy: "Never".to_owned() },
            permissions: Permissions::default(),
            connected: true,
            seconds: 0,
            timers: Timers::default(),
            writes_to_live: None,
            writes: Vec::new(),
            ledgers: Vec::new(),
            events: Vec::new(),
            status: StreamPipelineStatus::default(),
            summary: None,
        }
    }

    pub fn new(partitions: i32) -> Self {
        Self::named("p", partitions)
    }

    /// A pipeline that is ready.
    pub fn running(partitions: i32) -> Self {
        let mut harness = Self::new(partitions);
        harness.settle();
        harness
    }

    /// Merges a patch into the spec.
    pub fn edit(&mut self, patch: Value) {
        let pipeline = Arc::make_mut(&mut self.cluster.pipeline);
        merge(&mut pipeline.data["spec"], &patch);
        pipeline.metadata.generation = pipeline.metadata.generation.map(|generation| generation + 1);
    }

    pub fn edit_sql(&mut self, sql: &str) {
        let mut outputs = self.cluster.pipeline.data["spec"]["outputs"].clone();
        outputs[0]["sql"] = sql.into();
        self.edit(json!({"outputs": outputs}));
    }

    pub fn approve(&mut self, revision: u32) {
        let annotations = Arc::make_mut(&mut self.cluster.pipeline).annotations_mut();
        annotations.insert(names::PROMOTE_ANNOTATION.to_owned(), revision.to_string());
    }

    pub fn tick(&mut self) {
        self.seconds += 1;
        self.workers.act(&self.name, &mut self.cluster);
        self.pass();
    }

    pub fn ticks(&mut self, count: u64) {
        for _ in 0..count {
            self.tick();
        }
    }

    /// Returns how many seconds it took.
    #[track_caller]
    pub fn until(&mut self, holds: impl Fn(&Self) -> bool) -> u64 {
        for seconds in 1..=400 {
            self.tick();
            if holds(self) {
                return seconds;
            }
        }
        panic!("it never came about: {:?}\n{:#?}", self.summary, self.events);
    }

    #[track_caller]
    pub fn settle(&mut self) -> u64 {
        self.until(|harness| harness.summary.as_ref().is_some_and(|summary| summary.condition == Condition::Ready))
    }

    /// Returns the message that goes with the reason.
    #[track_caller]
    pub fn until_reason(&mut self, reason: Reason) -> String {
        self.until(|harness| harness.summary.as_ref().is_some_and(|summary| summary.reason == reason));
        self.status.conditions[0].message.clone()
    }

    pub fn parsed(&self) -> ParsedSnapshot {
        let context = SnapshotContext {
            now: Duration::from_secs(self.seconds),
            connected: self.connected,
            permissions: self.permissions,
            probes: self.workers.probes.clone(),
            creation_failures: self.workers.creation_failures.clone(),
        };
        ParsedSnapshot::new(self.cluster.clone(), context).unwrap()
    }

    pub fn pass(&mut self) {
        let parsed = self.parsed();
        let plan = plan::plan(&parsed.observed, &mut self.timers).unwrap();
        if !self.connected {
            return;
        }
        let Writes { ledgers, roles, record, follow_ups } = Writes::new(&parsed, &plan, &self.image);
        let positions = Positions::gather(&parsed, &plan.state);
        self.ledgers = ledgers.into_iter().collect();
        self.summary = None;
        let copies = build::offset_copies(&parsed, &plan.state, &positions);
        for write in roles.into_iter().chain(record).chain(follow_ups).chain(copies) {
            self.apply(write);
            self.writes_to_live = self.writes_to_live.map(|left| left - 1);
            if self.writes_to_live.take_if(|left| *left == 0).is_some() {
                self.timers = Timers::default();
                return;
            }
        }
        let now = Time(Timestamp::from_second(self.seconds as i64).unwrap());
        self.status = build::status(&parsed, &plan, &positions, &self.status, &now);
        self.events.extend(plan.events);
        self.summary = Some(plan.summary);
    }

    fn apply(&mut self, write: Write) {
        let objects = &mut self.cluster.objects;
        match &write {
            Write::Create(kind, object) | Write::Replace(kind, object) => {
                let before = objects.insert((*kind, object.name_any()), Arc::new(*object.clone()));
                assert_eq!(before.is_some(), matches!(write, Write::Replace(..)), "{write:?}");
            }
            Write::Patch { kind, name, patch } => {
                let object = Arc::make_mut(objects.get_mut(&(*kind, name.clone())).unwrap());
                merge(&mut object.data, patch);
                object.data.as_object_mut().unwrap().remove("metadata");
            }
            Write::Delete { kind, name, .. } => drop(objects.remove(&(*kind, name.clone())).unwrap()),
        }
        self.writes.push(write);
    }

    pub fn state(&self) -> State {
        self.cluster.document(&names::assignment(&self.name)).unwrap().unwrap_or_default()
    }

    pub fn active(&self) -> u32 {
        self.state().assignment().active.revision
    }

    /// The partitions of each of the active revision's workers.
    pub fn shares(&self) -> BTreeMap<u32, Vec<i32>> {
        let workers = self.state().assignment().active.workers;
        workers.iter().map(|(&ordinal, set)| (ordinal, set.iter().map(|partition| partition.index).collect())).collect()
    }

    pub fn names(&self, kind: Kind) -> Vec<&str> {
        self.cluster.objects.keys().filter(|(each, _)| *each == kind).map(|(_, name)| name.as_str()).collect()
    }

    pub fn object(&self, kind: Kind, name: &str) -> &Value {
        &self.cluster.get(kind, name).unwrap_or_else(|| panic!("there is no {kind} {name}")).data
    }

    pub fn count(&self, reason: Reason) -> usize {
        self.events.iter().filter(|event| event.reason == reason).count()
    }

    /// The pods that the operator has deleted.
    pub fn evicted(&self) -> Vec<&str> {
        let pods = self.writes.iter().filter_map(|write| match write {
            Write::Delete { kind: Kind::Pod, name, .. } => Some(name.as_str()),
            _ => None,
        });
        pods.collect()
    }
}

fn merge(target: &mut Value, patch: &Value) {
    if target.is_object()
        && let Some(fields) = patch.as_object()
    {
        for (key, value) in fields {
            merge(&mut target[key], value);
        }
    } else {
        *target = patch.clone();
    }
}

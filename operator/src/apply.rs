//! Sends writes to the API server.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use lockstep_crds::names::{self, PIPELINE_LABEL, UID_LABEL};
use lockstep_crds::status::StreamPipelineStatus;
use serde_json::json;

use crate::build::{self, Write};
use crate::cluster::{CallError, Cluster, call};
use crate::decision_log;
use crate::metrics::Metrics;
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::{Event, State};

const FIELD_MANAGER: &str = "lockstep-operator";

/// Sends one pipeline's writes, and counts them.
pub struct Applier<'a> {
    pub cluster: &'a Cluster,
    pub metrics: &'a Metrics,
    pub pipeline: &'a Identity,
}

impl Applier<'_> {
    pub async fn write(&self, write: &Write) -> Result<(), CallError> {
        match write {
            Write::Create(kind, object) => match self.create(*kind, object).await {
                Err(CallError::Stale) => self.resolve_name_conflict(*kind, &object.name_any()).await,
                outcome => outcome,
            },
            Write::Replace(kind, object) => {
                call(self.api(*kind, "update").replace(&object.name_any(), &post_params(), object)).await.map(drop)
            }
            Write::Patch { kind, name, patch } => {
                let params = PatchParams { field_manager: Some(FIELD_MANAGER.to_owned()), ..PatchParams::default() };
                call(self.api(*kind, "patch").patch(name, &params, &Patch::Merge(patch))).await.map(drop)
            }
            Write::Delete { kind, name, uid } => self.delete(*kind, name, uid.clone()).await,
        }
    }

    /// Creates a ledger unless it exists. Only its metadata is read.
    pub async fn ensure_ledger(&self, name: &str) -> Result<(), CallError> {
        if call(self.cluster.api(Kind::ConfigMap, &self.pipeline.namespace).get_metadata_opt(name)).await?.is_some() {
            return Ok(());
        }
        self.create(Kind::ConfigMap, &build::ledger(self.pipeline, name)).await
    }

    /// Replaces the status, unless the resource has changed since it was read.
    pub async fn set_status(&self, resource: &DynamicObject, status: &StreamPipelineStatus) -> Result<(), CallError> {
        let mut object = DynamicObject::new(&self.pipeline.name, &Kind::StreamPipeline.resource());
        object.metadata = resource.metadata.clone();
        object.data = json!({"spec": resource.data["spec"], "status": status});
        let api = self.api(Kind::StreamPipeline, "update");
        call(api.replace_status(&self.pipeline.name, &post_params(), &object)).await.map(drop)
    }

    /// Logs an event and stores it. One that is lost is not sent again, since the log and the status say the same.
    pub async fn emit(&self, event: &Event, state: Option<&State>) {
        decision_log::event(self.pipeline, event, state);
        self.metrics.count_event(event.reason);
        if let Err(error) = self.create(Kind::Event, &build::event(self.pipeline, event, &now())).await {
            tracing::debug!(%error, "an event was not stored");
        }
    }

    fn api(&self, kind: Kind, verb: &str) -> kube::Api<DynamicObject> {
        self.metrics.count_write(kind, verb);
        self.cluster.api(kind, &self.pipeline.namespace)
    }

    async fn create(&self, kind: Kind, object: &DynamicObject) -> Result<(), CallError> {
        call(self.api(kind, "create").create(&post_params(), object)).await.map(drop)
    }

    async fn delete(&self, kind: Kind, name: &str, uid: Option<String>) -> Result<(), CallError> {
        let params = DeleteParams::background().preconditions(Preconditions { uid, resource_version: None });
        let params = if kind == Kind::Pod { params.grace_period(0) } else { params };
        match call(self.api(kind, "delete").delete(name, &params)).await {
            Ok(_) | Err(CallError::Stale) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Deals with an existing object that has the name of one to create. One that an earlier pipeline of the same name
    /// has left behind is deleted. Anybody else's is never touched.
    async fn resolve_name_conflict(&self, kind: Kind, name: &str) -> Result<(), CallError> {
        let Identity { namespace, name: pipeline, uid } = self.pipeline;
        let Some(other) = self.cluster.get(kind, namespace, name).await? else { return Err(CallError::Stale) };
        let owner = other.labels().get(UID_LABEL);
        if owner.is_none() || other.labels().get(PIPELINE_LABEL) != Some(&names::stem(pipeline)) {
            let message =
                format!("the {kind} {name} exists, and is not this pipeline's; delete it, or rename the pipeline");
            return Err(CallError::Refused { message, invalid: false });
        }
        // It may be this pipeline that is the earlier one.
        let current = self.cluster.get(Kind::StreamPipeline, namespace, pipeline).await?.and_then(|found| found.uid());
        if owner != Some(uid) && current.as_ref() == Some(uid) {
            self.delete(kind, name, other.uid()).await?;
        }
        Err(CallError::Stale)
    }
}

pub fn now() -> Time {
    Time(Timestamp::now())
}

fn post_params() -> PostParams {
    PostParams { dry_run: false, field_manager: Some(FIELD_MANAGER.to_owned()) }
}

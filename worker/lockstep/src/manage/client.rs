//! One pipeline's objects on the API server.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{ApiResource, DynamicObject, ListParams, PostParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Config, ResourceExt};
use lockstep_crds::contract::Document;
use lockstep_crds::status::StreamPipelineStatus;
use lockstep_crds::{StreamPipeline, names};
use serde::Deserialize;

use crate::cluster::root_cause;
use crate::exit::Failure;

const TIMEOUT: Duration = Duration::from_secs(30);
/// The operator writes the status meanwhile, which makes an edit conflict though the spec is the same.
const EDIT_ATTEMPTS: usize = 10;

#[derive(clap::Args)]
// Clap leaves the group of a struct with a flattened field empty, and would take an optional one for absent.
#[group(args = ["name"])]
pub struct PipelineArguments {
    /// The pipeline
    #[arg(value_parser = object_name)]
    name: String,
    /// Its namespace; by default that of the context
    #[arg(short, long, value_parser = object_name)]
    namespace: Option<String>,
    #[command(flatten)]
    cluster: ClusterArguments,
}

#[derive(clap::Args)]
pub struct ClusterArguments {
    /// The kubeconfig context; by default the current one
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig; by default $KUBECONFIG, ~/.kube/config, or in a pod its service account
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

/// Also takes `sp/NAME`, and what `kubectl get -o name` prints.
fn object_name(text: &str) -> Result<String, &'static str> {
    let kinds = ["sp/", "streampipeline/", "streampipelines/", "streampipeline.lockstep.dev/"];
    let name = kinds.iter().find_map(|kind| text.strip_prefix(kind)).unwrap_or(text);
    if !names::is_object_name(name) {
        return Err("a name has lower-case letters, digits, `-` and `.`");
    }
    Ok(name.to_owned())
}

impl PipelineArguments {
    pub async fn connect(self) -> Result<PipelineClient, Failure> {
        self.cluster.connect(self.name, self.namespace).await
    }
}

impl ClusterArguments {
    /// The client for a pipeline, which by default is in the context's namespace.
    pub async fn connect(self, name: String, namespace: Option<String>) -> Result<PipelineClient, Failure> {
        let unusable = |cause: String| {
            Failure::Invalid(format!("there is no cluster to talk to: {cause}; check --kubeconfig and --context"))
        };
        let config = self.config().await.map_err(|error| unusable(error.to_string()))?;
        let namespace = namespace.unwrap_or_else(|| config.default_namespace.clone());
        let client = kube::Client::try_from(config).map_err(|error| unusable(error.to_string()))?;
        Ok(PipelineClient {
            pipelines: Api::namespaced_with(client.clone(), &namespace, &ApiResource::erase::<StreamPipeline>(&())),
            config_maps: Api::namespaced(client, &namespace),
            name,
            namespace,
        })
    }

    async fn config(&self) -> Result<Config, Box<dyn std::error::Error>> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        Ok(match &self.kubeconfig {
            Some(path) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            // A kubeconfig that was asked for and is broken must not lead to the pod's own cluster.
            None if self.context.is_some() || std::env::var_os("KUBECONFIG").is_some_and(|paths| !paths.is_empty()) => {
                Config::from_kubeconfig(&options).await?
            }
            None => Config::infer().await?,
        })
    }
}

/// Reads and edits one pipeline through the API server.
pub struct PipelineClient {
    pub name: String,
    pub namespace: String,
    pipelines: Api<DynamicObject>,
    config_maps: Api<ConfigMap>,
}

/// The resource as it was read. Its spec stays JSON, since the commands matter most when that is invalid.
pub struct Resource {
    pub object: DynamicObject,
    pub status: StreamPipelineStatus,
}

impl Resource {
    /// Whether the status describes the spec as it is now.
    pub fn is_observed(&self) -> bool {
        self.object.metadata.generation == Some(self.status.observed_generation)
    }

    /// The one condition that is true, if the status describes the spec as it is now.
    pub fn condition(&self) -> Option<&Condition> {
        if !self.is_observed() {
            return None;
        }
        self.status.conditions.iter().find(|condition| condition.status == "True")
    }

    /// The number of the revision that writes.
    pub fn active(&self) -> Result<u32, Failure> {
        let name = self.object.name_any();
        (self.status.revision.and_then(|number| number.try_into().ok()))
            .ok_or_else(|| Failure::Failed(format!("{name} has no revision yet; `lockstep status {name}` says why")))
    }
}

/// The ConfigMaps that belong to one resource, by name.
pub struct ConfigMaps(pub BTreeMap<String, ConfigMap>);

impl ConfigMaps {
    pub fn document<D: Document>(&self, name: &str) -> Result<Option<D>, Failure> {
        let text = self.0.get(name).and_then(|map| map.data.as_ref()?.get(D::KEY));
        let document = text.map(|text| D::decode(text)).transpose();
        document.map_err(|error| Failure::Failed(format!("the ConfigMap {name}: {error}")))
    }
}

impl PipelineClient {
    pub async fn resource(&self) -> Result<Resource, Failure> {
        let Self { name, namespace, .. } = self;
        self.resource_if_exists().await?.ok_or_else(|| {
            Failure::Failed(format!(
                "the namespace {namespace} has no pipeline {name}; `kubectl get sp -A` lists them, and -n picks another"
            ))
        })
    }

    pub async fn resource_if_exists(&self) -> Result<Option<Resource>, Failure> {
        let name = &self.name;
        let Some(object) = with_timeout(self.pipelines.get_opt(name)).await?.map_err(api_failure)? else {
            return Ok(None);
        };
        let status = Option::<StreamPipelineStatus>::deserialize(&object.data["status"]).map_err(|error| {
            Failure::Failed(format!("the status of {name} cannot be read: {error}; use the operator's version"))
        })?;
        Ok(Some(Resource { object, status: status.unwrap_or_default() }))
    }

    pub async fn config_maps(&self, resource: &Resource) -> Result<ConfigMaps, Failure> {
        let own = format!("{}={}", names::UID_LABEL, resource.object.uid().unwrap_or_default());
        let maps =
            with_timeout(self.config_maps.list(&ListParams::default().labels(&own))).await?.map_err(api_failure)?;
        Ok(ConfigMaps(maps.items.into_iter().map(|map| (map.name_any(), map)).collect()))
    }

    /// Changes the resource, unless its spec is no longer the one that the decision was made on.
    pub async fn edit(&self, seen: &Resource, change: impl Fn(&mut DynamicObject)) -> Result<(), Failure> {
        let parameters = PostParams { field_manager: Some("lockstep".to_owned()), ..PostParams::default() };
        let version = |object: &DynamicObject| (object.uid(), object.metadata.generation);
        for _ in 0..EDIT_ATTEMPTS {
            let mut object = self.resource().await?.object;
            if version(&object) != version(&seen.object) {
                break;
            }
            change(&mut object);
            match with_timeout(self.pipelines.replace(&self.name, &parameters, &object)).await? {
                Err(kube::Error::Api(status)) if status.is_conflict() => {}
                result => return result.map(drop).map_err(api_failure),
            }
        }
        Err(Failure::Failed(format!("{} was edited meanwhile, so nothing was changed; run this again", self.name)))
    }
}

async fn with_timeout<T>(request: impl Future<Output = T>) -> Result<T, Failure> {
    let silent = |_| Failure::Failed(format!("the API server did not answer in {} s", TIMEOUT.as_secs()));
    tokio::time::timeout(TIMEOUT, request).await.map_err(silent)
}

fn api_failure(error: kube::Error) -> Failure {
    Failure::Failed(match error {
        kube::Error::Api(status) if status.code == 404 => {
            "the cluster does not know StreamPipelines; install Lockstep's chart, or check --context".to_owned()
        }
        kube::Error::Api(status) => format!("the API server refused: {}", status.message),
        error => format!("the API server cannot be asked: {}; check --kubeconfig and --context", root_cause(&error)),
    })
}

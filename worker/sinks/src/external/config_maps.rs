//! Shards as ConfigMaps. A worker may get and replace them by name, and can neither list nor create them.

use std::time::Duration;

use async_trait::async_trait;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Api, PostParams};
use lockstep_connector::{Error, Result};

use super::store::{ShardData, ShardLookup, ShardStore};

const DEADLINE: Duration = Duration::from_secs(15);

pub(super) struct ConfigMaps {
    api: Api<ConfigMap>,
    namespace: String,
}

impl ConfigMaps {
    pub(super) fn new(client: kube::Client, namespace: String) -> Self {
        Self { api: Api::namespaced(client, &namespace), namespace }
    }

    /// Makes a call, and gives the API server's refusal as its status code and message.
    async fn call(
        name: &str,
        request: impl Future<Output = kube::Result<ConfigMap>>,
    ) -> Result<std::result::Result<ConfigMap, (u16, String)>> {
        let unreachable = |cause: String| {
            Error::Outage(format!("the API server, which has the ledger {name}, cannot be reached: {cause}"))
        };
        match tokio::time::timeout(DEADLINE, request).await {
            Ok(Ok(shard)) => Ok(Ok(shard)),
            Ok(Err(kube::Error::Api(status))) => Ok(Err((status.code, explain(name, status.code, &status.message)))),
            Ok(Err(error)) => Err(unreachable(error.to_string())),
            Err(_) => Err(unreachable(format!("no answer in {} s", DEADLINE.as_secs()))),
        }
    }
}

fn explain(name: &str, code: u16, message: &str) -> String {
    let operator = "if this lasts, check that the operator is running";
    match code {
        403 => format!("the worker has not been granted the ledger ConfigMap {name} yet; {operator}"),
        404 => format!("the ledger ConfigMap {name} has not been created yet; {operator}"),
        _ => format!("the API server answered {code} for the ledger ConfigMap {name}: {message}"),
    }
}

#[async_trait]
impl ShardStore for ConfigMaps {
    /// The object without its data, so that a write keeps the labels and carries the `resourceVersion`.
    type Version = ConfigMap;

    async fn get(&self, name: &str) -> Result<ShardLookup<ConfigMap>> {
        match Self::call(name, self.api.get(name)).await? {
            Ok(mut shard) => Ok(ShardLookup::Shard(shard.data.take().unwrap_or_default(), shard)),
            Err((403, message)) => Ok(ShardLookup::Forbidden(message)),
            Err((404, message)) => Ok(ShardLookup::Absent(message)),
            Err((_, message)) => Err(Error::Outage(message)),
        }
    }

    async fn replace(&self, name: &str, data: ShardData, version: ConfigMap) -> Result<bool> {
        let shard = ConfigMap { data: Some(data), ..version };
        match Self::call(name, self.api.replace(name, &PostParams::default(), &shard)).await? {
            Ok(_) => Ok(true),
            Err((409, _)) => Ok(false),
            Err((_, message)) => Err(Error::Outage(message)),
        }
    }

    fn how_to_remove(&self, names: &[String]) -> String {
        format!("run `kubectl delete configmap -n {} {}`", self.namespace, names.join(" "))
    }
}

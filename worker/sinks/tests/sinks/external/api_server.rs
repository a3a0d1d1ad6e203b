//! The two calls that a worker may make for a ledger ConfigMap, answered as Kubernetes answers them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{Method, StatusCode};
use axum::routing::any;
use lockstep_crds::names;
use lockstep_sinks::external::Ledgers;
use serde_json::{Value, json};

use crate::scripted::{TOPIC, serve};

#[derive(Default)]
pub struct Cluster {
    pub config_maps: BTreeMap<String, Value>,
    pub forbidden: BTreeSet<String>,
    pub is_down: bool,
    /// Each of the next writes is stored if its flag says so, and then answered with its code.
    pub faults: Vec<(bool, u16)>,
    pub writes: u64,
}

pub struct ApiServer {
    cluster: Arc<Mutex<Cluster>>,
    pub ledgers: Ledgers,
}

pub fn shard_name(partition: i32) -> String {
    names::ledger("team/pipeline", "out", TOPIC, partition)
}

impl ApiServer {
    /// A server on which the operator has created the shards of these partitions.
    pub async fn with_shards(partitions: &[i32]) -> Self {
        lockstep_connector::tls::install_tls_provider();
        let mut cluster = Cluster::default();
        for &partition in partitions {
            cluster.provide(shard_name(partition));
        }
        let cluster = Arc::new(Mutex::new(cluster));
        let routes = Router::new().route("/api/v1/namespaces/team/configmaps/{name}", any(answer));
        let url = format!("http://{}", serve(routes.with_state(cluster.clone())).await);
        let client = kube::Client::try_from(kube::Config::new(url.parse().unwrap())).unwrap();
        Self { cluster, ledgers: Ledgers::ConfigMaps { client, namespace: "team".into() } }
    }

    pub fn cluster(&self) -> MutexGuard<'_, Cluster> {
        self.cluster.lock().unwrap()
    }
}

async fn answer(
    State(cluster): State<Arc<Mutex<Cluster>>>,
    method: Method,
    Path(name): Path<String>,
    body: String,
) -> (StatusCode, String) {
    match cluster.lock().unwrap().handle(&method, &name, &body) {
        Ok(object) => (StatusCode::OK, object.to_string()),
        Err(code) => {
            let status =
                json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "message": "no", "code": code});
            (StatusCode::from_u16(code).unwrap(), status.to_string())
        }
    }
}

impl Cluster {
    /// Creates an empty shard unless it exists, as the operator does.
    pub fn provide(&mut self, name: String) {
        let metadata = json!({"name": name, "resourceVersion": "0", "labels": {"kept": "yes"}});
        self.config_maps.entry(name).or_insert(json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata}));
    }

    fn handle(&mut self, method: &Method, name: &str, body: &str) -> Result<Value, u16> {
        if self.is_down {
            return Err(500);
        }
        if self.forbidden.contains(name) || ![Method::GET, Method::PUT].contains(method) {
            return Err(403);
        }
        let stored = self.config_maps.get_mut(name).ok_or(404_u16)?;
        if method == Method::PUT {
            let mut object: Value = serde_json::from_str(body).unwrap();
            let version = &mut object["metadata"]["resourceVersion"];
            // Kubernetes takes a ConfigMap without a version unconditionally.
            if !version.is_null() && *version != stored["metadata"]["resourceVersion"] {
                return Err(409);
            }
            let fault = (!self.faults.is_empty()).then(|| self.faults.remove(0));
            if fault.is_none_or(|(is_stored, _)| is_stored) {
                self.writes += 1;
                *version = self.writes.to_string().into();
                *stored = object;
            }
            if let Some((_, code @ 300..)) = fault {
                return Err(code);
            }
        }
        Ok(stored.clone())
    }
}

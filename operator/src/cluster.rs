//! The API server, with a deadline on every call.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use kube::api::{DynamicObject, ListParams};
use kube::{Api, Client};

use crate::object::Kind;

const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

/// Why a call failed. It tells the caller what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// What was read is out of date, perhaps through our own write whose reply was lost. Read again.
    #[error("an object has changed since it was read")]
    Stale,
    /// Sending the same again will not help, so the user is told. `invalid` blames the object, not the permissions.
    #[error("{message}")]
    Refused { message: String, invalid: bool },
    #[error("the API server is unavailable: {0}")]
    Unavailable(String),
}

/// A connection to the API server.
#[derive(Clone)]
pub struct Cluster {
    client: Client,
    connected: Arc<AtomicBool>,
}

impl Cluster {
    pub fn new(client: Client) -> Self {
        Self { client, connected: Arc::new(AtomicBool::new(true)) }
    }

    pub fn api(&self, kind: Kind, namespace: &str) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), namespace, &kind.resource())
    }

    /// The objects of a kind in one namespace, or else in all.
    pub fn api_in_scope(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => self.api(kind, namespace),
            None => Api::all_with(self.client.clone(), &kind.resource()),
        }
    }

    pub async fn get(&self, kind: Kind, namespace: &str, name: &str) -> Result<Option<DynamicObject>, CallError> {
        call(self.api(kind, namespace).get_opt(name)).await
    }

    pub async fn list(&self, kind: Kind, namespace: &str, which: ListParams) -> Result<Vec<DynamicObject>, CallError> {
        Ok(call(self.api(kind, namespace).list(&which)).await?.items)
    }

    /// Whether the API server answered a moment ago. A watch cannot tell, since a broken one may just be silent.
    pub fn is_connected(&self) -> bool {
        self.connected.load(Ordering::Relaxed)
    }

    /// Polls the API server, to keep [`Cluster::is_connected`] up to date.
    pub async fn heartbeat(self) {
        loop {
            let answer = tokio::time::timeout(HEARTBEAT_TIMEOUT, self.client.apiserver_version()).await;
            let connected = matches!(answer, Ok(Ok(_)));
            match (self.connected.swap(connected, Ordering::Relaxed), connected) {
                (true, false) => tracing::warn!("the API server does not answer; no worker is failed over meanwhile"),
                (false, true) => tracing::info!("the API server answers again"),
                _ => {}
            }
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        }
    }
}

/// Awaits a request under the deadline, and classifies its error.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    match tokio::time::timeout(CALL_TIMEOUT, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(match status.code {
            404 | 409 => CallError::Stale,
            400 | 403 | 413 | 422 => CallError::Refused { invalid: status.code != 403, message: status.message },
            _ => CallError::Unavailable(status.message),
        }),
        Ok(Err(error)) => Err(CallError::Unavailable(anyhow::Error::new(error).root_cause().to_string())),
        Err(_) => Err(CallError::Unavailable(format!("no answer in {CALL_TIMEOUT:?}"))),
    }
}

//! Reading from the API server directly, since starting kubectl for each poll would take most of a core.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_e2e::wait_for;
use reqwest::blocking::{Client, ClientBuilder};
use reqwest::{Certificate, Identity, StatusCode};
use serde_json::Value;

/// An HTTP client that goes through no proxy.
pub fn http_client() -> ClientBuilder {
    #[expect(deprecated, reason = "ring is the one provider that the workspace builds")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    Client::builder().no_proxy()
}

static SERVER: LazyLock<(String, Client)> = LazyLock::new(|| {
    let config: Value = serde_yaml::from_slice(&std::fs::read(super::kubeconfig()).unwrap()).unwrap();
    let (cluster, user) = (&config["clusters"][0]["cluster"], &config["users"][0]["user"]);
    let pem = |field: &Value| STANDARD.decode(field.as_str().unwrap()).unwrap();
    let identity = [pem(&user["client-key-data"]), pem(&user["client-certificate-data"])].concat();
    let client = http_client()
        .tls_certs_only([Certificate::from_pem(&pem(&cluster["certificate-authority-data"])).unwrap()])
        .identity(Identity::from_pem(&identity).unwrap());
    (cluster["server"].as_str().unwrap().to_owned(), client.build().unwrap())
});

/// The object or list at a path of the API, or null if there is none.
pub fn get(path: &str) -> Value {
    let (url, client) = &*SERVER;
    wait_for(path, || {
        let response = client.get(format!("{url}{path}")).send()?;
        if response.status() == StatusCode::NOT_FOUND { Ok(Value::Null) } else { response.error_for_status()?.json() }
    })
}

/// Applies a JSON merge patch to the object at a path of the API, and waits out an outage to do so.
pub fn patch(path: &str, patch: &Value) {
    let (url, client) = &*SERVER;
    let request = || client.patch(format!("{url}{path}")).header("content-type", "application/merge-patch+json");
    wait_for(path, || request().body(patch.to_string()).send()?.error_for_status());
}

/// Creates an object in the collection at a path of the API.
pub fn create(path: &str, object: &Value) {
    let (url, client) = &*SERVER;
    client.post(format!("{url}{path}")).json(object).send().unwrap().error_for_status().unwrap();
}

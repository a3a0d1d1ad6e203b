//! Clients for the object stores. Without a key, the library would ask the machine's metadata service for credentials,
//! so that case is refused here unless the user has asked for it.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{AzureAccess, GcsAccess, S3Access, Setting};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use url::Url;

use super::store_path::{StoreAccess, StoreRoot};
use crate::http;

#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// Checks that the settings fit the store and say whose credentials to use. `at` is the field that holds them.
pub(super) fn check(root: &StoreRoot, access: &StoreAccess, at: &str) -> Result<()> {
    let StoreAccess { s3, gcs, azure } = access;
    let (block, keys, given, ambient) = match root {
        StoreRoot::Local => ("", "", Vec::new(), false),
        StoreRoot::S3(_) => {
            let s3 = s3.clone().unwrap_or_default();
            if let Some(endpoint) = s3.endpoint.as_ref().and_then(Setting::literal) {
                check_endpoint(endpoint)?;
            }
            let given = vec![s3.access_key_id.is_some(), s3.secret_access_key.is_some()];
            ("s3", "accessKeyId and secretAccessKey", given, s3.ambient_credentials)
        }
        StoreRoot::Gcs(_) => {
            let gcs = gcs.clone().unwrap_or_default();
            ("gcs", "serviceAccountKey", vec![gcs.service_account_key.is_some()], gcs.ambient_credentials)
        }
        StoreRoot::Azure(_) => {
            let azure = azure.clone().unwrap_or_default();
            ("azure", "accessKey beside account", vec![azure.access_key.is_some()], azure.ambient_credentials)
        }
    };
    let blocks = [("s3", s3.is_some()), ("gcs", gcs.is_some()), ("azure", azure.is_some())];
    if let Some((unused, _)) = blocks.iter().find(|(name, set)| *set && *name != block) {
        return Err(Error::Invalid(format!("{at}.{unused} does not apply to this kind of path; remove it")));
    }
    if given.contains(&ambient) {
        return Err(Error::Invalid(format!("{at}.{block}: set either {keys}, or ambientCredentials: true")));
    }
    Ok(())
}

fn check_endpoint(endpoint: &str) -> Result<()> {
    let is_plain = |url: &Url| url.username().is_empty() && url.password().is_none() && url.query().is_none();
    match Url::parse(endpoint) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && is_plain(&url) && !endpoint.contains(' ') => Ok(()),
        _ => Err(Error::Invalid("s3.endpoint: write it as https://host or http://host:port, with no login".into())),
    }
}

/// Makes a client, with the secrets as they are now. The settings have passed [`check`].
pub(super) fn connect(
    root: &StoreRoot,
    access: &StoreAccess,
    secrets: &Secrets,
    timeout: Duration,
) -> Result<Arc<dyn ObjectStore>> {
    let connector = || http::client(timeout).map(Connector);
    match root {
        // It only reads. Files are changed through `disk`.
        StoreRoot::Local => Ok(Arc::new(LocalFileSystem::new())),
        StoreRoot::S3(bucket) => s3(bucket, &access.s3.clone().unwrap_or_default(), secrets, connector()?),
        StoreRoot::Gcs(bucket) => gcs(bucket, &access.gcs.clone().unwrap_or_default(), secrets, connector()?),
        StoreRoot::Azure(container) => {
            azure(container, &access.azure.clone().unwrap_or_default(), secrets, connector()?)
        }
    }
}

/// A few quick retries. A longer failure is reported, and the worker tries again at its own pace.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(15), ..RetryConfig::default() }
}

/// A setting that goes into a header or a host name, where the library would panic on other characters.
fn word(secrets: &Secrets, setting: &Setting, field: &str) -> Result<String> {
    let value = secrets.resolve(setting)?;
    if value.is_empty() || !value.chars().all(|c| c.is_ascii_alphanumeric() || "-_.+=@".contains(c)) {
        return Err(Error::Invalid(format!(
            "{field} is empty, or has a space or another character that it cannot have"
        )));
    }
    Ok(value)
}

fn s3(bucket: &str, access: &S3Access, secrets: &Secrets, connector: Connector) -> Result<Arc<dyn ObjectStore>> {
    let mut builder = match (&access.access_key_id, &access.secret_access_key) {
        (Some(id), Some(secret)) => AmazonS3Builder::new()
            .with_access_key_id(word(secrets, id, "s3.accessKeyId")?)
            .with_secret_access_key(secrets.resolve(secret)?),
        _ if access.ambient_credentials => AmazonS3Builder::from_env(),
        _ => return Err(no_credentials("s3")),
    };
    if let Some(endpoint) = secrets.resolve_optional(access.endpoint.as_ref())? {
        check_endpoint(&endpoint)?;
        builder = builder.with_endpoint(endpoint).with_allow_http(true);
    }
    if let Some(region) = &access.region {
        builder = builder.with_region(word(secrets, region, "s3.region")?);
    }
    let store = builder.with_bucket_name(bucket).with_retry(retries()).with_http_connector(connector).build();
    Ok(Arc::new(store.map_err(|error| Error::Invalid(secrets.redact(&format!("s3: {error}"))))?))
}

fn gcs(bucket: &str, access: &GcsAccess, secrets: &Secrets, connector: Connector) -> Result<Arc<dyn ObjectStore>> {
    let builder = match &access.service_account_key {
        Some(key) => GoogleCloudStorageBuilder::new().with_service_account_key(secrets.resolve(key)?),
        None if access.ambient_credentials => GoogleCloudStorageBuilder::from_env(),
        None => return Err(no_credentials("gcs")),
    };
    let store = builder.with_bucket_name(bucket).with_retry(retries()).with_http_connector(connector).build();
    // The library's own message may quote the key.
    Ok(Arc::new(store.map_err(|_| Error::Invalid("gcs: the credentials are not a service account's JSON key".into()))?))
}

fn azure(
    container: &str,
    access: &AzureAccess,
    secrets: &Secrets,
    connector: Connector,
) -> Result<Arc<dyn ObjectStore>> {
    let builder = match &access.access_key {
        Some(key) => {
            let key = secrets.resolve(key)?;
            // The library's own message quotes a character of the key.
            STANDARD.decode(&key).map_err(|_| {
                Error::Invalid("azure.accessKey is not Base64; give the key alone, not a connection string".into())
            })?;
            MicrosoftAzureBuilder::new().with_access_key(key)
        }
        None if access.ambient_credentials => MicrosoftAzureBuilder::from_env(),
        None => return Err(no_credentials("azure")),
    };
    let builder = builder.with_account(word(secrets, &access.account, "azure.account")?).with_container_name(container);
    let store = builder.with_retry(retries()).with_http_connector(connector).build();
    Ok(Arc::new(store.map_err(|error| Error::Invalid(secrets.redact(&format!("azure: {error}"))))?))
}

fn no_credentials(block: &str) -> Error {
    Error::Invalid(format!("{block}: give a key, or set ambientCredentials: true"))
}

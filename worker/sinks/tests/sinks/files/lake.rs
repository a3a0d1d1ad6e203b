//! A folder of a test's own, on disk or on the S3 server, seen as any outside reader would see it.

use std::sync::Arc;

use futures::TryStreamExt;
use lockstep_connector::sink::SinkContext;
use lockstep_e2e::{services, unique};
use lockstep_sinks::external::Ledgers;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::scripted::value_context;

pub struct Lake {
    store: Arc<dyn ObjectStore>,
    pub url: String,
    scratch: TempDir,
}

impl Lake {
    pub fn local() -> Self {
        let scratch = TempDir::new().unwrap();
        let root = scratch.path().join("lake");
        std::fs::create_dir(&root).unwrap();
        let store = Arc::new(LocalFileSystem::new_with_prefix(&root).unwrap());
        Self { store, url: root.display().to_string(), scratch }
    }

    pub fn s3() -> Self {
        lockstep_connector::tls::install_tls_provider();
        let builder = AmazonS3Builder::new().with_endpoint(services::s3()).with_allow_http(true);
        let builder = builder.with_access_key_id("reader").with_secret_access_key("reader-secret");
        let prefix = unique("files");
        let store = PrefixStore::new(builder.with_bucket_name(services::BUCKET).build().unwrap(), prefix.as_str());
        Self {
            store: Arc::new(store),
            url: format!("s3://{}/{prefix}", services::BUCKET),
            scratch: TempDir::new().unwrap(),
        }
    }

    pub fn ledgers(&self) -> Ledgers {
        Ledgers::Directory(self.scratch.path().join("state"))
    }

    /// The settings of a sink or a table in the folder `data`.
    pub fn files(&self, format: &str) -> Value {
        let mut files = json!({"path": format!("{}/data", self.url), "format": format});
        if self.url.starts_with("s3:") {
            files["s3"] =
                json!({"endpoint": services::s3(), "accessKeyId": "writer", "secretAccessKey": "writer-secret"});
        }
        files
    }

    /// An output that writes JSON lines with one column.
    pub fn output(&self, delivery: &str) -> SinkContext {
        value_context(json!({"delivery": delivery, "sink": {"files": self.files("json")}}))
    }

    /// As [`Lake::output`], through another server.
    pub fn output_via(&self, delivery: &str, address: &str) -> SinkContext {
        let mut context = self.output(delivery);
        let s3 = context.output.sink.files.as_mut().unwrap().s3.as_mut().unwrap();
        s3.endpoint = Some(format!("http://{address}").as_str().into());
        context
    }

    /// The paths of all files that hold this text.
    pub async fn paths(&self, holding: &str) -> Vec<String> {
        let mut paths: Vec<_> =
            self.store.list(None).map_ok(|file| file.location.to_string()).try_collect().await.unwrap();
        paths.retain(|path| format!("/{path}").contains(holding));
        paths.sort();
        paths
    }

    pub async fn text(&self, path: &str) -> String {
        let file = self.store.get(&Path::parse(path).unwrap()).await.unwrap();
        String::from_utf8(file.bytes().await.unwrap().to_vec()).unwrap()
    }

    pub async fn put(&self, path: &str, bytes: impl Into<Vec<u8>>) {
        self.store.put(&Path::parse(path).unwrap(), bytes.into().into()).await.unwrap();
    }

    /// The column `value` of every row that a plain listing of `data` shows, sorted.
    pub async fn values(&self) -> Vec<String> {
        let mut values = Vec::new();
        for path in self.paths("/data/").await.iter().filter(|path| path.starts_with("data/")) {
            let value = |line| serde_json::from_str::<Value>(line).unwrap()["value"].as_str().unwrap().to_owned();
            let text = self.text(path).await;
            values.extend(text.lines().map(value));
        }
        values.sort();
        values
    }
}

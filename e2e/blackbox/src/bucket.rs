//! The test bed's S3 bucket, as a plain listing shows it.

use std::sync::LazyLock;

use lockstep_e2e::services::{self, BUCKET};
use reqwest::blocking::Client;
use serde_json::{Value, json};

use crate::cluster::http_client;

/// A sink that writes files of a format under the prefix.
pub fn sink(prefix: &str, format: &str) -> Value {
    let s3 = json!({"endpoint": services::s3(), "region": "us-east-1", "accessKeyId": "a", "secretAccessKey": "b"});
    json!({"files": {"path": format!("s3://{BUCKET}/{prefix}"), "format": format, "s3": s3}})
}

/// The keys under the prefix.
pub fn keys(prefix: &str) -> Vec<String> {
    let mut keys = Vec::<String>::new();
    loop {
        let after = keys.last().map(|key| format!("&marker={key}")).unwrap_or_default();
        let page = fetch(&format!("?prefix={prefix}/{after}"));
        keys.extend(page.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0.to_owned()));
        if !page.contains("<IsTruncated>true") {
            return keys;
        }
    }
}

/// The lines of an object.
pub fn lines(key: &str) -> Vec<String> {
    fetch(&format!("/{key}")).lines().map(String::from).collect()
}

fn fetch(tail: &str) -> String {
    // Without the system's certificates, which are slow to load and of no use here.
    static CLIENT: LazyLock<Client> = LazyLock::new(|| http_client().tls_certs_only([]).build().unwrap());
    CLIENT.get(format!("{}/{BUCKET}{tail}", services::s3())).send().unwrap().error_for_status().unwrap().text().unwrap()
}

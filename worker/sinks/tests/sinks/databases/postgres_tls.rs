//! The certificates that Postgres's manual has its readers make.

use std::process::Command;

use lockstep_e2e::{Database, OwnServer, eventually};
use serde_json::json;

use super::rig::{Rig, Server, assert_outage};

/// Each leaves `server.crt`, `server.key` and the authority `root.crt`.
const RECIPES: [&str; 2] = [
    "openssl req -new -x509 -nodes -text -out server.crt -keyout server.key -subj /CN=127.0.0.1 && cp server.crt root.crt",
    // With no extensions, this makes a certificate of X.509 version 1.
    "openssl req -new -x509 -nodes -out root.crt -keyout root.key -subj /CN=root && \
     openssl req -new -nodes -out server.csr -keyout server.key -subj /CN=127.0.0.1 && \
     openssl x509 -req -in server.csr -text -CA root.crt -CAkey root.key -CAcreateserial -out server.crt",
];

#[tokio::test]
async fn what_libpq_takes_is_taken_in_each_mode() {
    let server = OwnServer::start("postgres");
    let folder = tempfile::tempdir().unwrap();
    let db = Database::postgres_at(server.address("POSTGRES"));
    let mut rig = Rig::of(Server::Postgres, db, "id INT", json!({"username": "tls_only"}));
    for recipe in RECIPES {
        assert!(Command::new("sh").args(["-c", recipe]).current_dir(&folder).output().unwrap().status.success());
        let made = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        for name in ["server.crt", "server.key"] {
            std::fs::write(server.path("postgres").join(name), made(name)).unwrap();
        }
        rig.db.execute("SELECT pg_reload_conf()");
        for (mode, authority) in [("verify-full", true), ("verify-ca", true), ("require", false), ("prefer", false)] {
            let url = format!("{}?sslmode={mode}", rig.db.url());
            rig.set(json!({"url": url, "caCertificate": authority.then(|| made("root.crt"))}));
            eventually(mode, async || rig.open().unwrap().read().await.is_ok()).await;
        }
        let misnamed = rig.db.url().replace("127.0.0.1", "localhost");
        rig.set(json!({"url": format!("{misnamed}?sslmode=verify-full"), "caCertificate": made("root.crt")}));
        assert_outage(rig.open().unwrap().read().await, "mismatch");
    }
}

//! A secret is shown nowhere when its connection fails, and is read again when it changes.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use lockstep_blackbox::checker::await_rows;
use lockstep_blackbox::{Pipeline, Workspace};
use lockstep_e2e::{Database, Proxy, Record, services, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// Every planted value has this in it.
const MARK: &str = "planted";

/// Starts an HTTP server that refuses each request, and repeats it in the answer as careless servers do.
fn echoing_server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let head = lines.filter(|line| line.contains(MARK)).collect::<Vec<_>>().join(" ");
            _ = write!(
                stream,
                "HTTP/1.1 401 Unauthorized\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{head}",
                head.len()
            );
            // Closing with a body unread would reset the connection before the answer is read.
            std::thread::spawn(move || std::io::copy(&mut stream, &mut std::io::sink()));
        }
    });
    address
}

/// Pipelines that cannot connect, each with a phrase that shows that it failed where it was meant to.
fn failing_pipelines(scene: &Scene, mysql: &Database, down: &str) -> Vec<(&'static str, Pipeline)> {
    let (pipeline, echo) = (&scene.pipeline, echoing_server());
    let secret = |value: &str| plant(&scene.workspace, value);
    let sink = |sink: Value| {
        let output = json!({"name": "out", "sql": "SELECT CAST(value AS STRING) AS value FROM source", "sink": sink});
        pipeline.with(json!({"outputs": [output]}))
    };
    let table = |kind: &str, place: &Value| pipeline.with(json!({"tables": [{"name": "labels", kind: place}]}));
    let mut cases = Vec::new();

    let sasl = |mechanism: &str, mut properties: Value| {
        (properties["security.protocol"], properties["sasl.mechanism"]) = ("SASL_PLAINTEXT".into(), mechanism.into());
        json!({"bootstrapServers": secret(&services::kafka_sasl()), "properties": properties})
    };
    let login = json!({"sasl.username": secret("planted-user"), "sasl.password": secret("planted-sasl")});
    let jaas = "org.apache.kafka.common.security.scram.ScramLoginModule required username=\"planted-name\" password=\"planted-jaas\";";
    let oauth = json!({
        "sasl.oauthbearer.token.endpoint.url": secret(&format!("http://{echo}/planted-path")),
        "sasl.oauthbearer.client.id": secret("planted-client"),
        "sasl.oauthbearer.client.secret": secret("planted-oauth"),
    });
    let tls = json!({
        "security.protocol": "SSL",
        "ssl.ca.pem": secret("planted-ca"),
        "ssl.certificate.pem": secret("planted-certificate"),
        "ssl.key.pem": secret("planted-key"),
        "ssl.key.password": secret("planted-phrase"),
    });
    let mut to_kafka = sasl("PLAIN", login.clone());
    to_kafka["topic"] = scene.topic.name.as_str().into();
    cases.extend([
        ("sasl", pipeline.with_source(sasl("SCRAM-SHA-256", login))),
        ("sasl", pipeline.with_source(sasl("SCRAM-SHA-512", json!({"sasl.jaas.config": secret(jaas)})))),
        ("token", pipeline.with_source(sasl("OAUTHBEARER", oauth))),
        ("ssl", pipeline.with_source(json!({"bootstrapServers": services::kafka_mtls(), "properties": tls}))),
        ("sasl", sink(json!({"kafka": to_kafka}))),
    ]);

    for (kind, refusal, database) in
        [("postgres", "authentication failed", &scene.database), ("mysql", "denied", mysql)]
    {
        let in_url = database.url().replace(services::PASSWORD, "planted%40url");
        let apart = json!({"url": database.url(), "username": secret("planted-login"), "password": secret("planted-word"), "table": "a"});
        let unreachable = json!({"url": in_url.replace(&database.address, down), "table": "a"});
        let authority = json!({"url": secret(&in_url), "caCertificate": secret("planted-authority"), "table": "a"});
        cases.extend([
            (refusal, sink(json!({kind: {"url": secret(&in_url), "table": "a"}}))),
            (refusal, table(kind, &apart)),
            ("connect", sink(json!({kind: unreachable}))),
            ("certificate", sink(json!({kind: authority}))),
            (
                "url",
                sink(json!({kind: {"url": secret(&format!("{kind}://a:planted-malformed@127.0.0.1:port/a")), "table": "a"}})),
            ),
        ]);
    }

    let s3 = json!({"path": "s3://lake/a", "s3": {
        "endpoint": secret(&format!("http://{echo}")),
        "region": secret("planted-region"),
        "accessKeyId": secret("planted-id"),
        "secretAccessKey": secret("planted-access"),
    }});
    let mut with_login = s3.clone();
    with_login["s3"]["endpoint"] = secret(&format!("http://a:planted-endpoint@{echo}")).into();
    let url = |address: &str| secret(&format!("http://a:planted-basic@{address}/planted-hook?token=planted-query"));
    let headers = json!({"X-Key": format!("Bearer {}", secret("planted-header"))});
    let registry = json!({
        "url": secret(&format!("http://{echo}/planted-registry")),
        "username": secret("planted-reader"),
        "password": secret("planted-pass"),
    });
    let avro = json!({"sql": "SELECT from_avro(value, map('subject', 'a')) AS event FROM source"});
    cases.extend([
        ("401", sink(json!({"files": s3}))),
        ("401", table("files", &s3)),
        ("s3.endpoint", sink(json!({"files": with_login}))),
        ("401", sink(json!({"http": {"url": url(&echo), "headers": headers}}))),
        ("output out", sink(json!({"http": {"url": url(down)}}))),
        ("address", sink(json!({"udp": {"address": secret("127.0.0.1:planted-port")}}))),
        ("registry", pipeline.with(json!({"schemaRegistry": registry})).with_output(avro)),
    ]);

    // Each of these fails before it makes a request, or has an endpoint on this machine.
    let gcs = |key: String| json!({"path": "gs://lake/a", "gcs": {"serviceAccountKey": secret(&key)}});
    let key = |private_key: &str| {
        let (id, email, url) = ("planted-key-id", "planted@example.test", format!("http://{echo}"));
        json!({"private_key": private_key, "private_key_id": id, "client_email": email, "gcs_base_url": url})
    };
    let azure = |account: &str| json!({"path": "az://lake/a", "azure": {"account": secret(account), "accessKey": secret("planted-not Base64")}});
    let module = |wasm: Value| {
        pipeline.with(json!({"functions": [{"name": "f", "arguments": ["BINARY"], "returns": "INT", "wasm": wasm}]}))
    };
    cases.extend([
        ("401", sink(json!({"files": gcs(key(&services::tls_pem("oauth.key")).to_string())}))),
        ("json key", sink(json!({"files": gcs(key("planted-private").to_string())}))),
        ("json key", module(gcs(r#""planted-string""#.to_owned()))),
        ("base64", table("files", &azure("planted0account"))),
        ("401", module(s3)),
        ("wasm.path", module(json!({"path": format!("http://a:planted-login@{down}/planted.wasm")}))),
        ("wasm.path", module(json!({"path": "s3://planted-id:planted-key@lake/a.wasm"}))),
        ("wasm.path", module(json!({"path": "az://lake/a.wasm?sig=planted-signature"}))),
        ("wasm.path", module(json!({"path": secret("/planted/a.wasm")}))),
    ]);
    cases
}

/// Stores a value in a Secret of its own, and returns the reference to it.
fn plant(workspace: &Workspace, value: &str) -> String {
    let reference = format!("vault/{}", lockstep_e2e::unique("key"));
    workspace.set_secret(&reference, value);
    format!("${{secret:{reference}}}")
}

#[test]
fn no_connection_setting_is_shown_when_its_connection_fails() {
    let (scene, mysql) = (Scene::new(1), Database::mysql());
    let down = Proxy::to(&scene.database.address);
    down.go_down();
    scene.topic.produce([Record::new(0, "a")]);
    let mut cases = failing_pipelines(&scene, &mysql, &down.address());
    let mut faults = Vec::new();
    for group in cases.chunks_mut(8) {
        let start = |(phrase, pipeline): &mut (&'static str, Pipeline)| {
            pipeline.name = lockstep_e2e::unique("p").replace('_', "-");
            (*phrase, scene.workspace.run(pipeline))
        };
        for (phrase, mut run) in group.iter_mut().map(start).collect::<Vec<_>>() {
            wait_until(&format!("a failure with {phrase:?}"), || !run.is_running() || run.stderr().contains("WARN"));
            let said = (run.stdout() + &run.stderr()).to_lowercase();
            if said.contains(MARK) || !said.contains(phrase) {
                faults.push(format!("expected {phrase:?} and no secret in: {said}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_rotated_client_certificate_is_picked_up_without_a_restart() {
    let scene = Scene::new(1);
    let store = |key: &str, file: &str| scene.workspace.set_secret(key, &services::tls_pem(file));
    store("kafka/tls.crt", "other-ca.crt");
    store("kafka/tls.key", "other-ca.key");
    let properties = json!({
        "security.protocol": "SSL",
        "ssl.ca.pem": services::tls_pem("ca.crt"),
        "ssl.certificate.pem": "${secret:kafka/tls.crt}",
        "ssl.key.pem": "${secret:kafka/tls.key}",
    });
    scene.send(0..5);
    let source = json!({"bootstrapServers": services::kafka_mtls(), "properties": properties});
    let mut worker = scene.workspace.run(&scene.pipeline.with_source(source));
    worker.await_log(&["warn", "kafka"]);

    // The two files do not change in one step, and the worker must outlast the moment in which they do not match.
    store("kafka/tls.crt", "client.crt");
    worker.await_log(&["mismatch"]);
    store("kafka/tls.key", "client.key");
    await_rows(&scene.database, "landed", 5);
}

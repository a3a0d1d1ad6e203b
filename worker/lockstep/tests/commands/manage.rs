//! The cluster commands, against a stand-in API server that holds states which are slow to reach on a real one.
//! `e2e/blackbox/tests/kind/commands.rs` runs them against the operator.

use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use axum::routing::get;
use lockstep_e2e::{Finished, Process, binary, lockstep, wait_for};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const PIPELINE: &str = "/apis/lockstep.dev/v1alpha1/namespaces/logs/streampipelines/p";

struct Cluster {
    resource: Arc<Mutex<Value>>,
    kubeconfig: NamedTempFile,
    _server: tokio::runtime::Runtime,
}

fn spec(version: u32) -> Value {
    let sink = json!({"postgres": {"url": "${secret:db/uri}", "table": "t"}});
    json!({"source": {"kafka": {"bootstrapServers": "127.0.0.1:1", "subscribe": ["a"]}}, "outputs": [
        {"name": "rows", "sql": format!("SELECT offset, {version} AS version FROM source"), "sink": {"console": {}}},
        {"name": "counts", "sql": "SELECT topic, count(*) AS n FROM source GROUP BY 1", "sink": sink},
    ]})
}

fn config_map(name: &str, documents: &[(&str, Value)]) -> Value {
    let encode = |(key, content): &(&str, Value)| {
        let stored = if key.ends_with(".json") { json!({"format": 1, "content": content}) } else { content.clone() };
        (key.to_string(), stored.to_string().into())
    };
    json!({"metadata": {"name": name}, "data": Value::Object(documents.iter().map(encode).collect())})
}

/// Revision 1 wrote, 2 never did, and 3 is active. Its output `rows` is stopped at offset 40 of partition 0.
fn config_maps(stopped_lag: Option<u64>) -> Value {
    let revision = |number| ("revision.json", json!({"number": number, "image": "i", "spec": spec(number)}));
    let switches = |offset: i64| ("switches.json", json!({"outputs": {"rows": {"a": {"0": offset}}}}));
    let row = |index: i32, until: i64, lag: Option<u64>| json!({"topic": "a", "partition": index, "from": 7, "until": until, "lag": lag, "revision": 3});
    let rows = ("rows", json!([row(0, 40, Some(10)), row(1, 20, Some(0))]));
    let counts = ("counts", json!([row(0, 50, Some(0)), row(1, 20, Some(0))]));
    let crew = json!({"revision": 3, "cleared": [], "workers": {"0": {"a": [0, 1]}}});
    let stopped = json!({"name": "rows", "progress": {"partitions": [{"topic": "a", "partition": 0, "stoppedAt": 40, "lag": stopped_lag}]}});
    json!({"metadata": {}, "items": [
        config_map("p-r1", &[revision(1), switches(0)]),
        config_map("p-r2", &[revision(2)]),
        config_map("p-r3", &[revision(3), switches(33)]),
        config_map("p-offsets", &[rows, counts]),
        config_map("p-assignment", &[("assignment.json", json!({"epoch": 5, "active": crew}))]),
        config_map("p-r3-0-report", &[("report.json", json!({"outputs": [stopped]}))]),
    ]})
}

impl Cluster {
    fn start(stopped_lag: Option<u64>) -> Self {
        let stalled = json!({
            "type": "Stalled", "status": "True", "reason": "Stopped", "lastTransitionTime": "2026-01-31T12:00:00Z",
            "message": "stopped at offset 40: \u{1b}[2J\u{9b}x cannot be cast",
        });
        let resource = Arc::new(Mutex::new(json!({
            "apiVersion": "lockstep.dev/v1alpha1", "kind": "StreamPipeline", "spec": spec(3),
            "metadata": {"name": "p", "uid": "u", "generation": 1},
            "status": {"observedGeneration": 1, "phase": "Degraded", "revision": 3, "conditions": [stalled]},
        })));
        let (read, written) = (resource.clone(), resource.clone());
        let pipeline = get(async move || read.lock().unwrap().to_string()).put(async move |body: String| {
            *written.lock().unwrap() = serde_json::from_str(&body).unwrap();
            body
        });
        let maps = get(async move || config_maps(stopped_lag).to_string());
        let routes = axum::Router::new().route(PIPELINE, pipeline).route("/api/v1/namespaces/logs/configmaps", maps);
        let server = tokio::runtime::Runtime::new().unwrap();
        let listener = server.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let config = json!({
            "current-context": "c",
            "contexts": [{"name": "c", "context": {"cluster": "c", "namespace": "logs"}}],
            "clusters": [{"name": "c", "cluster": {"server": format!("http://{}", listener.local_addr().unwrap())}}],
        });
        server.spawn(axum::serve(listener, routes).into_future());
        let kubeconfig = NamedTempFile::new().unwrap();
        std::fs::write(&kubeconfig, config.to_string()).unwrap();
        Self { resource, kubeconfig, _server: server }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(binary("lockstep"));
        command.args(line.split(' ')).arg("--kubeconfig").arg(self.kubeconfig.path());
        command.env_remove("HTTPS_PROXY").env_remove("https_proxy");
        command
    }

    fn run(&self, line: &str) -> Finished {
        Process::spawn(&mut self.command(line)).wait()
    }

    #[track_caller]
    fn column(&self, line: &str, field: &str) -> Vec<Value> {
        let printed = self.run(&format!("{line} -o json")).expect(0, &[]).stdout;
        printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()[field].clone()).collect()
    }

    fn spec(&self) -> Value {
        self.resource.lock().unwrap()["spec"].clone()
    }
}

#[test]
fn status_gives_the_cause_as_plain_text_and_what_to_do() {
    let cluster = Cluster::start(Some(10));
    for line in ["status p", "status sp/p -o json"] {
        let shown = cluster.run(line).expect(0, &[]).stdout;
        assert!(shown.contains("cannot be cast") && shown.contains("seek p -n logs --to past-stopped"), "{shown}");
        assert!(shown.chars().all(|c| c == '\n' || !c.is_control()), "{shown:?}");
    }
    cluster.resource.lock().unwrap()["metadata"]["generation"] = 2.into();
    assert!(cluster.run("status p").stdout.contains("has not seen the latest spec"));
    cluster.run("status p --context other").expect(2, &["other", "--context"]);
}

#[test]
fn a_watch_ends_quietly_on_a_closed_pipe() {
    let (cluster, (reader, writer)) = (Cluster::start(Some(10)), std::io::pipe().unwrap());
    drop(reader);
    let mut watch = cluster.command("status p --watch").stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
    wait_for("the watch to end", || watch.try_wait().unwrap().ok_or("it still runs"));
    let ended = watch.wait_with_output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[test]
fn seek_says_what_it_would_do_and_changes_nothing_unasked() {
    let cluster = Cluster::start(Some(10));
    assert_eq!(cluster.column("offsets p", "stoppedAt"), [json!(null), json!(null), json!(40), json!(null)]);
    let effects = |to: &str| cluster.column(&format!("seek p --dry-run --output-name rows --to {to}"), "effect");
    assert_eq!(effects("past-stopped"), ["skips offset 40"]);
    assert_eq!(effects("latest"), ["skips 10 offsets, 40 to 49, and what arrives meanwhile", "stays"]);
    assert_eq!(effects(r#"{"a":{"1":5}}"#), ["writes again 15 offsets, 5 to 19"]);
    cluster.run("seek p --to latest").expect(2, &["--yes"]);
    cluster.run(r#"seek p --yes --to {"b":{"0":5}}"#).expect(2, &["topic b partition 0"]);
    cluster.run("seek p --yes --to latest --output-name row").expect(2, &["rows, counts"]);
    for back in ["earliest", r#"{"a":{"0":49}}"#] {
        cluster.run(&format!("seek p --yes --to {back}")).expect(1, &["counts is an aggregate", "twice"]);
    }
    assert_eq!(cluster.spec(), spec(3));

    cluster.run("suspend p").expect(0, &[]);
    cluster.run("seek p --yes --to past-stopped").expect(0, &["lockstep resume p"]);
    let seek = &cluster.spec()["seek"];
    assert_eq!((&seek["to"], &seek["outputs"]), (&json!(r#"{"a":{"0":41}}"#), &json!(["rows"])));
}

#[test]
fn a_new_topic_has_no_stopped_record_to_go_past() {
    Cluster::start(None).run("seek p --yes --to past-stopped").expect(1, &["created again"]);
}

#[test]
fn abort_and_undo_put_a_revision_back_and_keep_the_sizing() {
    let cluster = Cluster::start(Some(10));
    assert_eq!(cluster.column("history p", "state"), ["retired", "never took over", "active"]);
    assert_eq!(cluster.column("history p", "changed")[2], json!(["spec.outputs[0].sql"]));
    assert_eq!(cluster.column("history p --revision 3", "switchedAt"), [33]);
    cluster.run("abort p").expect(1, &["no edit to abort"]);
    cluster.run("promote p").expect(1, &["no revision on trial"]);

    cluster.resource.lock().unwrap()["spec"] = json!({"timeZone": "Mars", "workers": {"minReplicas": 3}});
    cluster.run("undo p").expect(1, &["lockstep abort p"]);
    for (command, version) in [("abort p", 3), ("undo p", 1), ("undo p --to-revision 2", 2)] {
        cluster.run(command).expect(0, &[]);
        let now = cluster.spec();
        assert_eq!(now["outputs"][0]["sql"], spec(version)["outputs"][0]["sql"]);
        assert!(now["workers"]["minReplicas"] == 3 && now["timeZone"].is_null(), "{now}");
    }
}

#[test]
fn every_command_has_an_example_and_is_completed() {
    let help = lockstep(["--help"]).wait().expect(0, &[]).stdout;
    let completions = lockstep(["completions", "bash"]).wait().expect(0, &[]).stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> =
        listed.filter_map(|line| line.split_whitespace().next()).filter(|it| *it != "help").collect();
    assert!(commands.contains(&"undo"), "{help}");
    for command in commands {
        let help = lockstep([command, "--help"]).wait().expect(0, &[]).stdout;
        assert!(help.contains("Example") && completions.contains(&format!("lockstep,{command})")), "{help}");
    }
}

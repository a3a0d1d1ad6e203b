//! Watching a pipeline, and sharing the cluster with one that misbehaves.

use std::net::TcpListener;

use lockstep_blackbox::checker::await_rows;
use lockstep_blackbox::cluster::{Deployed, OPERATOR_NAMESPACE, control_plane, create, docker, get, kubectl, tool};
use lockstep_blackbox::{Event, Pipeline, counts_output, repository, rows_output, rows_sql};
use lockstep_e2e::{Finished, Kafka, Process, services, wait_for, wait_until};
use serde_json::{Map, Value, json};

use crate::prometheus::Prometheus;
use crate::{DATABASE, Scene, own_operator};

const PLANTED: &str = "planted-password";

#[test]
fn a_pipeline_is_watched_through_an_edit_beside_neighbours_that_misbehave() {
    // `HAVING` sends the counts through Kafka, so that there is state to measure.
    let mut counts = counts_output(DATABASE);
    counts["sql"] = format!("{} HAVING count(*) > 0", counts["sql"].as_str().unwrap()).into();
    let spec = json!({"outputs": [rows_output(DATABASE), counts], "upgrade": {"promotion": "Manual"}});
    let (scene, feed) = Scene::under_load(1, 1, spec);
    let deployed = &scene.deployed;
    let prometheus = Prometheus::start(&deployed.namespace);
    let neighbour = start_with_wrong_password(&scene);

    let wait = |timeout| attempt(deployed, &["wait", "sp", &deployed.name, "--for=condition=Ready", timeout]);
    deployed.apply(&scene.pipeline.with_output(json!({"sql": rows_sql(2)})));
    wait("--timeout=2s").expect(1, &["timed out"]);

    for query in dashboard_queries(deployed) {
        prometheus.await_answer(&query);
    }
    let metrics = prometheus.checked_metrics();
    drop(prometheus);
    // On a busy machine, a candidate under load may never stay caught up for a whole soak.
    let sent = feed.finish();
    let manual = std::fs::read_to_string(repository("docs/reference/metrics.md")).unwrap();
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{name}`")), "docs/reference/metrics.md does not list {name}");
    }

    neighbour.await_condition("Ready", false, &["password authentication failed"]);
    let operator_left_alone = own_operator();
    let operator = operator_process();
    assert_planted_nowhere(deployed, &metrics);
    assert_least_rights(deployed, &neighbour);
    forge_reports(&neighbour, deployed);
    store_what_does_not_parse(&scene);
    assert_memory_ignores_other_config_maps(deployed, &operator);

    deployed.kubectl(&["annotate", "sp", &deployed.name, "lockstep.dev/promote=2"]);
    wait("--timeout=170s").expect(0, &[]);
    assert_eq!(deployed.resource()["status"]["revision"], 2);
    assert_eq!(operator_process(), operator, "the operator was restarted");
    drop(operator_left_alone);
    scene.topic.produce(Event::spread(sent..sent + 5, 1));
    await_rows(&scene.database, "landed", sent + 5);
}

#[test]
fn a_namespace_goes_though_kafka_is_down_and_its_secrets_are_gone() {
    let scene = Scene::prepare(1, json!({"upgrade": {"strategy": "Recreate"}}));
    let deployed = &scene.deployed;
    scene.topic.produce(Event::spread(0..5, 1));
    deployed.apply(&scene.pipeline);
    await_rows(&scene.database, "landed", 5);

    let silent = TcpListener::bind((services::setting("ADDRESS"), 0)).unwrap();
    deployed.apply(&scene.pipeline.with_source(json!({"bootstrapServers": silent.local_addr().unwrap().to_string()})));
    wait_until("only a worker that has no Kafka", || {
        matches!(&deployed.list("pods")[..], [pod] if pod["metadata"]["labels"]["lockstep.dev/revision"] == "2"
            && pod["status"]["phase"] == "Running")
    });
    deployed.kubectl(&["delete", "secrets", "--all"]);
    deployed.kubectl(&["delete", "namespace", &deployed.namespace]);
    assert_eq!(["landed", "lockstep_offsets"].map(|table| scene.database.count(table)), [5, 1]);
}

/// Runs kubectl in the pipeline's namespace, however that ends.
fn attempt(deployed: &Deployed, arguments: &[&str]) -> Finished {
    Process::spawn(tool("kubectl").args(["-n", &deployed.namespace]).args(arguments)).wait()
}

/// Applies another pipeline in the scene's namespace.
fn apply_beside(scene: &Scene, name: &str, spec: Value) -> Deployed {
    let pipeline = Pipeline { name: name.to_owned(), ..scene.pipeline.with(spec) };
    scene.deployed.apply(&pipeline);
    Deployed { namespace: scene.deployed.namespace.clone(), name: pipeline.name }
}

fn start_with_wrong_password(scene: &Scene) -> Deployed {
    let uri = format!("--from-literal=uri={}", scene.database.url().replace(services::PASSWORD, PLANTED));
    scene.deployed.kubectl(&["create", "secret", "generic", "wrong", &uri]);
    apply_beside(scene, "neighbour", json!({"outputs": [rows_output("${secret:wrong/uri}")]}))
}

fn dashboard_queries(deployed: &Deployed) -> Vec<String> {
    let dashboard = std::fs::read_to_string(repository("charts/lockstep/files/dashboard.json")).unwrap();
    let filled = dashboard.replace("$namespace", &deployed.namespace).replace("$pipeline", &deployed.name);
    let dashboard: Value = serde_json::from_str(&filled.replace("$__rate_interval", "1m")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

fn assert_planted_nowhere(deployed: &Deployed, metrics: &str) {
    let logs = |namespace: &str, label| kubectl(&["-n", namespace, "logs", "--tail=-1", "-l", label]);
    let of_workers = logs(&deployed.namespace, "lockstep.dev/pipeline=neighbour");
    assert!(of_workers.contains("password authentication failed"), "{of_workers}");
    let of_operator = logs(OPERATOR_NAMESPACE, "app.kubernetes.io/name=lockstep-operator");
    for line in of_workers.lines().chain(of_operator.lines()) {
        assert!(serde_json::from_str::<Map<_, _>>(line).is_ok(), "this line is not structured: {line}");
    }
    let objects = deployed.kubectl(&["get", "sp,events,configmaps,statefulsets,pods", "-o", "yaml"]);
    for text in [&of_workers, &of_operator, &objects, metrics] {
        assert_eq!(text.lines().find(|line| line.contains(PLANTED)), None);
    }
}

fn as_worker(deployed: &Deployed) -> String {
    format!("--as=system:serviceaccount:{}:{}-r1", deployed.namespace, deployed.name)
}

fn assert_least_rights(deployed: &Deployed, neighbour: &Deployed) {
    let (operator, worker) =
        (format!("--as=system:serviceaccount:{OPERATOR_NAMESPACE}:lockstep"), as_worker(neighbour));
    let others_report = format!("configmaps/{}-r1-0-report", deployed.name);
    let rights = [
        (&operator, "list", "configmaps", "yes"),
        (&operator, "get", "secrets/db", "no"),
        (&operator, "list", "secrets", "no"),
        (&operator, "watch", "secrets", "no"),
        (&worker, "patch", "configmaps/neighbour-r1-0-report", "yes"),
        (&worker, "patch", &others_report, "no"),
        (&worker, "update", &others_report, "no"),
        (&worker, "patch", "configmaps/neighbour-assignment", "no"),
        (&worker, "create", "configmaps", "no"),
        (&worker, "get", "secrets/db", "no"),
    ];
    for (who, verb, object, expected) in rights {
        let answer = attempt(deployed, &["auth", "can-i", who, verb, object]).stdout;
        assert_eq!(answer.trim(), expected, "{who} {verb} {object}");
    }
}

/// With only its worker's rights, makes the report claim a billion partitions, then garbage, then to be the victim's.
fn forge_reports(neighbour: &Deployed, victim: &Deployed) {
    let name = "neighbour-r1-0-report";
    let patch = |patch: Value| {
        neighbour.kubectl(&[
            "patch",
            "configmap",
            name,
            &as_worker(neighbour),
            "--type=merge",
            "-p",
            &patch.to_string(),
        ]);
    };
    let stored = get(&format!("/api/v1/namespaces/{}/configmaps/{name}", neighbour.namespace));
    let mut report: Value = serde_json::from_str(stored["data"]["report.json"].as_str().unwrap()).unwrap();
    report["content"]["discovered"] = (0..4000).map(|topic| (format!("t{topic}"), json!([250_000]))).collect();
    // The real worker takes its report back from time to time.
    wait_for("the operator to refuse the report", || {
        patch(json!({"data": {"report.json": report.to_string()}}));
        let conditions = neighbour.resource()["status"]["conditions"].to_string();
        if conditions.contains("too many") { Ok(()) } else { Err(conditions) }
    });
    patch(json!({"data": {"report.json": "[".repeat(50_000)}}));

    report["content"]["problems"] = json!([{"kind": "Superseded", "message": "forged"}]);
    let labels =
        json!({"lockstep.dev/uid": victim.resource()["metadata"]["uid"], "lockstep.dev/pipeline": victim.name});
    patch(json!({"metadata": {"labels": labels}, "data": {"report.json": report.to_string()}}));
}

fn store_what_does_not_parse(scene: &Scene) {
    let broken = apply_beside(scene, "broken", json!({"source": {"kafka": {"bootstrapServers": "${secret:"}}}));
    broken.await_condition("Stalled", true, &["malformed"]);
    // Dropping it would delete the namespace, which the scene still needs.
    std::mem::forget(broken);
}

/// The id of the operator's process on its node, once there is only one.
fn operator_process() -> String {
    wait_for("one operator", || {
        let found =
            Process::spawn(tool("docker").args(["exec", &control_plane(), "pidof", "lockstep-operator"])).wait();
        found.stdout.trim().parse::<u32>().map(|id| id.to_string())
    })
}

fn assert_memory_ignores_other_config_maps(deployed: &Deployed, operator: &str) {
    const COUNT: u64 = 2000;
    const KIB_EACH: u64 = 8;
    let resident_kib = || {
        let line = docker(&["exec", &control_plane(), "grep", "RssAnon", &format!("/proc/{operator}/status")]);
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = resident_kib();
    let data = json!({"filling": "x".repeat(KIB_EACH as usize * 1024)});
    let path = format!("/api/v1/namespaces/{}/configmaps", deployed.namespace);
    for number in 0..COUNT {
        create(&path, &json!({"metadata": {"name": format!("other-{number}")}, "data": data}));
    }
    let growth = resident_kib().saturating_sub(before);
    assert!(growth < COUNT * KIB_EACH / 2, "the operator grew by {growth} KiB");
}

#[test]
fn a_ledger_that_a_quota_refuses_holds_back_only_its_topic() {
    let scene = Scene::prepare(1, json!({}));
    let (deployed, name) = (&scene.deployed, &scene.topic.name);
    let pipeline = (scene.pipeline.with_source(json!({"subscribe": null, "subscribePattern": format!("{name}.*")})))
        .with_output(json!({"delivery": "AtLeastOnce"}));
    scene.topic.produce(Event::spread(0..3, 1));
    deployed.apply(&pipeline);
    deployed.await_running(1, 1);
    deployed.kubectl(&["create", "quota", "full", "--hard=configmaps=1"]);
    wait_until("the quota to count", || deployed.list("resourcequotas")[0]["status"]["used"].is_object());

    Kafka::shared().create_topic(&format!("{name}-next"), 1, &[]).produce(Event::spread(3..6, 1));
    deployed.await_condition("Stalled", true, &["exceeded quota"]);
    await_rows(&scene.database, "landed", 3);
    deployed.apply(&pipeline.with(json!({"suspend": true})));
    deployed.await_pods(0);

    deployed.kubectl(&["delete", "quota", "full"]);
    deployed.apply(&pipeline);
    await_rows(&scene.database, "landed", 6);
}

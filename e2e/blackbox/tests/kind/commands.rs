//! A shift on call, with nothing but the command line.

use lockstep_blackbox::cluster::tool;
use lockstep_blackbox::{Event, counts_output, rows_output};
use lockstep_e2e::{Finished, Process, Record, binary, services, wait_for};
use serde_json::{Value, json};

use crate::{DATABASE, Scene};

#[test]
fn the_commands_see_a_pipeline_past_a_bad_record_and_through_an_edit() {
    let outputs = json!([rows_output(DATABASE), counts_output(DATABASE)]);
    let scene = Scene::prepare(1, json!({"outputs": outputs, "upgrade": {"promotion": "Manual"}}));
    let Scene { deployed, topic, database, .. } = &scene;
    let plugins = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(binary("lockstep"), plugins.path().join("kubectl-lockstep")).unwrap();
    let run = |line: &str| -> Finished {
        let mut kubectl = std::process::Command::new("kubectl");
        kubectl.env("PATH", format!("{}:{}", plugins.path().display(), std::env::var("PATH").unwrap()));
        kubectl.arg("lockstep").args(line.split(' ')).args([&deployed.name, "-n", &deployed.namespace]);
        Process::spawn(kubectl.args(["--kubeconfig", &format!("{}/kubeconfig", services::setting("STATE"))])).wait()
    };
    let await_column = |command: &str, field: &str, expected: Value| {
        wait_for(&format!("{command} to show {expected} as {field}"), || {
            let printed = run(&format!("{command} -o json")).expect(0, &[]).stdout;
            let rows = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()[field].clone());
            if rows.collect::<Value>() == expected { Ok(()) } else { Err(printed) }
        });
    };
    let version = |version: u32| {
        let sql = format!("SELECT id, 1 DIV (id + 1) AS share, {version} AS version FROM events");
        scene.pipeline.with_output(json!({"sql": sql}))
    };
    let landed = |lines: &[&str]| database.await_lines("SELECT id, version FROM landed ORDER BY 1, 2", lines);

    topic.produce([Event(0).record(0), Record::new(0, r#"{"id":-1,"bucket":"b","amount":1}"#), Event(1).record(0)]);
    deployed.apply(&version(1));
    await_column("offsets", "lag", json!([0, 2]));
    await_column("status", "reason", json!(["Stopped"]));
    assert!(run("seek --to past-stopped --yes").expect(0, &["taken the request up"]).stdout.contains("skips offset 1"));
    landed(&["0|1", "1|1"]);

    // Only the workers can tell that a time lies behind the position.
    run("seek --to earliest --yes").expect(1, &["counts is an aggregate"]);
    run("seek --to 2001-01-01T00:00:00Z --yes").expect(1, &["no position has moved", "twice", "has been removed"]);
    await_column("status", "reason", json!(["Running"]));
    assert_eq!(database.count("landed"), 2);
    assert_eq!(database.lines("SELECT sum(events) FROM counts"), ["3"]);

    deployed.apply(&version(2));
    deployed.await_status("a candidate", |status| status["candidate"]["revision"] == 2);
    run("abort").expect(0, &["revision 1"]);
    await_column("history", "state", json!(["active", "never took over"]));

    deployed.apply(&version(3));
    await_column("status", "reason", json!(["AwaitingPromotion"]));
    run("promote --revision 2").expect(1, &["revision 3 is on trial"]);
    run("promote").expect(0, &[]);
    await_column("history --revision 3", "switchedAt", json!([3, 3]));
    topic.produce([Event(2).record(0)]);
    landed(&["0|1", "1|1", "2|3"]);

    run("suspend").expect(0, &[]);
    await_column("status", "reason", json!(["Suspended"]));
    run(r#"seek --output-name rows --yes --to {"TOPIC":{"0":2}}"#.replace("TOPIC", &topic.name).as_str())
        .expect(0, &[]);
    run("resume").expect(0, &[]);
    landed(&["0|1", "1|1", "1|3", "2|3", "2|3"]);

    run("undo").expect(0, &["revision 1"]);
    assert_eq!(deployed.resource()["spec"]["outputs"][0]["sql"], version(1).spec["outputs"][0]["sql"]);
    deployed.await_status("a candidate", |status| status["candidate"]["revision"] == 4);
}

#[test]
fn a_watch_on_a_terminal_draws_a_bar_with_the_rate_and_the_time_left() {
    let scene = Scene::prepare(1, json!({"source": {"kafka": {"maxRatePerPartition": 20}}}));
    let deployed = &scene.deployed;
    scene.topic.produce(Event::spread(0..10_000, 1));
    deployed.apply(&scene.pipeline);
    // `script` gives the command a terminal, and hangs that up when it ends.
    let line = format!(r#"exec "$LOCKSTEP" status {} -n {} --watch"#, deployed.name, deployed.namespace);
    let mut script = tool("script");
    script.args(["--quiet", "--flush", "--command", &line, "/dev/null"]).env("LOCKSTEP", binary("lockstep"));
    let watch = Process::spawn(script.env("SHELL", "/bin/sh").env("TERM", "xterm").env("NO_COLOR", "1"));
    wait_for("a bar", || {
        let drawn = watch.stdout();
        let is_bar = |line: &str| ["rows [", "%", "k to go", "/s ", " left"].iter().all(|part| line.contains(part));
        if drawn.lines().any(is_bar) { Ok(()) } else { Err(drawn) }
    });
    let drawn = watch.stdout();
    assert!(drawn.contains("\x1b[H") && !drawn.contains("\x1b[0m"), "{drawn:?}");
}

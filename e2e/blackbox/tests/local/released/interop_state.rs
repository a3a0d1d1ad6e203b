//! Pipelines with state that a worker of 0.1.0 began go on. `make interop` builds that worker.

use lockstep_blackbox::checker::{await_counts, counted};
use lockstep_blackbox::{Event, Feed, Pipeline, counts_output, table_sink};
use lockstep_e2e::{Finished, Process, Signal, wait_until};
use serde_json::{Value, json};

use crate::Scene;

const RELEASE: &str = "lockstep-0.1.0";

fn run_release(scene: &Scene, pipeline: &Pipeline) -> Process {
    scene.workspace.run_binary(RELEASE, pipeline.yaml(), &[])
}

fn catch_up_release(scene: &Scene, pipeline: &Pipeline) -> Finished {
    scene.workspace.run_binary(RELEASE, pipeline.yaml(), &["--until-caught-up"]).wait()
}

/// Drops repeats, and then counts through Kafka.
fn counts_of_distinct_events(url: &str) -> Value {
    let mut output = counts_output(url);
    output["sql"] = format!("{} HAVING count(DISTINCT id) = count(*)", output["sql"].as_str().unwrap()).into();
    output["deduplicate"] = json!({"columns": ["id"]});
    output
}

#[test]
fn a_worker_takes_over_from_one_that_is_killed_frozen_or_running() {
    for signal in [Some(Signal::SIGKILL), Some(Signal::SIGSTOP), None] {
        let scene = Scene::with_output(3, counts_of_distinct_events);
        let feed = Feed::start(&scene.topic);
        let await_more = || {
            let before = counted(&scene.database, "counts");
            wait_until("more events to be counted", || counted(&scene.database, "counts") > before);
        };
        let old = run_release(&scene, &scene.pipeline);
        (0..3).for_each(|_| await_more());
        if let Some(signal) = signal {
            old.signal(signal);
        }
        let new = scene.workspace.run(&scene.pipeline);
        (0..5).for_each(|_| await_more());
        match signal {
            Some(Signal::SIGSTOP) => drop(old.stop(Signal::SIGCONT).expect(1, &["superseded"])),
            None => drop(old.wait().expect(1, &["superseded"])),
            Some(_) => {}
        }
        new.stop(Signal::SIGTERM).expect(0, &[]);
        let sent = feed.finish();
        // The keys that the old worker stored must drop these.
        scene.topic.produce(Event::spread(0..sent, 2));
        scene.workspace.catch_up(&scene.pipeline);
        await_counts(&scene.database, "counts", sent);
    }
}

#[test]
fn what_waits_in_each_internal_topic_is_read() {
    let scene = Scene::with_output(2, counts_of_distinct_events);
    scene.send(0..10);
    catch_up_release(&scene, &scene.pipeline).expect(0, &[]);
    // The sink leaves results waiting, and then the bound on the state leaves rows and partial aggregates.
    scene.database.execute("ALTER TABLE counts ADD CONSTRAINT closed CHECK (false) NOT VALID");
    scene.send(10..30);
    catch_up_release(&scene, &scene.pipeline).expect(1, &["closed"]);
    scene.send(30..300);
    let bounded = scene.pipeline.with_output(json!({"state": {"maxBytes": "4Ki"}, "trigger": {"maxRecords": 20}}));
    let mut old = run_release(&scene, &bounded);
    old.await_log(&["state has reached the bound"]);
    old.stop(Signal::SIGKILL);

    scene.database.execute("ALTER TABLE counts DROP CONSTRAINT closed");
    scene.send(0..320);
    scene.workspace.catch_up(&scene.pipeline);
    await_counts(&scene.database, "counts", 320);
}

#[test]
fn open_windows_and_the_watermark_are_kept() {
    let sql = "SELECT window.start, count(*) AS n, avg(unix_seconds(at)) AS mean, \
               approx_percentile(unix_seconds(at), 0.5) AS median \
               FROM (SELECT timestamp_seconds(bigint(string(value))) AS at FROM source) GROUP BY window(at, '1 minute')";
    for (mode, open_window) in [("Append", None), ("Update", Some("180|1|200|200"))] {
        let scene = Scene::with_output(1, |url| {
            let watermark = json!({"column": "at", "delay": "10s"});
            json!({"name": "o", "sql": sql, "outputMode": mode, "watermark": watermark, "sink": table_sink(url, "windows")})
        });
        scene.topic.produce_values(0, ["1", "3", "61", "71", "72"]);
        catch_up_release(&scene, &scene.pipeline).expect(0, &[]);
        scene.topic.produce_values(0, ["5", "76", "200"]);
        scene.workspace.catch_up(&scene.pipeline);
        let expected = Vec::from_iter(["0|2|2|1", "60|4|70|71"].into_iter().chain(open_window));
        assert_eq!(
            scene.database.lines("SELECT extract(epoch FROM start)::int, n, mean, median FROM windows ORDER BY 1"),
            expected
        );
    }
}

#[test]
fn going_back_is_refused_and_loses_nothing() {
    let scene = Scene::with_output(2, counts_of_distinct_events);
    scene.send(0..10);
    catch_up_release(&scene, &scene.pipeline).expect(0, &[]);
    scene.database.execute("ALTER TABLE counts ADD CONSTRAINT closed CHECK (false) NOT VALID");
    scene.send(10..20);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["closed"]);
    scene.database.execute("ALTER TABLE counts DROP CONSTRAINT closed");
    scene.send(15..30);
    let mut old = run_release(&scene, &scene.pipeline);
    old.await_log(&["format 2"]);
    drop(old);
    scene.workspace.catch_up(&scene.pipeline);
    await_counts(&scene.database, "counts", 30);
}

//! Runs that end, followed by other runs, and the times that close their windows.

use lockstep_blackbox::Pipeline;
use lockstep_e2e::Signal;
use serde_json::json;

use crate::Scene;

const WINDOWS: &str = "SELECT start, n FROM landed ORDER BY 1";

/// Counts by the minute the records whose values are seconds since 1970.
fn per_minute(scene: &Scene, mode: &str) -> Pipeline {
    let sql = "SELECT unix_seconds(window.start) AS start, count(*) AS n \
        FROM (SELECT timestamp_seconds(bigint(string(value))) AS at FROM source) GROUP BY window(at, '1 minute')";
    let watermark = json!({"column": "at", "delay": "1m", "idleAfter": "1s"});
    scene.pipeline.with_output(json!({"sql": sql, "outputMode": mode, "watermark": watermark}))
}

fn bounded(pipeline: &Pipeline) -> Pipeline {
    pipeline.with_source(json!({"endingOffsets": "latest"}))
}

#[test]
fn a_bounded_run_with_nothing_to_read_writes_the_open_windows_and_a_later_record_of_one_is_not_dropped() {
    let scene = Scene::new(1);
    let pipeline = per_minute(&scene, "Append");
    scene.topic.produce_values(0, ["10", "70"]);
    scene.workspace.catch_up(&pipeline);
    assert_eq!(scene.database.lines(WINDOWS), [""; 0]);
    scene.workspace.catch_up(&bounded(&pipeline));
    assert_eq!(scene.database.lines(WINDOWS), ["0|1", "60|1"]);

    scene.topic.produce_values(0, ["80", "130", "400"]);
    scene.workspace.try_catch_up(&pipeline).expect(2, &["offset 2", "endingOffsets", "Skip or DeadLetter"]);
    scene.workspace.catch_up(&pipeline.with_output(json!({"badRecords": {"policy": "Skip"}}))).expect(0, &["too late"]);
    assert_eq!(scene.database.lines(WINDOWS), ["0|1", "60|1", "120|1"]);
}

#[test]
fn a_live_run_completes_the_window_in_which_a_backfill_ended() {
    let scene = Scene::new(1);
    let pipeline = per_minute(&scene, "Update").with_output(json!({"sink": {"postgres": {"keys": ["start"]}}}));
    scene.topic.produce_values(0, ["10", "20"]);
    scene.workspace.catch_up(&bounded(&pipeline));
    scene.topic.produce_values(0, ["30"]);
    scene.workspace.catch_up(&bounded(&pipeline)).expect(0, &["latest was looked up by an earlier run"]);
    scene.workspace.catch_up(&pipeline);
    assert_eq!(scene.database.lines(WINDOWS), ["0|3"]);
}

#[test]
fn a_last_record_closes_windows_when_idle_unless_it_is_ahead_of_the_clock() {
    let scene = Scene::new(1);
    let pipeline = per_minute(&scene, "Append");
    scene.topic.produce_values(0, ["10", "20", "9999999999"]);
    scene.workspace.catch_up(&pipeline);
    let run = scene.workspace.run(&pipeline);
    scene.topic.produce_values(0, ["30", "86400"]);
    scene.database.await_lines(WINDOWS, &["0|3"]);
    run.stop(Signal::SIGTERM).expect(0, &[]);
}

#[test]
fn a_second_range_says_that_its_start_is_ignored_unless_it_follows_on() {
    let scene = Scene::new(1);
    scene.send(0..8);
    let says = |from: i64, until: i64| {
        let at = |offset| json!({&scene.topic.name: {"0": offset}}).to_string();
        let range = scene.pipeline.with_source(json!({"startingOffsets": at(from), "endingOffsets": at(until)}));
        scene.workspace.catch_up(&range).stderr.contains("startingOffsets")
    };
    assert_eq!([says(1, 2), says(2, 4), says(6, 8), says(0, 8)], [false, false, true, true]);
}

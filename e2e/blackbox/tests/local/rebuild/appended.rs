//! A target without keys is cut at offsets of the source, and at a watermark.

use lockstep_blackbox::checker::await_progress;
use lockstep_blackbox::{Event, Feed, rows_sql, table_sink};
use lockstep_e2e::Signal;
use serde_json::json;

use super::rebuilt;
use crate::Scene;

/// Each record's value is its event time, in seconds.
fn per_window(length: &str, total: &str) -> String {
    format!(
        "SELECT unix_seconds(window.start) AS start, {total} AS total \
         FROM (SELECT timestamp_seconds(bigint(string(value))) AS at FROM source) GROUP BY window(at, '{length}')"
    )
}

#[test]
fn each_window_is_appended_once_by_the_old_query_or_by_the_new() {
    let scene = Scene::with_output(2, |url| {
        json!({
            "name": "windows",
            "sql": per_window("1 minute", "count(*)"),
            "outputMode": "Append",
            "watermark": {"column": "at", "delay": "70s"},
            "sink": table_sink(url, "windows"),
        })
    });
    let send = |steps: std::ops::Range<i32>| {
        for partition in 0..2 {
            scene.topic.produce_values(partition, steps.clone().map(|step| (step * 20 + partition).to_string()));
        }
    };
    send(0..11);
    scene.workspace.catch_up(&scene.pipeline);
    let last_second = "max(unix_seconds(at))";
    let other_windows = rebuilt(&scene.pipeline, &per_window("2 minutes", last_second));
    scene.workspace.try_catch_up(&other_windows).expect(2, &["other windows", "new target"]);

    // With its shorter delay, the new query would have closed a window more at the old one's positions.
    send(11..14);
    let edited = rebuilt(&scene.pipeline, &per_window("1 minute", last_second));
    scene.workspace.catch_up(&edited.with_output(json!({"watermark": {"delay": "5s"}})));
    assert_eq!(scene.database.lines("SELECT * FROM windows ORDER BY 1"), ["0|6", "60|6", "120|161", "180|221"]);
}

#[test]
fn a_running_output_without_state_gains_deduplicate_and_remembers_its_history() {
    let scene = Scene::new(2);
    let feed = Feed::start(&scene.topic);
    let old = scene.workspace.run(&scene.pipeline);
    await_progress(&scene.database, "landed");

    let edited = rebuilt(&scene.pipeline, &rows_sql(2)).with_output(json!({"deduplicate": {"columns": ["id"]}}));
    let mut new = scene.workspace.run(&edited);
    new.await_log(&["has taken the target over"]);
    assert_ne!(old.wait().code, 0);
    await_progress(&scene.database, "landed");
    new.stop(Signal::SIGKILL);
    let sent = feed.finish();
    scene.topic.produce(Event::spread(0..sent, 1));
    scene.workspace.catch_up(&edited);
    assert_eq!(scene.landed(), Vec::from_iter(0..sent));
}

#[test]
fn topics_of_a_pattern_are_fenced_in_a_ledger_outside_the_sink() {
    let mut scene = Scene::new(1);
    scene.pipeline = scene.pipeline.with_source(json!({"subscribe": null, "subscribePattern": scene.topic.name}));
    scene.pipeline = scene.pipeline.with_output(json!({"delivery": "AtLeastOnce"}));
    scene.send(0..5);
    scene.workspace.catch_up(&scene.pipeline);
    scene.send(3..8);
    let edited = rebuilt(&scene.pipeline, &rows_sql(2)).with_output(json!({"deduplicate": {"columns": ["id"]}}));
    scene.workspace.catch_up(&edited);
    assert_eq!(scene.landed(), Vec::from_iter(0..8));
}

#[test]
fn rows_that_the_old_query_has_not_written_yet_refuse_the_edit_until_it_has() {
    let mut scene = Scene::new(1);
    scene.pipeline = scene.pipeline.with_output(json!({"deduplicate": {"columns": ["id"]}}));
    scene.send(0..5);
    scene.workspace.catch_up(&scene.pipeline);
    scene.database.execute("ALTER TABLE landed ADD CONSTRAINT small CHECK (id < 7)");
    scene.send(5..10);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["writing is stopped"]);
    scene.database.execute("ALTER TABLE landed DROP CONSTRAINT small");

    let edited =
        rebuilt(&scene.pipeline, &rows_sql(2)).with_output(json!({"deduplicate": {"columns": ["id", "version"]}}));
    scene.workspace.try_catch_up(&edited).expect(2, &["once more with --until-caught-up"]);
    scene.workspace.catch_up(&scene.pipeline);
    scene.send(8..12);
    scene.workspace.catch_up(&edited);
    assert_eq!(scene.landed(), Vec::from_iter(0..12));
}

//! A keyed target of windows, of which the topic no longer has the earliest.

use lockstep_blackbox::table_sink;
use serde_json::json;

use super::rebuilt;
use crate::Scene;

/// Each record's value is its event time, in seconds.
fn per_window(length: &str, parity: u32, totals: &str) -> String {
    format!(
        "SELECT window.start, second % {parity} AS k, {totals} \
         FROM (SELECT bigint(string(value)) AS second, timestamp_seconds(bigint(string(value))) AS at FROM source) \
         GROUP BY window(at, '{length}'), second % {parity}"
    )
}

const WINDOWS: &str = "SELECT extract(epoch FROM start)::int / 60, k, n, coalesce(last, -1) FROM windows ORDER BY 1, 2";
const NEW_TOTALS: &str = "count(*) AS n, max(second) AS last";

/// Four closed minutes and an open one, each with a record every 15 s.
fn scene() -> Scene {
    let scene = Scene::with_output(1, |url| {
        json!({
            "name": "windows",
            "sql": per_window("1 minute", 2, "count(*) AS n"),
            "watermark": {"column": "at", "delay": "10s"},
            "sink": table_sink(url, "windows"),
        })
    });
    scene.topic.produce_values(0, (0..19).map(|step| (step * 15).to_string()));
    scene.workspace.catch_up(&scene.pipeline);
    scene.database.execute("ALTER TABLE windows ADD COLUMN last bigint");
    scene
}

#[test]
fn with_all_of_the_history_every_window_is_rebuilt() {
    let scene = scene();
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &per_window("2 minutes", 1, NEW_TOTALS)));
    assert_eq!(scene.database.lines(WINDOWS), ["0|0|8|105", "2|0|8|225", "4|0|3|270"]);
}

#[test]
fn with_a_part_of_it_closed_windows_stay_as_they_are() {
    let scene = scene();
    scene.topic.delete_before(0, 6);
    let other_windows = rebuilt(&scene.pipeline, &per_window("2 minutes", 1, NEW_TOTALS));
    scene.workspace.try_catch_up(&other_windows).expect(2, &["offsets 0 to 5 of", "other windows"]);

    let closed = Vec::from_iter((0..8).map(|row| format!("{}|{}|2|-1", row / 2, row % 2)));
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &per_window("1 minute", 1, NEW_TOTALS)));
    assert_eq!(scene.database.lines(WINDOWS), [&closed[..], &["4|0|3|270".to_owned()]].concat());

    // The next rebuild has all that this one has read, and that is still only a part.
    scene.topic.produce_values(0, ["285"]);
    scene
        .workspace
        .catch_up(&rebuilt(&scene.pipeline, &per_window("1 minute", 1, "count(*) AS n, min(second) AS last")));
    assert_eq!(scene.database.lines(WINDOWS), [&closed[..], &["4|0|4|240".to_owned()]].concat());
}

#[test]
fn a_table_that_is_restored_from_before_a_rebuild_of_a_part_is_warned_of() {
    let scene = scene();
    scene.database.execute("CREATE TABLE old_offsets AS TABLE lockstep_offsets");
    scene.topic.delete_before(0, 6);
    let edited = rebuilt(&scene.pipeline, &per_window("1 minute", 1, NEW_TOTALS));
    scene.workspace.catch_up(&edited);
    scene.database.execute("TRUNCATE lockstep_offsets; INSERT INTO lockstep_offsets TABLE old_offsets");
    scene.workspace.catch_up(&edited).expect(0, &["may be missing or incomplete"]);
}

#[test]
fn without_all_records_of_an_open_window_the_edit_is_refused() {
    let scene = scene();
    scene.topic.delete_before(0, 17);
    let edited = rebuilt(&scene.pipeline, &per_window("1 minute", 2, NEW_TOTALS));
    scene.workspace.try_catch_up(&edited).expect(2, &["offsets 0 to 16 of", "windows that are still open"]);
}

//! A query with rows that fail does not cost the target those rows unasked.

use lockstep_blackbox::table_sink;
use serde_json::json;

use super::{expected_totals, rebuilt, totals, totals_output};
use crate::Scene;

fn scene() -> Scene {
    let scene = Scene::with_output(1, |url| totals_output(url, 8));
    scene.send(0..40);
    scene.workspace.catch_up(&scene.pipeline);
    scene
}

/// The totals of [`scene`] from another state, with a division by zero in the groups that meet a condition.
fn failing_where(condition: &str) -> String {
    format!(
        "SELECT id % 8 AS k, count(*) DIV if({condition}, 0, 1) AS n, sum(amount) AS total FROM events GROUP BY id % 8"
    )
}

#[test]
fn a_failed_row_stops_the_rebuild_until_the_policy_passes_over_it() {
    let scene = scene();
    let edited = rebuilt(&scene.pipeline, &failing_where("min(id) = 7"));
    let mut stopped = scene.workspace.run(&edited);
    stopped.await_log(&[r#""k":7"#, "DIVIDE_BY_ZERO"]);
    stopped.await_log(&["the new query has rows that cannot be processed"]);
    drop(stopped);
    assert_eq!(totals(&scene.database), expected_totals(8, 40));

    scene.workspace.catch_up(&edited.with_output(json!({"badRecords": {"policy": "Skip"}})));
    assert_eq!(totals(&scene.database), expected_totals(8, 40)[..7]);
}

#[test]
fn a_query_that_skips_most_of_its_rows_or_records_does_not_empty_the_table() {
    let scene = scene();
    let skipping = scene.pipeline.with_output(json!({"badRecords": {"policy": "Skip"}}));
    let of_records = "SELECT id % 8 AS k, count(*) AS n, max(bigint(bucket)) AS total FROM events GROUP BY id % 8";
    let edits = [(failing_where("min(id) >= 0"), "more rows than it has"), (of_records.into(), "most of its records")];
    for (sql, cause) in edits {
        scene.workspace.try_catch_up(&rebuilt(&skipping, &sql)).expect(2, &["cannot be rebuilt", cause]);
        assert_eq!(totals(&scene.database), expected_totals(8, 40));
    }

    // The old query has not been fenced.
    scene.send(40..50);
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(totals(&scene.database), expected_totals(8, 50));
}

#[test]
fn a_failed_row_of_the_old_query_refuses_the_cut_of_an_appended_target() {
    let per_minute = |total: &str| {
        format!(
            "SELECT unix_seconds(window.start) AS start, rank() OVER (PARTITION BY window ORDER BY total) AS place \
             FROM (SELECT window, {total} AS total \
                   FROM (SELECT timestamp_seconds(bigint(string(value))) AS at FROM source) GROUP BY window(at, '1 minute'))"
        )
    };
    let scene = Scene::with_output(1, |url| {
        json!({
            "name": "windows",
            "sql": per_minute("1 DIV (count(*) - 1)"),
            "outputMode": "Append",
            "watermark": {"column": "at", "delay": "1s"},
            "sink": table_sink(url, "windows"),
        })
    });
    scene.topic.produce_values(0, ["0", "1", "60", "120", "121", "180", "181"]);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["DIVIDE_BY_ZERO"]);
    let edited = rebuilt(&scene.pipeline, &per_minute("max(at)"));
    scene.workspace.try_catch_up(&edited).expect(2, &["the old query has rows that cannot be processed", "Skip"]);

    scene.workspace.catch_up(&scene.pipeline.with_output(json!({"badRecords": {"policy": "Skip"}})));
    scene.topic.produce_values(0, ["240", "241", "242"]);
    scene.workspace.catch_up(&edited);
    assert_eq!(scene.database.lines("SELECT start FROM windows ORDER BY 1"), ["0", "120", "180"]);
}

//! Starting, stopping, replacing and editing a run.

use lockstep_blackbox::checker::{
    assert_exactly_once, assert_versions, await_counts, await_progress_everywhere, await_rows,
};
use lockstep_blackbox::{Feed, counts_output, rows_sql, table_sink};
use lockstep_e2e::{Signal, unique, wait_for};
use serde_json::json;

use crate::Scene;

#[test]
fn a_second_run_takes_over_and_the_first_says_why() {
    let scene = Scene::new(3);
    let feed = Feed::start(&scene.topic);
    let first = scene.workspace.run(&scene.pipeline);
    await_progress_everywhere(&scene.database, "landed", 3);
    let _second = scene.workspace.run(&scene.pipeline.with_output(json!({"sql": rows_sql(2)})));
    first.wait().expect(1, &["superseded", "epoch"]);
    await_progress_everywhere(&scene.database, "landed", 3);
    await_rows(&scene.database, "landed", feed.finish());
    assert_versions(&scene.database, "landed", &[1, 2]);
}

#[test]
fn an_idle_run_notices_that_it_was_taken_over() {
    let scene = Scene::new(1);
    scene.send(0..3);
    let first = scene.workspace.run(&scene.pipeline);
    await_rows(&scene.database, "landed", 3);
    scene.workspace.catch_up(&scene.pipeline);
    first.wait().expect(1, &["superseded"]);
}

#[test]
fn sigterm_and_sigint_end_a_run_cleanly() {
    let scene = Scene::new(2);
    let feed = Feed::start(&scene.topic);
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let worker = scene.workspace.run(&scene.pipeline);
        await_progress_everywhere(&scene.database, "landed", 2);
        assert_eq!(worker.stop(signal).expect(0, &[]).stdout, "");
    }
    let sent = feed.finish();
    scene.workspace.catch_up(&scene.pipeline);
    assert_exactly_once(scene.landed(), sent);
}

#[test]
fn until_caught_up_ends_and_the_next_run_goes_on() {
    let scene = Scene::new(3).with_counts();
    scene.workspace.catch_up(&scene.pipeline);
    for (from, until) in [(0, 2), (2, 2), (2, 500)] {
        scene.send(from..until);
        scene.workspace.catch_up(&scene.pipeline.with(json!({"trigger": {"maxRecords": 64}})));
        assert_exactly_once(scene.landed(), until);
        await_counts(&scene.database, "counts", until);
    }
}

#[test]
fn until_caught_up_ends_though_records_keep_coming() {
    let scene = Scene::new(2);
    let _feed = Feed::start(&scene.topic);
    wait_for("some records", || (scene.topic.watermarks(1).1 > 5).then_some(()).ok_or("too few"));
    scene.workspace.catch_up(&scene.pipeline);
    assert!(scene.landed().starts_with(&Vec::from_iter(0..10)));
}

#[test]
fn positions_are_copied_to_a_consumer_group_and_never_resumed_from() {
    let (scene, group) = (Scene::new(2), unique("group"));
    let pipeline = scene.pipeline.with_source(json!({"consumerGroup": group}));
    scene.send(0..9);
    let worker = scene.workspace.run(&pipeline);
    wait_for("the group's offsets", || {
        let offsets = scene.topic.group_offsets(&format!("{group}.rows"));
        if offsets == [Some(5), Some(4)] { Ok(()) } else { Err(offsets) }
    });
    worker.stop(Signal::SIGTERM).expect(0, &[]);

    scene.database.execute("DROP TABLE landed, lockstep_offsets");
    scene.workspace.catch_up(&pipeline);
    assert_exactly_once(scene.landed(), 9);
}

#[test]
fn a_renamed_output_may_not_write_its_history_again() {
    let scene = Scene::new(1);
    scene.send(0..3);
    scene.workspace.catch_up(&scene.pipeline);
    let renamed = scene.pipeline.with_output(json!({"name": "renamed"}));
    scene.workspace.try_catch_up(&renamed).expect(2, &["keep the position", "rows"]);
    assert_exactly_once(scene.landed(), 3);
}

#[test]
fn a_changed_aggregate_needs_a_new_target() {
    let scene = Scene::new(2);
    let url = scene.database.url();
    let counting = scene.pipeline.with(json!({"outputs": [counts_output(&url)]}));
    let sql = counting.spec["outputs"][0]["sql"].as_str().unwrap();
    scene.send(0..30);
    scene.workspace.catch_up(&counting);

    scene.send(30..60);
    let changed = counting.with_output(json!({"sql": sql.replace("sum(amount)", "max(amount)")}));
    let refused = scene.workspace.try_catch_up(&changed);
    assert!(refused.code != 0 && refused.stderr.contains("target"), "{refused:?}");
    await_counts(&scene.database, "counts", 30);

    scene.workspace.catch_up(&changed.with_output(json!({"sink": table_sink(&url, "maxima")})));
    assert_eq!(scene.database.lines("SELECT sum(events) FROM maxima"), ["60"]);

    // An edit that keeps the keys and the aggregates keeps counting.
    scene.workspace.catch_up(&counting.with_output(json!({"sql": sql.replace("GROUP", "WHERE id >= 0 GROUP")})));
    await_counts(&scene.database, "counts", 60);
}

//! `spec.seek`.

use lockstep_blackbox::Event;
use lockstep_blackbox::checker::{await_counts, await_rows};
use lockstep_e2e::Kafka;
use serde_json::json;

use crate::Scene;

#[test]
fn a_seek_happens_once_and_never_counts_twice() {
    let scene = Scene::new(1).with_counts();
    scene.send(0..10);
    scene.workspace.catch_up(&scene.pipeline);
    let seeking = |outputs: &[&str]| {
        scene.pipeline.with(json!({"seek": {"request": "r1", "to": "earliest", "outputs": outputs}}))
    };
    scene.database.execute("TRUNCATE landed");
    for _ in 0..2 {
        scene.workspace.catch_up(&seeking(&["rows"]));
        await_rows(&scene.database, "landed", 10);
    }
    scene.workspace.try_catch_up(&seeking(&[])).expect(2, &["would count those records twice"]);
    await_counts(&scene.database, "counts", 10);
}

#[test]
fn a_seek_that_one_output_refuses_moves_no_other() {
    let scene = Scene::new(2).with_counts();
    scene.send(0..10);
    scene.workspace.catch_up(&scene.pipeline);
    let back = scene.pipeline.with(json!({"seek": {"request": "r1", "to": "2001-01-01T00:00:00Z"}}));
    scene.workspace.try_catch_up(&back).expect(2, &["would count those records twice"]);
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(scene.landed(), Vec::from_iter(0..10));
}

#[test]
fn a_seek_gets_past_a_bad_record_and_a_recreated_topic() {
    let scene = Scene::new(1);
    let strict =
        scene.pipeline.with_output(json!({"sql": "SELECT coalesce(id, raise_error('no id')) AS id FROM events"}));
    let seeking = |request, to: String| strict.with(json!({"seek": {"request": request, "to": to}}));
    scene.send(0..1);
    scene.topic.produce_values(0, ["{}"]);
    scene.send(1..2);
    scene.workspace.try_catch_up(&strict).expect(1, &["offset 1", "no id"]);
    scene.workspace.catch_up(&seeking("r1", json!({&scene.topic.name: {"0": 2}}).to_string()));
    assert_eq!(scene.landed(), [0, 1]);

    scene.topic.delete();
    Kafka::shared().create_topic(&scene.topic.name, 1, &[]).produce(Event::spread(2..9, 1));
    scene.workspace.try_catch_up(&strict).expect(1, &["created again"]);
    scene.workspace.catch_up(&seeking("r2", "earliest".to_owned()));
    assert_eq!(scene.landed(), Vec::from_iter(0..9));
}

#[test]
fn a_run_that_ends_says_when_its_position_is_not_in_its_range() {
    let scene = Scene::new(1);
    let at = |offset: i64| json!({&scene.topic.name: {"0": offset}}).to_string();
    scene.send(0..3);
    scene.workspace.catch_up(&scene.pipeline);
    let earlier = scene.pipeline.with_source(json!({"endingOffsets": at(2)}));
    scene.workspace.run(&earlier).wait().expect(0, &["already at offset 3, past the ending offset 2"]);
    let beyond = scene.pipeline.with(json!({"seek": {"request": "r1", "to": at(9)}}));
    scene.workspace.try_catch_up(&beyond).expect(1, &["never got that far"]);
}

//! The lag of an output with state is in offsets of the source, and covers all of its stages.

use lockstep_blackbox::Pipeline;
use lockstep_e2e::{Signal, unique, wait_for};
use serde_json::json;

use crate::Scene;

/// Deduplicates numbers into a table that takes only positive ones. Gives the output's consumer group too.
fn positive_numbers() -> (Scene, Pipeline, String) {
    let (scene, group) = (Scene::new(1), unique("group"));
    scene.database.execute("CREATE TABLE landed (id bigint CONSTRAINT positive CHECK (id > 0))");
    let output = json!({"sql": "SELECT bigint(string(value)) AS id FROM source", "deduplicate": {"columns": ["id"]}});
    let pipeline = scene.pipeline.with_output(output).with_source(json!({"consumerGroup": group}));
    (scene, pipeline, format!("{group}.rows"))
}

#[track_caller]
fn await_group(scene: &Scene, group: &str, offset: i64) {
    wait_for(&format!("the group to be at {offset}"), || {
        let offsets = scene.topic.group_offsets(group);
        if offsets == [Some(offset)] { Ok(()) } else { Err(offsets) }
    });
}

#[test]
fn a_new_output_that_stops_at_its_sink_lags_from_its_origin_until_a_run_ends_well() {
    let (scene, pipeline, group) = positive_numbers();
    scene.topic.produce_values(0, ["7", "1", "-2", "3"]);
    let pipeline = pipeline.with_source(json!({"startingOffsets": json!({&scene.topic.name: {"0": 1}}).to_string()}));
    scene.workspace.try_catch_up(&pipeline).expect(1, &["positive"]);
    assert_eq!(scene.topic.group_offsets(&group), [Some(1)]);

    scene.database.execute("ALTER TABLE landed DROP CONSTRAINT positive");
    scene.workspace.catch_up(&pipeline);
    assert_eq!((scene.topic.group_offsets(&group), scene.database.count("landed")), (vec![Some(4)], 3));
}

#[test]
fn the_group_follows_a_healthy_output_and_stays_behind_a_stuck_one_across_restarts() {
    let (scene, pipeline, group) = positive_numbers();
    scene.topic.produce_values(0, ["1", "2", "1"]);
    let mut worker = scene.workspace.run(&pipeline);
    await_group(&scene, &group, 3);
    assert_eq!(scene.database.count("landed"), 2);

    scene.topic.produce_values(0, ["-4", "5"]);
    worker.await_log(&["positive"]);
    worker.stop(Signal::SIGTERM);
    assert_eq!(scene.topic.group_offsets(&group), [Some(3)]);
    scene.workspace.try_catch_up(&pipeline).expect(1, &["positive"]);
    assert_eq!(scene.topic.group_offsets(&group), [Some(3)]);

    scene.database.execute("ALTER TABLE landed DROP CONSTRAINT positive");
    let worker = scene.workspace.run(&pipeline);
    await_group(&scene, &group, 5);
    assert_eq!(scene.database.count("landed"), 4);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
}

//! What a run says of its waits and of its remedies, and whether `check --connect` foresees its refusals.

use lockstep_blackbox::{Pipeline, table_sink};
use lockstep_e2e::{Database, Finished, Kafka, Record, lockstep, unique};
use serde_json::json;

use crate::Scene;

fn check(scene: &Scene, pipeline: &Pipeline) -> Finished {
    let (file, state) = (scene.workspace.path("checked.yaml"), scene.workspace.path("state"));
    std::fs::write(&file, pipeline.yaml()).unwrap();
    lockstep(["check", file.to_str().unwrap(), "--connect", "--state-dir", state.to_str().unwrap()]).wait()
}

#[test]
fn check_refuses_what_run_refuses_and_writes_nothing() {
    let scene = Scene::new(2);
    let counting = |key| {
        scene.pipeline.with_output(json!({"sql": format!("SELECT {key} AS k, count(*) AS n FROM events GROUP BY 1")}))
    };
    let averaging = scene.pipeline.with_output(json!({"sql": "SELECT bucket, avg(id) AS mean FROM events GROUP BY 1"}));
    check(&scene, &averaging).expect(0, &[]);
    assert!(!Kafka::shared().topic_names().iter().any(|name| name.contains(&scene.pipeline.name)));
    assert_eq!(scene.database.lines("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"), [""; 0]);

    scene.send(0..10);
    scene.workspace.catch_up(&counting("bucket"));
    let ledger = scene.database.lines("TABLE lockstep_offsets");
    let checked = check(&scene, &counting("bucket")).expect(0, &[]);
    assert!(!checked.stderr.contains("claim"), "{}", checked.stderr);
    assert_eq!(scene.database.lines("TABLE lockstep_offsets"), ledger);

    let one_partition = json!({&scene.topic.name: {"0": 1}}).to_string();
    let elsewhere = |table| counting("bucket").with_output(json!({"sink": table_sink(&scene.database.url(), table)}));
    for (edit, phrase) in [
        (counting("upper(bucket)"), "other keys or aggregates"),
        (counting("bucket").with_output(json!({"name": "renamed"})), "name it rows again"),
        (counting("bucket").with(json!({"seek": {"request": "back", "to": "earliest"}})), "count those records twice"),
        (elsewhere("other").with_source(json!({"startingOffsets": one_partition})), "is not listed"),
    ] {
        check(&scene, &edit).expect(2, &[phrase]);
        scene.workspace.try_catch_up(&edit).expect(2, &[phrase]);
    }
    check(&scene, &elsewhere("no_such_schema.t")).expect(1, &["no_such_schema"]);
    scene.send(10..20);
    scene.topic.delete_before(0, 7);
    check(&scene, &counting("bucket")).expect(1, &["were removed from the log"]);
}

#[test]
fn the_remedy_for_a_null_group_works() {
    let scene = Scene::new(1);
    scene.send(0..3);
    let counting = |rest| {
        let sql = format!("SELECT nullif(id, 1) AS k, count(*) AS n FROM events {rest} GROUP BY 1");
        scene.pipeline.with_output(json!({"sql": sql}))
    };
    scene.workspace.try_catch_up(&counting("")).expect(1, &["leave such rows out with WHERE, or write to a new table"]);
    scene.workspace.catch_up(&counting("WHERE id <> 1"));
    assert_eq!(scene.database.lines("SELECT * FROM landed ORDER BY 1"), ["0|1", "2|1"]);
}

#[test]
fn a_record_that_is_stamped_ahead_is_named_while_it_holds_its_partition() {
    let scene = Scene::new(1);
    let in_50_minutes = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 + 3_000_000;
    scene.topic.produce([Record::new(0, "{}"), Record { timestamp: Some(in_50_minutes), ..Record::new(0, "{}") }]);
    let mut run = scene.workspace.run(&scene.pipeline.with(json!({"trigger": {"delay": "1s"}})));
    run.await_log(&[&scene.topic.name, "waiting at offset 1", "trigger.delay"]);
}

#[test]
fn resuming_a_compacted_topic_after_its_tombstones_may_have_gone_is_warned_of() {
    let settings = [("cleanup.policy", "compact"), ("delete.retention.ms", "3600000")];
    let scene = Scene::of(Kafka::shared().create_topic(&unique("compacted"), 1, &settings), Database::postgres());
    let warns_after = |hours: i64| {
        let then = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 - hours * 3_600_000;
        scene.topic.produce([Record { timestamp: Some(then), ..Record::new(0, "{}").keyed("k") }]);
        scene.workspace.catch_up(&scene.pipeline).stderr.contains("delete.retention.ms")
    };
    assert_eq!([3, 2, 0].map(warns_after), [false, true, false]);
}

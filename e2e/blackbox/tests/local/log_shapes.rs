//! Logs that are not a plain run of offsets: compacted, transactional, cut short, re-created or grown.

use lockstep_blackbox::checker::{await_progress_everywhere, await_rows};
use lockstep_blackbox::{Event, Feed};
use lockstep_e2e::{Database, Kafka, Record, Signal, unique, wait_until};
use serde_json::json;

use crate::Scene;

#[test]
fn gaps_left_by_compaction_are_not_data_loss() {
    let settings = [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
    let scene = Scene::of(Kafka::shared().create_topic(&unique("compacted"), 1, &settings), Database::postgres());
    let keys = ["a", "b", "b", "b", "c", "c", "c", "c"];
    // Their age makes the next record start a new segment, and only closed segments are compacted.
    let old = |(id, key)| Record { timestamp: Some(1_000), ..Event(id).record(0).keyed(key) };
    scene.topic.produce((0..).zip(keys).map(old));
    scene.topic.produce([Event(8).record(0).keyed("d")]);
    wait_until("the topic to be compacted", || scene.topic.consume().len() == 4);

    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(scene.landed(), [0, 3, 7, 8]);
}

#[test]
fn aborted_records_and_markers_are_passed() {
    let (scene, group) = (Scene::new(1), unique("group"));
    scene.topic.begin([Event(0).record(0)]).commit();
    scene.topic.begin([Event(1).record(0)]).abort();
    wait_until("the last marker", || scene.topic.watermarks(0).1 == 4);
    let bounded = scene.pipeline.with_source(json!({"endingOffsets": "latest", "consumerGroup": group}));
    scene.workspace.run(&bounded).wait().expect(0, &[]);
    assert_eq!(scene.landed(), [0]);
    assert_eq!(scene.topic.group_offsets(&format!("{group}.rows")), [Some(4)]);
}

#[test]
fn nothing_past_an_open_transaction_is_read() {
    let scene = Scene::new(1);
    scene.send(0..1);
    let open = scene.topic.begin([Event(1).record(0)]);
    scene.send(2..3);
    let mut worker = scene.workspace.run(&scene.pipeline);
    await_rows(&scene.database, "landed", 1);
    worker.await_log(&["transaction", "open"]);
    assert_eq!(scene.landed(), [0]);
    open.commit();
    await_rows(&scene.database, "landed", 3);
}

fn recreate_with_more_records(scene: &Scene) {
    scene.topic.delete();
    Kafka::shared().create_topic(&scene.topic.name, 1, &[]);
    scene.send(10..20);
}

#[test]
fn a_topic_that_was_created_again_between_runs_stops() {
    let scene = Scene::new(1);
    scene.send(0..3);
    scene.workspace.catch_up(&scene.pipeline);
    recreate_with_more_records(&scene);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &[&scene.topic.name, "created"]);
    assert_eq!(scene.landed(), [0, 1, 2]);
}

#[test]
fn a_topic_that_is_created_again_under_a_run_stops() {
    let scene = Scene::new(1);
    scene.send(0..3);
    let mut worker = scene.workspace.run(&scene.pipeline);
    await_rows(&scene.database, "landed", 3);
    worker.signal(Signal::SIGSTOP);
    recreate_with_more_records(&scene);
    worker.signal(Signal::SIGCONT);
    worker.await_log(&[&scene.topic.name, "created"]);
    worker.stop(Signal::SIGTERM);
    assert_eq!(scene.landed(), [0, 1, 2]);
}

#[test]
fn records_lost_to_retention_stop_the_partition_unless_the_user_accepts_it() {
    let scene = Scene::new(1);
    scene.send(0..2);
    scene.workspace.catch_up(&scene.pipeline);
    scene.send(2..10);
    scene.topic.delete_before(0, 5);

    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["2 to 4", "failOnDataLoss"]);
    assert_eq!(scene.landed(), [0, 1]);
    let lenient = scene.pipeline.with_source(json!({"failOnDataLoss": false}));
    scene.workspace.catch_up(&lenient).expect(0, &["2 to 4", r#"event="gap""#, "offset=5 from_offset=2"]);
    assert_eq!(scene.landed(), [0, 1, 5, 6, 7, 8, 9]);
}

#[test]
fn latest_is_fixed_before_the_first_batch() {
    let scene = Scene::new(2);
    scene.send(100..110);
    let pipeline = scene.pipeline.with_source(json!({"startingOffsets": "latest"}));
    let worker = scene.workspace.run(&pipeline);
    wait_until("the starting offsets to be stored", || scene.database.count("lockstep_offsets") >= 2);
    worker.stop(Signal::SIGKILL);
    scene.send(0..3);
    scene.workspace.catch_up(&pipeline);
    assert_eq!(scene.landed(), [0, 1, 2]);
}

#[test]
fn added_partitions_are_read_from_their_start_even_under_latest() {
    let scene = Scene::new(3);
    let pipeline = scene.pipeline.with_source(json!({"startingOffsets": "latest"}));
    scene.workspace.catch_up(&pipeline);
    let feed = Feed::start(&scene.topic);

    feed.grow_to(5);
    wait_until("records in a new partition", || scene.topic.watermarks(4).1 > 0);
    let _worker = scene.workspace.run(&pipeline);
    await_progress_everywhere(&scene.database, "landed", 5);

    feed.grow_to(8);
    await_progress_everywhere(&scene.database, "landed", 8);
    await_rows(&scene.database, "landed", feed.finish());
}

#[test]
fn a_backlog_of_large_records_is_cut_by_bytes() {
    let scene = Scene::new(1);
    scene.topic.produce_values(0, vec![vec![b'x'; 900_000]; 40]);
    let pipeline =
        scene.pipeline.with_output(json!({"sql": "SELECT offset AS id, length(value) AS bytes FROM source"}));
    scene.workspace.catch_up(&pipeline.with(json!({"trigger": {"interval": "10s", "maxBytes": "2Mi"}})));
    await_rows(&scene.database, "landed", 40);
    // Postgres marks each row with the transaction that wrote it, which is its batch.
    let larger = scene.database.lines("SELECT count(*) FROM landed GROUP BY xmin::text HAVING count(*) > 3");
    assert_eq!(larger, [""; 0]);
}

//! Windows and state, through Kafka.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::checker::{await_counts, counted};
use lockstep_blackbox::{Feed, Pipeline, counts_output, table_sink};
use lockstep_e2e::{Database, Kafka, Record, Signal, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// Each record's value is its event time, in seconds.
const PER_MINUTE: &str = "SELECT unix_seconds(window.start) AS start, count(*) AS n \
    FROM (SELECT timestamp_seconds(bigint(string(value))) AS at FROM source) GROUP BY window(at, '1 minute')";
const WINDOWS: &str = "SELECT start, n FROM windows ORDER BY start";

/// The usual counts, which `HAVING` sends through Kafka.
fn staged_counts(url: &str) -> Value {
    let mut output = counts_output(url);
    output["sql"] = format!("{} HAVING count(DISTINCT id) = count(*)", output["sql"].as_str().unwrap()).into();
    output
}

fn windows(url: &str) -> Value {
    json!({
        "name": "windows",
        "sql": PER_MINUTE,
        "outputMode": "Append",
        "watermark": {"column": "at", "delay": "10s", "idleAfter": "1s"},
        "sink": table_sink(url, "windows"),
    })
}

#[test]
fn counts_are_exact_through_kills_and_a_frozen_worker() {
    let scene = Scene::with_output(3, staged_counts);
    let feed = Feed::start(&scene.topic);
    let await_more = || {
        let before = counted(&scene.database, "counts");
        wait_until("more events to be counted", || counted(&scene.database, "counts") > before);
    };
    for round in 0..4 {
        let worker = scene.workspace.run(&scene.pipeline);
        await_more();
        sleep(Duration::from_millis(round * 70));
        worker.stop(Signal::SIGKILL);
    }
    let frozen = scene.workspace.run(&scene.pipeline);
    await_more();
    frozen.signal(Signal::SIGSTOP);
    let successor = scene.workspace.run(&scene.pipeline);
    (0..3).for_each(|_| await_more());
    frozen.stop(Signal::SIGCONT).expect(1, &["superseded"]);
    successor.stop(Signal::SIGTERM).expect(0, &[]);
    let sent = feed.finish();
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(counted(&scene.database, "counts"), sent);
    await_counts(&scene.database, "counts", sent);
}

#[test]
fn windows_close_beside_a_partition_that_is_never_written_and_late_records_are_kept() {
    let letters = Kafka::shared().topic(1);
    let mut scene = Scene::with_output(2, windows);
    scene.pipeline =
        scene.pipeline.with_output(json!({"badRecords": {"policy": "DeadLetter", "target": letters.name}}));
    scene.topic.produce_values(0, ["1", "59", "61", "5", "70", "7", "130"]);
    let worker = scene.workspace.run(&scene.pipeline);
    scene.database.await_lines(WINDOWS, &["0|3", "60|2"]);
    assert_eq!(letters.consume().iter().map(Record::text).collect::<Vec<_>>(), ["7"]);

    // The idle partition's own watermark is still behind, so only the merge can tell that this one is late.
    scene.topic.produce_values(1, ["2", "200"]);
    scene.database.await_lines(WINDOWS, &["0|3", "60|2", "120|1"]);
    assert_eq!(letters.consume().len(), 2);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
}

#[test]
fn a_partition_with_a_backlog_is_waited_for_in_every_run() {
    let mut scene = Scene::with_output(2, windows);
    scene.pipeline = scene.pipeline.with(json!({"trigger": {"maxRecords": 20}}));
    for hour in 0..2 {
        scene.topic.produce_values(0, [(hour * 3600 + 3600).to_string()]);
        scene.topic.produce_values(1, (0..100).map(|step| (hour * 3600 + step * 36).to_string()));
        scene.workspace.catch_up(&scene.pipeline);
    }
    // The last window, which ends at 7200, is still open: it has one record, and one more lies beyond it.
    assert_eq!(scene.database.lines("SELECT count(*), sum(n) FROM windows"), ["119|200"]);
}

#[test]
fn a_bounded_run_closes_every_window() {
    let scene = Scene::with_output(2, windows);
    scene.topic.produce_values(0, ["1", "61"]);
    scene.topic.produce_values(1, ["2"]);
    let bounded = scene.pipeline.with_source(json!({"endingOffsets": "latest"}));
    for _ in 0..2 {
        scene.workspace.run(&bounded).wait().expect(0, &[]);
        assert_eq!(scene.database.lines(WINDOWS), ["0|2", "60|1"]);
    }
}

#[test]
fn a_row_that_stops_passing_having_leaves_a_table_and_a_topic() {
    let (totals, mysql) = (Kafka::shared().topic(2), Database::mysql());
    let sql = "SELECT string(key) AS key, string(sum(int(string(value)))) AS value FROM source GROUP BY 1 \
               HAVING sum(int(string(value))) > 0";
    let mut scene = Scene::new(2);
    let sinks = [
        table_sink(&scene.database.url(), "totals"),
        table_sink(&mysql.url(), "totals"),
        json!({"kafka": {"topic": totals.name}}),
    ];
    let outputs = sinks
        .into_iter()
        .enumerate()
        .map(|(index, sink)| json!({"name": format!("o{index}"), "sql": sql, "outputMode": "Complete", "sink": sink}));
    scene.pipeline = Pipeline::new(&scene.topic, outputs);
    for (records, expected) in
        [([("a", "2"), ("b", "3")], vec!["a|2", "b|3"]), ([("a", "-2"), ("b", "1")], vec!["b|4"])]
    {
        scene
            .topic
            .produce((0..).zip(records).map(|(partition, (key, value))| Record::new(partition, value).keyed(key)));
        scene.workspace.catch_up(&scene.pipeline);
        for database in [&scene.database, &mysql] {
            assert_eq!(database.lines("SELECT * FROM totals ORDER BY 1"), expected);
        }
        let compacted: BTreeMap<_, _> =
            totals.consume().into_iter().map(|record| (record.key.unwrap(), record.value)).collect();
        let line = |(key, value): (Vec<u8>, Option<Vec<u8>>)| String::from_utf8([key, value?].join(&b'|')).ok();
        assert_eq!(compacted.into_iter().filter_map(line).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn repeats_are_dropped_across_partitions_and_runs() {
    let mut scene = Scene::new(3).with_counts();
    for output in scene.pipeline.spec["outputs"].as_array_mut().unwrap() {
        output["deduplicate"] = json!({"columns": ["id"]});
    }
    for partitions in [3, 2] {
        scene.topic.produce(lockstep_blackbox::Event::spread(0..60, partitions));
        scene.topic.produce(lockstep_blackbox::Event::spread(30..90, 1));
        scene.workspace.catch_up(&scene.pipeline);
        assert_eq!((scene.landed(), counted(&scene.database, "counts")), ((0..90).collect(), 90));
    }
    await_counts(&scene.database, "counts", 90);
}

#[test]
fn an_edit_keeps_the_state_or_is_refused() {
    let scene = Scene::with_output(2, staged_counts);
    let sql = scene.pipeline.spec["outputs"][0]["sql"].as_str().unwrap().to_owned();
    let edited = |from, to| scene.pipeline.with_output(json!({"sql": sql.replace(from, to)}));
    scene.send(0..50);
    scene.workspace.catch_up(&scene.pipeline);
    scene.send(50..80);
    for (from, to) in [("min(amount)", "min(id)"), ("HAVING count(DISTINCT id) = count(*)", "")] {
        scene.workspace.try_catch_up(&edited(from, to)).expect(2, &["other keys or aggregates", "new target"]);
    }
    scene.workspace.catch_up(&edited("FROM events", "FROM events WHERE id >= 0"));
    await_counts(&scene.database, "counts", 80);
}

#[test]
fn an_edit_that_adds_or_drops_state_is_refused_under_every_delivery() {
    let refused = |scene: &Scene, before: &Pipeline, after: &Pipeline| {
        scene.send(0..20);
        scene.workspace.catch_up(before);
        scene.workspace.try_catch_up(after).expect(2, &["other keys or aggregates", "new target"]);
    };
    let counts = Scene::with_output(2, counts_output);
    refused(&counts, &counts.pipeline.with_output(json!({"delivery": "AtLeastOnce"})), &counts.pipeline);
    assert_eq!(counted(&counts.database, "counts"), 20);

    for starts_with_state in [true, false] {
        let scene = Scene::new(2);
        let plain = (scene.pipeline.with_source(json!({"subscribe": null, "subscribePattern": scene.topic.name})))
            .with_output(json!({"delivery": "AtLeastOnce"}));
        let staged = plain.with_output(json!({"deduplicate": {"columns": ["id"]}}));
        let (before, after) = if starts_with_state { (&staged, &plain) } else { (&plain, &staged) };
        refused(&scene, before, after);
        assert_eq!(scene.landed(), Vec::from_iter(0..20));
    }
}

#[test]
fn state_that_is_not_whole_is_never_used() {
    let scene = Scene::with_output(1, staged_counts);
    scene.send(0..20);
    scene.workspace.catch_up(&scene.pipeline);
    scene.send(20..40);
    let changelog = scene.own_topic(".changelog-0");
    changelog.delete();
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &[&changelog.name, "does not exist"]);
    Kafka::shared().create_topic(&changelog.name, 1, &[("cleanup.policy", "compact")]);
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &[&changelog.name, "is not whole"]);
    assert_eq!(counted(&scene.database, "counts"), 20);
}

#[test]
fn state_with_no_disk_stops_at_its_memory_and_what_was_merged_is_trimmed() {
    let scene = Scene::with_output(1, staged_counts);
    scene.send(0..100);
    let bounded = scene
        .pipeline
        .with_output(json!({"state": {"maxBytes": "4Ki", "maxDiskBytes": 0}, "trigger": {"maxRecords": 10}}));
    let mut worker = scene.workspace.run(&bounded);
    worker.await_log(&["state has reached the bound", "state.maxDiskBytes"]);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    assert!(counted(&scene.database, "counts") < 100);

    let worker = scene.workspace.run(&scene.pipeline);
    await_counts(&scene.database, "counts", 100);
    let repartition = scene.own_topic(".repartition-0");
    wait_until("the repartition topic to be trimmed", || repartition.consume().is_empty());
    worker.stop(Signal::SIGTERM).expect(0, &[]);
}

#[test]
fn a_partition_that_is_an_hour_behind_is_not_idle_when_a_run_ends() {
    let scene = Scene::with_output(2, windows);
    let patient = scene.pipeline.with_output(json!({"watermark": {"idleAfter": "24h"}}));
    scene.topic.produce_values(0, ["3600"]);
    for values in [&["1"][..], &["2", "70"]] {
        scene.topic.produce_values(1, values.iter().copied());
        scene.workspace.catch_up(&patient);
    }
    assert_eq!(scene.database.lines(WINDOWS), ["0|2"]);
}

#[test]
fn deduplicating_is_refused_where_it_could_undo_an_upsert() {
    let scene = Scene::new(1);
    let unordered = json!({"deduplicate": {"columns": ["id"]}, "sink": {"postgres": {"keys": ["version"]}}});
    scene.workspace.try_catch_up(&scene.pipeline.with_output(unordered)).expect(2, &["does not keep rows in order"]);
}

#[test]
fn a_group_whose_every_total_is_bad_holds_no_other_back() {
    let sql = "SELECT string(value) AS k, count(DISTINCT offset) AS n FROM source GROUP BY 1";
    let output = |url: &str| json!({"name": "o", "sql": sql, "sink": table_sink(url, "totals")});
    let scene = Scene::with_output(1, output);
    scene.database.execute("CREATE TABLE totals (k text PRIMARY KEY CONSTRAINT not_zero CHECK (k <> '0'), n bigint)");
    let mut worker = scene.workspace.run(&scene.pipeline.with(json!({"trigger": {"interval": "20ms"}})));
    scene.topic.produce_values(0, ["0"]);
    worker.await_log(&["not_zero"]);
    // The last stage has stopped, so totals of the one group pile up before it.
    let results = scene.own_topic(".results");
    wait_until("more totals than a batch has attempts", || {
        scene.topic.produce_values(0, ["0"]);
        results.watermarks(0).1 > 100
    });
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    scene.topic.produce_values(0, ["1", "1"]);
    scene.workspace.catch_up(&scene.pipeline.with_output(json!({"badRecords": {"policy": "Skip"}})));
    assert_eq!(scene.database.lines("SELECT * FROM totals"), ["1|2"]);
}

#[test]
fn ignoring_conflicts_is_refused_where_totals_replace_each_other() {
    let scene = Scene::with_output(1, staged_counts);
    let ignoring = scene.pipeline.with_output(json!({"sink": {"postgres": {"onConflict": "Ignore"}}}));
    scene.workspace.try_catch_up(&ignoring).expect(2, &["only a group's first total"]);
}

#[test]
fn final_results_may_have_a_retention() {
    let scene = Scene::with_output(1, windows);
    scene.workspace.catch_up(&scene.pipeline);
    let results = scene.own_topic(".results");
    results.configure(&[("retention.ms", "86400000")]);
    scene.topic.produce_values(0, ["1", "200"]);
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(scene.database.lines(WINDOWS), ["0|1"]);
}

#[test]
fn results_that_expired_unwritten_are_a_gap_that_may_be_allowed() {
    let scene = Scene::with_output(1, windows);
    scene.database.execute("CREATE TABLE windows (start bigint CHECK (start > 0), n bigint)");
    scene.topic.produce_values(0, ["1", "200"]);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["is stopped"]);
    let results = scene.own_topic(".results");
    results.delete_before(0, results.watermarks(0).1);
    scene.topic.produce_values(0, ["400"]);
    scene.workspace.try_catch_up(&scene.pipeline).expect(1, &["removed from the log", "failOnDataLoss: false"]);
    scene.workspace.catch_up(&scene.pipeline.with_source(json!({"failOnDataLoss": false})));
    assert_eq!(scene.database.lines(WINDOWS), ["180|1"]);
}

#[test]
fn dead_letters_may_not_go_to_a_topic_that_the_pattern_matches() {
    let scene = Scene::with_output(1, staged_counts);
    let name = &scene.topic.name;
    let looping = (scene.pipeline.with_source(json!({"subscribe": null, "subscribePattern": format!("{name}.*")})))
        .with_output(json!({"badRecords": {"policy": "DeadLetter", "target": format!("{name}-dead")}}));
    scene.workspace.try_catch_up(&looping).expect(2, &["badRecords.target", "reads or writes that topic"]);
}

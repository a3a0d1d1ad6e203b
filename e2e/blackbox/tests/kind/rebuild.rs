//! An edit that changes a query's state, under load.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lockstep_blackbox::checker::{await_counts, await_rows, counted};
use lockstep_blackbox::{counts_output, rows_output, rows_sql};
use lockstep_e2e::{Kafka, wait_for, wait_until};
use serde_json::json;

use crate::{DATABASE, Scene};

/// Sets a flag when it is dropped, also by a failed assertion.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// It runs alone, since beside other tests the candidate gets too little of two cores to catch up with the load.
#[test]
fn alone_a_table_is_never_empty_and_no_row_is_appended_twice_while_their_states_are_rebuilt() {
    let mut rows = rows_output(DATABASE);
    rows["deduplicate"] = json!({"columns": ["id"]});
    let new_counts = counts_output(DATABASE);
    let mut old_counts = new_counts.clone();
    old_counts["sql"] = "SELECT upper(bucket) AS bucket, count(*) AS events, sum(amount) AS total, min(id) AS lowest, \
                         max(id) AS highest FROM events GROUP BY 1"
        .into();
    let spec = json!({"outputs": [rows, old_counts], "workers": {"minReplicas": 2}});
    let (scene, feed) = Scene::under_load(4, 2, spec);
    wait_until("every bucket", || scene.database.count("counts") == 11);

    let mut edited =
        scene.pipeline.with_output(json!({"sql": rows_sql(2), "deduplicate": {"columns": ["id", "version"]}}));
    edited.spec["outputs"][1] = new_counts;
    scene.deployed.apply(&edited);
    scene.deployed.await_condition("Stalled", true, &["upgrade.state: Rebuild"]);

    let is_over = AtomicBool::new(false);
    let reader = scene.database.reconnect();
    std::thread::scope(|scope| {
        let _stop_watching = SetOnDrop(&is_over);
        let is_over = &is_over;
        let before = counted(&reader, "counts");
        scope.spawn(move || {
            while !is_over.load(Ordering::SeqCst) {
                let seen = reader.rows("SELECT count(*), sum(events) FROM counts").remove(0);
                let [keys, events] = [0, 1].map(|column| seen[column].parse::<u64>().unwrap_or(0));
                assert!(keys >= 11 && events >= before, "the table had {keys} keys and {events} of {before} events");
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        scene.deployed.apply(&edited.with(json!({"upgrade": {"state": "Rebuild"}})));
        scene.deployed.await_status("the handover", |status| status["revision"] == 3);
        scene.deployed.await_running(3, 2);
    });

    scene.await_flow();
    let sent = feed.finish();
    await_rows(&scene.database, "landed", sent);
    await_counts(&scene.database, "counts", sent);
    assert_eq!(scene.database.lines("SELECT DISTINCT version FROM landed ORDER BY 1"), ["1", "2"]);
    let own = format!(".{}.", scene.pipeline.name);
    wait_for("the old topics to be removed", || {
        let mut results = Kafka::shared().topic_names();
        results.retain(|name| name.contains(&own) && name.ends_with(".results"));
        if results.len() == 2 { Ok(()) } else { Err(results) }
    });
}

//! Workers that are killed or frozen during a rebuild.

use lockstep_blackbox::Feed;
use lockstep_e2e::{Database, Signal, wait_until};
use serde_json::json;

use super::{expected_totals, rebuilt, record_writes, totals, totals_output, totals_sql};
use crate::Scene;

/// Makes the write of the key 150 wait for as long as the connection that this gives is open.
fn block_in_the_middle(database: &Database) -> Database {
    database.execute(
        "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_advisory_xact_lock_shared(4711);
             RETURN NULL;
         END $$;
         CREATE TRIGGER wait AFTER INSERT OR UPDATE ON totals FOR EACH ROW WHEN (NEW.k = 150) EXECUTE FUNCTION wait()",
    );
    let blocker = database.reconnect();
    blocker.execute("SELECT pg_advisory_lock(4711)");
    blocker
}

fn await_blocked(database: &Database) {
    let waiting = "SELECT count(*) > 0 FROM pg_locks WHERE objid = 4711 AND NOT granted \
                   AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    database.await_lines(waiting, &["t"]);
}

/// 400 keys in the table, in small batches.
fn scene() -> Scene {
    let mut scene = Scene::with_output(2, |url| totals_output(url, 400));
    scene.pipeline = scene.pipeline.with(json!({"trigger": {"maxRecords": 50}}));
    scene.send(0..1200);
    scene.workspace.catch_up(&scene.pipeline);
    record_writes(&scene.database);
    scene
}

#[test]
fn a_rebuild_is_finished_after_kills_in_its_history_and_in_its_difference() {
    let scene = scene();
    let edited = rebuilt(&scene.pipeline, &totals_sql(300));
    let mut worker = scene.workspace.run(&edited.with_source(json!({"maxRatePerPartition": 50})));
    worker.await_log(&["reading the history"]);
    wait_until("a part of the state", || scene.own_topic("changelog-0").watermarks(0).1 > 0);
    worker.stop(Signal::SIGKILL);
    assert_eq!(scene.database.count("writes"), 0);

    let blocker = block_in_the_middle(&scene.database);
    let worker = scene.workspace.run(&edited);
    await_blocked(&scene.database);
    worker.stop(Signal::SIGKILL);
    blocker.execute("SELECT pg_advisory_unlock_all()");
    assert!((1..300).contains(&scene.database.count("writes")));
    assert_eq!(scene.database.count("totals"), 400);
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["other keys or aggregates"]);

    scene.workspace.catch_up(&edited);
    assert_eq!(totals(&scene.database), expected_totals(300, 1200));
    assert_eq!(scene.database.lines("SELECT count(*), min(n) FROM writes"), ["400|4"]);
}

#[test]
fn a_worker_that_is_frozen_in_the_difference_writes_nothing_when_it_wakes() {
    let scene = scene();
    let blocker = block_in_the_middle(&scene.database);
    let frozen = scene.workspace.run(&rebuilt(&scene.pipeline, &totals_sql(300)));
    await_blocked(&scene.database);
    frozen.signal(Signal::SIGSTOP);
    blocker.execute("SELECT pg_advisory_unlock_all()");
    // Postgres would end its transaction after a while, and the successor would wait for that.
    blocker.execute("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE relation = 'totals'::regclass AND pid <> pg_backend_pid()");

    // The successor has yet another query.
    scene.send(1200..1300);
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &totals_sql(200)));
    assert_ne!(frozen.stop(Signal::SIGCONT).code, 0);
    assert_eq!(totals(&scene.database), expected_totals(200, 1300));
}

#[test]
fn an_old_worker_that_is_frozen_across_the_handover_writes_nothing_when_it_wakes() {
    for having in ["", " HAVING count(*) > 0"] {
        let mut scene = Scene::with_output(2, |url| totals_output(url, 7));
        scene.pipeline = scene.pipeline.with_output(json!({"sql": totals_sql(7) + having}));
        let feed = Feed::start(&scene.topic);
        let frozen = scene.workspace.run(&scene.pipeline);
        wait_until("all keys", || scene.database.count("totals") == 7);
        frozen.signal(Signal::SIGSTOP);

        let edited = rebuilt(&scene.pipeline, &totals_sql(3));
        let mut successor = scene.workspace.run(&edited);
        successor.await_log(&["has taken the target over"]);
        assert_ne!(frozen.stop(Signal::SIGCONT).code, 0);
        successor.stop(Signal::SIGTERM).expect(0, &[]);
        let sent = feed.finish();
        scene.workspace.catch_up(&edited);
        assert_eq!(totals(&scene.database), expected_totals(3, sent));
    }
}

#[test]
fn a_second_rebuild_is_finished_after_a_kill_between_its_two_claims() {
    let scene = Scene::with_output(1, |url| totals_output(url, 7));
    scene.send(0..20);
    scene.workspace.catch_up(&scene.pipeline);
    scene.workspace.catch_up(&rebuilt(&scene.pipeline, &totals_sql(5)));
    // The first claim is of the entry that marks rebuilds, and the second also of those of the last generation's results.
    scene.database.execute(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not yet'; END $$;
         CREATE TRIGGER refuse BEFORE UPDATE ON lockstep_offsets FOR EACH ROW WHEN (NEW.topic LIKE '%-r0x%')
             EXECUTE FUNCTION refuse()",
    );
    let edited = rebuilt(&scene.pipeline, &totals_sql(3));
    let mut worker = scene.workspace.run(&edited);
    worker.await_log(&["not yet"]);
    worker.stop(Signal::SIGKILL);
    scene.database.execute("DROP TRIGGER refuse ON lockstep_offsets");

    // Without the setting no further rebuild can begin, so this one has to go on.
    scene.workspace.catch_up(&edited.with(json!({"upgrade": null})));
    assert_eq!(totals(&scene.database), expected_totals(3, 20));
}

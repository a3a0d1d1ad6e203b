//! A run recovers unaided from what happens to the servers around it.

use lockstep_blackbox::checker::{await_counts, await_progress, await_rows};
use lockstep_blackbox::{Feed, rows_output, rows_sql, table_sink};
use lockstep_e2e::{Database, Kafka, Proxy, Signal, services, unique};
use serde_json::json;

use crate::Scene;

#[test]
fn a_restored_postgres_is_refilled_though_the_topic_is_quiet() {
    restore_while_running_and_between_runs(Database::postgres());
}

#[test]
fn a_restored_mysql_is_refilled_though_the_topic_is_quiet() {
    restore_while_running_and_between_runs(Database::mysql());
}

fn restore_while_running_and_between_runs(database: Database) {
    let scene = Scene::of(Kafka::shared().topic(2), database).with_counts();
    let for_each_table = |statement: &str| {
        let statements = ["lockstep_offsets", "landed", "counts"].map(|table| statement.replace('%', table));
        scene.database.execute(&format!("BEGIN; {}; COMMIT", statements.join(";")));
    };
    let await_all = |sent| {
        await_rows(&scene.database, "landed", sent);
        await_counts(&scene.database, "counts", sent);
    };
    scene.send(0..10);
    let mut worker = scene.workspace.run(&scene.pipeline);
    await_all(10);
    worker.await_log(&[r#"event="claim" output="rows" stage="first""#, "partition=1 epoch=1000000000 offset=0"]);
    for_each_table("CREATE TABLE backup_% AS SELECT * FROM %");
    scene.send(10..30);
    await_all(30);
    let restore = || for_each_table("DELETE FROM %; INSERT INTO % SELECT * FROM backup_%");
    restore();
    await_all(30);
    worker.await_log(&[r#"event="rewind" output="rows""#]);

    worker.stop(Signal::SIGTERM);
    restore();
    assert_eq!(scene.database.count("landed"), 10);
    scene.workspace.catch_up(&scene.pipeline);
    await_all(30);
}

#[test]
fn a_password_is_rotated_under_load() {
    let (scene, user) = (Scene::new(2), unique("user"));
    let (database, feed) = (&scene.database, Feed::start(&scene.topic));
    database.execute(&format!("CREATE ROLE {user} LOGIN PASSWORD 'old'; GRANT ALL ON SCHEMA public TO {user}"));
    scene.workspace.set_secret("db/password", "old");
    let url = format!("postgres://{}/{}", database.address, database.name);
    let login = json!({"url": url, "username": user, "password": "${secret:db/password}"});
    let mut worker = scene.workspace.run(&scene.pipeline.with_output(json!({"sink": {"postgres": login}})));
    await_progress(database, "landed");

    database.execute(&format!("ALTER ROLE {user} PASSWORD 'new'"));
    database.execute(&format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{user}'"));
    worker.await_log(&["password authentication failed"]);
    scene.workspace.set_secret("db/password", "new");
    await_progress(database, "landed");
    await_rows(database, "landed", feed.finish());
}

#[test]
fn a_silent_sink_times_out_and_does_not_hold_up_the_output_beside_it() {
    let (scene, other) = (Scene::new(2), Database::postgres());
    let (feed, proxy) = (Feed::start(&scene.topic), Proxy::to(&other.address));
    proxy.go_silent();
    let mute =
        json!({"name": "mute", "sql": rows_sql(1), "sink": table_sink(&other.url_via(&proxy.address()), "landed")});
    let mut worker =
        scene.workspace.run(&scene.pipeline.with(json!({"outputs": [mute, rows_output(&scene.database.url())]})));
    await_progress(&scene.database, "landed");
    worker.await_log(&["mute", "answer"]);
    let sent = feed.finish();
    await_rows(&scene.database, "landed", sent);
    assert_eq!(other.count("landed"), 0);

    proxy.release();
    await_rows(&other, "landed", sent);
}

#[test]
fn kafka_goes_away_and_comes_back() {
    let scene = Scene::new(2);
    let (feed, proxy) = (Feed::start(&scene.topic), Proxy::to_kafka(&services::kafka()));
    let mut worker = scene.workspace.run(&scene.pipeline.with_source(json!({"bootstrapServers": proxy.address()})));
    await_progress(&scene.database, "landed");
    proxy.go_down();
    worker.await_log(&["warn", "kafka"]);
    proxy.release();
    await_rows(&scene.database, "landed", feed.finish());
}

#[test]
fn sigterm_ends_a_run_whose_sink_does_not_answer() {
    let scene = Scene::new(1);
    let (_feed, proxy) = (Feed::start(&scene.topic), Proxy::to(&scene.database.address));
    let url = scene.database.url_via(&proxy.address()) + "?sslmode=disable";
    let worker = scene.workspace.run(&scene.pipeline.with(json!({"outputs": [rows_output(&url)]})));
    await_progress(&scene.database, "landed");
    proxy.on(b"; COMMIT", lockstep_e2e::Fault::HoldRequest);
    proxy.await_fault();
    proxy.go_silent();
    let ended = worker.stop(Signal::SIGTERM);
    assert!(ended.code <= 1, "{ended:?}");
}

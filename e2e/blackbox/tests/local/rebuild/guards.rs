//! Edits whose rebuild would lose rows or totals.

use lockstep_blackbox::Event;
use lockstep_e2e::{Kafka, unique};
use serde_json::json;

use super::{expected_totals, rebuilt, record_writes, totals, totals_output, totals_sql};
use crate::Scene;

#[test]
fn history_that_is_gone_refuses_the_edit_and_the_old_query_goes_on() {
    let scene = Scene::with_output(2, |url| totals_output(url, 7));
    scene.send(0..100);
    scene.workspace.catch_up(&scene.pipeline);
    scene.topic.delete_before(1, 20);
    let missing = format!("offsets 0 to 19 of topic {} partition 1 are gone", scene.topic.name);
    scene.workspace.try_catch_up(&rebuilt(&scene.pipeline, &totals_sql(3))).expect(2, &[&missing, "new target"]);

    scene.send(100..120);
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(totals(&scene.database), expected_totals(7, 120));
}

#[test]
fn a_table_that_may_hold_earlier_totals_or_another_outputs_rows_is_not_rebuilt() {
    let mut scene = Scene::with_output(1, |url| totals_output(url, 7));
    scene.send(0..20);
    let starts = json!({"startingOffsets": json!({&scene.topic.name: {"0": 10}}).to_string()});
    let imported = scene.pipeline.with_source(starts);
    scene.workspace.catch_up(&imported);
    let remedy = "set startingOffsets: earliest";
    scene.workspace.try_catch_up(&rebuilt(&imported, &totals_sql(3))).expect(2, &["began at offset 10", remedy]);
    scene.pipeline = rebuilt(&scene.pipeline, &totals_sql(3));
    scene.workspace.catch_up(&scene.pipeline);
    assert_eq!(totals(&scene.database), expected_totals(3, 20));

    let mut other = totals_output(&scene.database.url(), 2);
    other["name"] = "other".into();
    other["delivery"] = "AtLeastOnce".into();
    other["sql"] = "SELECT id + 100 AS k, count(*) AS n FROM events GROUP BY 1".into();
    scene.pipeline.spec["outputs"].as_array_mut().unwrap().push(other);
    scene.workspace.catch_up(&scene.pipeline);
    scene
        .workspace
        .try_catch_up(&rebuilt(&scene.pipeline, &totals_sql(5)))
        .expect(2, &["the output other has written"]);
    assert_eq!(scene.database.count("totals"), 23);
}

#[test]
fn a_topic_that_is_no_longer_read_is_missing_history_and_an_added_one_is_read_whole_first() {
    let mut scene = Scene::with_output(1, |url| totals_output(url, 2));
    let added = Kafka::shared().topic(1);
    scene.send(0..6);
    scene.workspace.catch_up(&scene.pipeline);
    added.produce(Event::spread(6..60, 1));
    record_writes(&scene.database);
    scene.pipeline = rebuilt(&scene.pipeline, &totals_sql(3));

    let missing = format!("offsets 0 to 5 of topic {} partition 0", scene.topic.name);
    scene
        .workspace
        .try_catch_up(&scene.pipeline.with_source(json!({"subscribe": [added.name]})))
        .expect(2, &[&missing]);
    let both = json!({"subscribe": [scene.topic.name, added.name], "maxRatePerPartition": 15});
    scene.workspace.catch_up(&scene.pipeline.with_source(both));
    assert_eq!(totals(&scene.database), expected_totals(3, 60));
    assert_eq!(scene.database.lines("SELECT min(n) FROM writes"), ["20"]);
}

#[test]
fn a_table_whose_ledger_is_empty_loses_no_row() {
    let mut scene = Scene::with_output(1, |url| totals_output(url, 7));
    scene.pipeline = scene.pipeline.with_output(json!({"delivery": "AtLeastOnce"}));
    scene.send(0..70);
    scene.workspace.catch_up(&scene.pipeline);
    std::fs::remove_dir_all(scene.workspace.path("state")).unwrap();

    scene
        .workspace
        .catch_up(&rebuilt(&scene.pipeline, &totals_sql(3)).with_source(json!({"startingOffsets": "latest"})));
    assert_eq!(totals(&scene.database), expected_totals(7, 70));
}

#[test]
fn a_login_that_may_not_delete_is_refused_before_the_old_query_is_fenced() {
    let scene = Scene::with_output(1, |url| totals_output(url, 7));
    scene.send(0..20);
    scene.workspace.catch_up(&scene.pipeline);
    let (database, user) = (&scene.database, unique("user"));
    database.execute(&format!(
        "CREATE ROLE {user} LOGIN PASSWORD 'p'; GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO {user}"
    ));
    let url = format!("postgres://{}/{}", database.address, database.name);
    scene.workspace.set_secret("db/password", "p");
    let login = json!({"url": url, "username": user, "password": "${secret:db/password}"});
    let pipeline = scene.pipeline.with_output(json!({"sink": {"postgres": login}, "badRecords": {"policy": "Skip"}}));
    let edited = rebuilt(&pipeline, &totals_sql(3));
    scene.workspace.run(&edited).await_log(&["permission denied"]);
    scene.send(20..30);
    scene.workspace.catch_up(&pipeline);
    assert_eq!(totals(database), expected_totals(7, 30));

    database.execute(&format!("GRANT DELETE ON totals TO {user}"));
    scene.workspace.catch_up(&edited);
    assert_eq!(totals(database), expected_totals(3, 30));
}

//! Joins with static tables.

use lockstep_blackbox::Event;
use lockstep_e2e::{Database, wait_until};
use serde_json::json;

use crate::Scene;

const JOIN: &str = "SELECT id, label FROM events LEFT JOIN labels ON events.bucket = labels.bucket";

#[test]
fn a_table_from_postgres_is_refreshed() {
    let scene = Scene::new(1);
    scene.database.execute("CREATE TABLE names (bucket text, label text); INSERT INTO names VALUES ('b0', 'before')");
    let postgres = json!({"url": scene.database.url(), "query": "SELECT bucket, label FROM names"});
    let tables = json!({"tables": [{"name": "labels", "postgres": postgres, "refreshInterval": "1s"}]});
    scene.send(0..2);
    let _worker = scene.workspace.run(&scene.pipeline.with(tables).with_output(json!({"sql": JOIN})));
    scene.database.await_lines("SELECT id, label FROM landed ORDER BY id", &["0|before", "1|NULL"]);

    scene.database.execute("UPDATE names SET label = 'after'");
    wait_until("a record to meet the new label", || {
        scene.topic.produce([Event(11).record(0)]);
        scene.database.count("landed WHERE label = 'after'") > 0
    });
}

#[test]
fn tables_come_from_mysql_and_from_files() {
    let (scene, mysql) = (Scene::new(1), Database::mysql());
    mysql.execute("CREATE TABLE names (bucket varchar(9), label text); INSERT INTO names VALUES ('b0', 'zero')");
    let file = scene.workspace.path("colours.csv");
    std::fs::write(&file, "label,colour\r\nzero,red\r\n").unwrap();
    let tables = json!({"tables": [
        {"name": "labels", "mysql": {"url": mysql.url(), "table": "names"}},
        {"name": "colours", "files": {"path": format!("file://{}", file.display()), "format": "csv"}},
    ]});
    scene.send(0..2);
    let sql = format!("SELECT id, colour FROM ({JOIN}) AS labelled JOIN colours USING (label)");
    scene.workspace.catch_up(&scene.pipeline.with(tables).with_output(json!({"sql": sql})));
    assert_eq!(scene.database.lines("SELECT id, colour FROM landed"), ["0|red"]);
}

//! Changes to a table or to the schema registry, while nobody edits the pipeline.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use lockstep_blackbox::checker::{await_counts, await_rows};
use lockstep_e2e::{Record, Signal};
use serde_json::json;

use crate::Scene;

#[test]
fn an_altered_table_holds_up_only_its_own_output_until_it_is_mended() {
    let scene = Scene::new(1).with_counts();
    scene.send(0..5);
    scene.workspace.catch_up(&scene.pipeline);
    scene.database.execute("ALTER TABLE landed RENAME id TO other");
    scene.send(5..10);
    scene.workspace.try_catch_up(&scene.pipeline).expect(2, &["has no column id"]);
    await_counts(&scene.database, "counts", 10);
    let seeking = scene.pipeline.with(json!({"seek": {"request": "r1", "to": "latest"}}));
    scene.workspace.try_catch_up(&seeking).expect(2, &["has no column id"]);

    let mut run = scene.workspace.run(&scene.pipeline);
    run.await_log(&["has no column id"]);
    scene.database.execute("ALTER TABLE landed RENAME other TO id");
    await_rows(&scene.database, "landed", 10);
    scene.database.execute("ALTER TABLE counts RENAME total TO other");
    scene.send(10..15);
    run.await_log(&["has no column total"]);
    scene.send(15..20);
    await_rows(&scene.database, "landed", 20);
    scene.database.execute("ALTER TABLE counts RENAME other TO total");
    await_counts(&scene.database, "counts", 20);
    run.stop(Signal::SIGTERM).expect(0, &[]);
}

/// Serves a subject whose version `n`, with the id `n`, has the fields `f1` to `fn`. It gives its URL.
fn registry(latest: Arc<AtomicUsize>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head: Vec<_> =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
            let last = head[0].split([' ', '?']).nth(1).unwrap().rsplit('/').next().unwrap();
            let version = last.parse().unwrap_or(latest.load(Ordering::Relaxed));
            let fields: Vec<_> =
                (1..=version).map(|n| json!({"name": format!("f{n}"), "type": "int", "default": 0})).collect();
            let schema = json!({"type": "record", "name": "R", "fields": fields}).to_string();
            let body = json!({"id": version, "version": version, "schema": schema});
            write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}").unwrap();
        }
    });
    url
}

#[test]
fn a_restart_keeps_the_newest_version_of_a_subject_that_fits_the_table() {
    let (scene, latest) = (Scene::new(1), Arc::new(AtomicUsize::new(1)));
    let sql = "SELECT e.* FROM (SELECT CASE WHEN offset > 0 THEN from_avro(value, map('subject', 's')) END AS e FROM source) \
        WHERE e IS NOT NULL";
    let pipeline = scene
        .pipeline
        .with_output(json!({"sql": sql}))
        .with(json!({"schemaRegistry": {"url": registry(latest.clone())}}));
    scene.topic.produce_values(0, [&b"no Avro"[..], &[0, 0, 0, 0, 1, 2]]);
    scene.workspace.catch_up(&pipeline);

    latest.store(3, Ordering::Relaxed);
    // This one has the id of its schema in a header.
    let headers = vec![("__value_schema_id".to_owned(), Some(vec![0, 0, 0, 0, 3]))];
    scene.topic.produce([Record { headers, ..Record::new(0, [4, 4, 4]) }]);
    scene.workspace.catch_up(&pipeline).expect(0, &["uses version 1 of s", "has no column f2"]);
    scene.database.execute("ALTER TABLE landed ADD f2 int");
    scene.topic.produce_values(0, [[0, 0, 0, 0, 3, 6, 6, 6]]);
    scene.workspace.catch_up(&pipeline).expect(0, &["uses version 2 of s"]);
    assert_eq!(scene.database.lines("SELECT * FROM landed ORDER BY 1"), ["1|NULL", "2|NULL", "3|3"]);

    // A pipeline that has never run has nothing to keep.
    scene.workspace.try_catch_up(&pipeline.with(json!({"id": "another"}))).expect(2, &["has no column f3"]);
}

#[test]
fn a_static_table_that_gains_a_column_is_still_refreshed() {
    let scene = Scene::new(1);
    scene.database.execute("CREATE TABLE names AS SELECT 'old' AS name");
    let table =
        json!({"name": "names", "refreshInterval": "1s", "postgres": {"url": scene.database.url(), "table": "names"}});
    let pipeline = scene.pipeline.with_output(json!({"sql": "SELECT names.* FROM source CROSS JOIN names"}));
    let _run = scene.workspace.run(&pipeline.with(json!({"tables": [table]})));
    scene.send(0..1);
    scene.database.await_lines("TABLE landed", &["old"]);
    scene.database.execute("ALTER TABLE names ADD more int; UPDATE names SET name = 'new'");
    lockstep_e2e::wait_until("the new name", || {
        scene.send(0..1);
        !scene.database.lines("SELECT 1 FROM landed WHERE name = 'new'").is_empty()
    });
}

#[test]
fn a_static_table_that_lost_a_column_holds_up_only_the_output_that_reads_it() {
    let scene = Scene::new(1).with_counts();
    scene.database.execute("CREATE TABLE names AS SELECT 'old' AS name");
    let table = json!({"name": "names", "postgres": {"url": scene.database.url(), "table": "names"}});
    let pipeline = scene.pipeline.with_output(json!({"sql": "SELECT name FROM source CROSS JOIN names"}));
    let pipeline = pipeline.with(json!({"tables": [table]}));
    scene.workspace.catch_up(&pipeline);
    scene.database.execute("ALTER TABLE names RENAME name TO other");
    scene.send(0..5);
    scene.workspace.try_catch_up(&pipeline).expect(2, &["UNRESOLVED_COLUMN"]);
    await_counts(&scene.database, "counts", 5);
}

#[test]
fn a_static_table_whose_query_fails_holds_up_only_the_output_that_reads_it() {
    let scene = Scene::new(1).with_counts();
    scene.database.execute("CREATE TABLE names AS SELECT 'old' AS name");
    let table = json!({"name": "names", "postgres": {"url": scene.database.url(), "query": "SELECT name FROM names"}});
    let pipeline = scene.pipeline.with_output(json!({"sql": "SELECT name FROM source CROSS JOIN names"}));
    let pipeline = pipeline.with(json!({"tables": [table]}));
    scene.workspace.catch_up(&pipeline);
    scene.database.execute("ALTER TABLE names RENAME name TO other");
    scene.send(0..5);
    scene.workspace.try_catch_up(&pipeline).expect(2, &["table names could not be loaded"]);
    await_counts(&scene.database, "counts", 5);
}

//! Joins with tables that are larger than their `maxBytes`, and so are on disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use lockstep_blackbox::{Event, Pipeline, table_sink};
use lockstep_e2e::{Database, Kafka, Process, binary, wait_for, wait_until};
use serde_json::{Value, json};

use crate::Scene;
use crate::tables::{JOIN, await_labels, following, label, tombstone};

const ON_DISK: &str = "is larger than its maxBytes, and is kept on disk";

/// Has the table twice, as `disk` and as `memory`, and for each an output of that name with `@` standing for it.
fn side_by_side(scene: &Scene, table: Value, sql: &str) -> Pipeline {
    let mut tables = [table.clone(), table];
    tables[0]["name"] = "disk".into();
    tables[0]["maxBytes"] = "16Ki".into();
    tables[1]["name"] = "memory".into();
    let outputs = ["disk", "memory"].map(
        |name| json!({"name": name, "sql": sql.replace('@', name), "sink": table_sink(&scene.database.url(), name)}),
    );
    scene.pipeline.with(json!({"tables": tables, "outputs": outputs}))
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

/// The files of the tables on a worker's disk.
fn table_files(scene: &Scene) -> Vec<PathBuf> {
    let mut files = files_below(&scene.workspace.path("state"));
    files.retain(|file| file.iter().any(|name| name == "_temporary"));
    files
}

#[test]
fn tables_from_databases_and_files_give_the_same_rows_on_disk_as_in_memory() {
    // Each id has two rows, except that every seventh has none.
    let rows = Vec::from_iter((0..6000).filter(|n| n / 2 % 7 != 0).map(|n| (n / 2, format!("name {n}"))));
    for kind in ["postgres", "mysql", "files"] {
        let scene = Scene::new(2);
        let names = if kind == "mysql" { Database::mysql() } else { Database::postgres() };
        let place = if kind == "files" {
            for (part, rows) in rows.chunks(2000).enumerate() {
                let lines = rows.iter().map(|(id, name)| format!("{}\n", json!({"id": id, "name": name})));
                std::fs::create_dir_all(scene.workspace.path(&format!("names/part={part}"))).unwrap();
                std::fs::write(scene.workspace.path(&format!("names/part={part}/a")), String::from_iter(lines))
                    .unwrap();
            }
            json!({"path": scene.workspace.path("names"), "format": "json"})
        } else {
            let values = Vec::from_iter(rows.iter().map(|(id, name)| format!("({id}, '{name}')"))).join(", ");
            names.execute(&format!("CREATE TABLE names (id int, name text); INSERT INTO names VALUES {values}"));
            json!({"url": names.url(), "table": "names"})
        };
        let sql = "SELECT e.id, t.name FROM events e LEFT JOIN @ t ON e.id = t.id";
        scene.send(2000..4000);
        let finished = scene.workspace.catch_up(&side_by_side(&scene, json!({kind: place}), sql));
        assert!(finished.stderr.contains(&format!("table disk {ON_DISK}")), "{}", finished.stderr);
        assert!(!finished.stderr.contains(&format!("table memory {ON_DISK}")));

        let mut expected = Vec::new();
        for id in 2000..4000 {
            let names = Vec::from_iter(rows.iter().filter(|row| row.0 == id).map(|row| format!("{id}|{}", row.1)));
            expected.extend(if names.is_empty() { vec![format!("{id}|NULL")] } else { names });
        }
        for table in ["disk", "memory"] {
            assert_eq!(
                scene.database.lines(&format!("SELECT id, name FROM {table} ORDER BY 1, 2")),
                expected,
                "{kind}"
            );
        }
    }
}

#[test]
fn a_followed_topic_moves_to_disk_while_it_runs_and_gives_the_same_rows_as_in_memory() {
    let (scene, topic) = (Scene::new(1), Kafka::shared().topic(2));
    let decoded = "(SELECT CAST(key AS STRING) AS k, from_json(CAST(value AS STRING), 'label STRING').label AS label \
        FROM @)";
    let sql = format!(
        "SELECT id, a.label, b.k FROM events LEFT JOIN {decoded} a ON CAST(id % 1000 AS STRING) = a.k \
         LEFT JOIN {decoded} b ON a.label = b.label"
    );
    let mut worker = scene.workspace.run(&side_by_side(&scene, json!({"kafka": {"topic": topic.name}}), &sql));
    let mut labels = BTreeMap::new();
    let mut next_id = 0;
    for (round, keys) in [20, 1000, 700, 900].into_iter().enumerate() {
        let mut records = Vec::new();
        for key in (0..keys).filter(|key| key % 5 != round) {
            let partition = key as i32 % 2;
            if key % 7 == round {
                labels.remove(&key);
                records.push(tombstone(partition, &key.to_string()));
            } else {
                labels.insert(key, format!("{round} {key}"));
                records.push(label(partition, &key.to_string(), &labels[&key]));
            }
        }
        topic.produce(records);
        let line = |key| labels.get(&key).map_or("NULL|NULL".to_owned(), |label| format!("{label}|{key}"));
        let expected = Vec::from_iter((0..1000).map(line));
        wait_for(&format!("the labels of round {round}"), || {
            let first = next_id;
            next_id += 1000;
            scene.send(first..next_id);
            for table in ["disk", "memory"] {
                let rows = format!("{table} WHERE id >= {first}");
                wait_until("the events to land", || scene.database.count(&rows) >= 1000);
                let found = scene.database.lines(&format!("SELECT label, k FROM {rows} ORDER BY id"));
                if found != expected {
                    return Err((table, found.into_iter().zip(&expected).find(|(found, expected)| found != *expected)));
                }
            }
            Ok(())
        });
        assert_eq!(table_files(&scene).is_empty(), round == 0);
    }
    worker.await_log(&["table disk", ON_DISK]);
}

/// Has the labels in Postgres: `a` for the first bucket, and many others.
fn from_postgres(scene: &Scene, refresh_interval: &str) -> Pipeline {
    scene.database.execute(
        "CREATE TABLE names AS SELECT 'other' || n AS bucket, md5(n::text) AS label FROM generate_series(1, 2000) n; \
         INSERT INTO names VALUES ('b0', 'a')",
    );
    let postgres = json!({"url": scene.database.url(), "table": "names"});
    let mut table = json!({"name": "labels", "postgres": postgres, "refreshInterval": refresh_interval});
    table["maxBytes"] = "16Ki".into();
    table["maxDiskBytes"] = "2Mi".into();
    scene.pipeline.with(json!({"tables": [table]})).with_output(json!({"sql": JOIN}))
}

#[test]
fn a_table_past_its_disk_keeps_its_last_copy_and_one_that_shrinks_leaves_the_disk() {
    let scene = Scene::new(1);
    let mut worker = scene.workspace.run(&from_postgres(&scene, "1s"));
    await_labels(&scene, &["a", "NULL"]);
    scene.database.execute("INSERT INTO names VALUES ('b1', 'b')");
    await_labels(&scene, &["a", "b"]);

    scene
        .database
        .execute("INSERT INTO names SELECT 'b' || n, md5(n::text) || md5((-n)::text) FROM generate_series(2, 40000) n");
    worker.await_log(&["warn", "last copy is in use", "maxDiskBytes of 2097152 bytes; raise that"]);
    await_labels(&scene, &["a", "b", "NULL"]);

    scene.database.execute("DELETE FROM names WHERE bucket <> 'b1'");
    await_labels(&scene, &["NULL", "b"]);
    wait_until("the files to be removed", || table_files(&scene).is_empty());
}

#[test]
fn a_table_with_damaged_files_is_loaded_again_and_never_joins_wrongly() {
    for is_followed in [false, true] {
        let (scene, topic) = (Scene::new(1), Kafka::shared().topic(1));
        let mut pipeline = from_postgres(&scene, "1h");
        if is_followed {
            topic.produce([label(0, "b0", "a")]);
            topic.produce((0..2000).map(|number| label(0, &format!("other{number}"), "x")));
            pipeline = following(&scene, &topic);
            pipeline.spec["tables"][0]["maxBytes"] = "16Ki".into();
        }
        let mut worker = scene.workspace.run(&pipeline);
        await_labels(&scene, &["a", "NULL"]);
        for file in table_files(&scene) {
            let flipped = Vec::from_iter(std::fs::read(&file).unwrap().into_iter().map(|byte| byte ^ 1));
            std::fs::write(file, flipped).unwrap();
        }
        await_labels(&scene, &["a", "NULL"]);
        worker.await_log(&["its copy on disk is damaged"]);
        assert_eq!(scene.database.count("landed WHERE id % 11 = 0 AND label IS DISTINCT FROM 'a'"), 0);
    }
}

#[test]
fn a_table_on_disk_is_joined_before_and_after_state() {
    let scene = Scene::new(2);
    let sql = "SELECT bucket, n, label FROM (SELECT bucket, count(DISTINCT id) AS n FROM events \
        LEFT SEMI JOIN labels USING (bucket) GROUP BY bucket) JOIN labels USING (bucket)";
    scene.send(0..33);
    let _worker = scene.workspace.run(&from_postgres(&scene, "1h").with_output(json!({"sql": sql})));
    scene.database.await_lines("SELECT bucket, n, label FROM landed", &["b0|3|a"]);
}

#[test]
fn preview_joins_a_table_on_disk_or_says_why_it_cannot_and_leaves_no_file() {
    let scene = Scene::new(1);
    let pipeline = from_postgres(&scene, "1h");
    let [file, lines, temporary] = ["pipeline.yaml", "lines", "tmp"].map(|name| scene.workspace.path(name));
    std::fs::write(&lines, Event(0).record(0).text()).unwrap();
    std::fs::create_dir(&temporary).unwrap();
    let preview = |sql: &str| {
        std::fs::write(&file, pipeline.with_output(json!({"sql": sql})).yaml()).unwrap();
        let mut command = Command::new(binary("lockstep"));
        Process::spawn(command.env("TMPDIR", &temporary).arg("preview").arg(&file).arg("--lines").arg(&lines)).wait()
    };
    let joined = preview("SELECT concat('label ', label) AS x FROM events JOIN labels USING (bucket)").expect(0, &[]);
    assert!(joined.stdout.contains("label a"));
    let counted = preview("SELECT id, (SELECT count(*) FROM labels) AS n FROM events");
    counted.expect(1, &["labels is larger than its maxBytes", "reads all of it", "raise the table's maxBytes"]);
    assert_eq!(files_below(&temporary), [] as [PathBuf; 0]);
}

//! `lockstep offsets import`.

use lockstep_e2e::{Database, Finished, Kafka, lockstep, unique, wait_until};
use serde_json::json;
use tempfile::TempDir;

fn import(arguments: &[&str]) -> Finished {
    lockstep(["offsets", "import"].iter().chain(arguments)).wait()
}

#[track_caller]
fn printed(finished: Finished) -> String {
    finished.expect(0, &[]).stdout.trim_end().to_owned()
}

fn folder(files: &[(&str, &str)]) -> TempDir {
    let dir = TempDir::new().unwrap();
    for (name, content) in files {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    dir
}

fn checkpoint(files: &[(&str, &str)], more: &[&str]) -> Finished {
    import(&[&["--spark-checkpoint", folder(files).path().to_str().unwrap()], more].concat())
}

const NINE: (&str, &str) = ("offsets/9", "v1\n{}\n{\"a\":{\"0\":90,\"1\":5}}");
const TEN: (&str, &str) = ("offsets/10", "v1\r\n\r\n{\"a\":{\"0\":100,\"1\":5,\"2\":7}}\r\n");

#[test]
fn a_checkpoint_gives_its_last_committed_batch() {
    let files = [NINE, TEN, ("commits/9", ""), ("commits/10", ""), ("commits/.11.crc", ""), ("state/0/0/1.delta", "")];
    assert_eq!(printed(checkpoint(&files, &[]).expect(0, &["has state"])), r#"{"a":{"0":100,"1":5,"2":7}}"#);
}

#[test]
fn an_unfinished_batch_is_left_to_the_user() {
    let files = [NINE, TEN, ("commits/9", "")];
    let refused = checkpoint(&files, &[]).expect(1, &["partition 0: from 90 until 100", "--unfinished-batch"]);
    assert!(refused.stdout.is_empty() && !refused.stderr.contains("partition 1"));
    assert_eq!(printed(checkpoint(&files, &["--unfinished-batch", "repeat"])), r#"{"a":{"0":90,"1":5,"2":-2}}"#);
    assert_eq!(printed(checkpoint(&files, &["--unfinished-batch", "skip"])), r#"{"a":{"0":100,"1":5,"2":7}}"#);
    assert_eq!(printed(checkpoint(&[NINE, ("offsets/10", NINE.1), files[2]], &[])), r#"{"a":{"0":90,"1":5}}"#);
}

#[test]
fn without_a_commit_the_starting_offsets_count() {
    for start in ["\0v1\n{\"a\":{\"0\":3}}", "\0{\"a\":{\"0\":3}}"] {
        assert_eq!(printed(checkpoint(&[("sources/0/0", start)], &[])), r#"{"a":{"0":3}}"#);
        checkpoint(&[("sources/0/0", start), ("offsets/0", NINE.1)], &[]).expect(1, &["from 3 until 90"]);
    }
}

#[test]
fn one_of_several_sources_must_be_picked() {
    let batch = "v2\n{}\nclicks:{\"a\":{\"0\":4}}\nfiles:{\"logOffset\":2}\nidle:-";
    let files = [("offsets/0", batch), ("commits/0", ""), ("sources/idle/0", "\0v1\n{\"b\":{\"0\":1}}")];
    checkpoint(&files, &[]).expect(1, &["clicks", "idle", "--source"]);
    assert_eq!(printed(checkpoint(&files, &["--source", "clicks"])), r#"{"a":{"0":4}}"#);
    assert_eq!(printed(checkpoint(&files, &["--source", "idle"])), r#"{"b":{"0":1}}"#);
    checkpoint(&files, &["--source", "files"]).expect(1, &["does not have Kafka's offsets"]);
}

#[test]
fn a_checkpoint_that_cannot_be_trusted_is_refused() {
    checkpoint(&[("offsets/0", "v3\n{}\n{}"), ("commits/0", "")], &[]).expect(1, &["version `v3`"]);
    checkpoint(&[("offsets/0", "v1\n{}"), ("commits/0", "")], &[]).expect(1, &["cut short"]);
    checkpoint(&[NINE, TEN], &[]).expect(1, &["nothing in commits/"]);
    checkpoint(&[("checkpoint-1700000000", "")], &[]).expect(1, &["DStream"]);
}

#[test]
fn a_zookeeper_string_is_read_strictly() {
    let read = |text, more: &[&str]| import(&[&["--zookeeper-string", text, "--topic", "a"], more].concat());
    assert_eq!(printed(read("1:456, 0:123\n", &[])), r#"{"a":{"0":123,"1":456}}"#);
    assert_eq!(printed(read("0:123", &["--last-read"])), r#"{"a":{"0":124}}"#);
    for (text, cause) in [("0:1,0:2", "both"), ("0:-1", "whole number"), ("0=1", "PARTITION:OFFSET")] {
        read(text, &[]).expect(2, &[cause]);
    }
}

#[test]
fn a_table_is_read_by_the_names_of_its_columns() {
    for database in [Database::postgres(), Database::mysql()] {
        database.execute("CREATE TABLE saved (next_offset DECIMAL(20, 2), kafka_partition INT, topic VARCHAR(9))");
        database.execute("INSERT INTO saved VALUES (12, 0, 'a'), (3, 1, 'a'), (8, 0, 'b')");
        let read = |query, more: &[&str]| import(&[&["--url", &database.url(), "--query", query], more].concat());
        assert_eq!(printed(read("SELECT * FROM saved;", &[])), r#"{"a":{"0":12,"1":3},"b":{"0":8}}"#);
        assert_eq!(printed(read("SELECT * FROM saved", &["--topic", "b"])), r#"{"b":{"0":8}}"#);
        read("SELECT next_offset, kafka_partition FROM saved", &["--topic", "a"]).expect(2, &["both"]);
        read("SELECT topic, next_offset FROM saved", &[]).expect(2, &["`partition`", "use AS"]);
    }
}

#[test]
fn a_consumer_group_gives_what_it_has_committed() {
    let (kafka, group) = (Kafka::shared(), unique("old"));
    let topic = kafka.topic(2);
    topic.produce_values(0, ["a", "b", "c"]);
    topic.produce_values(1, ["d"]);
    let committed = format!("{group}.rows");
    let read = || import(&["--group", &committed, "--brokers", &kafka.bootstrap]);
    read().expect(1, &["no offsets"]);

    let source = json!({"bootstrapServers": kafka.bootstrap, "subscribe": [topic.name], "consumerGroup": group});
    let output = json!({"name": "rows", "sql": "SELECT offset FROM source", "sink": {"console": {}}});
    let mut manifest =
        json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StreamPipeline", "metadata": {"name": "p"}});
    manifest["spec"] = json!({"source": {"kafka": source}, "outputs": [output]});
    manifest["spec"]["source"]["kafka"]["startingOffsets"] = "earliest".into();
    let dir = folder(&[("p.json", &manifest.to_string())]);
    let state = dir.path().to_str().unwrap();
    let _job = lockstep(["run", &format!("{state}/p.json"), "--state-dir", state]);
    wait_until("the group to have committed", || topic.group_offsets(&committed) == [Some(3), Some(1)]);
    assert_eq!(printed(read()), json!({&topic.name: {"0": 3, "1": 1}}).to_string());
}

//! The table `lockstep_offsets`.

use futures::future::join_all;
use lockstep_connector::sink::SinkContext;
use lockstep_protocol::{Change, Partition, Start};
use lockstep_sinks::{mysql, postgres};
use serde_json::json;

use super::rig::{Rig, Server, assert_invalid, batch, sink_batch};

on_both!(
    reading_creates_nothing,
    the_plain_columns_are_the_truth,
    a_stale_batch_writes_nothing,
    one_of_many_starts_wins_whole,
    a_target_has_one_position_however_it_is_spelt,
    names_are_compared_exactly_and_stay_text,
    a_dropped_ledger_refuses_commits,
    a_writer_needs_no_ledger,
    format_1_opens_and_a_later_one_is_refused,
);

const COLUMNS: &str = "id INT, name STRING";

async fn reading_creates_nothing(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({}));
    let mut sink = rig.open().unwrap();
    assert!(sink.read().await.unwrap().is_empty());
    assert!(sink.other_outputs().await.unwrap().is_empty());
    assert!(sink.rehearse(&sink_batch(batch(&rig.context.schema, &["1|a"]))).await.unwrap().is_empty());
    assert!(rig.db.try_rows("SELECT * FROM t").is_err() && rig.db.try_rows("SELECT * FROM lockstep_offsets").is_err());
}

async fn the_plain_columns_are_the_truth(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({}));
    let mut worker = rig.claim(3, 7).await.unwrap();
    worker.commit(&["1|a"]).await;
    worker.commit(&["2|b", "3|c"]).await;
    let columns = "pipeline, output, target, topic, o.partition, from_offset, until_offset, epoch, revision";
    assert_eq!(
        rig.db.lines(&format!("SELECT {columns} FROM lockstep_offsets o")),
        ["team/pipeline|out|t|in|3|1|3|7|1"]
    );

    rig.db.execute("UPDATE lockstep_offsets SET from_offset = 0, until_offset = 1; DELETE FROM t WHERE id > 1");
    assert_eq!(worker.try_commit(&["4|d"]).await, Ok(false));
    assert_eq!((worker.position, rig.db.count("t")), (1, 1));
}

async fn format_1_opens_and_a_later_one_is_refused(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({}));
    let stored = server.pick(include_str!("../stored/1/postgres.sql"), include_str!("../stored/1/mysql.sql"));
    // MySQL has another name for the collation.
    rig.db.execute(&if rig.is_mariadb() { stored.to_owned() } else { stored.replace("_nopad_bin", "_0900_bin") });
    let mut worker = rig.claim(3, 8).await.unwrap();
    assert_eq!(worker.position, 3);
    worker.commit(&["4|d"]).await;
    assert_eq!(worker.sink.read().await.unwrap()[&worker.partition].records, 4);

    rig.db.execute(r#"UPDATE lockstep_offsets SET entry = replace(entry, '"format":1', '"format":2')"#);
    assert_invalid(worker.try_commit(&["5|e"]).await, "run a later version");
    assert_invalid(rig.claim(3, 9).await, "run a later version");
    assert_eq!(rig.stored(), ["4|d"]);
}

async fn a_stale_batch_writes_nothing(server: Server) {
    let rig = Rig::with_table(server, "id int PRIMARY KEY, name text", json!({}));
    let mut first = rig.worker().await;
    let mut twin = rig.worker().await;
    first.commit(&["1|a", "2|b"]).await;
    // Its row collides with the stored copy, which is no fault of the record.
    assert_eq!(twin.try_commit(&["1|a"]).await, Ok(false));
    assert_eq!(twin.position, 2);

    rig.claim(0, 2).await.unwrap();
    assert_eq!(first.try_commit(&["3|c"]).await, Ok(false));
    assert_eq!(rig.stored(), ["1|a", "2|b"]);
}

async fn one_of_many_starts_wins_whole(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({}));
    let answers =
        join_all(
            (1..=6).map(|offset| {
                let mut sink = rig.open().unwrap();
                let positions = (0..50).map(|index| (Partition::new("in", index), offset)).collect();
                async move {
                    sink.apply(&Change::Start(Start { source: Default::default(), positions }), None).await.unwrap()
                }
            }),
        )
        .await;
    assert!(answers.iter().all(|entries| entries.len() == 50 && *entries == answers[0]));
    assert_eq!(rig.db.lines("SELECT count(*), count(DISTINCT until_offset) FROM lockstep_offsets"), ["50|1"]);
    assert!(join_all((0..6).map(|partition| rig.claim(partition, 1))).await.iter().all(Result::is_ok));
}

async fn a_target_has_one_position_however_it_is_spelt(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    rig.worker().await.commit(&["1|a"]).await;
    let schema = server.pick("public", &rig.db.name).to_owned();
    for table in [format!("{schema}.t"), format!("\"{schema}\".`t`"), server.pick("T", "t").to_owned()] {
        rig.set(json!({"table": table}));
        assert_eq!(rig.worker().await.position, 1, "{table}");
    }
    rig.set(json!({"table": "u"}));
    assert_eq!(rig.worker().await.position, 0);
}

async fn names_are_compared_exactly_and_stay_text(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    rig.context.id = r"it's \ 100% é'; --".into();
    let mut first = rig.worker().await;
    first.commit(&["1|a"]).await;
    rig.context.output.name = "OUT".into();
    let mut renamed = rig.worker().await;
    assert_eq!((renamed.position, renamed.sink.other_outputs().await.unwrap()), (0, vec!["out".to_owned()]));

    rig.db.execute(first.sink.how_to_clear().split_once("run: ").unwrap().1);
    assert_eq!(rig.db.rows("SELECT pipeline, output FROM lockstep_offsets"), [[rig.context.id.as_str(), "OUT"]]);
}

async fn a_dropped_ledger_refuses_commits(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({}));
    let mut worker = rig.worker().await;
    rig.db.execute("DROP TABLE lockstep_offsets");
    assert_eq!(worker.try_commit(&["1|a"]).await, Ok(false));
    worker.claim().await.unwrap();
    worker.commit(&["2|b"]).await;
    assert_eq!(rig.stored(), ["2|b"]);
}

async fn a_writer_needs_no_ledger(server: Server) {
    let rig = Rig::new(server, COLUMNS, json!({"keys": ["id"]}));
    let mut writer = server.pick(postgres::writer as fn(&SinkContext) -> _, mysql::writer)(&rig.context).unwrap();
    assert_eq!(writer.target().await.unwrap(), format!("{}.t", server.pick("public", &rig.db.name)));
    let rows = sink_batch(batch(&rig.context.schema, &["1|a", "2|b"]));
    for _ in 0..2 {
        writer.write(&rows).await.unwrap();
    }
    assert_eq!(rig.stored(), ["1|a", "2|b"]);
    assert!(rig.db.try_rows("SELECT * FROM lockstep_offsets").is_err());
}

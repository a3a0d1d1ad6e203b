//! A Postgres table ends up the same wherever the batches of its upserts are cut.

use lockstep_connector::Error;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::rig::Rig;
use super::rig::Server::Postgres;

const AUDIT: &str = "CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
    UPDATE seen SET log = log || TG_OP || (SELECT count(*) FROM t); RETURN NULL; END $$";

/// Each makes the table `t`, with the key `id`. `seen` is for what its triggers note.
fn tables() -> [String; 8] {
    [
        "CREATE TABLE t (id text PRIMARY KEY, v text)".into(),
        "CREATE TABLE t (id text PRIMARY KEY, v text CHECK (v <> 'c'))".into(),
        "CREATE TABLE t (id text PRIMARY KEY, v text UNIQUE)".into(),
        "CREATE TABLE t (id text PRIMARY KEY, v text, n int GENERATED ALWAYS AS (9 / (ascii(v) - 99)) STORED)".into(),
        "CREATE TABLE t (id text PRIMARY KEY, v text REFERENCES t ON DELETE CASCADE); INSERT INTO t VALUES ('d', 'd')".into(),
        "CREATE EXTENSION citext; CREATE TABLE t (id citext PRIMARY KEY, v text)".into(),
        "CREATE TABLE t (id text PRIMARY KEY, v text); CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         IF NEW.v = 'a' THEN NEW.v := OLD.v; END IF; RETURN NEW; END $$; \
         CREATE TRIGGER keep BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION keep()"
            .into(),
        format!(
            "CREATE TABLE t (id text PRIMARY KEY, v text) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF t DEFAULT; \
             {AUDIT}; CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON part FOR EACH ROW EXECUTE FUNCTION audit()"
        ),
    ]
}

/// The table, what its triggers saw, and the lines that were refused.
async fn outcome(table: &str, lines: &[String], batch: usize, deletes: bool) -> (Vec<String>, Vec<String>, Vec<usize>) {
    let rig = match deletes {
        true => Rig::new(Postgres, "id STRING, v STRING, gone BOOLEAN", json!({"keys": ["id"], "deleteWhen": "gone"})),
        false => Rig::new(Postgres, "id STRING, v STRING", json!({"keys": ["id"]})),
    };
    rig.db.execute(&format!("CREATE TABLE seen AS SELECT '' AS log; {table}"));
    let mut worker = rig.worker().await;
    let mut refused = Vec::new();
    for (number, lines) in lines.chunks(batch).enumerate() {
        match worker.try_commit(lines).await {
            Err(Error::Rejected(_)) => {
                refused.extend(worker.commit_good(lines).await.0.iter().map(|row| number * batch + row))
            }
            other => assert_eq!(other, Ok(true)),
        }
    }
    (rig.stored(), rig.db.lines("TABLE seen"), refused)
}

#[tokio::test]
async fn one_batch_gives_what_a_record_at_a_time_does() {
    let mut random = StdRng::seed_from_u64(6);
    for (table, deletes) in tables().iter().flat_map(|table| [(table, false), (table, true)]) {
        let mut pick = |letters: &str| char::from(letters.as_bytes()[random.random_range(0..letters.len())]);
        let lines: Vec<_> = (0..40).map(|_| format!("{}|{}|{}", pick("abcAB"), pick("abcde"), pick("fffft"))).collect();
        assert_eq!(outcome(table, &lines, 40, deletes).await, outcome(table, &lines, 1, deletes).await, "{table}");
    }
}

#[tokio::test]
async fn changes_are_folded_until_a_trigger_is_added() {
    let rig = Rig::with_table(Postgres, "id int PRIMARY KEY, name text", json!({"keys": ["id"]}));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a", "1|b", "1|c"]).await;
    // Each version of a row takes the next place in its page.
    assert_eq!(rig.db.lines("SELECT ctid, name FROM t"), ["(0,1)|c"]);
    rig.db.execute(&format!(
        "CREATE TABLE seen AS SELECT '' AS log; {AUDIT}; CREATE TRIGGER audit AFTER UPDATE ON t FOR EACH ROW EXECUTE FUNCTION audit()"
    ));
    worker.commit(&["1|d", "1|e"]).await;
    assert_eq!(rig.db.lines("TABLE seen"), ["UPDATE1UPDATE1"]);
}

#[tokio::test]
async fn a_decimal_that_is_too_large_is_refused_though_a_later_change_replaces_it() {
    let rig = Rig::with_table(Postgres, "id int PRIMARY KEY, name numeric(5,2)", json!({"keys": ["id"]}));
    assert_eq!(rig.worker().await.commit_good(&["1|99999.99", "1|1.00"]).await.0, [0]);
    assert_eq!(rig.stored(), ["1|1.00"]);
}

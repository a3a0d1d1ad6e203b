//! `upgrade.state: Rebuild`.

mod appended;
mod bad_rows;
mod faults;
mod guards;
mod keyed;
mod windows;

use std::collections::BTreeMap;

use lockstep_blackbox::{Event, Pipeline, table_sink};
use lockstep_e2e::Database;
use serde_json::{Value, json};

/// The pipeline with another query in its first output, which may be rebuilt.
fn rebuilt(pipeline: &Pipeline, sql: &str) -> Pipeline {
    pipeline.with(json!({"upgrade": {"state": "Rebuild"}})).with_output(json!({"sql": sql}))
}

/// Counts and sums the events by `id % groups`. The table can merge that.
fn totals_sql(groups: u64) -> String {
    format!("SELECT id % {groups} AS k, count(*) AS n, sum(amount) AS total FROM events GROUP BY id % {groups}")
}

fn totals_output(url: &str, groups: u64) -> Value {
    json!({"name": "totals", "sql": totals_sql(groups), "sink": table_sink(url, "totals")})
}

/// What [`totals_sql`] gives for the events `0..sent`, in the order of the keys.
fn expected_totals(groups: u64, sent: u64) -> Vec<String> {
    let mut totals = BTreeMap::<u64, (u64, u64)>::new();
    for id in 0..sent {
        let (count, sum) = totals.entry(id % groups).or_default();
        *count += 1;
        *sum += Event(id).amount();
    }
    totals.into_iter().map(|(key, (count, sum))| format!("{key}|{count}|{sum}")).collect()
}

fn totals(database: &Database) -> Vec<String> {
    database.lines("SELECT k, n, total FROM totals ORDER BY k")
}

/// Has Postgres note each committed write to `totals` in the table `writes`.
fn record_writes(database: &Database) {
    database.execute(
        "CREATE TABLE writes (at serial, operation text, k bigint, n bigint);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO writes (operation, k, n) VALUES (TG_OP, coalesce(NEW.k, OLD.k), NEW.n);
             RETURN NULL;
         END $$;
         CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON totals FOR EACH ROW EXECUTE FUNCTION note()",
    );
}

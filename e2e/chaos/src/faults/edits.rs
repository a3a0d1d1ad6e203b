//! Edits of a pipeline. Each counts only if it is seen through in the midst of the other faults.

use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::cluster::get;
use lockstep_blackbox::rows_sql;
use lockstep_e2e::try_for;
use serde_json::{Value, json};

use super::Effect;
use crate::subject::Subject;

/// The mark of rows that a broken query would write.
const BROKEN_VERSION: u32 = 0;
const PATIENCE: Duration = Duration::from_secs(120);
const GLANCE: Duration = Duration::from_millis(500);

pub fn upgrade(subject: &Subject) -> Effect {
    subject.version.fetch_add(1, Ordering::SeqCst);
    let (sql, deployed) = (subject.good_query(), &subject.deployed);
    subject.edit_query(&sql);
    see_through(subject, |status| {
        assert!(refusal(status).is_none(), "a good revision was refused: {status}");
        let revision = status["revision"].as_u64()?;
        let stored =
            get(&format!("/api/v1/namespaces/{}/configmaps/{}-r{revision}", deployed.namespace, deployed.name));
        stored["data"].to_string().contains(&sql).then(|| format!("revision {revision} took over"))
    })
}

/// Applies a query that does not plan, or one that fails on one record in seven. Going back to the last good one heals it.
pub fn break_query(subject: &Subject, choice: usize) -> Effect {
    let id = ["no_such_column", "CASE WHEN amount % 7 = 0 THEN CAST(bucket AS BIGINT) ELSE id END"][choice % 2];
    subject.edit_query(&rows_sql(BROKEN_VERSION).replace("SELECT id", &format!("SELECT {id} AS id")));
    let effect = see_through(subject, refusal);
    subject.edit_query(&subject.good_query());
    effect
}

pub fn resize(subject: &Subject, choice: usize) -> Effect {
    let before = subject.deployed.resource()["spec"]["workers"]["minReplicas"].as_u64().unwrap();
    let after = if before == 2 { [1, 3][choice % 2] } else { 2 };
    subject.edit(json!({"workers": {"minReplicas": after}}));
    see_through(subject, |status| {
        let is_done = status["replicas"] == after && status["readyReplicas"] == after;
        is_done.then(|| format!("from {before} workers to {after}"))
    })
}

fn refusal(status: &Value) -> Option<String> {
    let refused = status["conditions"].as_array()?.iter().find(|condition| condition["reason"] == "UpgradeFailed")?;
    Some(refused["message"].as_str()?.lines().next()?.to_owned())
}

fn see_through(subject: &Subject, outcome: impl Fn(&Value) -> Option<String>) -> Effect {
    try_for(PATIENCE, || {
        sleep(GLANCE);
        let status = subject.status();
        outcome(&status).ok_or_else(|| format!("the status stayed at {}", status["conditions"][0]["message"]))
    })
}

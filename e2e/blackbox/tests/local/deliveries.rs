//! What each of the weaker deliveries promises through crashes, and changing from one to another.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_blackbox::checker::{Differences, assert_exactly_once, id_of, ids};
use lockstep_blackbox::{Datagrams, Webhook, rows_sql, table_sink};
use lockstep_e2e::Database;
use serde_json::json;

use crate::Scene;
use crate::sinks::through_crashes;

#[test]
fn at_least_once_leaves_no_gap() {
    let database = Database::postgres();
    let sink = table_sink(&database.url(), "landed");
    let output = json!({"name": "rows", "delivery": "AtLeastOnce", "sql": rows_sql(1), "sink": sink});
    let sent = through_crashes(output, || database.count("landed"));
    let differences = Differences::of(ids(&database, "landed"), sent);
    assert!(differences.missing.is_empty() && differences.invented.is_empty(), "{differences:?}");
}

#[test]
fn at_most_once_repeats_nothing() {
    let statsd = Datagrams::listen();
    let sql = "SELECT CAST(id AS STRING) AS value FROM events";
    let output =
        json!({"name": "udp", "delivery": "AtMostOnce", "sql": sql, "sink": {"udp": {"address": statsd.address}}});
    let sent = through_crashes(output, || statsd.received().len());
    let differences = Differences::of(statsd.received().iter().map(|id| id.parse().unwrap()), sent);
    assert!(differences.repeated.is_empty() && differences.invented.is_empty(), "{differences:?}");
}

#[test]
fn a_run_that_lost_rows_at_most_once_says_so_at_its_end() {
    let (scene, webhook) = (Scene::new(1), Webhook::start(Duration::ZERO));
    scene.send(0..2);
    let sink = json!({"postgres": null, "http": {"url": format!("{}/absent", webhook.url)}});
    let pipeline = scene.pipeline.with_output(json!({"delivery": "AtMostOnce", "sink": sink}));
    scene.workspace.try_catch_up(&pipeline).expect(1, &["the run is over, but AtMostOnce has lost", "offsets 0 to"]);
    scene.workspace.catch_up(&pipeline);
}

#[test]
fn a_webhook_that_honours_the_idempotency_key_sees_each_row_once() {
    // It answers slowly, so that the kills come while a request has been taken and not yet confirmed.
    let webhook = Webhook::start(Duration::from_millis(300));
    let sink = json!({"http": {"url": webhook.url, "rowsPerRequest": 100}});
    let sent = through_crashes(json!({"name": "hook", "sql": rows_sql(1), "sink": sink}), || webhook.requests().len());

    let mut bodies = BTreeMap::new();
    for request in webhook.requests() {
        let key = request.headers["idempotency-key"].to_str().unwrap().to_owned();
        assert_eq!(*bodies.entry(key).or_insert(request.body.clone()), request.body, "one key came with two bodies");
    }
    let rows = bodies.values().flat_map(|body| serde_json::from_str::<Vec<serde_json::Value>>(body).unwrap());
    assert_exactly_once(rows.map(|row| id_of(&row.to_string())), sent);
}

#[test]
fn changing_the_delivery_keeps_the_position() {
    let scene = Scene::new(2);
    let deliveries = ["ExactlyOnce", "AtLeastOnce", "AtMostOnce", "ExactlyOnce", "AtMostOnce"];
    for (round, delivery) in (0..).zip(deliveries) {
        scene.send(round * 10..round * 10 + 10);
        scene.workspace.catch_up(&scene.pipeline.with_output(json!({"delivery": delivery})));
        assert_exactly_once(scene.landed(), round * 10 + 10);
    }
}

#[test]
fn a_delivery_that_cannot_be_given_is_refused_with_the_reason() {
    let scene = Scene::new(1);
    let refuse = |patch, phrases| scene.workspace.run(&scene.pipeline.with_output(patch)).wait().expect(2, phrases);
    refuse(json!({"delivery": "ExactlyOnce", "sink": {"postgres": null, "console": {}}}), &["ExactlyOnce", "console"]);
    refuse(json!({"delivery": "Idempotent"}), &["Idempotent", "keys"]);
    let (changing, keyed) =
        ("SELECT id, current_timestamp() AS seen FROM events", json!({"postgres": {"keys": ["id"]}}));
    refuse(json!({"delivery": "Idempotent", "sql": changing, "sink": keyed}), &["Idempotent", "changes between runs"]);
}

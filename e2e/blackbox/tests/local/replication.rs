//! Lockstep's own topics, on brokers whose defaults are weaker than the pipeline's topics.

use lockstep_blackbox::{Event, Pipeline, Workspace};
use lockstep_e2e::{Brokers, Signal, Topic, services, unique, wait_until};
use serde_json::json;

#[test]
fn own_topics_are_as_safe_as_the_others_and_a_ledger_that_shrinks_is_named() {
    let defaults = ["default.replication.factor=1", "min.insync.replicas=1", "unclean.leader.election.enable=true"];
    let (brokers, workspace) = (Brokers::with_settings(2, &defaults), Workspace::default());
    let kafka = brokers.kafka();
    let topic = |replicas| kafka.create_replicated(&unique("topic"), 1, replicas, &[]);
    let relay = |from: &Topic, to: &Topic, sql: &str| {
        Pipeline::new(from, [json!({"name": "out", "sql": sql, "sink": {"kafka": {"topic": to.name}}})])
    };
    let (input, safe) = (topic(1), topic(2));
    input.produce(Event::spread(0..10, 1));
    workspace.catch_up(&relay(&input, &safe, "SELECT string(avg(id)) AS value FROM events"));
    let tool = ["kafka-tool", "org.apache.kafka.tools.TopicCommand", "--bootstrap-server", &kafka.bootstrap];
    let described = services::testbed(&[&tool[..], &["--describe", "--topic", "lockstep.*"]].concat());
    let own: Vec<_> = described.lines().filter(|line| line.contains("ReplicationFactor")).collect();
    let is_safe =
        |line: &&str| line.contains("ReplicationFactor: 2") && line.contains("unclean.leader.election.enable=false");
    assert!(own.len() == 5 && own.iter().all(is_safe), "{own:#?}");

    let (output, later) = (topic(1), topic(2));
    let copy = relay(&input, &output, "SELECT value FROM source");
    assert!(!workspace.catch_up(&copy).stderr.contains("replication factor"));
    let mut run = workspace.run(&copy.with_source(json!({"subscribe": [input.name, later.name]})));
    run.await_log(&["has a replication factor of 1"]);
    later.produce(Event::spread(10..11, 1));
    wait_until("the run to be under way", || output.consume().len() == 11);

    let ledger = kafka.topic_names().into_iter().find(|name| name.contains(&copy.name)).unwrap();
    let node = kafka.existing_topic(&ledger).leaders()[0];
    brokers.kill(node);
    brokers.wipe(node, &ledger);
    brokers.restart(node);
    run.await_log(&[&ledger, "has shrunk from offset"]);
    run.stop(Signal::SIGTERM);
    assert_eq!(output.consume().len(), 11);
    let last_shown = json!({&input.name: {"0": 10}}).to_string();
    let remedy = copy
        .with_source(json!({"startingOffsets": last_shown}))
        .with(json!({"seek": {"request": "restore", "to": last_shown}}));
    input.produce(Event::spread(11..12, 1));
    workspace.catch_up(&remedy).expect(0, &[&ledger, "is empty, though the target"]);
    assert_eq!(output.consume().len(), 12);
}

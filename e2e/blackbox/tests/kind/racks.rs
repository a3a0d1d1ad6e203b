//! A worker learns its zone from Kubernetes, and reads from the replica there.

use std::process::Command;

use lockstep_e2e::{Brokers, Process, Record, services, wait_for};
use serde_json::json;

use crate::Scene;

const RECORDS: u64 = 20;
const RECORD_BYTES: u64 = 200_000;

#[test]
fn a_worker_reads_from_the_follower_in_its_own_zone() {
    let scene = Scene::prepare(1, json!({}));
    // The test bed puts broker N in the rack `zone-N`, and the worker's node in `zone-2`.
    let brokers = Brokers::start(2);
    let kafka = brokers.kafka();
    let topic =
        wait_for("a topic that broker 1 leads", || Some(kafka.topic(1)).filter(|it| it.leaders() == [1]).ok_or(""));
    let source = json!({"bootstrapServers": kafka.bootstrap, "subscribe": [topic.name]});
    scene.deployed.apply(&scene.pipeline.with_source(source).with_output(json!({"sql": "SELECT offset FROM source"})));
    scene.deployed.await_running(1, 1);

    topic.produce((0..RECORDS).map(|_| Record::new(0, vec![b'x'; RECORD_BYTES as usize])));
    scene.database.await_lines("SELECT count(*) FROM landed", &[&RECORDS.to_string()]);
    let sent: Vec<u64> = kafka.bootstrap.split(',').map(bytes_sent_to_pods).collect();
    let (leader, follower, all) = (sent[0], sent[1], RECORDS * RECORD_BYTES);
    assert!(follower >= all && leader < all / 2, "the leader sent {leader} bytes, and the follower {follower}");
}

/// What the kernel has counted on a broker's connections, less those to this machine, where the other broker is.
fn bytes_sent_to_pods(broker: &str) -> u64 {
    let port = broker.rsplit(':').next().unwrap();
    let mut sockets = Command::new("ss");
    sockets.args(["--tcp", "--info", "--numeric", "--oneline", "--no-header", "sport", "=", &format!(":{port}")]);
    let (listed, machine) = (Process::spawn(&mut sockets).wait().expect(0, &[]).stdout, services::setting("ADDRESS"));
    let is_to_pod = |line: &&str| {
        let peer = line.split_whitespace().nth(4).and_then(|peer| peer.rsplit_once(':')).unwrap().0;
        !peer.trim_end_matches(']').ends_with(&machine)
    };
    let fields = listed.lines().filter(is_to_pod).flat_map(str::split_whitespace);
    fields.filter_map(|field| field.strip_prefix("bytes_sent:")).map(|count| count.parse::<u64>().unwrap()).sum()
}

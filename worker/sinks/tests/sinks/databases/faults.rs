//! Freezes, lost replies and cancelled calls.

use std::time::Duration;

use lockstep_connector::Error;
use lockstep_e2e::{Fault, Proxy, eventually};
use serde_json::json;

use super::rig::{Rig, Server, assert_outage, numbered};

on_both!(
    a_worker_frozen_amid_its_rows_does_not_block_its_successor,
    a_worker_frozen_with_the_ledger_locked_does_not_block_its_successor,
    a_lost_reply_makes_no_duplicate,
    a_cancelled_call_leaves_nothing_for_the_next_to_commit,
    a_lock_of_somebody_else_is_waited_for,
    a_server_that_never_answers_gives_a_timeout,
);

fn proxied(server: Server) -> (Rig, Proxy) {
    let mut rig = Rig::with_table(server, "id int PRIMARY KEY, name text", json!({}));
    let proxy = Proxy::to(&rig.db.address);
    rig.route(&proxy.address());
    (rig, proxy)
}

/// The successor writes the same keys, so it needs the very locks that the frozen worker holds.
async fn outlive_a_freeze(server: Server, freeze: impl FnOnce(&Proxy)) {
    let (rig, proxy) = proxied(server);
    let lines = numbered(0..20_000, &"x".repeat(150));
    let mut frozen = rig.worker().await;
    let same_lines = lines.clone();
    freeze(&proxy);
    let frozen = tokio::spawn(async move { frozen.try_commit(&same_lines).await });
    proxy.await_fault();

    rig.claim(0, 2).await.unwrap().commit(&lines).await;
    proxy.release();
    assert!(matches!(frozen.await.unwrap(), Ok(false) | Err(Error::Outage(_))));
    assert_eq!(rig.db.lines("SELECT count(*), (SELECT epoch FROM lockstep_offsets) FROM t"), ["20000|2"]);
}

async fn a_worker_frozen_amid_its_rows_does_not_block_its_successor(server: Server) {
    let mut bytes = 0;
    let halfway = move |request: &[u8]| {
        bytes += request.len();
        bytes > 1_500_000
    };
    outlive_a_freeze(server, |proxy| proxy.when(halfway, Fault::HoldRequest)).await;
}

async fn a_worker_frozen_with_the_ledger_locked_does_not_block_its_successor(server: Server) {
    outlive_a_freeze(server, |proxy| proxy.on("; COMMIT", Fault::HoldRequest)).await;
}

async fn a_lost_reply_makes_no_duplicate(server: Server) {
    let (rig, proxy) = proxied(server);
    let mut worker = rig.worker().await;
    for (fault, position) in [(Fault::DropRequest, 0), (Fault::DropReply, 1)] {
        proxy.on("; COMMIT", fault);
        assert_outage(worker.try_commit(&["1|a"]).await, "");
        worker.claim().await.unwrap();
        assert_eq!((worker.position, rig.db.count("t")), (position, position as usize));
    }
}

async fn a_cancelled_call_leaves_nothing_for_the_next_to_commit(server: Server) {
    let (rig, proxy) = proxied(server);
    let mut worker = rig.worker().await;
    proxy.on("ORDER BY topic", Fault::HoldReply);
    tokio::select! {
        outcome = worker.try_commit(&["1|a"]) => panic!("{outcome:?}"),
        () = eventually("the rows to be sent", async || proxy.fired()) => proxy.release(),
    }
    worker.commit(&["2|b"]).await;
    assert_eq!(rig.stored(), ["2|b"]);
}

async fn a_lock_of_somebody_else_is_waited_for(server: Server) {
    let rig = Rig::with_table(server, "id int PRIMARY KEY, name text", json!({"keys": ["id"]}));
    let mut worker = rig.worker().await;
    let holder = rig.db.reconnect();
    holder.execute("BEGIN; INSERT INTO t VALUES (1, 'theirs'), (2, 'theirs')");
    tokio::join!(worker.commit(&["1|ours"]), async {
        // Long enough for the worker to time out, and to look for stalled sessions to end.
        tokio::time::sleep(Duration::from_secs(5)).await;
        holder.execute("COMMIT");
    });
    assert_eq!(rig.stored(), ["1|ours", "2|theirs"]);
}

async fn a_server_that_never_answers_gives_a_timeout(server: Server) {
    let (mut rig, proxy) = proxied(server);
    rig.set(json!({"url": rig.db.url_via(&proxy.address()) + "?connect_timeout=3&socket_timeout=3"}));
    let mut sink = rig.open().unwrap();
    eventually("a connection", async || sink.read().await.is_ok()).await;
    proxy.go_silent();
    assert_outage(sink.read().await, "did not answer within 3 s");
    assert!(assert_outage(sink.read().await, "did not answer within 3 s").contains("cannot connect"));
    proxy.release();
    eventually("the sink to recover", async || sink.read().await.is_ok()).await;
}

//! How the writers of a Kafka ledger keep out of each other's way, each with one producer for all of its partitions.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use lockstep_crds::spec::Delivery::ExactlyOnce;
use lockstep_e2e::{Fault, Kafka, Proxy, services, wait_for, wait_until};
use lockstep_protocol::{Change, Claim, Epoch, Partition, TopicIdentity};

use crate::conformance::targets::Topics;
use crate::conformance::worker::{BATCH_RECORDS, Rig, TOPIC, Worker};
use crate::kafka::{END_TXN, INIT_PRODUCER_ID, count, progress_topic};

const PRODUCE: u8 = 0;
const LIST_OFFSETS: u8 = 2;
const ADD_PARTITIONS_TO_TXN: u8 = 24;

fn rig() -> (Rig, Proxy) {
    let rig = Rig::new(Topics::on(Kafka::shared()), ExactlyOnce);
    let proxy = rig.target.proxy().unwrap();
    (rig, proxy)
}

async fn claim(worker: &mut Worker, indexes: impl IntoIterator<Item = i32>) {
    let partitions = indexes.into_iter().map(|index| (Partition::new(TOPIC, index), TopicIdentity::default()));
    worker.insist(&Change::Claim(Claim { partitions: partitions.collect(), ..worker.claim_change() })).await;
}

/// Holds the request with this number among those that take, post, read or commit.
fn hold(proxy: &Proxy, step: usize) {
    let keys = [PRODUCE, LIST_OFFSETS, INIT_PRODUCER_ID, ADD_PARTITIONS_TO_TXN, END_TXN];
    let mut steps = 0..;
    proxy.when(move |request| keys.contains(&request[5]) && steps.next() == Some(step), Fault::HoldRequest);
}

/// Asserts that the progress topic comes to hold this many notices.
fn await_notices(worker: &Worker, wanted: usize) {
    wait_for("the spent notices to be removed", || {
        let last: BTreeMap<_, _> = progress_topic(worker).consume().into_iter().map(|it| (it.key, it.value)).collect();
        let found = last.values().flatten().filter(|value| String::from_utf8_lossy(value).contains("writer")).count();
        if found == wanted { Ok(()) } else { Err(found) }
    });
}

#[tokio::test]
async fn any_number_of_partitions_takes_one_producer_and_one_transaction() {
    let (rig, proxy) = rig();
    let mut worker = rig.worker(1, Some(&proxy));
    let producers = count(&proxy, INIT_PRODUCER_ID);
    claim(&mut worker, 0..5000).await;
    // A coordinator that is still loading makes a producer ask again.
    assert!(producers.load(Ordering::SeqCst) < 100);
    let transactions = count(&proxy, END_TXN);
    worker.commit(BATCH_RECORDS).await.unwrap();
    assert_eq!((worker.positions(), transactions.load(Ordering::SeqCst)), (vec![BATCH_RECORDS; 5000], 1));
    assert_eq!(rig.worker(0, None).sink.read().await.unwrap(), worker.entries);
}

#[tokio::test]
async fn an_owner_that_loses_one_partition_commits_the_other_and_leaves_the_new_owner_alone() {
    let (rig, proxy) = rig();
    let mut old = rig.worker(1, Some(&proxy));
    let mut new = rig.worker(2, Some(&proxy));
    old.claim().await;
    old.advance().await;
    claim(&mut new, [1]).await;
    new.commit(1).await.unwrap();

    old.commit(BATCH_RECORDS).await.unwrap();
    assert_eq!(old.positions(), [2 * BATCH_RECORDS, BATCH_RECORDS + 1]);
    let fences = count(&proxy, INIT_PRODUCER_ID);
    for worker in [&mut new, &mut old] {
        worker.commit(BATCH_RECORDS).await.unwrap();
    }
    assert_eq!(fences.load(Ordering::SeqCst), 0);
    await_notices(&old, 2);
    rig.check(0).await;
    await_notices(&old, 1);
}

/// The twin has the sleeper's epoch, so nothing but fencing keeps the sleeper from storing the position that it had read.
#[tokio::test(flavor = "multi_thread")]
async fn a_claim_that_freezes_at_any_step_neither_blocks_nor_undoes_a_commit() {
    let (rig, proxy) = rig();
    let mut twin = rig.worker(1, None);
    twin.claim().await;
    for step in 0.. {
        let mut sleeper = rig.worker(1, Some(&proxy));
        hold(&proxy, step);
        let frozen = tokio::spawn(async move {
            sleeper.claim().await;
            sleeper
        });
        wait_until("the claim to freeze or end", || proxy.fired() || frozen.is_finished());
        if !proxy.fired() {
            assert!(step > 5);
            break;
        }
        twin.advance().await;
        proxy.release();
        assert_eq!(frozen.await.unwrap().positions(), twin.positions(), "step {step}");
        twin.advance().await;
    }
    rig.check(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_goes_on_when_the_worker_that_fenced_it_dies_before_its_claim() {
    let (rig, proxy) = rig();
    let mut owner = rig.worker(1, None);
    let mut doomed = rig.worker(2, Some(&proxy));
    owner.claim().await;
    proxy.when(|request| request[5] == END_TXN, Fault::HoldRequest);
    let claim = tokio::spawn(async move { doomed.claim().await });
    proxy.await_fault();
    claim.abort();
    proxy.go_down();

    owner.advance().await;
    assert!(owner.entries.values().all(|entry| entry.epoch == Epoch(1)));
    rig.check(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_to_commit_that_arrives_late_does_not_commit_half_of_the_next_batch() {
    let (rig, proxy) = rig();
    let mut worker = rig.worker(1, Some(&proxy));
    worker.claim().await;
    let (keep, kept) = mpsc::channel();
    proxy.when(move |request| request[5] == END_TXN && keep.send(request.to_vec()).is_ok(), Fault::DropRequest);
    worker.advance().await;
    let late = kept.try_recv().unwrap();

    // The brokers have the rows by the time that the progress topic joins the transaction.
    let progress = progress_topic(&worker).name;
    let joins = move |request: &[u8]| String::from_utf8_lossy(request).contains(&progress);
    proxy.when(move |request| request[5] == ADD_PARTITIONS_TO_TXN && joins(request), Fault::HoldRequest);
    let commit = tokio::spawn(async move { worker.advance().await });
    proxy.await_fault();
    let mut broker = TcpStream::connect(services::kafka()).unwrap();
    broker.write_all(&late).and_then(|()| broker.read_exact(&mut [0; 4])).unwrap();
    commit.abort();
    proxy.go_down();

    rig.check(0).await;
}

/// Each takes a partition from the others while they commit, so fences land at any step of a claim or a transaction.
#[tokio::test(flavor = "multi_thread")]
async fn partitions_move_between_workers_that_never_stop_committing() {
    let rig = rig().0;
    let moved = AtomicBool::new(false);
    let work = async |number: u64| {
        let mut worker = rig.worker(0, None);
        for round in 1..=4 {
            worker.epoch = Epoch(round * 3 + number);
            claim(&mut worker, [0, 1].into_iter().filter(|index| (round + number) % 3 != *index as u64)).await;
            for _ in 0..4 {
                let before = worker.positions();
                // A worker that is superseded or fails has an answer too: the checker judges what was written.
                if worker.commit(BATCH_RECORDS + number as i64).await.is_ok() && worker.positions() != before {
                    moved.store(true, Ordering::SeqCst);
                }
            }
        }
    };
    tokio::join!(work(0), work(1), work(2));
    assert!(moved.load(Ordering::SeqCst), "nothing was committed");
    rig.check(0).await;
}

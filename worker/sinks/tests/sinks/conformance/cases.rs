//! What every ledger must survive.
//!
//! The cases know no sink's protocol. A step of a commit is one request to its server, or, where there is no server,
//! one wait of its future. Each case goes on to the next step until a commit ends before it gets there.

use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use futures::future::join_all;
use lockstep_connector::Result;
use lockstep_e2e::{Fault, Proxy};
use lockstep_protocol::{Change, Claim, Epoch};

use super::worker::{BATCH_RECORDS, Rig, Worker, start};

/// No commit has this many steps, unless something loops.
const MOST_STEPS: usize = 200;

fn steps() -> impl Iterator<Item = usize> {
    (0..).inspect(|step| assert!(*step < MOST_STEPS, "the commit never ends"))
}

fn arm(proxy: &Proxy, step: usize, fault: Fault) {
    let mut requests = 0..;
    proxy.when(move |_| requests.next() == Some(step), fault);
}

/// Runs a commit up to a step, and leaves it there. Returns its outcome if it ends first.
async fn run_to(
    step: usize,
    hold: Option<(&Proxy, Fault)>,
    mut commit: Pin<&mut impl Future<Output = Result<()>>>,
) -> Option<Result<()>> {
    let Some((proxy, fault)) = hold else {
        let mut waits = 0..;
        return std::future::poll_fn(|context| match commit.as_mut().poll(context) {
            Poll::Pending if waits.next() == Some(step) => Poll::Ready(None),
            progress => progress.map(Some),
        })
        .await;
    };
    arm(proxy, step, fault);
    while !proxy.fired() {
        if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(2), commit.as_mut()).await {
            return Some(outcome);
        }
    }
    proxy.go_silent();
    None
}

async fn claimed(rig: &Rig, epoch: u64, proxy: Option<&Proxy>) -> Worker {
    let mut worker = rig.worker(epoch, proxy);
    worker.claim().await;
    worker
}

/// The server has done the step, and the worker is gone. By turns, its successor has its epoch and the next one.
pub async fn a_kill_at_each_step(rig: &Rig) {
    for step in steps() {
        let proxy = rig.target.proxy();
        let mut worker = claimed(rig, 1 + step as u64 / 2, proxy.as_ref()).await;
        let hold = proxy.as_ref().map(|proxy| (proxy, Fault::HoldReply));
        if let Some(outcome) = run_to(step, hold, pin!(worker.commit(BATCH_RECORDS))).await {
            assert!(outcome.is_ok() && step > 0, "step {step}: {outcome:?}");
            break;
        }
        if let Some(proxy) = &proxy {
            proxy.go_down();
        }
    }
    rig.check(0).await;
}

pub async fn a_lost_request_at_each_step(rig: &Rig) {
    a_cut_at_each_step(rig, Fault::DropRequest).await;
}

pub async fn a_lost_reply_at_each_step(rig: &Rig) {
    a_cut_at_each_step(rig, Fault::DropReply).await;
}

/// Whatever became of a commit, the worker then sends it again, as it would if it had learned nothing.
async fn a_cut_at_each_step(rig: &Rig, fault: Fault) {
    let proxy = rig.target.proxy();
    let mut worker = claimed(rig, 1, proxy.as_ref()).await;
    for step in steps() {
        worker.advance().await;
        let before = worker.entries.clone();
        if let Some(proxy) = &proxy {
            arm(proxy, step, fault);
        }
        let outcome = worker.commit(BATCH_RECORDS).await;
        let was_cut = proxy.as_ref().is_some_and(Proxy::fired);
        if let Some(proxy) = &proxy {
            proxy.when(|_| false, fault);
        }
        assert!(was_cut || outcome.is_ok(), "step {step}: {outcome:?}");
        worker.entries = before;
        let outcome = worker.commit(BATCH_RECORDS).await;
        worker.recover(outcome).await;
        if !was_cut {
            break;
        }
    }
    rig.check(0).await;
}

/// The step's request reaches the server only after a successor has claimed and committed.
pub async fn a_freeze_at_each_step(rig: &Rig) {
    let mut successor = rig.worker(0, None);
    for step in steps() {
        let proxy = rig.target.proxy();
        let epoch = 1 + 2 * step as u64;
        let mut sleeper = claimed(rig, epoch, proxy.as_ref()).await;
        let woken = {
            let mut commit = pin!(sleeper.commit(BATCH_RECORDS));
            let hold = proxy.as_ref().map(|proxy| (proxy, Fault::HoldRequest));
            if let Some(outcome) = run_to(step, hold, commit.as_mut()).await {
                assert!(outcome.is_ok() && step > 0, "step {step}: {outcome:?}");
                break;
            }
            successor.epoch = Epoch(epoch + 1);
            successor.claim().await;
            // A batch of another size, so that the sleeper's could not pass for it.
            let outcome = successor.commit(BATCH_RECORDS + 1).await;
            successor.recover(outcome).await;
            successor.advance().await;
            if let Some(proxy) = &proxy {
                proxy.release();
            }
            commit.await
        };
        sleeper.recover(woken).await;
        let outcome = sleeper.commit(BATCH_RECORDS).await;
        sleeper.recover(outcome).await;
        assert!(sleeper.is_superseded(), "step {step}: {:?}", sleeper.entries);
        assert_eq!(sleeper.entries, successor.entries, "step {step}");
        successor.advance().await;
    }
    rig.check(0).await;
}

/// A caller's timeout drops the future, and the same sink is used again.
pub async fn a_call_that_is_dropped_at_each_step(rig: &Rig) {
    let mut worker = claimed(rig, 1, None).await;
    for step in steps() {
        if run_to(step, None, pin!(worker.commit(BATCH_RECORDS))).await.is_some_and(|outcome| outcome.is_ok()) {
            break;
        }
        worker.claim().await;
        worker.advance().await;
    }
    rig.check(0).await;
}

pub async fn two_workers_with_one_epoch(rig: &Rig) {
    let race = async |count| {
        let mut worker = claimed(rig, 1, None).await;
        for _ in 0..8 {
            let outcome = worker.commit(count).await;
            worker.recover(outcome).await;
        }
        worker.positions()
    };
    let (one, other) = tokio::join!(race(BATCH_RECORDS), race(BATCH_RECORDS + 1));
    assert!(
        one.iter().zip(other).all(|(one, other)| other.max(*one) >= 2 * BATCH_RECORDS),
        "they only blocked each other"
    );
    rig.check(0).await;
}

/// Each worker has resolved `latest` to other numbers, and claims as soon as its start has been answered.
pub async fn racing_starts(rig: &Rig) {
    let origins = join_all([10, 20, 30, 40].map(async |position| {
        let mut worker = rig.worker(1, None);
        worker.insist(&start(position)).await;
        let started: Vec<_> = worker.entries.values().map(|entry| entry.origin).collect();
        worker.claim().await;
        assert_eq!(worker.positions(), started);
        started
    }))
    .await;
    let origin = origins[0][0];
    assert!(origin >= 10 && origins.iter().all(|found| *found == [origin, origin]), "{origins:?}");

    let mut worker = claimed(rig, 1, None).await;
    worker.advance().await;
    let mut late = rig.worker(1, None);
    late.insist(&start(500)).await;
    assert_eq!(late.entries, worker.entries);
    rig.check(origin).await;
}

pub async fn a_handover(rig: &Rig) {
    let mut old = claimed(rig, 1, None).await;
    let mut new = rig.worker(1, None);
    new.revision = 2;
    old.advance().await;
    // As a candidate, the new revision sees the old one's position, and can neither take it nor disturb it.
    assert_eq!(new.sink.read().await.unwrap(), old.entries);
    new.insist(&Change::Claim(Claim { candidate: Some(("digest".to_owned(), 1)), ..new.claim_change() })).await;
    assert_eq!(new.entries, old.entries);
    old.commit(BATCH_RECORDS).await.unwrap();
    assert_eq!(old.positions(), [2 * BATCH_RECORDS; 2]);

    new.epoch = Epoch(2);
    let (outcome, ()) = tokio::join!(old.commit(BATCH_RECORDS), new.claim());
    assert!(new.entries.values().all(|entry| entry.revision == 2 && entry.switched_at == entry.until));
    old.recover(outcome).await;
    let outcome = old.commit(BATCH_RECORDS).await;
    old.recover(outcome).await;
    assert!(old.is_superseded());
    old.claim().await;
    assert_eq!(old.entries, new.entries);
    new.advance().await;
    rig.check(0).await;
}

/// The epoch is right, so only the comparison of offsets stands between these commits and a duplicate or a gap.
pub async fn a_commit_from_the_wrong_position(rig: &Rig) {
    let mut worker = claimed(rig, 1, None).await;
    worker.advance().await;
    let stored = worker.entries.clone();
    for shift in [-BATCH_RECORDS, -1, 100] {
        for entry in worker.entries.values_mut() {
            entry.until += shift;
        }
        worker.commit(BATCH_RECORDS + 1).await.unwrap();
        assert_eq!(worker.entries, stored);
    }
    rig.check(0).await;
}

/// They all write one target. Batches without rows keep the neighbours' commits out of the check.
pub async fn positions_belong_to_the_pipeline_and_output(rig: &Rig) {
    let mut own = rig.worker(1, None);
    assert!(own.sink.read().await.unwrap().is_empty());
    own.claim().await;
    own.advance().await;
    for mut neighbour in
        [rig.worker_of(&format!("{}-2", rig.id), "out", 9, None), rig.worker_of(&rig.id, "other", 9, None)]
    {
        assert!(neighbour.sink.read().await.unwrap().is_empty());
        neighbour.claim().await;
        neighbour.insist(&neighbour.next(50)).await;
        assert_eq!(neighbour.positions(), [50, 50]);
    }
    own.commit(BATCH_RECORDS).await.unwrap();
    assert_eq!(own.positions(), [2 * BATCH_RECORDS; 2]);
    rig.check(0).await;
}

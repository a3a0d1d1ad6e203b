//! Exactly once, for appended rows and merged counts, whatever happens to the workers.

use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::checker::{await_counts, await_progress, await_rows, counted};
use lockstep_blackbox::{Feed, Pipeline, counts_output, rows_output};
use lockstep_e2e::{Database, Fault, Kafka, Proxy, Signal, wait_until};
use serde_json::json;

use crate::Scene;

/// Batches follow each other without a pause, so that a signal is likely to come in the middle of one.
fn busy(database: Database) -> Scene {
    let mut scene = Scene::of(Kafka::shared().topic(4), database).with_counts();
    scene.pipeline = scene.pipeline.with(json!({"trigger": {"interval": "20ms"}}));
    scene
}

fn await_both(scene: &Scene) {
    let before = counted(&scene.database, "counts");
    await_progress(&scene.database, "landed");
    wait_until("more events to be counted", || counted(&scene.database, "counts") > before);
}

/// A last run reads to the end, so that a repeat cannot still be on its way when the tables are checked.
fn finish(scene: &Scene, feed: Feed) {
    let sent = feed.finish();
    scene.workspace.catch_up(&scene.pipeline);
    await_rows(&scene.database, "landed", sent);
    await_counts(&scene.database, "counts", sent);
}

fn killed_again_and_again(database: Database) {
    let scene = busy(database);
    let feed = Feed::start(&scene.topic);
    for round in 0..12 {
        let worker = scene.workspace.run(&scene.pipeline);
        // Every third one dies while it starts up, the very first included.
        if round % 3 != 0 {
            await_both(&scene);
        }
        sleep(Duration::from_millis(round * 37 + 60));
        worker.stop(Signal::SIGKILL);
    }
    finish(&scene, feed);
}

#[test]
fn repeated_sigkill_on_postgres() {
    killed_again_and_again(Database::postgres());
}

#[test]
fn repeated_sigkill_on_mysql() {
    killed_again_and_again(Database::mysql());
}

#[test]
fn a_frozen_worker_wakes_beside_its_successor() {
    let scene = busy(Database::postgres());
    let feed = Feed::start(&scene.topic);
    let mut worker = scene.workspace.run(&scene.pipeline);
    await_both(&scene);
    for _ in 0..2 {
        worker.signal(Signal::SIGSTOP);
        let frozen = std::mem::replace(&mut worker, scene.workspace.run(&scene.pipeline));
        // The first wait may be ended by a commit that the frozen worker had already sent.
        await_both(&scene);
        await_both(&scene);
        frozen.stop(Signal::SIGCONT).expect(1, &["superseded"]);
        await_both(&scene);
    }
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    finish(&scene, feed);
}

/// The first worker's request is held back while a second one takes over, and is then let through.
fn frozen_at(request: &[u8]) {
    let scene = busy(Database::postgres());
    let (feed, proxy) = (Feed::start(&scene.topic), Proxy::to(&scene.database.address));
    let first = scene.workspace.run(&through(&scene, &proxy));
    await_both(&scene);
    proxy.on(request, Fault::HoldRequest);
    proxy.await_fault();
    first.signal(Signal::SIGSTOP);
    let second = scene.workspace.run(&scene.pipeline);
    await_both(&scene);
    await_both(&scene);
    proxy.release();
    first.stop(Signal::SIGCONT).expect(1, &["superseded"]);
    second.stop(Signal::SIGTERM).expect(0, &[]);
    finish(&scene, feed);
}

#[test]
fn a_worker_frozen_in_the_middle_of_copy_does_not_block_its_successor() {
    frozen_at(b"PGCOPY");
}

#[test]
fn a_worker_frozen_before_commit_does_not_block_its_successor() {
    frozen_at(b"; COMMIT");
}

#[test]
fn two_workers_at_one_epoch() {
    let scene = busy(Database::postgres());
    let feed = Feed::start(&scene.topic);
    let workers = [(); 2].map(|()| scene.workspace.run_manifest(scene.pipeline.yaml(), &["--epoch", "7"]));
    (0..10).for_each(|_| await_both(&scene));
    // Each falls behind in turn, so that it certainly comes back with records that the other has committed.
    for worker in &workers {
        worker.signal(Signal::SIGSTOP);
        (0..3).for_each(|_| await_both(&scene));
        worker.signal(Signal::SIGCONT);
        (0..5).for_each(|_| await_both(&scene));
    }
    for worker in workers {
        worker.stop(Signal::SIGTERM).expect(0, &[]);
    }
    finish(&scene, feed);
}

#[test]
fn a_commit_or_its_reply_is_lost() {
    let scene = busy(Database::postgres());
    let (feed, proxy) = (Feed::start(&scene.topic), Proxy::to(&scene.database.address));
    let worker = scene.workspace.run(&through(&scene, &proxy));
    for fault in [Fault::DropReply, Fault::DropRequest].repeat(3) {
        await_both(&scene);
        proxy.on(b"; COMMIT", fault);
        proxy.await_fault();
        await_both(&scene);
    }
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    finish(&scene, feed);
}

fn through(scene: &Scene, proxy: &Proxy) -> Pipeline {
    let url = scene.database.url_via(&proxy.address()) + "?sslmode=disable";
    scene.pipeline.with(json!({"outputs": [rows_output(&url), counts_output(&url)]}))
}

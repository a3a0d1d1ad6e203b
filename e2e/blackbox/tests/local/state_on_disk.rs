//! State that is larger than its memory: kills, a disk that is lost, damaged, locked or full, and what a restart reads.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use lockstep_blackbox::checker::{await_counts, counted};
use lockstep_blackbox::{Pipeline, counts_output};
use lockstep_e2e::{Process, Signal, wait_until};
use serde_json::{Value, json};

use crate::Scene;

/// How many groups the inner aggregate has. A round of as many events updates each.
const GROUPS: u64 = 550;

/// The usual counts, by way of groups that take about ten times the memory that they may.
fn counts_of_groups(url: &str) -> Value {
    let mut output = counts_output(url);
    output["sql"] = json!(format!(
        "SELECT bucket, sum(n) AS events, sum(total) AS total, min(lowest) AS lowest, max(highest) AS highest FROM \
         (SELECT bucket, count(*) AS n, sum(amount) AS total, min(amount) AS lowest, max(amount) AS highest \
          FROM events GROUP BY bucket, id % {GROUPS}) GROUP BY bucket"
    ));
    output["state"] = json!({"maxBytes": "24Ki"});
    output
}

/// A scene, and how many events it has been sent.
struct Spilling {
    scene: Scene,
    sent: u64,
}

impl Spilling {
    fn new(partitions: i32) -> Self {
        Self { scene: Scene::with_output(partitions, counts_of_groups), sent: 0 }
    }

    fn send_round(&mut self) {
        self.scene.send(self.sent..self.sent + GROUPS);
        self.sent += GROUPS;
    }

    fn run(&self) -> Process {
        self.scene.workspace.run(&self.scene.pipeline)
    }

    /// Sends a round, runs until it is counted, checks the counts, and gives the log.
    fn catch_up_with_a_round(&mut self) -> String {
        self.send_round();
        let log = self.scene.workspace.catch_up(&self.scene.pipeline).stderr;
        self.await_counts();
        log
    }

    fn await_counts(&self) {
        await_counts(&self.scene.database, "counts", self.sent);
    }

    fn scratch(&self) -> PathBuf {
        self.scene.workspace.path("state/scratch")
    }

    fn files(&self) -> Vec<PathBuf> {
        files_in(&self.scratch())
    }

    /// Kills a worker as soon as it creates a file.
    fn kill_at_next_file(&self, worker: Process, before: &[PathBuf]) {
        let began = Instant::now();
        while self.files().iter().all(|file| before.contains(file)) {
            assert!(began.elapsed() < Duration::from_secs(120), "no file was written: {}", worker.stderr());
            sleep(Duration::from_millis(1));
        }
        worker.stop(Signal::SIGKILL);
    }

    fn with_state(&self, state: Value) -> Pipeline {
        self.scene.pipeline.with_output(json!({"state": state}))
    }
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// The lines of a log that tell of this event in the first merge.
fn events<'a>(log: &'a str, event: &str) -> Vec<&'a str> {
    log.lines().filter(|line| line.contains(&format!("event=\"{event}\"")) && line.contains("merge-0")).collect()
}

#[test]
fn counts_are_exact_after_kills_during_spills_and_restores() {
    let mut test = Spilling::new(2);
    for _ in 0..2 {
        test.send_round();
        let before = test.files();
        test.kill_at_next_file(test.run(), &before);
    }
    test.catch_up_with_a_round();
    // With no files, the first that a worker writes is one of its restore.
    fs::remove_dir_all(test.scratch()).unwrap();
    test.kill_at_next_file(test.run(), &[]);
    test.catch_up_with_a_round();
}

#[test]
fn a_restart_reads_only_the_tail_and_one_on_a_wiped_disk_reads_all() {
    let mut test = Spilling::new(1);
    test.catch_up_with_a_round();
    test.catch_up_with_a_round();
    let changelog = test.scene.own_topic(".changelog-0");
    let from_offset = |log: String| -> i64 {
        let [line] = events(&log, "restore")[..] else { panic!("{log}") };
        line.split("from_offset=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    };
    let end = changelog.watermarks(0).1;
    let from = from_offset(test.catch_up_with_a_round());
    assert!(end >= 2 * GROUPS as i64 && (end - 200..end).contains(&from), "it read from {from} to {end}");

    fs::remove_dir_all(test.scratch()).unwrap();
    assert_eq!(from_offset(test.catch_up_with_a_round()), 0);
}

#[test]
fn files_that_are_damaged_or_removed_under_a_worker_are_restored() {
    let mut test = Spilling::new(2);
    let flip_bits = |test: &Spilling, is_chosen: fn(&Path) -> bool| {
        for file in test.files().iter().filter(|file| is_chosen(file)) {
            let Ok(mut bytes) = fs::read(file) else { continue };
            bytes.iter_mut().step_by(500).for_each(|byte| *byte ^= 1);
            let _ = fs::write(file, bytes);
        }
    };
    test.catch_up_with_a_round();
    flip_bits(&test, |file| file.ends_with("manifest"));
    test.send_round();
    let mut worker = test.run();
    worker.await_log(&["manifest cannot be read: a checksum does not match"]);
    test.await_counts();

    flip_bits(&test, |file| !file.ends_with("manifest"));
    test.send_round();
    test.await_counts();
    worker.await_log(&["is dropped, and restored from there", ".sst cannot be read"]);

    wait_until("the folder to be removed", || fs::remove_dir_all(test.scratch()).is_ok());
    test.send_round();
    test.await_counts();
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    test.catch_up_with_a_round();
}

#[test]
fn a_worker_takes_another_folder_while_a_frozen_one_has_its_own_locked() {
    let mut test = Spilling::new(2);
    let folders = |test: &Spilling| {
        let of_pipeline = fs::read_dir(test.scratch()).unwrap().next().unwrap().unwrap();
        fs::read_dir(of_pipeline.path()).unwrap().count()
    };
    test.send_round();
    let frozen = test.run();
    test.await_counts();
    frozen.signal(Signal::SIGSTOP);
    test.catch_up_with_a_round();
    assert_eq!(folders(&test), 2);

    test.send_round();
    frozen.stop(Signal::SIGCONT).expect(1, &["superseded"]);
    test.catch_up_with_a_round();
    assert_eq!(folders(&test), 1);
}

#[test]
fn the_output_stops_at_the_bound_on_disk_and_loses_nothing() {
    let mut test = Spilling::new(2);
    test.send_round();
    let bounded = test.with_state(json!({"maxDiskBytes": "24Ki"})).with(json!({"trigger": {"maxRecords": 50}}));
    let mut worker = test.scene.workspace.run(&bounded);
    worker.await_log(&["state has reached the bound", "state.maxDiskBytes"]);
    worker.stop(Signal::SIGTERM).expect(0, &[]);
    let sorted_files = test.files().into_iter().filter(|file| !file.ends_with("manifest"));
    let bytes: u64 = sorted_files.map(|file| file.metadata().unwrap().len()).sum();
    assert!((1..=24 << 10).contains(&bytes), "{bytes}");
    assert!(counted(&test.scene.database, "counts") < test.sent);
    test.catch_up_with_a_round();
}

#[test]
fn a_partition_is_claimed_only_once_its_state_is_loaded_which_waits_for_a_disk_that_takes_no_writes() {
    let mut test = Spilling::new(1);
    test.catch_up_with_a_round();
    fs::remove_dir_all(test.scratch()).unwrap();
    fs::write(test.scratch(), "no folder can be made here").unwrap();
    test.send_round();
    let mut worker = test.run();
    worker.await_log(&["its state does not fit in memory", "cannot be written", "Nothing is lost"]);
    assert_eq!(events(&worker.stderr(), "claim"), [""; 0]);

    fs::remove_file(test.scratch()).unwrap();
    test.await_counts();
    assert!(!events(&worker.stop(Signal::SIGTERM).expect(0, &[]).stderr, "claim").is_empty());
}

#[test]
fn a_small_state_leaves_no_files_and_its_topics_get_small_segments() {
    let test = Spilling::new(1);
    let pipeline = test.with_state(json!({"maxBytes": null}));
    test.scene.send(0..20);
    test.scene.workspace.catch_up(&pipeline);
    let topics = [".changelog-0", ".results"].map(|suffix| test.scene.own_topic(suffix));
    for topic in &topics {
        assert_eq!(topic.setting("segment.bytes"), "16777216");
        topic.configure(&[("cleanup.policy", "compact")]);
        wait_until("the settings that release 0.1.0 left", || topic.setting("segment.bytes") != "16777216");
    }
    test.scene.workspace.catch_up(&pipeline);
    wait_until("small segments", || topics.iter().all(|topic| topic.setting("segment.bytes") == "16777216"));
    assert!(!test.scratch().exists());
}

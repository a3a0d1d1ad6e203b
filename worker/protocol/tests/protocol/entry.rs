//! The stored form of an entry.

use std::time::Duration;

use lockstep_e2e::fuzz;
use lockstep_protocol::{
    CandidateMark, CommitMetadata, EndOffset, Entries, Entry, Epoch, LogBounds, OffsetRange, Owner, Partition,
    RangeRead, Rebuild, Replaced, Role, StageAssignment, StageSettings, Step, Topic, TopicIdentity, Tracker,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Written by version 0.1.0: one with only the fields that every entry has, and one with all.
const STORED: &str = include_str!("entries-1.jsonl");

/// An entry that a rebuild has marked, and ended on.
const REBUILT: &str = concat!(
    r#"{"format":1,"from":3,"until":8,"epoch":1000000002,"owner":"resource u","revision":2,"origin":1,"switchedAt":3,"#,
    r#""source":{"clusterId":"c","topicId":"t"},"stage":{"steps":0,"lateRecords":0,"windows":9,"resultsFrom":[4,0]},"#,
    r#""records":6,"badRecords":1,"recentBad":4,"lostRecords":0,"rebuild":{"number":2,"generation":"r7x1f0c55e2","#,
    r#""replaces":{"stages":{"generation":"r3x00000001"}},"keepsUntil":-5}}"#
);

fn entries() -> [Entry; 2] {
    let plain = Entry {
        from: 3,
        until: 8,
        epoch: Epoch(1_000_000_002),
        owner: Owner::resource("u"),
        revision: 2,
        origin: 1,
        switched_at: 3,
        source: TopicIdentity { cluster_id: "c".into(), topic_id: "t".into() },
        records: 6,
        bad_records: 1,
        recent_bad: 4,
        ..Entry::default()
    };
    let full = Entry {
        fingerprint: Some("f".into()),
        trial: Some(CandidateMark { sql: "s".into(), wrote: true }),
        intended_until: Some(9),
        ending: Some(EndOffset { setting: "e".into(), offset: 50 }),
        seeks: vec!["first".into(), "second".into()],
        aggregation: Some(CommitMetadata {
            commit_count: 7,
            watermark: Some(-5),
            late_records: 2,
            ended_run: Some("d".into()),
            ..CommitMetadata::default()
        }),
        lost_records: 1,
        last_gap: Some(OffsetRange { from: 1, until: 2 }),
        migrated: true,
        ..plain.clone()
    };
    [plain, full]
}

#[test]
fn format_1_opens_and_is_what_is_written() {
    assert_eq!(Vec::from_iter(STORED.lines().map(|line| Entry::decode(line).unwrap())), entries());
    assert_eq!(entries().map(|entry| entry.encode() + "\n").concat(), STORED);
}

#[test]
fn the_mark_of_a_rebuild_opens_and_is_what_is_written() {
    let stages = r#"{"stages":{"generation":"r3x00000001"}}"#;
    for (replaces, stored) in [
        (Replaced::Stages { generation: Some("r3x00000001".into()) }, stages),
        (Replaced::Stages { generation: None }, r#"{"stages":{"generation":null}}"#),
        (Replaced::Target, r#""target""#),
        (Replaced::Nothing, r#""nothing""#),
    ] {
        let entry = Entry {
            aggregation: Some(CommitMetadata {
                windows: Some(9),
                results_from: vec![4, 0],
                ..CommitMetadata::default()
            }),
            rebuild: Some(Rebuild { number: 2, generation: "r7x1f0c55e2".into(), replaces, keeps_until: Some(-5) }),
            ..entries()[0].clone()
        };
        let text = REBUILT.replace(stages, stored);
        assert_eq!(entry.encode(), text);
        assert_eq!(Entry::decode(&text).unwrap(), entry);
    }
}

#[test]
fn a_later_format_is_refused_whatever_its_shape() {
    for later in [r#"{"format":2}"#.to_owned(), entries()[0].encode().replace(r#""format":1"#, r#""format":2"#)] {
        let message = Entry::decode(&later).unwrap_err().to_string();
        assert!(message.contains("has format 2") && message.contains("run a later version"), "{message}");
    }
}

#[test]
fn a_negative_position_never_reaches_kafka_which_would_take_it_for_the_end() {
    let message = Entry::decode(&Entry { until: -1, ..Entry::default() }.encode()).unwrap_err().to_string();
    assert!(message.contains("damaged") && message.contains("-1"), "{message}");
    let message = Entry::decode(&REBUILT.replace("[4,0]", "[4,-2]")).unwrap_err().to_string();
    assert!(message.contains("damaged") && message.contains("-2"), "{message}");
}

/// Takes a tracker through a few batches, from a ledger that has this entry.
fn resume(entry: &Entry, role: Role) {
    let (partition, now) = (Partition::new("a", 0), Duration::ZERO);
    let mut ledger = Entries::from([(partition.clone(), Entry { migrated: false, ..entry.clone() })]);
    let (owner, fingerprint) = (entry.owner.clone(), entry.fingerprint.clone());
    let mut tracker = Tracker::new(StageSettings { owner, fingerprint, revision: 3, ..StageSettings::default() });
    tracker.observe_topics(&[("a".to_owned(), Topic { identity: entry.source.clone(), partitions: 1 })].into());
    let epoch = entry.epoch.next_term();
    tracker.assign(StageAssignment {
        epoch,
        role,
        partitions: [partition.clone()].into(),
        ..StageAssignment::default()
    });
    let bounds = LogBounds { start: 2, end: 100, high_watermark: 100 };
    for _ in 0..6 {
        let change = match tracker.next(now) {
            Step::Apply(change) => Some(change),
            Step::Batch(cursors) => cursors.get(&partition).and_then(|cursor| {
                let from = cursor.position;
                assert!(from >= 0);
                tracker.was_bad_for_active(&partition, from);
                if !(bounds.start..bounds.end).contains(&from) {
                    return tracker.out_of_range(&partition, bounds);
                }
                let (range, aggregation) = (OffsetRange { from, until: from + 1 }, entry.aggregation.clone());
                tracker.close_batch(
                    [(partition.clone(), RangeRead { range, records: 1, bad: vec![from], aggregation })].into(),
                )
            }),
            _ => {
                tracker.observe_ledger(now, ledger.clone());
                None
            }
        };
        if let Some(change) = change {
            ledger.extend(change.decide(&ledger).unwrap_or_default());
            tracker.applied(&change, ledger.clone());
        }
        tracker.observe_bounds(now, &[(partition.clone(), bounds)].into());
        tracker.progress(now);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_damaged_entry_is_refused_or_can_be_resumed_from(
        text in any::<u64>().prop_map(fuzz::text(&Vec::from_iter(STORED.lines().chain([REBUILT])))),
    ) {
        if let Ok(entry) = Entry::decode(&text) {
            prop_assert_eq!(&Entry::decode(&entry.encode()).unwrap(), &entry);
            resume(&entry, Role::Active);
            resume(&entry, Role::Candidate { active: entry.revision });
        }
    }
}

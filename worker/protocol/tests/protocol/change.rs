use lockstep_protocol::{
    Change, Claim, Commit, CommitMetadata, Entries, Entry, Epoch, OffsetRange, Owner, Partition, PartitionCommit,
    Start, TopicIdentity,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn partition(index: i32) -> Partition {
    Partition::new("a", index)
}

fn claim(epoch: u64) -> Change {
    Change::Claim(Claim {
        epoch: Epoch(epoch),
        owner: Owner::run("test"),
        partitions: [0, 1].map(|index| (partition(index), TopicIdentity::default())).into(),
        ..Claim::default()
    })
}

fn advance(epoch: u64, from: i64, until: i64) -> PartitionCommit {
    PartitionCommit { epoch: Epoch(epoch), range: OffsetRange { from, until }, ..PartitionCommit::default() }
}

fn commit(partitions: impl IntoIterator<Item = PartitionCommit>) -> Change {
    Change::Commit(Commit { partitions: (0..).map(partition).zip(partitions).collect() })
}

fn apply(ledger: &mut Entries, change: &Change) -> bool {
    change.decide(ledger).map(|entries| ledger.extend(entries)).is_some()
}

#[test]
fn only_the_first_start_is_stored() {
    let start = |position, count| {
        let positions = (0..count).map(|index| (partition(index), position)).collect();
        Change::Start(Start { source: TopicIdentity::default(), positions })
    };
    let mut ledger = Entries::new();
    assert!(apply(&mut ledger, &start(5, 1)));
    assert!(!apply(&mut ledger, &start(9, 2)));
    assert!(apply(&mut ledger, &claim(1)));
    assert_eq!(ledger.values().map(|entry| entry.until).collect::<Vec<_>>(), [5, 0]);
}

#[test]
fn one_stale_range_refuses_the_whole_commit() {
    let mut ledger = Entries::new();
    apply(&mut ledger, &claim(1));
    assert!(!apply(&mut ledger, &commit([advance(1, 0, 4), advance(1, 1, 4)])));
    assert!(apply(&mut ledger, &commit([advance(1, 0, 4), advance(1, 0, 4)])));
}

#[test]
fn a_merge_does_not_take_another_workers_commit_of_the_same_range_for_its_own() {
    let [own, other] = [1, 2].map(|digest| {
        let aggregation =
            CommitMetadata { commit_count: 1, changelog_digest: Some(digest), ..CommitMetadata::default() };
        Commit {
            partitions: [(partition(0), PartitionCommit { aggregation: Some(aggregation), ..advance(1, 0, 4) })].into(),
        }
    });
    let mut ledger = Entries::new();
    apply(&mut ledger, &claim(1));
    assert!(apply(&mut ledger, &Change::Commit(other.clone())));
    assert!(!apply(&mut ledger, &Change::Commit(own.clone())));
    let stored = Entry::decode(&ledger[&partition(0)].encode()).unwrap();
    assert_eq!([own, other].map(|commit| commit.made(&partition(0), &stored)), [false, true]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_is_sent_the_stored_ranges_tile_the_log(
        attempts in prop::collection::vec((any::<bool>(), 1..4u64, 0..6i64, 1..3i64), 0..80),
    ) {
        let (mut ledger, mut written, mut highest) = (Entries::new(), Vec::new(), 0);
        for (claims, epoch, from, length) in attempts {
            if claims {
                prop_assert_eq!(apply(&mut ledger, &claim(epoch)), epoch >= highest);
                highest = highest.max(epoch);
            } else if apply(&mut ledger, &commit([advance(epoch, from, from + length)])) {
                prop_assert_eq!(epoch, highest);
                written.extend(from..from + length);
            }
        }
        let position = ledger.get(&partition(0)).map_or(0, |entry| entry.until);
        prop_assert_eq!(written, Vec::from_iter(0..position));
    }

    #[test]
    fn recent_bad_records_do_not_depend_on_the_cuts(
        bad in prop::collection::btree_set(0..200i64, 0..40),
        cuts in prop::collection::btree_set(1..200i64, 0..9),
    ) {
        let (mut ledger, mut from) = (Entries::new(), 0);
        apply(&mut ledger, &claim(1));
        for until in cuts.into_iter().chain([200]) {
            apply(&mut ledger, &commit([PartitionCommit { bad: bad.range(from..until).copied().collect(), ..advance(1, from, until) }]));
            from = until;
        }
        let entry = &ledger[&partition(0)];
        prop_assert_eq!(entry.recent_bad, bad.range(136..).map(|offset| 1 << (199 - offset)).sum::<u64>());
        prop_assert_eq!(entry.bad_records, bad.len() as u64);
    }

    #[test]
    fn a_superseded_owner_never_overtakes(epoch in 1..1u64 << 40, assignments in 0..1_000_000u64) {
        let first = Epoch(epoch).next_term();
        prop_assert!(first > Epoch(epoch) && first.next_term() > Epoch(first.0 + assignments));
    }
}

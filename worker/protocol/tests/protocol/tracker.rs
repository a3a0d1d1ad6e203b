use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_protocol::{
    BadRecordCounts, Change, Claim, Commit, CommitMetadata, Cursor, Entries, Epoch, Invariant, LEDGER_REFRESH,
    LogBounds, OffsetRange, Owner, Partition, PartitionCommit, ProblemKind, RangeRead, Role, StageAssignment,
    StageSettings, Step, Topic, TopicIdentity, Topics, Tracker,
};

fn partition() -> Partition {
    Partition::new("a", 0)
}

fn topics(id: &str) -> Topics {
    let identity = TopicIdentity { cluster_id: "c".into(), topic_id: id.into() };
    [("a".to_owned(), Topic { identity, partitions: 1 })].into()
}

fn settings(revision: u32) -> StageSettings {
    let (owner, interval) = (Owner::resource("u"), Duration::from_secs(1));
    StageSettings {
        owner,
        revision,
        sql: format!("sql {revision}"),
        fail_on_data_loss: true,
        interval,
        ..StageSettings::default()
    }
}

fn assignment(epoch: u64, role: Role) -> StageAssignment {
    StageAssignment { epoch: Epoch(epoch), role, partitions: [partition()].into(), ..StageAssignment::default() }
}

fn tracker(settings: StageSettings, epoch: u64, role: Role) -> Tracker {
    let mut tracker = Tracker::new(settings);
    tracker.observe_topics(&topics("t"));
    tracker.assign(assignment(epoch, role));
    tracker
}

const CANDIDATE: Role = Role::Candidate { active: 1 };

#[derive(Default)]
struct World {
    ledger: Entries,
    now: Duration,
    latest: i64,
}

impl World {
    fn apply(&mut self, tracker: &mut Tracker, change: &Change) {
        assert_eq!(tracker.check(change), Ok(()));
        self.ledger.extend(change.decide(&self.ledger).unwrap_or_default());
        tracker.applied(change, self.ledger.clone());
    }

    fn cursor(&mut self, tracker: &mut Tracker) -> Option<Cursor> {
        for _ in 0..10 {
            match tracker.next(self.now) {
                Step::ReadLedger => tracker.observe_ledger(self.now, self.ledger.clone()),
                Step::ResolveStart { .. } => tracker.resolved_start([(partition(), self.latest)].into()),
                Step::ResolveEnd(_) => tracker.resolved_end([(partition(), 50)].into()),
                Step::ResolveSeek(_) => tracker.resolved_seek([(partition(), Some(self.latest))].into()),
                Step::Apply(change) => self.apply(tracker, &change),
                Step::Batch(cursors) => return cursors.get(&partition()).copied(),
            }
        }
        panic!("the tracker never got to a batch");
    }

    fn batch(&mut self, tracker: &mut Tracker, until: i64, bad: &[i64]) {
        let from = self.cursor(tracker).unwrap().position;
        let reading = RangeRead {
            range: OffsetRange { from, until },
            records: (until - from) as u64,
            bad: bad.to_vec(),
            aggregation: None,
        };
        if let Some(commit) = tracker.close_batch([(partition(), reading)].into()) {
            self.apply(tracker, &commit);
        }
    }

    fn problem(&self, tracker: &mut Tracker) -> (ProblemKind, String) {
        let problem = tracker.progress(self.now).problems.remove(0);
        (problem.kind, problem.message)
    }

    fn with_active_at(position: i64, bad: &[i64]) -> (Self, Tracker) {
        let (mut world, mut active) = (Self::default(), tracker(settings(1), 1, Role::Active));
        world.batch(&mut active, position, bad);
        (world, active)
    }
}

#[test]
fn a_retired_worker_writes_until_its_successor_claims() {
    let (mut world, mut old) = World::with_active_at(10, &[]);
    old.assign(StageAssignment { epoch: Epoch(2), ..StageAssignment::default() });
    world.batch(&mut old, 20, &[]);
    let mut new = tracker(settings(2), 2, Role::Active);
    assert_eq!(world.cursor(&mut new).unwrap().position, 20);
    world.batch(&mut old, 30, &[]);
    assert_eq!((world.ledger[&partition()].until, world.ledger[&partition()].switched_at), (20, 20));
    assert_eq!(world.cursor(&mut old), None);
    assert_eq!(old.progress(world.now).problems, []);
}

#[test]
fn a_ledger_restored_to_nothing_goes_back_to_the_first_position() {
    let (mut world, mut active) = (World { latest: 7, ..World::default() }, tracker(settings(1), 1, Role::Active));
    world.batch(&mut active, 20, &[]);
    world = World { latest: 20, now: LEDGER_REFRESH, ledger: Entries::new() };
    assert_eq!(world.cursor(&mut active).unwrap().position, 7);
}

#[test]
fn a_shadow_starts_behind_and_never_passes_the_active_revision() {
    let (mut world, mut active) = World::with_active_at(100, &[3, 90]);
    let mut shadow = tracker(settings(2), 1, CANDIDATE);
    assert_eq!(world.cursor(&mut shadow), Some(Cursor { position: 36, limit: Some(100), exact: false }));
    assert!(shadow.was_bad_for_active(&partition(), 90) && !shadow.was_bad_for_active(&partition(), 91));
    assert!(!shadow.progress(world.now).partitions[0].caught_up);

    world.batch(&mut active, 110, &[105]);
    world.now += Duration::from_secs(1);
    let before = world.ledger.clone();
    world.batch(&mut shadow, 110, &[90, 91, 105]);
    let progress = shadow.progress(world.now);
    assert_eq!(progress.comparison, Some(BadRecordCounts { records: 74, bad: 3, active_bad: 2 }));
    assert!(progress.partitions[0].caught_up && world.ledger == before);

    let later = shadow.progress(world.now + Duration::from_secs(60));
    assert_eq!((later.partitions[0].caught_up, later.times_fell_behind), (false, 1));
}

#[test]
fn an_earlier_revisions_target_is_shadowed_until_its_successor_has_claimed() {
    for active_has_unclaimed in [true, false] {
        let (mut world, _) = World::with_active_at(10, &[]);
        let mut third = tracker(settings(3), 3, Role::Retired);
        third.assign(StageAssignment { active_has_unclaimed, ..assignment(3, Role::Candidate { active: 2 }) });
        world.cursor(&mut third);
        let writer = if active_has_unclaimed { 1 } else { 3 };
        assert_eq!((third.is_shadow(), world.ledger[&partition()].revision), (active_has_unclaimed, writer));
    }
}

#[test]
fn a_target_that_an_abandoned_candidate_wrote_takes_only_the_same_sql() {
    let mut world = World::default();
    world.batch(&mut tracker(settings(2), 1, CANDIDATE), 10, &[]);
    let mut other = tracker(settings(3), 2, CANDIDATE);
    assert_eq!(world.cursor(&mut other), None);
    assert!(
        matches!(world.problem(&mut other), (ProblemKind::Invalid, message) if message.contains("revision 2 wrote"))
    );
    let mut same = tracker(StageSettings { revision: 4, ..settings(2) }, 3, CANDIDATE);
    assert_eq!(world.cursor(&mut same).unwrap().position, 10);
}

#[test]
fn another_aggregate_is_refused() {
    let (mut world, _) = World::with_active_at(10, &[]);
    for role in [CANDIDATE, Role::Active] {
        let mut next = tracker(StageSettings { fingerprint: Some("count".into()), ..settings(2) }, 2, role);
        assert_eq!((world.cursor(&mut next), world.problem(&mut next).0), (None, ProblemKind::Invalid));
    }
}

#[test]
fn a_gap_stops_the_partition_unless_it_is_allowed() {
    let bounds = LogBounds { start: 5, end: 10, high_watermark: 10 };
    let (mut world, mut strict) = World::with_active_at(2, &[]);
    assert_eq!((strict.out_of_range(&partition(), bounds), world.cursor(&mut strict)), (None, None));
    assert!(world.problem(&mut strict).1.contains("offsets 2 to 4"));

    let mut lenient = tracker(StageSettings { fail_on_data_loss: false, ..settings(2) }, 2, Role::Active);
    world.cursor(&mut lenient);
    let gap = lenient.out_of_range(&partition(), bounds).unwrap();
    world.apply(&mut lenient, &gap);
    assert_eq!((world.cursor(&mut lenient).unwrap().position, world.ledger[&partition()].lost_records), (5, 3));
}

#[test]
fn records_of_a_recreated_topic_are_not_committed() {
    let (mut world, mut active) = World::with_active_at(2, &[]);
    active.observe_topics(&topics("other"));
    let reading = RangeRead { range: OffsetRange { from: 2, until: 9 }, ..RangeRead::default() };
    assert_eq!(active.close_batch(BTreeMap::from([(partition(), reading)])), None);
    assert_eq!((world.cursor(&mut active), world.problem(&mut active).0), (None, ProblemKind::Stopped));
}

#[test]
fn another_cluster_is_told_from_a_recreated_topic() {
    let (mut world, _) = World::with_active_at(2, &[]);
    for (cluster, expected) in [("c", false), ("staging", true)] {
        let (mut shadow, mut topics) = (tracker(settings(2), 1, CANDIDATE), topics("other"));
        topics.values_mut().for_each(|topic| topic.identity.cluster_id = cluster.into());
        shadow.observe_topics(&topics);
        assert_eq!((world.cursor(&mut shadow), shadow.progress(world.now).reads_other_cluster), (None, expected));
    }
}

#[test]
fn a_bad_record_is_tried_again_on_its_own() {
    let (mut world, mut active) = World::with_active_at(4, &[]);
    active.stop(world.now, &partition(), 4, "too long");
    assert_eq!(world.cursor(&mut active), None);
    world.now += LEDGER_REFRESH;
    assert_eq!(world.cursor(&mut active).unwrap().limit, Some(5));
    world.batch(&mut active, 5, &[]);
    assert_eq!((world.cursor(&mut active).unwrap().limit, active.progress(world.now).problems), (None, vec![]));
}

#[test]
fn a_bounded_run_keeps_the_end_that_it_first_stored() {
    let bounded = |revision| StageSettings { ending: Some("latest".into()), ..settings(revision) };
    let mut world = World::default();
    world.batch(&mut tracker(bounded(1), 1, Role::Active), 10, &[]);
    let mut again = tracker(bounded(1), 2, Role::Active);
    again.resolved_end([(partition(), 99)].into());
    assert_eq!(world.cursor(&mut again).unwrap().limit, Some(50));
    world.batch(&mut again, 50, &[]);
    assert!(again.progress(world.now).partitions[0].done);
}

#[test]
fn a_shadow_tries_its_endings_and_looks_them_up_again_when_it_takes_over() {
    let (mut world, _) = World::with_active_at(10, &[]);
    let mut next = tracker(StageSettings { ending: Some("latest".into()), ..settings(2) }, 1, CANDIDATE);
    next.observe_ledger(world.now, world.ledger.clone());
    assert_eq!(next.next(world.now), Step::ResolveEnd(vec![partition()]));
    next.resolved_end([(partition(), 20)].into());
    assert_eq!(world.cursor(&mut next).unwrap().limit, Some(10));
    next.assign(assignment(2, Role::Active));
    assert_eq!(world.cursor(&mut next).unwrap().limit, Some(50));
}

#[test]
fn a_stop_in_a_later_stage_stops_the_output() {
    let (mut world, _) = World::with_active_at(4, &[]);
    let [mut first, mut later] = [(); 2].map(|()| tracker(settings(2), 1, CANDIDATE));
    world.batch(&mut first, 4, &[]);
    world.batch(&mut later, 4, &[]);
    later.stop(world.now, &partition(), 4, "too long");
    let mut progress = first.progress(world.now);
    assert!(progress.partitions[0].caught_up);
    progress.merge_later_stage(later.progress(world.now));
    assert_eq!((progress.partitions[0].caught_up, progress.partitions[0].stopped_at), (false, Some(4)));
    assert!(progress.partitions[0].is_stopped_later);
}

#[test]
fn lag_counts_the_offsets_of_the_source_that_are_in_flight_and_none_of_a_later_stage() {
    let (world, mut active) = World::with_active_at(4, &[]);
    let mut first = active.progress(world.now);
    first.partitions[0].lag = Some(10);
    let lag_after = |passed_on: Option<i64>| {
        let mut progress = first.clone();
        progress.count_in_flight(&passed_on.map(|position| (partition(), position)).into_iter().collect());
        progress.merge_later_stage(first.clone());
        progress.partitions[0].lag
    };
    assert_eq!([None, Some(1), Some(4), Some(9)].map(lag_after), [None, Some(13), Some(10), Some(10)]);
}

#[test]
fn only_a_transaction_that_is_seen_to_stay_open_is_worth_a_notice() {
    let (_, mut active) = World::with_active_at(4, &[]);
    let (open, later) =
        ([(partition(), LogBounds { start: 0, end: 4, high_watermark: 5 })].into(), Duration::from_secs(9));
    active.observe_bounds(Duration::ZERO, &open);
    assert_eq!(active.progress(later).problems, []);
    active.observe_bounds(later, &open);
    assert!(active.progress(later).problems[0].message.contains("open upstream transaction"));
}

fn seeking(request: &str) -> StageAssignment {
    StageAssignment { seek: Some(request.into()), ..assignment(1, Role::Active) }
}

#[test]
fn a_seek_happens_once_per_request() {
    let (mut world, mut active) = World::with_active_at(10, &[]);
    for (request, to, expected) in [("r1", 3, 3), ("r1", 4, 20), ("r2", 5, 5), ("r1", 6, 20)] {
        world.latest = to;
        active.assign(seeking(request));
        assert_eq!(world.cursor(&mut active).unwrap().position, expected);
        world.batch(&mut active, 20, &[]);
    }
}

#[test]
fn a_seek_that_is_held_is_judged_and_moves_nothing() {
    let held = |request| StageAssignment { seek_is_held: true, ..seeking(request) };
    let mut world = World::default();
    let mut active = tracker(StageSettings { fingerprint: Some("count".into()), ..settings(1) }, 1, Role::Active);
    active.assign(held("older than the partition"));
    world.batch(&mut active, 10, &[]);
    for (request, to, verdict) in [("back", 9, false), ("forward", 15, true)] {
        world.latest = to;
        active.assign(held(request));
        assert_eq!(active.progress(world.now).accepts_seek, None);
        assert_eq!((world.cursor(&mut active), world.ledger[&partition()].until), (None, 10));
        assert_eq!(active.progress(world.now).accepts_seek, Some(verdict));
    }
    active.assign(seeking("forward"));
    assert_eq!(world.cursor(&mut active).unwrap().position, 15);
}

#[test]
fn an_aggregate_seeks_forward_or_into_a_recreated_topic_but_never_back() {
    let mut world = World::default();
    let mut active = tracker(StageSettings { fingerprint: Some("count".into()), ..settings(1) }, 1, Role::Active);
    world.batch(&mut active, 10, &[]);
    active.assign(seeking("back"));
    assert_eq!((world.cursor(&mut active).unwrap().position, world.problem(&mut active).0), (10, ProblemKind::Invalid));
    active.observe_topics(&topics("other"));
    assert_eq!(world.cursor(&mut active).unwrap().position, 0);
    world.latest = 7;
    active.assign(seeking("forward"));
    assert_eq!((world.cursor(&mut active).unwrap().position, active.progress(world.now).problems), (7, vec![]));
}

#[test]
fn a_partition_that_is_lost_waits_for_its_new_owner_to_seek() {
    let (mut world, mut active) = World::with_active_at(10, &[]);
    active.assign(StageAssignment { partitions: Default::default(), ..assignment(1, Role::Active) });
    assert_eq!(world.cursor(&mut active).unwrap().position, 10);
    active.assign(StageAssignment { partitions: Default::default(), ..seeking("r1") });
    assert_eq!(world.cursor(&mut active), None);
}

fn commit_of(part: PartitionCommit) -> Change {
    Change::Commit(Commit { partitions: [(partition(), part)].into() })
}

fn broken(tracker: &Tracker, change: &Change) -> Option<Invariant> {
    tracker.check(change).err().map(|broken| broken.invariant)
}

#[test]
fn a_commit_that_breaks_an_invariant_is_named() {
    let mut world = World::default();
    let mut active = tracker(StageSettings { ending: Some("latest".into()), ..settings(1) }, 1, Role::Active);
    world.batch(&mut active, 10, &[]);
    let range = |from, until| OffsetRange { from, until };
    let good =
        PartitionCommit { epoch: Epoch(1), revision: 1, range: range(10, 20), records: 10, ..Default::default() };
    let second_commit = Some(CommitMetadata { commit_count: 2, ..CommitMetadata::default() });
    assert_eq!(broken(&active, &commit_of(good.clone())), None);
    for (part, invariant) in [
        (PartitionCommit { epoch: Epoch(2), ..good.clone() }, Invariant::CommitHasClaim),
        (PartitionCommit { range: range(9, 20), ..good.clone() }, Invariant::CommitStartsAtPosition),
        (PartitionCommit { records: 11, ..good.clone() }, Invariant::RecordsLieInRange),
        (PartitionCommit { bad: vec![20], ..good.clone() }, Invariant::RecordsLieInRange),
        (PartitionCommit { range: range(10, 51), ..good.clone() }, Invariant::CommitStopsAtEnding),
        (PartitionCommit { aggregation: second_commit, ..good.clone() }, Invariant::CommitsAreNumberedInOrder),
    ] {
        assert_eq!(broken(&active, &commit_of(part)), Some(invariant));
    }
    active.failed();
    assert_eq!(broken(&active, &commit_of(good.clone())), Some(Invariant::CommitHasClaim));

    let mut shadow = tracker(settings(2), 1, CANDIDATE);
    world.cursor(&mut shadow);
    assert_eq!(broken(&shadow, &commit_of(good)), Some(Invariant::ShadowWritesNothing));
}

#[test]
fn a_claim_that_breaks_an_invariant_is_named() {
    let (mut world, active) = World::with_active_at(10, &[]);
    let claim = |epoch, index| {
        let partitions = [(Partition::new("a", index), TopicIdentity::default())].into();
        Change::Claim(Claim { epoch: Epoch(epoch), revision: 1, partitions, ..Claim::default() })
    };
    assert_eq!(broken(&active, &claim(1, 0)), None);
    assert_eq!(broken(&active, &claim(2, 0)), Some(Invariant::ClaimFollowsAssignment));
    assert_eq!(broken(&active, &claim(1, 1)), Some(Invariant::ClaimFollowsAssignment));
    let mut shadow = tracker(settings(2), 1, CANDIDATE);
    world.cursor(&mut shadow);
    assert_eq!(broken(&shadow, &claim(1, 0)), Some(Invariant::ShadowWritesNothing));
}

#[test]
fn a_partition_with_state_is_claimed_only_once_that_is_loaded() {
    let merge = |epoch| tracker(StageSettings { loads_state: true, ..settings(1) }, epoch, Role::Active);
    let mut world = World::default();
    let mut old = merge(1);
    assert!(world.cursor(&mut old).is_some());
    world.ledger.get_mut(&partition()).unwrap().aggregation =
        Some(CommitMetadata { commit_count: 1, ..CommitMetadata::default() });

    let mut new = merge(2);
    assert_eq!(world.cursor(&mut new), None);
    assert_eq!(world.ledger[&partition()].epoch, Epoch(1));
    assert!(new.set_loaded([0].into()));
    assert!(world.cursor(&mut new).is_some());
    assert_eq!(world.ledger[&partition()].epoch, Epoch(2));
}

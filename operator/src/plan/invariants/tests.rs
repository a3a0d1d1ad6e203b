//! Each invariant refuses a plan that breaks it, and none refuses what the planner makes of odd states and reports.

use std::collections::BTreeMap;
use std::time::Duration;

use lockstep_crds::contract::{Document, OutputReport, PartitionSet, Report};
use lockstep_protocol::{ClaimedPosition, Owner, PartitionProgress, Problem, ProblemKind, Progress};
use proptest::collection::vec;
use proptest::sample::select;
use proptest::strategy::Just;
use proptest::test_runner::{Config, RngSeed};
use proptest::{prop_oneof, proptest};

use super::BrokenInvariant::*;
use super::*;
use crate::plan::{DesiredSpec, Pod, PodPhase, Probe, RevisionTemplate, Settings, Timers, plan};

const EPOCH: Epoch = Epoch(1_000_000_005);

fn partitions(indexes: impl IntoIterator<Item = i32>) -> PartitionSet {
    indexes.into_iter().map(|index| Partition::new("t", index)).collect()
}

fn template(digest: u32) -> RevisionTemplate {
    RevisionTemplate { digest: digest.to_string(), outputs: vec!["out".to_owned()] }
}

/// A revision whose two workers have a partition each.
fn revision(number: u32, phase: RevisionPhase) -> RevisionState {
    let mut revision = RevisionState::new(number, template(number), 2);
    revision.worker_set.claimable_outputs.insert("out".to_owned());
    revision.worker_set.workers = [(0, partitions([0])), (1, partitions([1]))].into();
    RevisionState { partitions: Some(partitions([0, 1])), running: true, phase, ..revision }
}

/// Revision 2 is active, and revision 3 is its candidate.
fn upgrading() -> Observed {
    let state = State {
        epoch: EPOCH,
        template: template(3),
        settings: Settings { partitions_per_worker: 1, ..Settings::default() },
        last_revision: 3,
        active: Some(revision(2, RevisionPhase::Established)),
        candidate: Some(revision(3, RevisionPhase::Assigned)),
        ..State::default()
    };
    Observed {
        now: Duration::ZERO,
        connected: true,
        owner: Owner::resource("own"),
        desired: Ok(DesiredSpec { generation: 1, template: template(3), settings: state.settings.clone() }),
        approved: None,
        state,
        pods: BTreeMap::new(),
        reports: BTreeMap::new(),
        creation_failures: BTreeMap::new(),
        prefixes: Default::default(),
    }
}

fn add_worker(observed: &mut Observed, worker: WorkerId, progress: Progress) {
    let probe = Probe::Answered("boot".to_owned());
    let pod = Pod { uid: worker.to_string(), phase: PodPhase::Running, ready: true, probe, failure: None };
    let outputs = vec![OutputReport { name: "out".to_owned(), progress }];
    observed.pods.insert(worker, pod);
    observed.reports.insert(worker, Report { boot: "boot".to_owned(), outputs, ..Report::default() });
}

/// Checks a plan that raises the epoch by one, and then makes this change.
fn check_change(observed: &Observed, change: impl FnOnce(&mut Plan)) -> Result<(), BrokenInvariant> {
    let mut plan = plan(observed, &mut Timers::default()).unwrap();
    plan.state = State { epoch: observed.state.epoch.next(), ..observed.state.clone() };
    change(&mut plan);
    check(observed, &plan)
}

fn active(plan: &mut Plan) -> &mut RevisionState {
    plan.state.active.as_mut().unwrap()
}

fn promote(plan: &mut Plan) {
    plan.state.active = plan.state.candidate.take();
    plan.state.retiring.insert(2, 2);
}

#[test]
fn the_epoch_never_falls_and_rises_with_each_assignment() {
    let fallen = check_change(&upgrading(), |plan| plan.state.epoch = Epoch(4));
    assert_eq!(fallen, Err(EpochFell { before: EPOCH, after: Epoch(4) }));
    let moved = check_change(&upgrading(), |plan| {
        plan.state.epoch = EPOCH;
        active(plan).worker_set.workers = [(0, partitions([0, 1]))].into();
    });
    assert_eq!(moved, Err(AssignmentChangedInEpoch { epoch: EPOCH }));
}

#[test]
fn the_end_of_a_handover_beside_a_candidate_takes_a_new_epoch() {
    let mut observed = upgrading();
    observed.state.active = Some(revision(2, RevisionPhase::Assigned));
    let ended = check_change(&observed, |plan| {
        plan.state.epoch = EPOCH;
        active(plan).phase = RevisionPhase::Established;
    });
    assert_eq!(ended, Err(AssignmentChangedInEpoch { epoch: EPOCH }));
}

#[test]
fn an_evicted_worker_is_fenced() {
    let worker = WorkerId { revision: 2, ordinal: 1 };
    assert_eq!(check_change(&upgrading(), |plan| plan.evictions.push(worker)), Ok(()));
    let unfenced = check_change(&upgrading(), |plan| {
        plan.state.epoch = EPOCH;
        plan.evictions.push(worker);
    });
    assert_eq!(unfenced, Err(EvictionWithoutFence { worker }));
}

#[test]
fn a_revision_number_is_never_used_again() {
    let with_candidate = |number| {
        check_change(&upgrading(), |plan| {
            plan.state.last_revision = 4;
            plan.state.candidate = Some(RevisionState::new(number, template(9), 1));
        })
    };
    assert_eq!(with_candidate(4), Ok(()));
    for revision in [1, 2, 3, 5] {
        assert_eq!(with_candidate(revision), Err(RevisionReused { revision }));
    }
    let edited = check_change(&upgrading(), |plan| active(plan).template = template(9));
    assert_eq!(edited, Err(RevisionReused { revision: 2 }));
    let revived = check_change(&upgrading(), |plan| plan.state.retiring = [(1, 2)].into());
    assert_eq!(revived, Err(RevisionReused { revision: 1 }));
    let fallen = check_change(&upgrading(), |plan| plan.state.last_revision = 2);
    assert_eq!(fallen, Err(LastRevisionFell { before: 3, after: 2 }));
}

#[test]
fn only_the_candidate_replaces_a_revision_that_may_have_written() {
    let replace = |plan: &mut Plan| {
        plan.state.last_revision = 4;
        plan.state.active = Some(RevisionState { running: true, ..RevisionState::new(4, template(4), 1) });
    };
    let untried = Err(ActiveReplacedWithoutTrial { revision: 2 });
    assert_eq!(check_change(&upgrading(), promote), Ok(()));
    assert_eq!(check_change(&upgrading(), replace), untried);
    assert_eq!(check_change(&upgrading(), |plan| plan.state.active = None), untried);

    let mut superseded = upgrading();
    superseded.state.superseded = Some("another".to_owned());
    assert_eq!(check_change(&superseded, replace), Ok(()));
    let mut unassigned = upgrading();
    unassigned.state.active = Some(RevisionState::new(2, template(2), 1));
    assert_eq!(check_change(&unassigned, replace), Ok(()));
}

#[test]
fn a_manual_promotion_needs_approval_of_that_revision() {
    let mut observed = upgrading();
    observed.state.settings.upgrade.promotion = Promotion::Manual;
    observed.approved = Some(2);
    assert_eq!(check_change(&observed, promote), Err(PromotedWithoutApproval { revision: 3 }));
    observed.approved = Some(3);
    assert_eq!(check_change(&observed, promote), Ok(()));
}

#[test]
fn the_active_workers_stay_until_their_partitions_are_claimed() {
    let removed = Err(ActiveWorkersRemoved { revision: 2 });
    assert_eq!(check_change(&upgrading(), |plan| active(plan).running = false), removed);
    assert_eq!(check_change(&upgrading(), |plan| plan.state.active = plan.state.candidate.take()), removed);
    let shrunk = check_change(&upgrading(), |plan| active(plan).size = 1);
    assert_eq!(shrunk, Err(AssignedWorkerWithoutPod { worker: WorkerId { revision: 2, ordinal: 1 } }));
}

#[test]
fn a_partition_has_one_worker_unless_the_stored_state_gave_it_two() {
    let share = |revision: &mut RevisionState| revision.worker_set.workers.insert(1, partitions([0, 1]));
    let shared = check_change(&upgrading(), |plan| _ = share(active(plan)));
    assert_eq!(shared, Err(PartitionAssignedTwice { revision: 2, partition: Partition::new("t", 0) }));
    let mut inherited = upgrading();
    share(inherited.state.active.as_mut().unwrap());
    assert_eq!(check_change(&inherited, |_| {}), Ok(()));
}

#[test]
fn a_revision_that_may_have_claimed_is_never_unassigned() {
    let reset = check_change(&upgrading(), |plan| active(plan).phase = RevisionPhase::Unassigned);
    assert_eq!(reset, Err(ClaimForgotten { revision: 2 }));
    let mut observed = upgrading();
    observed.state.candidate = Some(RevisionState::new(3, template(3), 2));
    let assigned = check_change(&observed, |plan| plan.state.candidate = Some(revision(3, RevisionPhase::Unassigned)));
    assert_eq!(assigned, Err(ClaimForgotten { revision: 3 }));
}

#[test]
fn an_output_is_cleared_only_above_its_ledger() {
    let is_allowed = |claims: &[(u64, &str)], epoch: u64| {
        let mut observed = upgrading();
        observed.state.active.as_mut().unwrap().worker_set.claimable_outputs.clear();
        for (ordinal, &(epoch, owner)) in (0..).zip(claims) {
            let highest = Some(HighestClaim { epoch: Epoch(epoch), owner: Owner::resource(owner) });
            add_worker(&mut observed, WorkerId { revision: 2, ordinal }, Progress { highest, ..Progress::default() });
        }
        let outcome = check_change(&observed, |plan| {
            plan.state.epoch = Epoch(epoch);
            active(plan).worker_set.claimable_outputs.insert("out".to_owned());
        });
        assert!(matches!(outcome, Ok(()) | Err(ClaimAllowedTooLow { revision: 2, .. })), "{outcome:?}");
        outcome.is_ok()
    };
    let next = EPOCH.next().0;
    assert!(is_allowed(&[(EPOCH.0, "own")], next));
    assert!(!is_allowed(&[], next));
    assert!(!is_allowed(&[(EPOCH.0, "own"), (next, "own")], next));
    assert!(!is_allowed(&[(EPOCH.0, "other")], next));
    assert!(is_allowed(&[(EPOCH.0, "other")], 2_000_000_000));
    // The third worker is beyond the revision's size, so the planner has not heard it.
    assert!(is_allowed(&[(EPOCH.0, "own"), (EPOCH.0, "own"), (u64::MAX, "other")], next));
}

/// A change to what the planner observes.
#[derive(Clone, Copy, Debug)]
enum Change {
    FollowAssignment,
    EditSpec,
    Suspend,
    SwitchStrategy,
    LimitReplicas,
    StaleSpec,
    DeletePod,
    Repartition,
    ForgeClaim,
    ReportProblem,
    Complete,
    Freeze,
    PodOfNextRevision,
}

const DISTURBANCES: [Change; 12] = [
    Change::EditSpec,
    Change::Suspend,
    Change::SwitchStrategy,
    Change::LimitReplicas,
    Change::StaleSpec,
    Change::DeletePod,
    Change::Repartition,
    Change::ForgeClaim,
    Change::ReportProblem,
    Change::Complete,
    Change::Freeze,
    Change::PodOfNextRevision,
];

/// Makes a change. The random numbers `a` and `b` choose its worker and its values.
fn make_change(observed: &mut Observed, (change, a, b): (Change, u32, u32)) {
    let Ok(desired) = &mut observed.desired else { return };
    let is_odd = a % 2 == 1;
    let worker = WorkerId { revision: observed.state.last_revision.saturating_sub(a % 3), ordinal: b % 4 };
    let epoch = [Epoch::NONE, observed.state.epoch, observed.state.epoch.next_term(), Epoch(u64::MAX)][b as usize % 4];
    let report = observed.reports.get_mut(&worker);
    match (change, report) {
        (Change::EditSpec, _) => desired.template = template(a % 4),
        (Change::Suspend, _) => desired.settings.suspend = a % 4 == 0,
        (Change::SwitchStrategy, _) if is_odd => desired.settings.upgrade.strategy = Strategy::Recreate,
        (Change::SwitchStrategy, _) => desired.settings.upgrade.strategy = Settings::default().upgrade.strategy,
        (Change::LimitReplicas, _) => desired.settings.max_replicas = 1 + a % 4,
        (Change::StaleSpec, _) => desired.generation = i64::from(a % 4),
        (Change::DeletePod, _) => observed.pods.retain(|each, _| *each != worker),
        (Change::Repartition, Some(report)) => report.discovered = Some(partitions(0..(a % 5) as i32)),
        (Change::ForgeClaim, Some(report)) => {
            let owner = Owner::resource(if is_odd { "own" } else { "other" });
            report.outputs[0].progress.highest = Some(HighestClaim { epoch, owner });
        }
        (Change::ReportProblem, Some(report)) => {
            let kind = [ProblemKind::Invalid, ProblemKind::Superseded, ProblemKind::Outage][b as usize % 3];
            report.problems.push(Problem::new(kind, "it failed"));
        }
        (Change::Complete, Some(report)) => {
            for partition in &mut report.outputs[0].progress.partitions {
                partition.done = true;
            }
        }
        (Change::Freeze, _) => {
            if let Some(pod) = observed.pods.get_mut(&worker) {
                pod.probe = Probe::Silent;
            }
        }
        (Change::PodOfNextRevision, _) => add_worker(
            observed,
            WorkerId { revision: worker.revision.saturating_add(1), ..worker },
            Progress::default(),
        ),
        _ => follow_assignment(observed),
    }
}

/// Replaces the pods and reports with those of workers that have done all that they are assigned.
fn follow_assignment(observed: &mut Observed) {
    let state = observed.state.clone();
    observed.pods.clear();
    for revision in state.revisions().filter(|revision| revision.running) {
        for ordinal in 0..revision.size {
            let assigned = revision.worker_set.workers.get(&ordinal).cloned().unwrap_or_default();
            let caught_up = |partition| PartitionProgress {
                partition,
                claimed: Some(ClaimedPosition::default()),
                lag: Some(0),
                caught_up: true,
                stopped_at: None,
                is_stopped_later: false,
                done: false,
            };
            let progress = Progress {
                epoch: state.epoch,
                highest: Some(HighestClaim { epoch: state.epoch, owner: observed.owner.clone() }),
                partitions: assigned.iter().map(caught_up).collect(),
                ..Progress::default()
            };
            add_worker(observed, revision.worker(ordinal), progress);
            observed.reports.get_mut(&revision.worker(ordinal)).unwrap().discovered = Some(partitions(0..3));
        }
    }
}

/// A new pipeline, an upgrade, a state whose revision numbers are nearly used up, and each release's stored state.
fn starting_states() -> Vec<State> {
    let mut states =
        vec![State::default(), upgrading().state, State { last_revision: u32::MAX - 1, ..State::default() }];
    states.extend(lockstep_e2e::released::each(State::KEY).iter().map(|text| State::decode(text).unwrap()));
    states
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_spec_or_report_raises_a_false_alarm(
        state in select(starting_states()),
        passes in vec(vec((prop_oneof![Just(Change::FollowAssignment), select(&DISTURBANCES)], 0..60u32, 0..60u32), 0..4), 60),
    ) {
        let mut observed = Observed { state, ..upgrading() };
        let desired = observed.desired.as_mut().unwrap();
        desired.generation = 3;
        desired.settings.upgrade.soak.0 = Duration::ZERO;
        desired.settings.failover_after.0 = Duration::from_secs(3);
        let mut timers = Timers::default();
        for changes in passes {
            for change in changes {
                make_change(&mut observed, change);
            }
            observed.now += Duration::from_secs(3);
            observed.state = plan(&observed, &mut timers)?.state;
        }
    }
}

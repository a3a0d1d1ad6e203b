use lockstep_operator::plan::{Probe, Reason};
use lockstep_protocol::{Problem, ProblemKind};
use serde_json::json;

use crate::harness::Harness;

/// Two workers and two outputs. The last output on the last worker gives this verdict, and all others accept.
fn seeking(verdict: Option<bool>) -> Harness {
    let mut harness = Harness::new(6);
    let outputs = ["a", "b"].map(|name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}}));
    harness.edit(json!({"outputs": outputs}));
    harness.settle();
    harness.workers.patch_reports(1, move |worker, report| {
        let progress = &mut report.outputs[1].progress;
        if worker.ordinal == 1 && progress.accepts_seek.is_some() {
            progress.accepts_seek = verdict;
            if verdict == Some(false) {
                progress.problems.push(Problem::new(ProblemKind::Invalid, "twice"));
            }
        }
    });
    harness.edit(json!({"seek": {"request": "r1", "to": "earliest"}}));
    harness
}

fn is_released(harness: &Harness) -> bool {
    let stage = harness.state().assignment().for_first_stage(1, 0, "a");
    stage.seek.is_some() && !stage.seek_is_held
}

#[test]
fn a_request_is_held_until_the_last_worker_accepts_it() {
    let mut harness = seeking(None);
    harness.ticks(20);
    assert!(!is_released(&harness));
    assert!(harness.until_reason(Reason::Seeking).contains("until worker 1 of revision 1 has judged it for output b"));
    let epoch = harness.state().epoch;
    harness.workers.stop_patching(1);
    harness.settle();
    assert!(is_released(&harness) && harness.state().epoch > epoch);
}

#[test]
fn one_refusal_withdraws_a_request_that_was_never_released() {
    let mut harness = seeking(Some(false));
    for _ in 0..10 {
        harness.tick();
        assert!(!is_released(&harness));
    }
    assert_eq!(harness.until_reason(Reason::SeekRefused), "no position has moved: output b: twice");
    assert_eq!((harness.state().assignment().seek, harness.count(Reason::SeekRefused)), (None, 1));

    harness.edit(json!({"seek": {"request": "r2", "outputs": ["a"]}}));
    harness.settle();
    assert!(is_released(&harness));
}

#[test]
fn a_request_is_judged_by_whoever_gets_the_partitions_of_the_worker_that_held_it() {
    let upheavals: [fn(&mut Harness); 4] = [
        |harness| drop(harness.workers.probe_overrides.insert("p-r1-1".into(), Probe::Silent)),
        |harness| harness.edit(json!({"workers": {"maxReplicas": 1}})),
        |harness| harness.edit_sql("SELECT 2"),
        |harness| {
            harness.edit(json!({"upgrade": {"strategy": "Recreate"}}));
            harness.edit_sql("SELECT 2");
        },
    ];
    for upheaval in upheavals {
        let mut harness = seeking(None);
        harness.ticks(3);
        upheaval(&mut harness);
        harness.until(is_released);
        assert!(harness.active() == 2 || harness.shares().len() == 1);
        assert_eq!(harness.count(Reason::SeekAccepted), 1);
    }
}

#[test]
fn a_request_stays_held_through_a_suspension_and_is_judged_afterwards() {
    let mut harness = seeking(None);
    harness.ticks(3);
    harness.edit(json!({"suspend": true}));
    harness.workers.stop_patching(1);
    assert_eq!(harness.until_reason(Reason::Suspended), "spec.suspend is set");
    assert!(!is_released(&harness));
    harness.edit(json!({"suspend": false}));
    harness.until_reason(Reason::Running);
    assert!(is_released(&harness));
}

#[test]
fn an_answer_from_before_the_request_was_edited_does_not_count() {
    let mut harness = seeking(None);
    harness.ticks(3);
    harness.workers.stop_patching(1);
    harness.workers.cut_off.push("p-r1-0".into());
    harness.edit(json!({"seek": {"to": "latest"}}));
    harness.ticks(20);
    assert!(!is_released(&harness));
    harness.until(is_released);
    assert_eq!(harness.shares().into_keys().collect::<Vec<_>>(), [1]);
}

#[test]
fn no_edit_hides_a_hold_and_removing_the_request_ends_it() {
    let mut harness = seeking(None);
    harness.ticks(3);
    harness.edit(json!({"upgrade": {"promotion": "Manual"}}));
    harness.edit_sql("SELECT 2");
    harness.ticks(20);
    let message = harness.until_reason(Reason::Seeking);
    assert!(message.contains("r1 holds its outputs") && message.contains("to promote it"), "{message}");

    harness.edit_sql(" ");
    assert!(harness.until_reason(Reason::InvalidSpec).contains("r1 holds its outputs"));
    harness.edit_sql("SELECT 2");
    harness.edit(json!({"seek": null}));
    harness.until_reason(Reason::AwaitingPromotion);
    assert_eq!((harness.state().assignment().seek, harness.count(Reason::SeekAccepted)), (None, 0));
}

#[test]
fn a_request_that_comes_with_an_edit_is_carried_out_by_the_new_revision() {
    for is_suspended in [false, true] {
        let mut harness = Harness::running(6);
        harness.edit(json!({"suspend": is_suspended}));
        harness.edit_sql("SELECT 2");
        harness.ticks(if is_suspended { 5 } else { 0 });
        harness.edit(json!({"suspend": false, "seek": {"request": "r1", "to": "earliest"}}));
        harness.until(|harness| harness.state().assignment().seek.is_some());
        assert_eq!(harness.active(), 2);
        harness.settle();
        assert_eq!(harness.count(Reason::SeekAccepted), 1);
    }
}

#[test]
fn a_request_is_withdrawn_with_the_edit_that_it_came_with() {
    let mut harness = Harness::running(6);
    harness.workers.problem(2, ProblemKind::Invalid, "no such column");
    harness.edit_sql("SELECT 2");
    harness.edit(json!({"seek": {"request": "r1", "to": "earliest"}}));
    harness.until_reason(Reason::UpgradeFailed);
    harness.edit_sql("SELECT 1");
    assert!(harness.until_reason(Reason::SeekRefused).contains("withdrawn"));
    assert_eq!((harness.state().assignment().seek, harness.count(Reason::SeekAccepted)), (None, 0));
}

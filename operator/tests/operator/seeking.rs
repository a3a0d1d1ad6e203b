use lockstep_operator::plan::{Probe, Reason};
use lockstep_protocol::{Problem, ProblemKind};
use serde_json::json;

use crate::bench::Bench;

/// Two workers and two outputs. The last output on the last worker gives this verdict, and all others accept.
fn seeking(verdict: Option<bool>) -> Bench {
    let mut bench = Bench::new(6);
    let outputs = ["a", "b"].map(|name| json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}}));
    bench.edit(json!({"outputs": outputs}));
    bench.settle();
    bench.workers.quirk(1, move |worker, report| {
        let progress = &mut report.outputs[1].progress;
        if worker.ordinal == 1 && progress.accepts_seek.is_some() {
            progress.accepts_seek = verdict;
            progress.problems.extend((verdict == Some(false)).then(|| Problem::new(ProblemKind::Invalid, "twice")));
        }
    });
    bench.edit(json!({"seek": {"request": "r1", "to": "earliest"}}));
    bench
}

fn is_released(bench: &Bench) -> bool {
    let duty = bench.state().assignment().for_first_stage(1, 0, "a");
    duty.seek.is_some() && !duty.seek_is_held
}

#[test]
fn a_request_is_held_until_the_last_worker_accepts_it() {
    let mut bench = seeking(None);
    bench.ticks(20);
    assert!(!is_released(&bench));
    assert!(bench.until_reason(Reason::Seeking).contains("until worker 1 of revision 1 has judged it for output b"));
    let epoch = bench.state().epoch;
    bench.workers.cure(1);
    bench.settle();
    assert!(is_released(&bench) && bench.state().epoch > epoch);
}

#[test]
fn one_refusal_withdraws_a_request_that_was_never_released() {
    let mut bench = seeking(Some(false));
    for _ in 0..10 {
        bench.tick();
        assert!(!is_released(&bench));
    }
    assert_eq!(bench.until_reason(Reason::SeekRefused), "no position has moved: output b: twice");
    assert_eq!((bench.state().assignment().seek, bench.count(Reason::SeekRefused)), (None, 1));

    bench.edit(json!({"seek": {"request": "r2", "outputs": ["a"]}}));
    bench.settle();
    assert!(is_released(&bench));
}

#[test]
fn a_request_is_judged_by_whoever_gets_the_partitions_of_the_worker_that_held_it() {
    let upheavals: [fn(&mut Bench); 4] = [
        |bench| drop(bench.workers.ailing.insert("p-r1-1".into(), Probe::Silent)),
        |bench| bench.edit(json!({"workers": {"maxReplicas": 1}})),
        |bench| bench.edit_sql("SELECT 2"),
        |bench| {
            bench.edit(json!({"upgrade": {"strategy": "Recreate"}}));
            bench.edit_sql("SELECT 2");
        },
    ];
    for upheaval in upheavals {
        let mut bench = seeking(None);
        bench.ticks(3);
        upheaval(&mut bench);
        bench.until(is_released);
        assert!(bench.active() == 2 || bench.shares().len() == 1);
        assert_eq!(bench.count(Reason::SeekAccepted), 1);
    }
}

#[test]
fn a_request_stays_held_through_a_suspension_and_is_judged_afterwards() {
    let mut bench = seeking(None);
    bench.ticks(3);
    bench.edit(json!({"suspend": true}));
    bench.workers.cure(1);
    assert_eq!(bench.until_reason(Reason::Suspended), "spec.suspend is set");
    assert!(!is_released(&bench));
    bench.edit(json!({"suspend": false}));
    bench.until_reason(Reason::Running);
    assert!(is_released(&bench));
}

#[test]
fn an_answer_from_before_the_request_was_edited_does_not_count() {
    let mut bench = seeking(None);
    bench.ticks(3);
    bench.workers.cure(1);
    bench.workers.cut_off.push("p-r1-0".into());
    bench.edit(json!({"seek": {"to": "latest"}}));
    bench.ticks(20);
    assert!(!is_released(&bench));
    bench.until(is_released);
    assert_eq!(bench.shares().into_keys().collect::<Vec<_>>(), [1]);
}

#[test]
fn no_edit_hides_a_hold_and_removing_the_request_ends_it() {
    let mut bench = seeking(None);
    bench.ticks(3);
    bench.edit(json!({"upgrade": {"promotion": "Manual"}}));
    bench.edit_sql("SELECT 2");
    bench.ticks(20);
    let message = bench.until_reason(Reason::Seeking);
    assert!(message.contains("r1 holds its outputs") && message.contains("to promote it"), "{message}");

    bench.edit_sql(" ");
    assert!(bench.until_reason(Reason::InvalidSpec).contains("r1 holds its outputs"));
    bench.edit_sql("SELECT 2");
    bench.edit(json!({"seek": null}));
    bench.until_reason(Reason::AwaitingPromotion);
    assert_eq!((bench.state().assignment().seek, bench.count(Reason::SeekAccepted)), (None, 0));
}

#[test]
fn a_request_that_comes_with_an_edit_is_carried_out_by_the_new_revision() {
    for is_suspended in [false, true] {
        let mut bench = Bench::running(6);
        bench.edit(json!({"suspend": is_suspended}));
        bench.edit_sql("SELECT 2");
        bench.ticks(if is_suspended { 5 } else { 0 });
        bench.edit(json!({"suspend": false, "seek": {"request": "r1", "to": "earliest"}}));
        bench.until(|bench| bench.state().assignment().seek.is_some());
        assert_eq!(bench.active(), 2);
        bench.settle();
        assert_eq!(bench.count(Reason::SeekAccepted), 1);
    }
}

#[test]
fn a_request_is_withdrawn_with_the_edit_that_it_came_with() {
    let mut bench = Bench::running(6);
    bench.workers.problem(2, ProblemKind::Invalid, "no such column");
    bench.edit_sql("SELECT 2");
    bench.edit(json!({"seek": {"request": "r1", "to": "earliest"}}));
    bench.until_reason(Reason::UpgradeFailed);
    bench.edit_sql("SELECT 1");
    assert!(bench.until_reason(Reason::SeekRefused).contains("withdrawn"));
    assert_eq!((bench.state().assignment().seek, bench.count(Reason::SeekAccepted)), (None, 0));
}

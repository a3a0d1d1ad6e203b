//! Random queries on random records: whatever the cuts, crashes and partitions, the sink ends with the batch answer.

mod case;
mod draws;
mod faults;
mod over;
mod queries;
mod run;
mod sink;
mod spark;

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{RngSeed, TestRunner};

use self::case::{Case, cases, schedules};
use crate::seeded::config;

const CASES: u32 = 250;

/// The reasons for which a drawn query may be refused.
const REFUSALS: [&str; 1] = ["outputMode Append writes a row when it is final"];

fn check_against_batch(mut case: Case, schedule: &[u16]) {
    match case.plan() {
        Ok(Some(staged)) => match case.without_failing_tests().batch_answer() {
            Ok(expected) => run::check(&case, &staged, &expected, schedule),
            Err(error) => assert!(error.contains("DIVIDE_BY_ZERO"), "{error}"),
        },
        Ok(None) => {}
        Err(error) => assert!(REFUSALS.iter().any(|reason| error.contains(reason)), "{error}"),
    }
}

proptest! {
    #![proptest_config(config(CASES))]

    #[test]
    fn a_random_query_on_a_stream_gives_the_batch_answer(case in cases(), schedule in schedules()) {
        check_against_batch(case, &schedule);
    }
}

/// The cases of the property test, when that has its fixed seed.
fn usual_cases() -> Vec<Case> {
    let mut runner = TestRunner::new(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..config(CASES) });
    let strategy = (cases(), schedules());
    (0..CASES).map(|_| strategy.new_tree(&mut runner).unwrap().current().0).collect()
}

#[test]
fn every_operator_is_drawn_and_few_cases_prove_nothing() {
    let mut drawn = BTreeSet::new();
    let mut not_compared = 0;
    let mut empty = 0;
    for mut case in usual_cases() {
        let (Ok(Some(staged)), Ok(answer)) = (case.plan(), case.without_failing_tests().batch_answer()) else {
            not_compared += 1;
            continue;
        };
        empty += u32::from(answer.is_empty());
        for operator in (0..staged.merge_stages()).flat_map(|stage| staged.operators(stage)) {
            drawn.insert(format!("{}: {}", operator.name, operator.keeps));
        }
    }
    assert!(not_compared < CASES / 20, "{not_compared} are refused, fail as a batch, or keep no state");
    assert!(empty < CASES / 5, "{empty} have no rows");
    for operator in [
        "aggregate: the totals of each group, and the values",
        "distinct: each distinct row",
        "distinct: the totals",
        "sessions",
        "inner join",
        "outer join",
        "full join",
        "semi join",
        "anti join",
        "by row_number: the top rows",
        "by row_number: every row",
        "by rank",
        "by dense_rank",
        "by ORDER BY",
        "OVER",
        "wait until final",
        "steps that read the clock",
        "upserts: nothing",
        "upserts: the keys whose row is filtered out",
        "upserts: the live rows",
    ] {
        assert!(drawn.iter().any(|drawn| drawn.contains(operator)), "{operator} is not among {drawn:#?}");
    }
    assert!(drawn.contains("aggregate: the totals of each group"));
}

//! Runs a case through the stages in a random order, and checks what they promise.

use std::collections::BTreeSet;

use lockstep_sql::{Retention, StagedQuery};

use super::case::{Case, TOPICS};
use super::draws::Draws;
use super::sink::check_results;
use crate::fixture::Record;
use crate::staged::pipeline::InMemoryPipeline;

/// Checks the stream against `expected`, which has the batch answer's rows as JSON.
pub fn check(case: &Case, staged: &StagedQuery, expected: &[String], schedule: &[u16]) {
    let mut draws = Draws::new(schedule);
    let mut pipeline = InMemoryPipeline::new(staged, 0, draws.pick(&[1, 2, 3]));
    let records = case.records();
    let sources = records.iter().map(|record| (record.topic.clone(), record.partition));
    let sources = BTreeSet::from_iter(sources.chain(TOPICS.map(|topic| (topic.to_owned(), 0))));
    pipeline.idle = sources.iter().map(|source| (source.clone(), false)).collect();
    pipeline.budget_bytes = draws.pick(&[usize::MAX, usize::MAX, usize::MAX, 2000, 300]);
    pipeline.skips_failed_rows = draws.one_in(3);
    play(case, &mut pipeline, records, &mut draws);

    // Rows that wait until they are final come out at the end of a bounded run, or when the watermark passes them.
    let flushes = !case.has_all_times || draws.one_in(3);
    if !flushes {
        pipeline.read(&Vec::from_iter(sources.iter().flat_map(|source| case.ticks(source, &[]))));
    }
    pipeline.drain(flushes);
    if !case.append {
        // An aggregate of no rows waits for this.
        pipeline.drain(true);
    }
    assert_eq!(pipeline.late, 0, "rows were late");
    let failures = pipeline.failures();
    assert!(failures.is_empty() || !pipeline.skips_failed_rows && case.batch_answer().is_err(), "{failures:?}");
    check_results(case, &pipeline, expected, &mut draws);
    if !flushes && failures.is_empty() {
        check_state_is_dropped(&pipeline);
    }
}

fn play(case: &Case, pipeline: &mut InMemoryPipeline, mut unread: Vec<Record>, draws: &mut Draws) {
    let most_records = draws.pick(&[4, 6, 10, 20]);
    // A watermark right at the next record shows state that is dropped a microsecond too soon.
    let has_tight_watermark = case.has_all_times && draws.below(3) > 0;
    let keeps_up = draws.one_in(2);
    while !unread.is_empty() {
        // One topic may be read far ahead of the others.
        let topic = if draws.one_in(6) { Some(draws.pick(&TOPICS)) } else { None };
        let is_read = |record: &mut Record| topic.is_none_or(|topic| record.topic == topic);
        let mut batch = Vec::from_iter(unread.extract_if(.., is_read).take(1 + draws.below(most_records)));
        if batch.is_empty() {
            batch.push(unread.remove(0));
        }
        if has_tight_watermark && !unread.is_empty() {
            batch.extend(pipeline.idle.keys().flat_map(|source| case.ticks(source, &unread)));
        }
        batch.sort_by_key(|record| (record.topic.clone(), record.partition));
        pipeline.read(&batch);
        // Stages that lag take many changes at once, and so miss the states between them.
        if keeps_up {
            pipeline.drain(false);
            continue;
        }
        for stage in 0..pipeline.staged.merge_stages() {
            for partition in 0..pipeline.partitions {
                if draws.one_in(3) {
                    continue;
                }
                pipeline.loses_commits = draws.one_in(16);
                pipeline.retries_failed_rows = draws.one_in(4);
                pipeline.merge(stage, partition, draws.pick(&[usize::MAX, usize::MAX, usize::MAX, 1, 2]), false);
            }
        }
    }
    pipeline.loses_commits = false;
    pipeline.retries_failed_rows = false;
}

fn check_state_is_dropped(pipeline: &InMemoryPipeline) {
    for (&(stage, _), changelog) in &pipeline.changelogs {
        let operators = pipeline.staged.operators(stage);
        // An OVER with no partitions keeps the last rows, which the next one's frame reaches.
        if operators.iter().any(|it| it.name == "OVER" && it.key.is_empty()) {
            continue;
        }
        if operators.iter().all(|it| matches!(it.retention, Retention::Watermark(_)) || it.keeps == "nothing") {
            // One entry is the changelog's header, and the upserts keep one of their own.
            let fixed = 1 + operators.iter().filter(|it| it.name == "upserts").count();
            assert!(changelog.len() <= fixed, "state is left in {operators:?}: {:?}", changelog.keys());
        }
    }
}

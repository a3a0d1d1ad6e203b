//! Which records are late, and when windows close.

use super::*;

#[test]
fn which_records_are_late_depends_on_nothing_but_their_own_partition() {
    let staged = staged(PER_MINUTE, &options(true, Some(30), &[]));
    for_scripts(|script, partitions| {
        let mut partitions_so_far = [(None, None); 3];
        let mut counts = BTreeMap::new();
        let mut late = 0;
        for &((source, seconds, ..), _) in &script {
            let start = seconds / 60 * 60;
            let (latest, held) = &mut partitions_so_far[source as usize];
            if Some(start + 60 + 30) <= *latest {
                late += 1;
                continue;
            }
            *counts.entry(start).or_insert(0) += 1;
            *latest = held.take().min(Some(seconds)).max(*latest);
            if Some(seconds) <= latest.map(|latest| latest + 30) {
                *latest = Some(seconds).max(*latest);
            } else {
                *held = Some(seconds);
            }
        }
        let expected = counts.iter().map(|(start, count)| format!(r#"{{"start":{start},"c":{count}}}"#));
        let (pipeline, _) = play(&staged, &script, partitions);
        prop_assert_eq!((pipeline.rows(), pipeline.late), (sorted(expected.collect()), late));
        Ok(())
    });
}

#[test]
fn a_window_waits_for_a_silent_partition_only_until_it_is_idle() {
    let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(0), &[])), 2, 2);
    pipeline.feed(0, &["1,,", "2,,", "61,,", "61,,"]);
    assert!(pipeline.rows().is_empty());
    pipeline.idle.insert(("events".to_owned(), 1), true);
    pipeline.drain(false);
    assert_eq!((pipeline.rows(), pipeline.keys()), (vec![r#"{"start":0,"c":2}"#.to_owned()], 1));
    pipeline.feed(1, &["3,,"]);
    assert_eq!((pipeline.rows().len(), pipeline.late), (1, 1));
}

#[test]
fn a_partition_that_is_an_hour_behind_has_no_late_records() {
    let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(0), &[])), 2, 1);
    pipeline.feed(0, &["1,,", "3600,,", "3600,,"]);
    pipeline.feed(1, &["2,,", "60,,", "60,,"]);
    assert_eq!((pipeline.rows(), pipeline.late), (vec![r#"{"start":0,"c":2}"#.to_owned()], 0));
}

#[test]
fn a_record_that_is_dated_a_year_ahead_makes_none_late() {
    let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(10), &[])), 1, 1);
    let now = NOW_MICROS / 1_000_000;
    pipeline.feed(0, &[&format!("{},,", now + 365 * 86_400)]);
    pipeline.feed(0, &[&format!("{now},,"), &format!("{},,", now - 5)]);
    assert_eq!((pipeline.late, pipeline.keys()), (0, 3));
}

#[test]
fn no_single_wrong_time_makes_a_record_late_wherever_it_stands() {
    let staged = staged(PER_MINUTE, &options(true, Some(0), &[]));
    let now = NOW_MICROS / 1_000_000;
    let wrong = prop::sample::select(vec![120, 3600, now - 1, now + 365 * 86_400]);
    let cases = (0..20usize, wrong, any::<bool>(), 1..8usize);
    let check = |(place, wrong, is_stamped_so, size): (usize, i64, bool, usize)| {
        let mut all: Vec<_> = (0..20).map(|offset| record(0, offset, &format!("{},,", offset * 10))).collect();
        all[place] = record(0, place, &format!("{},,", wrong + place as i64 * 10));
        if is_stamped_so {
            all[place].ts = (wrong + place as i64 * 10) * 1000;
        }
        let mut pipeline = InMemoryPipeline::new(&staged, 2, 1);
        // The other partition is idle meanwhile, so only this one's watermark counts.
        pipeline.idle.insert(("events".to_owned(), 1), true);
        for batch in all.chunks(size) {
            pipeline.read(batch);
            pipeline.drain(false);
        }
        pipeline.feed(1, &["199,,"]);
        prop_assert_eq!(pipeline.late, 0);
        Ok(())
    };
    TestRunner::new(config(60)).run(&cases, check).unwrap();
}

#[test]
fn a_lone_record_closes_windows_once_its_partition_is_idle_unless_it_is_ahead_of_the_clock() {
    for (seconds, closed) in [(3600, 1), (NOW_MICROS / 1_000_000 + 60, 0)] {
        let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(10), &[])), 1, 1);
        pipeline.feed(0, &["1,,", "2,,"]);
        pipeline.pauses = true;
        pipeline.feed(0, &[&format!("{seconds},,"), "-9999,,"]);
        assert_eq!(pipeline.rows().len(), closed);
    }
}

#[test]
fn a_wrong_time_that_the_next_record_contradicts_does_not_count_once_its_partition_is_idle() {
    let mut pipeline = InMemoryPipeline::new(&staged(PER_MINUTE, &options(true, Some(10), &[])), 1, 1);
    pipeline.feed(0, &["30,,", "31,,"]);
    pipeline.pauses = true;
    // The second is from before the watermark, in a window that is still open.
    pipeline.feed(0, &["3600,,", "5,,"]);
    pipeline.feed(0, &["32,,"]);
    assert_eq!((pipeline.late, pipeline.rows().len()), (0, 0));
}

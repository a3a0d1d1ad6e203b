//! The checker must itself be able to fail.

use lockstep_blackbox::checker::{Differences, await_counts, switches};
use lockstep_e2e::Database;

#[test]
fn the_checker_tells_gaps_repeats_and_inventions_apart() {
    let expected = Differences { missing: [1, 4].into(), repeated: [2].into(), invented: [5].into() };
    assert_eq!(Differences::of([3, 2, 0, 2, 5], 5), expected);
}

#[test]
#[should_panic(expected = "the table is on the left")]
fn the_checker_sees_a_repeat_that_hides_a_gap_in_a_count() {
    let database = Database::postgres();
    database.execute("CREATE TABLE counts AS SELECT 'b0' bucket, 2 events, 0 total, 0 lowest, 0 highest");
    await_counts(&database, "counts", 2);
}

#[test]
fn the_checker_sees_a_version_that_came_back() {
    let database = Database::postgres();
    database.execute(
        "CREATE TABLE t (source_partition, source_offset, version) AS VALUES (0,0,1), (0,1,1), (0,2,2), (0,3,1)",
    );
    assert_eq!(switches(&database, "t")[&0], [(1, 0), (2, 2), (1, 3)]);
}

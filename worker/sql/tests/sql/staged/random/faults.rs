//! Faults that random queries have found, each as the least case that shows it, and cases that are seldom drawn.

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

use super::case::{Case, Sink, schedules};
use super::run;

fn case(sql: &str, append: bool, sink: Sink, records: &str) -> Case {
    Case { sql: sql.to_owned(), delays: [Some(4); 3], append, sink, has_all_times: false, records: records.to_owned() }
}

fn check(case: Case) {
    check_schedules(case, 30);
}

fn check_schedules(mut case: Case, count: usize) {
    let staged = case.plan().unwrap().unwrap();
    let expected = case.batch_answer().unwrap();
    assert_ne!(expected, [""; 0]);
    let mut runner = TestRunner::deterministic();
    for _ in 0..count {
        run::check(&case, &staged, &expected, &schedules().new_tree(&mut runner).unwrap().current());
    }
}

#[test]
fn a_row_that_comes_and_goes_within_one_batch_leaves_the_sink() {
    let sql = "SELECT k, j, count(*) n, max(at) at FROM a GROUP BY k, j UNION ALL SELECT * FROM b";
    check(case(sql, false, Sink::table("k j n at"), &"a0:1,1,1,1 ".repeat(8)));
}

#[test]
fn the_end_of_a_bounded_run_writes_the_group_with_no_time() {
    check(case("SELECT count(*) n, at FROM a GROUP BY at", true, Sink::Appends, "a0:,1,1,1 a0:5,1,1,1"));
}

#[test]
fn rows_that_are_made_of_one_result_and_share_a_key_are_written_once() {
    let sql = "SELECT k, explode(array(n, 1, n)) n FROM (SELECT DISTINCT k, n FROM (SELECT DISTINCT k, j, n FROM a))";
    check(case(sql, false, Sink::table("k"), "a0:1,1,1,3 a0:1,2,1,0"));
}

#[test]
fn a_filter_that_reads_the_clock_can_follow_a_join_of_rows_that_change() {
    let sql = "SELECT l.k, l.n, r.j FROM (SELECT k, count(*) n FROM a GROUP BY k) l JOIN b r ON l.k = r.k AND l.n > r.n \
               WHERE l.n > r.j OR current_date() < DATE '2000-01-01'";
    check(case(sql, false, Sink::table("k j"), "b0:1,1,1,0 b0:1,1,0,5 b0:1,1,7,0 a0:1,1,, a0:1,1,, a0:1,1,,"));
}

#[test]
fn default_keys_that_a_join_with_a_table_can_repeat_are_warned_of() {
    let sql =
        "SELECT k, j, n, at FROM (SELECT k, count(*) n, max(at) at FROM a GROUP BY k) JOIN (VALUES (1), (2)) s(j)";
    // The case heeds the warning, and names other keys.
    check(case(sql, false, Sink::table(""), "a0:1,1,,"));
}

#[test]
fn an_order_by_the_time_that_an_outer_join_makes_null_is_final_only_with_nulls_last() {
    let sql = "SELECT r.at, count(*) OVER (ORDER BY r.at) n FROM a l LEFT JOIN b r ON l.at = r.at";
    let records = "a0:1,,, b0:1,,, a0:20,,, b0:21,,, a0:22,,, b0:23,,, a0:40,,, b0:41,,, a0:42,,, b0:42,,,";
    let refusal = case(sql, true, Sink::Appends, records).plan().err().unwrap();
    assert!(refusal.contains("unless the order has NULLS LAST"), "{refusal}");
    check(case(&sql.replace("BY r.at", "BY r.at NULLS LAST"), true, Sink::Appends, records));
}

#[test]
fn a_join_goes_on_in_the_middle_of_a_row_that_has_very_many_matches() {
    let many = "(SELECT k, explode(sequence(1, 9000)) n FROM b)";
    let sql = format!("SELECT count(*) n, sum(r.n) j FROM a l FULL JOIN {many} r ON l.k = r.k AND l.n < r.n");
    check_schedules(case(&sql, false, Sink::table(""), "b0:1,1,, c0:1,,, c0:1,,, a0:1,1,,3 a0:1,1,,9000"), 4);
}

#[test]
fn a_join_keeps_a_row_until_the_last_microsecond_of_its_time_bound() {
    let sql = "SELECT l.k, r.at FROM a l JOIN a r ON l.k = r.k AND r.at BETWEEN l.at AND l.at + INTERVAL 2 SECONDS";
    let records = String::from_iter((0..20).map(|step| format!("a0:{},1,, ", 2 * step)));
    check(Case { has_all_times: true, ..case(sql, true, Sink::Appends, &records) });
}

#[test]
fn the_next_row_moves_up_when_the_top_one_is_taken_away() {
    let sql = "SELECT k, count(*) n FROM a GROUP BY k ORDER BY n, k LIMIT 1";
    check(case(
        sql,
        false,
        Sink::table("k"),
        &format!("a0:1,2,, a0:1,2,, a0:1,2,, a0:1,1,, {}", "b0:1,,, a0:1,1,, ".repeat(5)),
    ));
}

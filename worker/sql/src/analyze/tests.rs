//! The steps that an output's query is planned into, which the stages of a stream are made from.

use std::time::Duration;

use super::analyze;
use crate::catalog::{Catalog, ViewWatermark};
use crate::graph::StreamOptions;
use crate::optimise::{Dependencies, optimise};
use crate::plan::{Plan, PlanInput, Step};
use crate::query::Mode;

/// `plain` and `timed` are the same rows, but only `timed` has a watermark, as have the views after it.
fn catalog() -> Catalog {
    let views = [
        ("plain", "SELECT key AS k, offset AS n, timestamp AS at FROM source"),
        ("timed", "SELECT * FROM plain"),
        ("latest", "SELECT * FROM plain QUALIFY row_number() OVER (PARTITION BY k ORDER BY n DESC) = 1"),
        ("joined", "SELECT a.k, b.at FROM plain a JOIN plain b USING (k)"),
        ("united", "(SELECT at FROM plain ORDER BY n LIMIT 1) UNION ALL SELECT at FROM plain"),
        ("totals", "SELECT max(at) AS at FROM plain"),
    ];
    let watermark = ViewWatermark { column: "at".to_owned(), delay: Duration::from_secs(1), idle_after: None };
    Catalog {
        views: views.iter().map(|(name, sql)| (name.to_string(), sql.to_string())).collect(),
        watermarks: views[1..].iter().map(|(name, _)| (name.to_string(), watermark.clone())).collect(),
        ..Catalog::default()
    }
}

/// The optimised plan without its computations and projections, or the error.
fn planned(sql: &str, options: &StreamOptions) -> String {
    let mut relation = match analyze(&catalog(), sql, Mode::Stream, Some(options)) {
        Ok(analysis) => analysis.relation,
        Err(error) => return error.into_error(sql).to_string(),
    };
    let outputs = relation.columns.iter().filter_map(|column| column.value.as_column()).collect();
    optimise(&mut relation.plan, outputs, &mut Dependencies::default());
    outline(&relation.plan)
}

fn outline(plan: &Plan) -> String {
    let mut words = vec![match &plan.input {
        PlanInput::Records(_) => "records".to_owned(),
        PlanInput::Union(_, inputs) => {
            format!("union({})", Vec::from_iter(inputs.iter().map(|(input, _)| outline(input))).join(", "))
        }
        _ => "static".to_owned(),
    }];
    for (index, step) in plan.steps.iter().enumerate() {
        assert!(!step.keeps_state() || matches!(plan.steps[index - 1], Step::Project(_)));
        words.push(match step {
            Step::Compute(..) | Step::Project(_) => continue,
            Step::Filter(_) => "filter".to_owned(),
            Step::Explode(_) => "explode".to_owned(),
            Step::Join(join) => format!("{:?}/{}({})", join.kind, join.keys.len(), outline(&join.right)),
            Step::Aggregate(aggregate) => format!("aggregate/{}", aggregate.keys.len()),
            Step::Window(window) => format!("window/{}", window.calls.len()),
            Step::Watermark(_) => "watermark".to_owned(),
            Step::Sort(_) => "sort".to_owned(),
            Step::Limit { .. } => "limit".to_owned(),
        });
    }
    words.join(" ")
}

#[track_caller]
fn assert_plans(cases: &[(&str, &str)]) {
    for (sql, expected) in cases {
        assert_eq!(planned(sql, &StreamOptions::default()), *expected, "{sql}");
    }
}

#[test]
fn a_watermark_comes_before_the_filters_of_its_readers_and_every_step_that_keeps_state() {
    assert_plans(&[
        ("SELECT k FROM timed WHERE n > 0", "records watermark filter"),
        ("SELECT k FROM latest", "records watermark window/1 filter"),
        ("SELECT k FROM joined", "records Inner/1(records watermark)"),
        ("SELECT at FROM united", "union(records watermark sort limit, records watermark)"),
    ]);
    let options = StreamOptions { watermark: Some(("at".to_owned(), Duration::ZERO)), ..StreamOptions::default() };
    let sessions = "SELECT count(*) FROM plain GROUP BY k, session_window(at, '1 minute')";
    assert_eq!(planned(sessions, &options), "records filter window/1 aggregate/2");
    let joined = "SELECT a.at FROM plain a JOIN plain b USING (k)";
    assert_eq!(planned(joined, &options), "records watermark Inner/1(records)");
}

#[test]
fn calls_share_a_step_for_each_window_and_unused_ones_are_dropped() {
    let ranked = "(SELECT k, n, rank() OVER w AS a, lag(n) OVER w AS b, rank() OVER w AS c, count(*) OVER (PARTITION BY k) \
                  AS d FROM plain WINDOW w AS (PARTITION BY k ORDER BY n))";
    assert_plans(&[
        (&format!("SELECT * FROM {ranked}"), "records window/2 window/1"),
        (&format!("SELECT a FROM {ranked} WHERE k IS NULL"), "records filter window/1"),
        (&format!("SELECT a FROM {ranked} WHERE n > 0"), "records window/1 filter"),
        (&format!("SELECT k FROM {ranked}"), "records"),
    ]);
}

#[test]
fn a_subquery_over_the_stream_becomes_a_join_with_a_key() {
    let filtered = |condition: &str| format!("SELECT k FROM plain a WHERE {condition}");
    assert_plans(&[
        (&filtered("n IN (SELECT n + 1 FROM plain)"), "records Semi/1(records)"),
        (&filtered("NOT EXISTS (SELECT 1 FROM plain WHERE k = a.k AND at > a.at)"), "records Anti/1(records)"),
        (&filtered("n NOT IN (SELECT n FROM plain)"), "records Anti/1(records) Left/0(records aggregate/0) filter"),
        (&filtered("n = (SELECT max(n) FROM plain)"), "records Inner/1(records aggregate/0)"),
        (&filtered("1 < (SELECT count(*) FROM plain WHERE k = a.k)"), "records Left/1(records aggregate/1) filter"),
        (
            &filtered("n = 0 OR EXISTS (SELECT 1 FROM plain WHERE k = a.k AND at > a.at)"),
            "records Left/2(records aggregate/2 Inner/1(records) aggregate/2) filter",
        ),
    ]);
}

#[test]
fn what_no_stream_can_do_is_refused_with_what_can() {
    for (sql, advice) in [
        ("SELECT * FROM totals", "set the watermark on the view that reads `source`"),
        ("SELECT * FROM range(3) LEFT JOIN plain ON id = n", "put the stream on the left"),
        ("SELECT id FROM range(3) EXCEPT SELECT n FROM plain", "put the stream first"),
        ("SELECT n FROM plain UNION ALL SELECT 1", "send those rows to a topic"),
        ("SELECT id FROM range(3) WHERE id IN (SELECT n FROM plain)", "select from the stream"),
    ] {
        let message = planned(sql, &StreamOptions::default());
        assert!(message.starts_with("line 1") && message.contains(advice), "{sql}: {message}");
    }
}

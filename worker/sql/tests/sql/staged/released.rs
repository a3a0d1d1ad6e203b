//! What release 0.1.0 planned must be planned alike, or its outputs would lose their state.
//!
//! That release wrote `fingerprints-1.txt`. A case has the options and the query, then what they give, and then what
//! they give for a sink that can merge aggregates, if that differs.

use std::time::Duration;

use chrono_tz::Tz;
use lockstep_sql::{Catalog, Query, SinkKind, StreamOptions};

use super::setup::places;

const VIEWS: [(&str, &str); 3] = [
    ("e", "SELECT timestamp AS at, CAST(key AS STRING) AS k, int(CAST(value AS STRING)) AS n FROM source"),
    ("windowed", "SELECT *, window(at, '5 minutes') AS w FROM e"),
    ("totals", "SELECT k, count(*) AS c FROM e GROUP BY k"),
];

fn plan(case: &str, sink: SinkKind, merge_in_table: bool) -> Result<Query, String> {
    let (words, sql) = case.split_once("| ").unwrap();
    let words = Vec::from_iter(words.split(' '));
    let catalog = Catalog {
        views: VIEWS.map(|(name, sql)| (name.to_owned(), sql.to_owned())).into(),
        time_zone: if words.contains(&"zone") { Tz::Asia__Kolkata } else { Tz::UTC },
        tables: vec![("places".to_owned(), places(&[]).schema())],
        ..Catalog::default()
    };
    let deduplicate = words.iter().filter_map(|word| word.strip_prefix("deduplicate="));
    let options = StreamOptions {
        append: words.contains(&"append"),
        watermark: words.contains(&"watermark").then(|| ("at".to_owned(), Duration::from_secs(60))),
        deduplicate: deduplicate.flat_map(|names| names.split(',')).map(str::to_owned).collect(),
        sink,
        merge_in_table,
        ..StreamOptions::default()
    };
    Query::plan_output(&catalog, sql, &options).map_err(|error| error.to_string())
}

fn describe(query: &Query) -> String {
    match (query.aggregate(), query.staged()) {
        (Some(aggregate), _) => format!("in the table: {}", aggregate.fingerprint),
        (_, Some(staged)) => {
            let keys = staged.keys().filter(|_| staged.updates());
            let merges = staged.merge_stages();
            format!("{merges} merges, updates {}, keys {keys:?}: {}", staged.updates(), staged.fingerprint())
        }
        _ => "no state".to_owned(),
    }
}

#[test]
fn every_query_of_the_first_release_keeps_its_fingerprint_and_its_stages() {
    let mut differences = Vec::new();
    for case in include_str!("../../fixtures/fingerprints-1.txt").split("\n\n") {
        let lines = Vec::from_iter(case.lines());
        let names = plan(lines[0], SinkKind::Appends, false).map(|query| query.schema().fields()[0].name().clone());
        for (sink, merges, expected) in [
            (SinkKind::Appends, false, lines[1]),
            (SinkKind::Topic { is_named: true }, false, lines[1]),
            (SinkKind::Table { keys: names.into_iter().collect() }, false, lines[1]),
            (SinkKind::Table { keys: Vec::new() }, true, lines[lines.len() - 1]),
        ] {
            // An output keeps the stages that it began with, so either plan will do.
            let plans = plan(lines[0], sink, merges).map(|query| [query.alternative(), Some(query)]);
            let found = plans.map(|plans| Vec::from_iter(plans.iter().flatten().map(describe)));
            if !found.as_ref().is_ok_and(|found| found.iter().any(|text| text == expected)) {
                differences.push(format!("{}\n  was {expected}\n  is {found:?}", lines[0]));
                break;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

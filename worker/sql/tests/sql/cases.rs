//! Runs every case in `tests/cases`, and compares the result with what Apache Spark answered.
//!
//! `CASES=json/` runs only the cases whose name starts so. `CASE_FILE=path` runs another file instead of the folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use chrono_tz::Tz;
use lockstep_sql::{Catalog, Mode, Query, function_reference, json_lines};
use serde_json::value::RawValue;

use crate::fixture::{Record, input};

#[derive(serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct Case {
    name: String,
    sql: String,
    #[serde(default)]
    records: Vec<Record>,
    time_zone: Option<String>,
    #[serde(default)]
    columns: Vec<String>,
    #[serde(default)]
    types: Vec<String>,
    #[serde(default)]
    rows: Vec<Vec<Box<RawValue>>>,
    /// Spark's error class, or the Java exception where it has none.
    error: Option<String>,
    /// A part of Lockstep's error, for a case where Spark has no class to compare with or Lockstep gives another.
    lockstep_error: Option<String>,
    /// A known gap: Spark answers, and Lockstep must give an error, never another answer.
    #[serde(default)]
    refused: bool,
}

struct Answer {
    columns: Vec<String>,
    types: Vec<String>,
    rows: Vec<Vec<Box<RawValue>>>,
}

async fn answer(case: &Case) -> Result<Answer, String> {
    let time_zone = case.time_zone.as_ref().map_or(Tz::UTC, |zone| zone.parse().unwrap());
    let catalog = Catalog { time_zone, ..Catalog::default() };
    let query = Query::plan(&catalog, &case.sql, Mode::Batch).await.map_err(|error| error.to_string())?;
    let rows = query.run(&input(&case.records)).await.map_err(|error| error.to_string())?.rows;
    let rows = query.spell_intervals(&rows).unwrap();
    let mut values = vec![Vec::new(); rows.num_rows()];
    for (field, array) in rows.schema().fields().iter().zip(rows.columns()) {
        let column = RecordBatch::try_new(Arc::new(Schema::new(vec![field.clone()])), vec![array.clone()]).unwrap();
        for (row, line) in values.iter_mut().zip(json_lines(&column, time_zone)?) {
            row.extend(serde_json::from_str::<BTreeMap<String, Box<RawValue>>>(&line).unwrap().into_values());
        }
    }
    let columns = query.schema().fields().iter().map(|field| field.name().clone()).collect();
    Ok(Answer { columns, types: query.type_names(), rows: values })
}

/// A number's digits and exponent, whatever its spelling.
fn exact(number: &str) -> (String, i64) {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) =
        mantissa.trim_start_matches('-').split_once('.').unwrap_or((mantissa.trim_start_matches('-'), ""));
    let digits = format!("{whole}{fraction}");
    let zeros = digits.len() - digits.trim_end_matches('0').len();
    match digits.trim_matches('0') {
        "" => (String::new(), 0),
        digits => {
            let sign = if number.starts_with('-') { "-" } else { "" };
            (format!("{sign}{digits}"), exponent.parse::<i64>().unwrap() + zeros as i64 - fraction.len() as i64)
        }
    }
}

/// Java 17 prints some floats with one digit more than is needed to tell them apart.
fn tolerance(type_name: &str) -> f64 {
    match type_name {
        _ if type_name.contains("double") => 1e-12,
        _ if type_name.contains("float") => 6e-8,
        _ => 0.0,
    }
}

fn same(want: &RawValue, got: &RawValue, tolerance: f64) -> bool {
    fn both<'a, T: serde::Deserialize<'a>>(want: &'a RawValue, got: &'a RawValue) -> Option<(T, T)> {
        serde_json::from_str(want.get()).ok().zip(serde_json::from_str(got.get()).ok())
    }
    if let Some((want, got)) = both::<Vec<&RawValue>>(want, got) {
        want.len() == got.len() && want.iter().zip(got).all(|(want, got)| same(want, got, tolerance))
    } else if let Some((want, got)) = both::<BTreeMap<String, &RawValue>>(want, got) {
        want.keys().eq(got.keys()) && want.values().zip(got.values()).all(|(want, got)| same(want, got, tolerance))
    } else if let Some((left, right)) = both::<f64>(want, got) {
        exact(want.get()) == exact(got.get()) || (left - right).abs() < tolerance * left.abs()
    } else {
        want.get() == got.get() || both::<String>(want, got).is_some_and(|(want, got)| want == got)
    }
}

/// The class of an error: `CAST_OVERFLOW` in `line 1, column 8: [CAST_OVERFLOW] the BIGINT ...`.
fn error_class(message: &str) -> Option<&str> {
    let cause = if message.starts_with("line ") { message.split_once(": ")?.1 } else { message };
    Some(cause.strip_prefix('[')?.split_once("] ")?.0)
}

/// Lockstep may leave out Spark's subclass, the part after the dot. One that it does give must be Spark's.
fn has_class(message: &str, spark_class: &str) -> bool {
    let main_class = spark_class.split_once('.').map_or(spark_class, |(main_class, _)| main_class);
    error_class(message).is_some_and(|class| class == spark_class || class == main_class)
}

/// Checks that Lockstep failed for the reason that the case names.
fn check_error(case: &Case, message: &str) -> Result<(), String> {
    // The later lines quote the query, which could contain the expected text.
    let message = message.lines().next().unwrap_or_default();
    match (&case.error, &case.lockstep_error) {
        (None, _) if !case.refused => Err(format!("refused: {message}")),
        (Some(class), None) if has_class(message, class) => Ok(()),
        (Some(class), None) => Err(format!("WRONG: Spark fails with {class}, but got: {message}")),
        (Some(class), Some(_)) if has_class(message, class) => Err(format!("remove lockstepError: {class} agrees")),
        (_, Some(part)) if !part.is_empty() && message.contains(part) => Ok(()),
        (_, Some(part)) => Err(format!("WRONG: expected an error with {part:?}, but got: {message}")),
        (None, None) => Err(format!("a refused case needs a lockstepError; got: {message}")),
    }
}

async fn check(case: &Case) -> Result<(), String> {
    let Answer { columns, types, mut rows } = match (answer(case).await, &case.error) {
        (Err(message), _) => return check_error(case, &message),
        (Ok(answer), Some(error)) => return Err(format!("WRONG: Spark fails with {error}, but got {:?}", answer.rows)),
        (Ok(answer), None) => answer,
    };
    let is_plain = |name: &str| name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == ' ');
    if case.columns.iter().zip(&columns).any(|(want, got)| is_plain(want) && !want.eq_ignore_ascii_case(got)) {
        return Err(format!("WRONG: expected the columns {:?}, but got {columns:?}", case.columns));
    }
    let is_ordered = case.sql.rsplit(')').next().is_some_and(|tail| tail.contains("ORDER BY"));
    for want in &case.rows {
        let matches = |got: &Vec<Box<RawValue>>| {
            let is_same = |index: usize| same(&want[index], &got[index], tolerance(&case.types[index]));
            got.len() == want.len() && (0..want.len()).all(is_same)
        };
        let found = rows.iter().position(matches).filter(|&index| index == 0 || !is_ordered);
        rows.remove(found.ok_or_else(|| format!("WRONG: expected {want:?} in {rows:?}").replace("RawValue", ""))?);
    }
    if !rows.is_empty() {
        return Err(format!("WRONG: extra rows {rows:?}"));
    }
    if types != case.types {
        return Err(format!("WRONG: expected the types {:?}, but got {types:?}", case.types));
    }
    Ok(())
}

fn files() -> Vec<PathBuf> {
    if let Some(file) = std::env::var_os("CASE_FILE") {
        return vec![file.into()];
    }
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases");
    let mut files: Vec<PathBuf> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "jsonl"));
    files.sort();
    files
}

#[tokio::test]
async fn every_case_agrees_with_spark() {
    let prefix = std::env::var("CASES").unwrap_or_default();
    let mut total = 0;
    let mut failed = 0;
    for file in files() {
        for line in std::fs::read_to_string(&file).unwrap().lines().filter(|line| !line.is_empty()) {
            let case: Case =
                serde_json::from_str(line).unwrap_or_else(|error| panic!("{}: {error}: {line}", file.display()));
            if case.name.starts_with(&prefix) {
                total += 1;
                if let Err(difference) = check(&case).await {
                    failed += 1;
                    println!("{}: {:.400}\n    {difference:.600}", case.name, case.sql);
                }
            }
        }
    }
    assert!(total > 0, "no case starts with {prefix:?}");
    assert!(failed == 0, "{failed} of {total} cases differ from Spark");
}

#[test]
fn only_the_leading_class_of_an_error_counts() {
    let spark_class = "DATATYPE_MISMATCH.NULL_TYPE";
    assert!(has_class("[DATATYPE_MISMATCH] cause", spark_class));
    assert!(has_class("line 1, column 8: [DATATYPE_MISMATCH.NULL_TYPE] cause", spark_class));
    assert!(!has_class("[DATATYPE_MISMATCH.HASH_MAP_TYPE] cause", spark_class));
    assert!(!has_class("[INTERNAL_ERROR] cause: [DATATYPE_MISMATCH] cause", spark_class));
    assert!(!has_class("cause", spark_class));
}

#[test]
fn the_function_list_in_the_manual_is_current() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/functions.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&page, function_reference()).unwrap();
    }
    let written = std::fs::read_to_string(&page).unwrap_or_default();
    assert!(written == function_reference(), "docs/functions.md is out of date; run this test with UPDATE_DOCS=1");
}

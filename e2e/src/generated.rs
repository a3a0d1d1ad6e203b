//! Files that are generated from the code and committed. A test fails when one drifts, and `make crd` rewrites them.

use std::fmt::Write;

use crate::repository;

/// Asserts that a file of the repository has this text.
#[track_caller]
pub fn assert_file(file: &str, text: &str) {
    let path = repository(file);
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(&path, text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "{file} has drifted; run `make crd`");
}

/// Asserts that a page has this text between the comments that open and close the named part.
#[track_caller]
pub fn assert_part(page: &str, part: &str, text: &str) {
    let (opening, closing) = (format!("<!-- `make crd` writes this: {part} -->\n"), "<!-- end -->");
    let written = std::fs::read_to_string(repository(page)).unwrap();
    let (before, rest) = written.split_once(&opening).unwrap_or_else(|| panic!("{page} has no {opening}"));
    let (_, after) = rest.split_once(closing).unwrap_or_else(|| panic!("{page} has no {closing}"));
    assert_file(page, &format!("{before}{opening}\n{}\n\n{closing}{after}", text.trim()));
}

/// A Markdown table.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut text = format!("| {} |\n|{}\n", header.join(" | "), "---|".repeat(N));
    for row in rows {
        writeln!(text, "| {} |", row.map(|cell| cell.replace('\n', " ").replace('|', "\\|")).join(" | ")).unwrap();
    }
    text
}

/// A table of the metrics in a page of Prometheus' text format.
pub fn metrics_table(exposition: &str) -> String {
    let rows = exposition.split("# HELP ").skip(1).map(|family| {
        let mut lines = family.lines();
        let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
        let kind = lines.next().unwrap().rsplit(' ').next().unwrap();
        // The last sample of a histogram is its count, which lacks the buckets' own label.
        let labels = lines.last().unwrap().split(['{', ',']).filter_map(|label| label.split_once('='));
        let labels: Vec<_> = labels.map(|(label, _)| format!("`{label}`")).collect();
        [format!("`{name}`"), kind.to_owned(), labels.join(", "), help.to_owned()]
    });
    table(["Metric", "Type", "Labels", "Meaning"], rows)
}

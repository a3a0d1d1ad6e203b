//! The list of functions in the manual, made from the functions themselves.

use crate::aggregates;
use crate::analyze::{SPECIAL_FORMS, WINDOW_FUNCTIONS};
use crate::catalog::Catalog;

const INTRODUCTION: &str = "\
# Functions

Every function that a query can call, with Spark's meaning. [SQL](sql.md) has the syntax, the limits and the known
differences. This page is generated: `UPDATE_DOCS=1 cargo test --workspace --test sql` writes it.
";

struct Entry {
    usage: String,
    aliases: Vec<&'static str>,
    summary: String,
}

fn entry(names: &[&'static str], parameters: &str, summary: &str) -> Entry {
    Entry { usage: format!("{}({parameters})", names[0]), aliases: names[1..].to_vec(), summary: summary.to_owned() }
}

/// The text of `docs/functions.md`.
pub fn function_reference() -> String {
    let functions = Catalog::default().scalar_functions().into_iter();
    let (mut scalars, operators): (Vec<Entry>, Vec<Entry>) = functions
        .map(|function| Entry { usage: function.usage, aliases: function.aliases, summary: function.summary })
        .partition(|entry| entry.usage.contains('('));
    scalars.extend(SPECIAL_FORMS.iter().map(|form| entry(form.names, form.parameters, form.summary)));
    scalars.sort_by(|left, right| left.usage.cmp(&right.usage));
    let aggregates =
        aggregates::ALL.iter().map(|function| entry(function.names, function.parameters, function.summary));

    let windows = WINDOW_FUNCTIONS.iter().map(|form| entry(form.names, form.parameters, form.summary));

    let mut page = INTRODUCTION.to_owned();
    for (title, entries) in [
        ("Operators", operators),
        ("Scalar functions and generators", scalars),
        ("Aggregates", aggregates.collect()),
        ("Window functions", windows.collect()),
    ] {
        page += &format!("\n## {title}\n\n| Call | Also | Result |\n|---|---|---|\n");
        for Entry { usage, aliases, summary } in entries {
            let aliases: Vec<String> = aliases.iter().map(|alias| format!("`{alias}`")).collect();
            let cells = [format!("`{usage}`"), aliases.join(", "), summary].map(|cell| cell.replace('|', "\\|"));
            page += &format!("| {} |\n", cells.join(" | "));
        }
    }
    page
}

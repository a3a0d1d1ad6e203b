//! `lockstep check --explain`: an output's stages, their keys, what each keeps, and when that is dropped.

use lockstep_crds::spec::{Duration, Output};
use lockstep_sql::{BranchWatermark, Destination, OperatorDescription, Query, Retention, StagedQuery};
use serde_json::{Value, json};

use super::print;

struct Stage {
    name: String,
    reads: Vec<String>,
    /// What a stage without state does.
    notes: Vec<String>,
    operators: Vec<OperatorDescription>,
}

fn stage_name(sender: Option<usize>) -> String {
    sender.map_or("first".to_owned(), |merge| format!("merge-{merge}"))
}

fn watermarks(staged: &StagedQuery) -> Vec<String> {
    let describe = |watermark: &BranchWatermark| match &watermark.column {
        Some(column) => format!("watermark: {column}, less {}", Duration(watermark.delay)),
        None => "watermark: the Kafka timestamp, for state.ttl".to_owned(),
    };
    staged.watermarks().iter().map(describe).collect()
}

fn stages(spec: &Output, query: &Query) -> Vec<Stage> {
    let writes = format!("writes {}", spec.sink.name());
    let mut first =
        Stage { name: stage_name(None), reads: vec!["source".to_owned()], notes: Vec::new(), operators: Vec::new() };
    let Some(staged) = query.staged() else {
        let state = if query.aggregate().is_some() { "the table keeps the totals, for ever" } else { "keeps nothing" };
        first.notes = vec![format!("{writes}; {state}")];
        return vec![first];
    };
    first.notes = watermarks(&staged);
    let reads = |destination| staged.senders(destination).into_iter().map(stage_name).collect();
    let mut stages = vec![first];
    for merge in 0..staged.merge_stages() {
        let name = stage_name(Some(merge));
        stages.push(Stage {
            name,
            reads: reads(Destination::Stage(merge)),
            notes: Vec::new(),
            operators: staged.operators(merge),
        });
    }
    let how = match (staged.updates(), staged.retracts()) {
        (false, _) => "each row once",
        (true, false) => "rows that replace earlier ones",
        (true, true) => "rows that replace earlier ones, and deletions",
    };
    stages.push(Stage {
        name: "last".to_owned(),
        reads: reads(Destination::Results),
        notes: vec![format!("{writes}: {how}")],
        operators: Vec::new(),
    });
    stages
}

fn dropped(spec: &Output, retention: &Retention) -> String {
    let ttl = spec.state.as_ref().and_then(|state| state.ttl);
    let rest = ttl.map_or("never".to_owned(), |ttl| format!("when a key is untouched for {ttl}"));
    match retention {
        Retention::Bounded => "it does not grow".to_owned(),
        Retention::Watermark(when) => format!("when {when}"),
        Retention::Grows(None) => rest,
        Retention::Grows(Some(part)) => format!("{part}; the rest {rest}"),
    }
}

pub fn text(spec: &Output, query: &Query) -> String {
    let mut lines = Vec::new();
    for stage in stages(spec, query) {
        lines.push(format!("Stage {}, which reads {}", stage.name, stage.reads.join(" and ")));
        lines.extend(stage.notes.iter().map(|note| format!("  {note}")));
        for operator in &stage.operators {
            let key =
                if operator.key.is_empty() { "none, so one partition".to_owned() } else { operator.key.join(", ") };
            lines.push(format!("  {}", operator.name));
            lines.push(format!("    key:     {key}"));
            lines.push(format!("    keeps:   {}", operator.keeps));
            lines.push(format!("    dropped: {}", dropped(spec, &operator.retention)));
        }
    }
    Vec::from_iter(lines.iter().map(|line| print::printable(line))).join("\n")
}

pub fn json(spec: &Output, query: &Query) -> Value {
    let operator = |operator: &OperatorDescription| json!({"operator": operator.name, "key": operator.key, "keeps": operator.keeps, "dropped": dropped(spec, &operator.retention)});
    let stage = |stage: Stage| {
        let operators = Vec::from_iter(stage.operators.iter().map(operator));
        json!({"stage": stage.name, "reads": stage.reads, "notes": stage.notes, "operators": operators})
    };
    stages(spec, query).into_iter().map(stage).collect()
}

//! `lockstep history`: the revisions that are kept, and where each began to write.

use std::collections::BTreeSet;

use kube::ResourceExt;
use lockstep_crds::contract::{Revision, SwitchOffsets};
use lockstep_crds::{StreamPipelineSpec, names};
use serde_json::{Value, json};

use super::client::{Stored, Target};
use crate::exit::Failure;
use crate::trial::print::{self, Format};

/// How many switch offsets a row of the table shows.
const SHOWN_SWITCHES: usize = 4;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// List every switch offset of this revision
    #[arg(long, value_name = "N")]
    revision: Option<u32>,
    /// How to print the revisions
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

fn summary(switches: &SwitchOffsets) -> String {
    let shown =
        switches.each().take(SHOWN_SWITCHES).map(|(output, topic, index, at)| format!("{output} {topic}/{index}@{at}"));
    let more = switches.each().count().checked_sub(SHOWN_SWITCHES).filter(|&more| more > 0);
    shown.chain(more.map(|more| format!("and {more} more"))).collect::<Vec<_>>().join(", ")
}

/// A revision that is still stored.
pub struct Kept {
    pub revision: Revision,
    /// Absent if it never took over.
    pub switches: Option<SwitchOffsets>,
    created: Value,
}

/// The stored revisions, oldest first.
pub fn kept(stored: &Stored) -> Result<Vec<Kept>, Failure> {
    let mut kept = Vec::new();
    for (name, map) in &stored.0 {
        // A worker may write anything into its report, but cannot name a ConfigMap as a revision's is named.
        if let Some(revision) = name.ends_with(char::is_numeric).then(|| stored.document(name)).transpose()?.flatten() {
            kept.push(Kept { revision, switches: stored.document(name)?, created: json!(map.creation_timestamp()) });
        }
    }
    kept.sort_by_key(|kept| kept.revision.number);
    Ok(kept)
}

pub fn revision(stored: &Stored, pipeline: &str, number: u32) -> Result<Revision, Failure> {
    stored.document(&names::revision(pipeline, number))?.ok_or_else(|| {
        Failure::Failed(format!("revision {number} is not stored; `lockstep history {pipeline}` lists those that are"))
    })
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let remote = arguments.target.connect().await?;
    let resource = remote.resource().await?;
    let stored = remote.stored(&resource).await?;
    if let Some(number) = arguments.revision {
        revision(&stored, &remote.name, number)?;
        let switches: SwitchOffsets = stored.document(&names::revision(&remote.name, number))?.unwrap_or_default();
        let row = |(output, topic, index, at)| json!({"output": output, "topic": topic, "partition": index, "switchedAt": at});
        let rows: Vec<_> = switches.each().map(row).collect();
        if switches.incomplete {
            print::note("The revision had more switch offsets than could be stored.");
        }
        return super::print_rows(&rows, &["output", "topic", "partition", "switchedAt"], arguments.output);
    }
    let (status, kept) = (&resource.status, kept(&stored)?);
    let row = |(index, Kept { revision, switches, created }): (usize, &Kept)| {
        let number = Some(i64::from(revision.number));
        let state = match switches {
            _ if status.revision == number => "active",
            _ if status.candidate.as_ref().map(|candidate| candidate.revision) == number => "on trial",
            Some(_) => "retired",
            None => "never took over",
        };
        let before = kept[..index].iter().rfind(|earlier| earlier.switches.is_some());
        let changed = before.map(|before| changes(&before.revision.spec, &revision.spec)).unwrap_or_default();
        let (changed, switched_at) = match arguments.output {
            Format::Json => (json!(changed), json!(switches.as_ref().map(|switches| &switches.outputs))),
            Format::Table => (json!(changed.join(", ")), json!(switches.as_ref().map(summary))),
        };
        json!({
            "revision": number, "state": state, "created": created, "image": revision.image,
            "changed": changed, "switchedAt": switched_at,
        })
    };
    let rows: Vec<_> = kept.iter().enumerate().map(row).collect();
    super::print_rows(&rows, &["revision", "state", "created", "image", "changed", "switchedAt"], arguments.output)
}

/// The paths of the fields that differ. Values are left out, since a setting may hold a password.
pub fn changes(old: &StreamPipelineSpec, new: &StreamPipelineSpec) -> Vec<String> {
    let mut paths = Vec::new();
    compare("spec", &json!(old), &json!(new), &mut paths);
    paths
}

fn compare(path: &str, old: &Value, new: &Value, paths: &mut Vec<String>) {
    match (old, new) {
        (Value::Object(ours), Value::Object(theirs)) => {
            for key in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
                compare(&format!("{path}.{key}"), &old[key], &new[key], paths);
            }
        }
        (Value::Array(ours), Value::Array(theirs)) => {
            for index in 0..ours.len().max(theirs.len()) {
                compare(&format!("{path}[{index}]"), &old[index], &new[index], paths);
            }
        }
        _ => paths.extend((old != new).then(|| path.to_owned())),
    }
}

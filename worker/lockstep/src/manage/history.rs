//! `lockstep history`: the revisions that are kept, and where each began to write.

use std::collections::BTreeSet;

use kube::ResourceExt;
use lockstep_crds::contract::{Revision, SwitchOffsets};
use lockstep_crds::{StreamPipelineSpec, names};
use serde_json::{Value, json};

use super::client::{ConfigMaps, PipelineArguments};
use crate::exit::Failure;
use crate::inspect::print::{self, Format};

/// How many switch offsets a row of the table shows.
const SHOWN_SWITCHES: usize = 4;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// List every switch offset of this revision
    #[arg(long, value_name = "N")]
    revision: Option<u32>,
    /// How to print the revisions
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

fn summary(switches: &SwitchOffsets) -> String {
    let mut parts: Vec<String> = switches
        .each()
        .take(SHOWN_SWITCHES)
        .map(|(output, topic, index, at)| format!("{output} {topic}/{index}@{at}"))
        .collect();
    let more = switches.each().count() - parts.len();
    if more > 0 {
        parts.push(format!("and {more} more"));
    }
    parts.join(", ")
}

/// A revision that is still stored.
pub struct StoredRevision {
    pub revision: Revision,
    /// Absent if it never took over.
    pub switches: Option<SwitchOffsets>,
    created: Value,
}

/// The stored revisions, oldest first.
pub fn stored_revisions(config_maps: &ConfigMaps) -> Result<Vec<StoredRevision>, Failure> {
    let mut kept = Vec::new();
    for (name, map) in &config_maps.0 {
        // A worker may write anything into its report, but cannot name a ConfigMap as a revision's is named.
        if name.ends_with(char::is_numeric)
            && let Some(revision) = config_maps.document(name)?
        {
            kept.push(StoredRevision {
                revision,
                switches: config_maps.document(name)?,
                created: json!(map.creation_timestamp()),
            });
        }
    }
    kept.sort_by_key(|kept| kept.revision.number);
    Ok(kept)
}

pub fn revision(config_maps: &ConfigMaps, pipeline: &str, number: u32) -> Result<Revision, Failure> {
    config_maps.document(&names::revision(pipeline, number))?.ok_or_else(|| {
        Failure::Failed(format!("revision {number} is not stored; `lockstep history {pipeline}` lists those that are"))
    })
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let client = arguments.pipeline.connect().await?;
    let resource = client.resource().await?;
    let config_maps = client.config_maps(&resource).await?;
    if let Some(number) = arguments.revision {
        revision(&config_maps, &client.name, number)?;
        let switches: SwitchOffsets = config_maps.document(&names::revision(&client.name, number))?.unwrap_or_default();
        let row = |(output, topic, index, at)| json!({"output": output, "topic": topic, "partition": index, "switchedAt": at});
        let rows: Vec<_> = switches.each().map(row).collect();
        if switches.incomplete {
            print::note("The revision had more switch offsets than could be stored.");
        }
        return super::print_rows(&rows, &["output", "topic", "partition", "switchedAt"], arguments.output);
    }
    let status = &resource.status;
    let kept = stored_revisions(&config_maps)?;
    let row = |(index, StoredRevision { revision, switches, created }): (usize, &StoredRevision)| {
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
        _ if old != new => paths.push(path.to_owned()),
        _ => {}
    }
}

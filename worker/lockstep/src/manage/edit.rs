//! `lockstep suspend`, `resume`, `promote`, `abort` and `undo`.

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::Revision;
use lockstep_crds::{manifest, names};
use serde_json::json;

use super::client::{PipelineArguments, PipelineClient, Resource};
use super::history::{self, StoredRevision};
use crate::exit::Failure;
use crate::inspect::print;

/// The fields that make no revision, and so stay as they are when an earlier one is put back.
const UNREVISED_FIELDS: [&str; 3] = ["suspend", "upgrade", "seek"];
const SIZING_FIELDS: [&str; 4] = ["partitionsPerWorker", "minReplicas", "maxReplicas", "failoverAfter"];

#[derive(clap::Args)]
pub struct Promote {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// Fail unless this is the revision on trial
    #[arg(long, value_name = "N")]
    revision: Option<i64>,
}

#[derive(clap::Args)]
pub struct Undo {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// The revision to go back to; by default the one that wrote before the active one
    #[arg(long, value_name = "N")]
    to_revision: Option<u32>,
}

pub async fn suspend(pipeline: PipelineArguments, suspend: bool) -> Result<(), Failure> {
    let client = pipeline.connect().await?;
    let name = &client.name;
    let resource = client.resource().await?;
    if let Some(invalid) = resource.condition()
        && invalid.reason == "InvalidSpec"
    {
        return Err(Failure::Failed(format!(
            "the operator ignores edits while the spec is invalid, so mend it or `lockstep abort {name}` first: {}",
            invalid.message
        )));
    }
    client.edit(&resource, |object| object.data["spec"]["suspend"] = suspend.into()).await?;
    if suspend {
        print::note(&format!("{name} is set to be suspended. Its workers finish their batches and stop."));
    } else {
        print::note(&format!("{name} is set to run. It goes on from its stored positions."));
    }
    Ok(())
}

pub async fn promote(arguments: Promote) -> Result<(), Failure> {
    let client = arguments.pipeline.connect().await?;
    let name = &client.name;
    let resource = client.resource().await?;
    let failed = |cause: String| Err(Failure::Failed(cause));
    if !resource.is_observed() {
        return failed(format!("the operator has not seen the last edit of {name} yet"));
    }
    let Some(candidate) = &resource.status.candidate else {
        return failed(format!("{name} has no revision on trial; see `lockstep status {name}`"));
    };
    let number = candidate.revision;
    if let Some(expected) = arguments.revision.filter(|&expected| expected != number) {
        return failed(format!("revision {number} is on trial, not {expected}, so nothing was approved"));
    }
    if resource.object.data["spec"]["upgrade"]["promotion"] != "Manual" {
        print::note(&format!("Revision {number} needs no approval: it takes over once it has caught up and soaked."));
        return Ok(());
    }
    let approve = |object: &mut DynamicObject| {
        object.annotations_mut().insert(names::PROMOTE_ANNOTATION.to_owned(), number.to_string());
    };
    client.edit(&resource, approve).await?;
    print::note(&format!("Revision {number} is approved. It takes over once it has caught up and soaked."));
    Ok(())
}

pub async fn abort(pipeline: PipelineArguments) -> Result<(), Failure> {
    let client = pipeline.connect().await?;
    let name = &client.name;
    let resource = client.resource().await?;
    let active = history::revision(&client.config_maps(&resource).await?, name, resource.active()?)?;
    if has_spec_of(&resource, &active) {
        return Err(Failure::Failed(format!(
            "{name} has the spec of its active revision {}, so there is no edit to abort; `lockstep undo {name}` goes \
             back to the one before",
            active.number
        )));
    }
    restore(&client, &resource, &active).await
}

pub async fn undo(arguments: Undo) -> Result<(), Failure> {
    let client = arguments.pipeline.connect().await?;
    let name = &client.name;
    let resource = client.resource().await?;
    let config_maps = client.config_maps(&resource).await?;
    let active = history::revision(&config_maps, name, resource.active()?)?;
    let earlier = match arguments.to_revision {
        Some(number) => history::revision(&config_maps, name, number)?,
        None if !has_spec_of(&resource, &active) => {
            return Err(Failure::Failed(format!(
                "the last edit of {name} has not taken over; withdraw it with `lockstep abort {name}`, or name a \
                 revision with --to-revision"
            )));
        }
        None => {
            let wrote_before = |kept: &StoredRevision| kept.switches.is_some() && kept.revision.number < active.number;
            let found = history::stored_revisions(&config_maps)?.into_iter().rfind(wrote_before);
            let none =
                || Failure::Failed(format!("no stored revision of {name} wrote before revision {}", active.number));
            found.ok_or_else(none)?.revision
        }
    };
    if has_spec_of(&resource, &earlier) {
        print::note(&format!("{name} has the spec of revision {} already.", earlier.number));
        return Ok(());
    }
    restore(&client, &resource, &earlier).await?;
    if earlier.spec != active.spec {
        let changes = history::changes(&active.spec, &earlier.spec).join(", ");
        print::note(&format!("It goes on trial as a new revision, which changes {changes}. Written rows stay."));
    }
    Ok(())
}

fn has_spec_of(resource: &Resource, revision: &Revision) -> bool {
    manifest::spec(&resource.object.data["spec"]).is_ok_and(|spec| spec.revised_part() == revision.spec)
}

async fn restore(client: &PipelineClient, resource: &Resource, revision: &Revision) -> Result<(), Failure> {
    let now = &resource.object.data["spec"];
    let mut spec = json!(revision.spec);
    let number = revision.number;
    for field in UNREVISED_FIELDS.into_iter().filter(|field| !now[field].is_null()) {
        spec[field] = now[field].clone();
    }
    for field in SIZING_FIELDS.into_iter().filter(|field| !now["workers"][field].is_null()) {
        spec["workers"][field] = now["workers"][field].clone();
    }
    manifest::spec(&spec).map_err(|error| {
        Failure::Failed(format!("the spec would be invalid with revision {number} put back, so edit it: {error}"))
    })?;
    client.edit(resource, |object| object.data["spec"] = spec.clone()).await?;
    print::note(&format!(
        "{} has the spec of revision {number} again. Change its manifest too, or the next apply undoes this.",
        client.name
    ));
    Ok(())
}

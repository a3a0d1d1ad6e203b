//! Finds out whether states that a manifest has no use for are in use all the same, since the manifest may be an old one.

use std::time::{Duration, Instant};

use kube::ResourceExt;
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_crds::contract::{Assignment, Revision};
use lockstep_crds::manifest::{self, Manifest};
use lockstep_crds::{StreamPipelineSpec, names};
use lockstep_protocol::{Entry, Owner};
use lockstep_runtime::InternalState;
use lockstep_sinks::kafka::StageProgress;

use crate::exit::Failure;
use crate::inspect::print;
use crate::manage::ClusterArguments;

/// How long a stage that runs gets to commit.
const WATCH: Duration = Duration::from_secs(10);
/// By default, the transaction of a worker that was killed stays open for a minute.
const LONGEST_WATCH: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(250);
const HOW_TO_INSIST: &str = "Nothing was removed. To remove it all the same, pass --force";

/// Fails if a worker commits to one of the states. A stage that runs is given a reason to, even if its source is quiet.
pub async fn refuse_if_written(progress: &mut StageProgress, states: &[InternalState]) -> Result<(), Failure> {
    let may_run =
        |state: &&InternalState| !state.is_being_removed() && state.topics.contains(&state.first_partition().topic);
    let watched = Vec::from_iter(states.iter().filter(may_run));
    if watched.is_empty() {
        return Ok(());
    }
    print::note(&format!("looking for {} s whether a worker still uses the topics", WATCH.as_secs()));
    for state in &watched {
        progress.abort_a_record(state.first_partition()).await?;
    }
    let began = Instant::now();
    while began.elapsed() < WATCH || !progress.was_read_to_end() {
        if began.elapsed() > LONGEST_WATCH {
            return Err(Failure::Failed(format!(
                "an open transaction in {} hides whether a worker runs. Run this again once it has timed out. \
                 {HOW_TO_INSIST}",
                progress.topic()
            )));
        }
        tokio::time::sleep(POLL).await;
        let ledgers = progress.read().await?;
        for state in &watched {
            if state.ledgers.iter().any(|(name, entries)| ledgers.get(name).is_some_and(|now| now != entries)) {
                let owner = state.last_claim().map_or("a worker".to_owned(), |claim| claim.owner.to_string());
                return Err(Failure::Failed(format!(
                    "{owner} is running the output {} with the state {}. Stop it, or use the manifest that it runs. \
                     {HOW_TO_INSIST}",
                    state.output,
                    state.prefix()
                )));
            }
        }
    }
    Ok(())
}

/// Fails if a state was last run on a cluster, and the pipeline there has its output, even if no worker runs now.
pub async fn refuse_if_on_cluster(
    manifest: &Manifest,
    states: &[InternalState],
    cluster: ClusterArguments,
    all: bool,
) -> Result<(), Failure> {
    let is_of_resource = |state: &&InternalState| {
        !state.is_being_removed() && state.last_claim().is_some_and(|it| it.owner.is_resource())
    };
    let Some(first) = states.iter().find(is_of_resource) else { return Ok(()) };
    let applied =
        Applied::read(manifest, cluster).await.map_err(|(Failure::Failed(cause) | Failure::Invalid(cause))| {
            Failure::Failed(format!(
                "the state {} was last run on a cluster, and may be needed there, but {cause}. {HOW_TO_INSIST}",
                first.prefix()
            ))
        })?;
    let Some(applied) = applied else { return Ok(()) };
    let Manifest { namespace, name, .. } = manifest;
    for state in states.iter().filter(|state| !state.is_being_removed()) {
        let is_other_generation = !all && has_output_of(&manifest.spec, manifest, state);
        let is_needed = if is_other_generation {
            let is_held = |claim: &Entry| applied.revisions.iter().any(|it| claim.is_held_by(&applied.owner, *it));
            state.last_claim().is_some_and(is_held)
        } else {
            applied.specs.iter().any(|spec| has_output_of(spec, manifest, state))
        };
        if is_needed {
            let remedy =
                if all { "Delete it first" } else { "Use the manifest that is applied, once its upgrade is over" };
            return Err(Failure::Failed(format!(
                "the pipeline {namespace}/{name} on the cluster needs the state {} for its output {}. {remedy}. \
                 {HOW_TO_INSIST}",
                state.prefix(),
                state.output
            )));
        }
    }
    Ok(())
}

/// Whether a spec of the manifest's resource has the output and the target that a state belongs to.
fn has_output_of(spec: &StreamPipelineSpec, manifest: &Manifest, state: &InternalState) -> bool {
    spec.state_prefixes(&spec.pipeline_id(&manifest.namespace, &manifest.name)).contains(&state.output_prefix)
}

/// The resource that a manifest names, as the cluster has it.
struct Applied {
    owner: Owner,
    /// The numbers of its active revision and its candidate.
    revisions: Vec<u32>,
    /// Its own spec, if that is valid, and those of the revisions.
    specs: Vec<StreamPipelineSpec>,
}

impl Applied {
    async fn read(manifest: &Manifest, cluster: ClusterArguments) -> Result<Option<Self>, Failure> {
        let client = cluster.connect(manifest.name.clone(), Some(manifest.namespace.clone())).await?;
        let Some(resource) = client.resource_if_exists().await? else { return Ok(None) };
        let maps = client.config_maps(&resource).await?;
        let assignment: Assignment = maps.document(&names::assignment(&manifest.name))?.unwrap_or_default();
        let candidate = assignment.candidate.map(|candidate| candidate.revision);
        let revisions = Vec::from_iter(candidate.into_iter().chain([assignment.active.revision]));
        let mut specs = Vec::from_iter(manifest::spec(&resource.object.data["spec"]).ok());
        for &number in &revisions {
            let revision: Option<Revision> = maps.document(&names::revision(&manifest.name, number))?;
            specs.extend(revision.map(|revision| revision.spec));
        }
        Ok(Some(Self { owner: Owner::resource(&resource.object.uid().unwrap_or_default()), revisions, specs }))
    }
}

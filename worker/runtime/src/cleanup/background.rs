//! The task in which one worker of the active revision removes the states that the pipeline no longer needs.
//!
//! Its view of the assignment may be old. So it takes a state for unused only by a claim that this view knows of: one of
//! its own resource, at no higher an epoch.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use lockstep_crds::contract::Assignment;
use lockstep_protocol::{Backoff, Entry, Problem};
use lockstep_sql::Query;

use crate::assignment::AssignmentFeed;
use crate::build::builder::StageBuilder;
use crate::cleanup::generations::GenerationUse;
use crate::cleanup::internal_state::InternalState;
use crate::cleanup::removal::StateRemover;
use crate::status::OutputStatus;

/// How often it looks whether there is a reason to list the topics.
const POLL: Duration = Duration::from_secs(2);
/// How often it lists them for no reason, to find what a frozen worker has created again.
const INTERVAL: Duration = Duration::from_secs(600);
const RETRY: Backoff = Backoff::new(POLL, Duration::from_secs(60));
/// A generation that no assignment speaks for, as one of `lockstep run`, was given up if it stands still for this long.
const GIVEN_UP_AFTER: Duration = INTERVAL;

pub struct TopicCleaner {
    builder: Arc<StageBuilder>,
    assignments: AssignmentFeed,
    outputs: Vec<Arc<OutputStatus>>,
    /// The queries of the outputs that have been built, by index.
    queries: Mutex<BTreeMap<usize, Query>>,
    /// The generations that may have been given up, by prefix, each with the time since which it has not changed. The lock
    /// is held for a whole sweep.
    idle: tokio::sync::Mutex<BTreeMap<String, (InternalState, Instant)>>,
}

/// What to do about one state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Keep,
    Remove,
    /// Remove it once it has stood still for [`GIVEN_UP_AFTER`].
    RemoveIfIdle,
    /// It cannot be judged until its output runs, or has finished a rebuild.
    AskAgain,
}

/// The topics are listed whenever one of these changes.
#[derive(Default, PartialEq)]
struct Reasons {
    unused_prefixes: Vec<String>,
    candidate: Option<u32>,
    outputs_with_state: usize,
}

impl Reasons {
    /// Otherwise only a candidate can have left any.
    fn may_have_topics(&self) -> bool {
        self.outputs_with_state > 0 || !self.unused_prefixes.is_empty()
    }
}

impl TopicCleaner {
    pub fn new(builder: Arc<StageBuilder>, assignments: AssignmentFeed, outputs: Vec<Arc<OutputStatus>>) -> Self {
        Self { builder, assignments, outputs, queries: Mutex::default(), idle: tokio::sync::Mutex::default() }
    }

    /// Takes note that the output with this index runs this query.
    pub fn output_was_built(&self, index: usize, query: Query) {
        self.queries.lock().unwrap_or_else(PoisonError::into_inner).insert(index, query);
    }

    /// Sweeps whenever there is a reason to, until it is dropped. A failure is a warning of the first output.
    pub async fn keep_sweeping(self: Arc<Self>) {
        let clock = &self.builder.environment.clock;
        let mut swept_for = Reasons::default();
        let mut due_at = None;
        let mut retry = RETRY;
        loop {
            clock.sleep(POLL).await;
            let Some(reasons) = self.reasons() else {
                swept_for = Reasons::default();
                self.show_warning(None);
                continue;
            };
            if reasons == swept_for && due_at.is_none_or(|at| clock.now() < at) {
                continue;
            }
            let outcome = self.sweep(reasons == swept_for || !reasons.unused_prefixes.is_empty()).await;
            if outcome == Ok(true) {
                retry.reset();
                due_at = reasons.may_have_topics().then(|| clock.now() + INTERVAL);
            } else {
                due_at = Some(clock.now() + retry.next_delay());
            }
            swept_for = reasons;
            self.show_warning(outcome.err());
        }
    }

    /// Sweeps once, for a run that is about to end.
    pub async fn sweep_last(&self) {
        if self.reasons().is_some_and(|reasons| reasons.may_have_topics())
            && let Err(problem) = self.sweep(false).await
        {
            tracing::warn!("{}", warning(&self.builder.pipeline.redacted(&problem)));
        }
    }

    fn show_warning(&self, problem: Option<Problem>) {
        if let Some(output) = self.outputs.first() {
            output.first.set_warnings("unused topics", problem.as_ref().map(warning));
        }
    }

    /// `None` under `lockstep run`.
    fn assignment(&self) -> Option<Assignment> {
        match &self.assignments {
            AssignmentFeed::Cluster(cluster) => Some(cluster.assignment.borrow().clone()),
            AssignmentFeed::Local(_) => None,
        }
    }

    /// `None` if removing is another worker's job.
    fn reasons(&self) -> Option<Reasons> {
        let has_state = |query: &&Query| query.staged().is_some() || query.aggregate().is_some();
        let outputs_with_state =
            self.queries.lock().unwrap_or_else(PoisonError::into_inner).values().filter(has_state).count();
        let mut reasons = Reasons { outputs_with_state, ..Reasons::default() };
        if let AssignmentFeed::Cluster(cluster) = &self.assignments {
            let Assignment { active, candidate, unused_prefixes, .. } = &*cluster.assignment.borrow();
            let first_worker = active.workers.iter().find(|(_, partitions)| !partitions.is_empty());
            if active.revision != cluster.revision || *first_worker?.0 != cluster.ordinal {
                return None;
            }
            reasons.unused_prefixes.clone_from(unused_prefixes);
            reasons.candidate = candidate.as_ref().map(|candidate| candidate.revision);
        }
        Some(reasons)
    }

    /// Removes what is unused, and says whether all could be judged. Unless it `is_thorough`, it reads the ledgers only if
    /// there are topics of a rebuilt state.
    async fn sweep(&self, is_thorough: bool) -> Result<bool, Problem> {
        let environment = &self.builder.environment;
        let mut idle = self.idle.lock().await;
        let mut remover = StateRemover::new(&self.builder.pipeline, &*environment.connectors)?;
        if !is_thorough && remover.list_topics().await?.iter().all(|state| state.generation.is_none()) {
            return Ok(true);
        }
        // The order matters: a claim that is newer than the assignment, or a handover that is newer than the list, shows.
        let assignment = self.assignment();
        let states = remover.list().await?;
        idle.retain(|_, (seen, _)| states.contains(seen));
        let mut is_finished = true;
        let mut failure = None;
        for state in &states {
            let remove = async {
                let is_unused = match self.judge(state, &states, assignment.as_ref()).await? {
                    Verdict::Keep => false,
                    Verdict::Remove => true,
                    Verdict::RemoveIfIdle => {
                        let now = environment.clock.now();
                        now - idle.entry(state.prefix()).or_insert((state.clone(), now)).1 >= GIVEN_UP_AFTER
                    }
                    Verdict::AskAgain => return Ok(false),
                };
                if !is_unused {
                    return Ok(true);
                }
                let is_removed = remover.remove(state).await?;
                if is_removed {
                    tracing::info!("removed the internal topics {}.*, which nothing uses any more", state.prefix());
                }
                Ok::<_, Problem>(is_removed)
            };
            match remove.await {
                Ok(is_settled) => is_finished &= is_settled,
                Err(problem) => failure = Some(problem),
            }
        }
        failure.map_or(Ok(is_finished), Err)
    }

    async fn judge(
        &self,
        state: &InternalState,
        all: &[InternalState],
        assignment: Option<&Assignment>,
    ) -> Result<Verdict, Problem> {
        if state.is_being_removed() {
            return Ok(Verdict::Remove);
        }
        let manifest = &self.builder.pipeline.manifest;
        let prefixes = manifest.spec.state_prefixes(&manifest.id());
        if let Some(index) = prefixes.iter().position(|prefix| *prefix == state.output_prefix) {
            let is_rebuilt = all.iter().any(|it| it.output_prefix == state.output_prefix && it.generation.is_some());
            return self.judge_generation(index, state, is_rebuilt, assignment).await;
        }
        let is_unused = assignment.is_some_and(|assignment| {
            assignment.unused_prefixes.contains(&state.output_prefix)
                && state.last_claim().is_none_or(|claim| self.knows_of(claim, assignment))
        });
        Ok(if is_unused { Verdict::Remove } else { Verdict::Keep })
    }

    /// Judges a generation of the state of the output with this index.
    async fn judge_generation(
        &self,
        index: usize,
        state: &InternalState,
        is_rebuilt: bool,
        assignment: Option<&Assignment>,
    ) -> Result<Verdict, Problem> {
        let builder = &self.builder;
        let query = self.queries.lock().unwrap_or_else(PoisonError::into_inner).get(&index).cloned();
        let Some(query) = query else { return Ok(Verdict::AskAgain) };
        if !is_rebuilt && query.staged().is_some() {
            return Ok(Verdict::Keep);
        }
        let ledger = builder.read_ledger(&mut *builder.open_sink(index, &query)?).await?;
        // A ledger that this revision has not claimed may be that of a restored backup, or be about to change hands.
        if !ledger.values().any(|entry| entry.is_held_by(&builder.owner, builder.revision)) {
            return Ok(Verdict::AskAgain);
        }
        Ok(match GenerationUse::of(state, &ledger) {
            GenerationUse::Unknown => Verdict::AskAgain,
            GenerationUse::InUse => Verdict::Keep,
            GenerationUse::Replaced => Verdict::Remove,
            GenerationUse::NeverUsed => self.judge_never_used(state, assignment),
        })
    }

    fn judge_never_used(&self, state: &InternalState, assignment: Option<&Assignment>) -> Verdict {
        let is_running = |assignment: &Assignment, revision: u32| {
            std::iter::once(&assignment.active).chain(&assignment.candidate).any(|set| set.revision == revision)
        };
        match state.last_claim() {
            Some(claim) if !claim.owner.is_resource() => Verdict::RemoveIfIdle,
            // An assignment that is no older than the claim, and lacks its revision, shows that the revision is over.
            Some(claim) if assignment.is_some_and(|it| self.knows_of(claim, it) && !is_running(it, claim.revision)) => {
                Verdict::Remove
            }
            Some(_) => Verdict::Keep,
            // It holds no state yet, so only a rebuild that has been stuck at its start could miss it.
            None => match state.generation.map_or(0, |generation| generation.revision) {
                0 => Verdict::RemoveIfIdle,
                revision if assignment.is_some_and(|it| !is_running(it, revision)) => Verdict::RemoveIfIdle,
                _ => Verdict::Keep,
            },
        }
    }

    /// Whether a claim was made by this resource, under this assignment or an earlier one.
    fn knows_of(&self, claim: &Entry, assignment: &Assignment) -> bool {
        claim.owner == self.builder.owner && claim.epoch <= assignment.epoch
    }
}

fn warning(problem: &Problem) -> String {
    format!("internal topics that nothing uses any more are not being removed: {problem}")
}

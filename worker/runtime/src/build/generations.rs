//! Decides which generation of internal topics an output's stages run on: the one that its target is written from, or under
//! `upgrade.state: Rebuild` a new one.

use std::collections::BTreeMap;

use lockstep_connector::sink::SinkContext;
use lockstep_crds::names::Generation;
use lockstep_crds::spec::Output;
use lockstep_protocol::{Entries, Partition, Problem, Rebuild, Replaced};
use lockstep_sql::{Query, StagedQuery};

use crate::build::planning::sink_context;
use crate::build::stages::OutputBuilder;
use crate::rebuild::difference::check_target;
use crate::rebuild::generation::{deciding_entries, generation_of, last_finished, rebuild_in_use, replaced_by_next};
use crate::rebuild::history::{Beginning, History, NEW_TARGET, refusal};
use crate::rebuild::old_query::OldQuery;
use crate::records::empty_batch;
use crate::stateful::internal_topics::InternalTopics;
use crate::stateful::sink_fit::{allow_deletions, is_keyed};

/// A query with its state in Kafka, on one generation of topics.
pub struct PlacedQuery {
    pub query: Query,
    pub staged: StagedQuery,
    pub topics: InternalTopics,
    pub context: SinkContext,
    /// Absent for the topics that the output began with.
    pub rebuild: Option<Rebuild>,
    /// Set if the target's ledger does not have that rebuild yet: where the first stage starts.
    pub new_start: Option<BTreeMap<Partition, i64>>,
}

impl PlacedQuery {
    /// Gives the query as many merges as the generation began with, where it can have two numbers of them.
    async fn new(output: &OutputBuilder<'_>, query: Query, rebuild: Option<Rebuild>) -> Result<Self, Problem> {
        let placed = Self::as_planned(output, query, rebuild)?;
        let Some(other) = placed.query.alternative() else { return Ok(placed) };
        let other = Self::as_planned(output, other, placed.rebuild.clone())?;
        let [own_merges, other_merges] = [&placed, &other].map(|it| it.staged.merge_stages());
        let has_more = placed.topics.has_merge(own_merges.min(other_merges)).await?;
        Ok(if has_more == Some(other_merges > own_merges) { other } else { placed })
    }

    fn as_planned(output: &OutputBuilder, query: Query, rebuild: Option<Rebuild>) -> Result<Self, Problem> {
        let staged = query.staged().ok_or_else(|| refusal("the query has none"))?;
        let (topics, context) = first_topics(output, &query)?;
        let topics = topics.of_generation(generation_of(rebuild.as_ref())?);
        Ok(Self { query, staged, topics, context, rebuild, new_start: None })
    }

    /// What the sink's ledger has of the query.
    pub fn sink_fingerprint(&self) -> String {
        format!("{}, through {}", self.staged.fingerprint(), self.topics.names.results)
    }

    /// What the other ledgers have of it. Which partition a key goes to depends on how many there are.
    pub fn state_fingerprint(&self, partitions: i32) -> String {
        format!("{}, in {partitions} partitions", self.staged.fingerprint())
    }

    /// Whether the generation's state, if there is any, has this query's meaning.
    async fn fits_state(&self) -> Result<bool, Problem> {
        let Some(found) = self.topics.partitions().await? else { return Ok(true) };
        let fingerprint = self.state_fingerprint(self.topics.asked_partitions().unwrap_or(found));
        let entries = self.topics.sink(0)?.read().await?;
        Ok(!entries.values().any(|entry| entry.has_other_fingerprint(Some(&fingerprint))))
    }
}

fn first_topics(output: &OutputBuilder, query: &Query) -> Result<(InternalTopics, SinkContext), Problem> {
    let builder = output.builder;
    let context = sink_context(&builder.pipeline, output.index, query)?;
    let connectors = builder.environment.connectors.clone();
    Ok((InternalTopics::new(builder.source.clone(), connectors, output.spec(), context.clone()), context))
}

/// What the target's ledger says of an output whose query has state.
pub struct StoredState<'a> {
    output: OutputBuilder<'a>,
    query: Query,
    ledger: Entries,
    topics: InternalTopics,
    rebuild: Option<Rebuild>,
}

impl<'a> StoredState<'a> {
    pub async fn read(output: OutputBuilder<'a>, query: Query) -> Result<Self, Problem> {
        let mut sink = output.builder.open_sink(output.index, &query)?;
        let ledger = output.builder.read_ledger(&mut *sink).await?;
        let (topics, _) = first_topics(&output, &query)?;
        let rebuild = rebuild_in_use(&ledger, &topics).await?;
        Ok(Self { output, query, ledger, topics, rebuild })
    }

    /// The query on the topics in use. `None` for an aggregate in the table, which it stays until it is rebuilt.
    pub async fn go_on(&self) -> Result<Option<PlacedQuery>, Problem> {
        let query = self.query.through_kafka().filter(|_| self.rebuild.is_some() || self.query.staged().is_some());
        let Some(query) = query else { return Ok(None) };
        Ok(Some(PlacedQuery::new(&self.output, query, self.rebuild.clone()).await?))
    }

    /// Whether an edit has changed the state's meaning, and the user allows a rebuild.
    pub async fn needs_rebuild(&self) -> Result<bool, Problem> {
        let builder = self.output.builder;
        // A revision that has written the target was not edited, whatever has changed outside it.
        let has_written = self.ledger.values().any(|entry| entry.is_held_by(&builder.owner, builder.revision));
        if !self.output.may_rebuild() || has_written {
            return Ok(false);
        }
        let entries = deciding_entries(&self.ledger);
        let has_other = |own: &str| entries.values().any(|entry| entry.has_other_fingerprint(Some(own)));
        let Some(placed) = self.go_on().await? else {
            return Ok(self.query.aggregate().is_some_and(|aggregate| has_other(&aggregate.fingerprint)));
        };
        let has_results = self.ledger.keys().any(|partition| partition.topic == placed.topics.names.results);
        let is_lost = has_results && !placed.topics.all_exist(placed.staged.merge_stages()).await?;
        Ok(is_lost || has_other(&placed.sink_fingerprint()) || !placed.fits_state().await?)
    }

    /// The query on topics of its own. It fails unless the target can be handed over and the history is there.
    pub async fn begin_rebuild(&self) -> Result<PlacedQuery, Problem> {
        let builder = self.output.builder;
        let query = self.query.through_kafka().ok_or_else(|| refusal(format!("it is in the table; {NEW_TARGET}")))?;
        let copy = self.topics.rebuild_ledger()?.read().await?;
        let earlier = Vec::from_iter([&self.ledger, &copy].into_iter().filter_map(Rebuild::latest));
        let number = earlier.iter().map(|rebuild| rebuild.number).max().unwrap_or(0).saturating_add(1);
        let replaces = replaced_by_next(&self.ledger, &self.topics.names.results);
        if let Some(restored) = self.of_restored_target(&query, number, &replaces).await? {
            return Ok(restored);
        }
        let rebuild =
            Rebuild { number, generation: self.new_generation(&query).to_string(), replaces, keeps_until: None };
        let mut placed = PlacedQuery::new(&self.output, query, Some(rebuild.clone())).await?;
        let mut sink = self.output.open_checked_sink(&placed.query, placed.context.schema.clone()).await?;
        let mut beginning = Beginning { offsets: BTreeMap::new(), keeps_until: None };
        if rebuild.replaces != Replaced::Nothing {
            let is_keyed = is_keyed(&placed.context, &placed.staged);
            if is_keyed {
                let mut others = sink.other_outputs().await?;
                others.extend(self.outputs_with_same_target());
                // The names with a dot are those of stages' ledgers, and not of outputs.
                if let Some(other) = others.iter().find(|name| !name.contains('.')) {
                    return Err(refusal(format!(
                        "the output {other} has written the same target, and its keys would be deleted; {NEW_TARGET}"
                    )));
                }
                let context = allow_deletions(&placed.context);
                check_target(&context, &*builder.environment.connectors, builder.environment.clock.clone()).await?;
                let mut deleting = builder.environment.connectors.sink(&context, placed.query.is_deterministic())?;
                deleting.rehearse(&empty_batch(context.schema.clone())).await?;
            }
            let old = OldQuery::new(&rebuild.replaces, &self.topics, sink, builder.source.clone())?.entries().await?;
            let new = placed.topics.sink(0)?.read().await?;
            let history = History {
                source: &builder.source,
                staged: &placed.staged,
                side_inputs: &builder.side_inputs,
                clock: &builder.environment.clock,
                old: &old,
                new: &new,
                was_in_table: rebuild.replaces == Replaced::Target && old.values().any(|it| it.fingerprint.is_some()),
                was_partial: self.rebuild.as_ref().is_some_and(|last| last.keeps_until.is_some()),
                is_keyed,
            };
            beginning = history.beginning().await?;
        }
        placed.rebuild = Some(Rebuild { keeps_until: beginning.keeps_until, ..rebuild });
        placed.new_start = Some(beginning.offsets);
        Ok(placed)
    }

    /// The spec's other outputs that write the same target. Under the weaker deliveries, its ledger does not show them.
    fn outputs_with_same_target(&self) -> Vec<String> {
        let spec = self.output.builder.pipeline.spec();
        let own = self.output.spec();
        let target = |output: &Output| (output.sink.as_table(), output.sink.as_source(&spec.source.kafka));
        let same = spec.outputs.iter().filter(|other| other.name != own.name && target(other) == target(own));
        same.filter(|_| !own.sink.target().is_empty()).map(|other| other.name.clone()).collect()
    }

    /// A target that was restored to a time before its last rebuild needs no new state, but only the handover again.
    async fn of_restored_target(
        &self,
        query: &Query,
        number: u32,
        replaces: &Replaced,
    ) -> Result<Option<PlacedQuery>, Problem> {
        let Some(last) = last_finished(&self.topics).await? else { return Ok(None) };
        let rebuild = Rebuild { number, replaces: replaces.clone(), ..last };
        let placed = PlacedQuery::new(&self.output, query.clone(), Some(rebuild)).await?;
        let has_results = self.ledger.keys().any(|partition| partition.topic == placed.topics.names.results);
        if has_results || !placed.fits_state().await? {
            return Ok(None);
        }
        let keeps_closed_windows = placed.rebuild.as_ref().is_some_and(|rebuild| rebuild.keeps_until.is_some());
        let warning = "the target is from before a rebuild that had only a part of the history. The windows that closed \
                       between the two stay as the target has them, which may be missing or incomplete";
        self.output.status.first.set_warnings("the restored target", keeps_closed_windows.then(|| warning.to_owned()));
        Ok(Some(PlacedQuery { new_start: Some(BTreeMap::new()), ..placed }))
    }

    /// All workers of a revision, and each attempt of a local run, come to the same name.
    fn new_generation(&self, query: &Query) -> Generation {
        let builder = self.output.builder;
        let spec = builder.pipeline.spec();
        let fingerprint = query.staged().map(|staged| staged.fingerprint().to_owned()).unwrap_or_default();
        let owner = if self.output.assignments.is_local() { "" } else { &builder.owner.0 };
        let last = self.rebuild.as_ref().map_or("", |rebuild| &rebuild.generation);
        let settings = format!("{:?} {}", self.topics.asked_partitions(), spec.source.kafka.start());
        let views = spec.views.iter().map(|view| view.sql.as_str());
        Generation::new(
            builder.revision,
            [&fingerprint, owner, last, &settings, &self.output.spec().sql].into_iter().chain(views),
        )
    }
}

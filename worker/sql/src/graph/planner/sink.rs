//! Fits a query's rows to its sink: as further rows, or as upserts and deletions by key.

use std::sync::Arc;

use lockstep_sql_types::types;

use super::Planner;
use super::nodes::{Input, NewNode};
use super::stream::Stream;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds};
use crate::graph::SinkKind;
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::{Layout, LayoutColumn};
use crate::graph::expiry::Expiry;
use crate::graph::operators::sink_keys::{LiveRows, SinkKeys};
use crate::graph::operators::updates::{KeyPart, Tail, Updates};
use crate::graph::topology::{ResultForm, Results, Retention};
use crate::lineage::hash;
use crate::plan::Step;
use crate::stream::derived_from;

fn can_drop_rows(steps: &[Step]) -> bool {
    steps.iter().any(|step| matches!(step, Step::Filter(_) | Step::Join(_)))
}

impl Planner<'_> {
    /// The query's columns.
    pub(super) fn output_layout(&self) -> Layout {
        let outputs = self.analysis.relation.columns.iter().filter_map(|column| {
            let data_type = column.value.data_type.clone();
            Some(LayoutColumn { id: column.value.as_column()?, data_type, name: column.name.clone() })
        });
        Layout(outputs.collect())
    }

    /// The output's columns that identify a row, by index.
    fn default_keys(&self, stream: &Stream) -> Option<Vec<usize>> {
        let outputs = Vec::from_iter(self.output_layout().ids());
        if let Some(grouping) = &self.single_grouping {
            let key = Vec::from_iter(grouping.keys.ids());
            stream.find_key(&key, &outputs, &self.columns)?;
            let of_key = derived_from(&key, &stream.pending);
            return Some((0..outputs.len()).filter(|&index| of_key.contains(&outputs[index])).collect());
        }
        let mut keys = stream.unique_keys.iter().find_map(|key| stream.find_key(key, &outputs, &self.columns))?;
        keys.sort_unstable();
        keys.dedup();
        Some(keys)
    }

    /// The output's columns by which the sink replaces rows, if it does.
    pub(super) fn sink_keys(&self, stream: &Stream) -> PlanResult<Option<Layout>> {
        let outputs = self.output_layout().0;
        let named = |name: &str| outputs.iter().find(|column| column.name.eq_ignore_ascii_case(name)).cloned();
        let keys: Option<Vec<_>> = match &self.options.sink {
            SinkKind::Appends => None,
            SinkKind::Table { keys } if keys.is_empty() && stream.changes.is_none() => None,
            SinkKind::Table { keys } if keys.is_empty() => {
                self.default_keys(stream).map(|keys| keys.into_iter().map(|index| outputs[index].clone()).collect())
            }
            SinkKind::Table { keys } => match keys.iter().find(|key| named(key).is_none()) {
                Some(key) if !self.is_single => {
                    return Err(PlanErrorAt::new(
                        0,
                        format!("the sink's keys name `{key}`, which the query does not select"),
                    ));
                }
                _ => keys.iter().map(|key| named(key)).collect(),
            },
            SinkKind::Topic { is_named } => {
                let topic = if *is_named { None } else { named("topic") };
                named("key").map(|key| [key].into_iter().chain(topic).chain(named("partition")).collect())
            }
        };
        // The order in which the query or the sink lists them must not change a key's bytes.
        let Some(mut keys) = keys else { return Ok(None) };
        if self.is_single {
            keys.sort_by_key(|key| key.name.to_lowercase());
        } else {
            keys.sort_by_key(|key| self.columns.meaning(key.id));
        }
        Ok(Some(Layout(keys)))
    }

    /// Whether a row that never changes takes the place of an earlier one with its key.
    pub(super) fn replaces_final_rows(&self) -> bool {
        matches!(self.options.sink, SinkKind::Table { .. }) && !self.options.keeps_first_row
    }

    /// Adds the operators that the sink needs. For a single aggregate, `has_stage_for_keys` overrides whether there is
    /// a stage that is keyed as the sink is.
    pub(super) fn results(&mut self, mut stream: Stream, has_stage_for_keys: Option<bool>) -> PlanResult<Results> {
        self.refuse_what_sink_cannot_take(&stream)?;
        // A generator's rows may each have another key, so a result is one of those, and not the row that they come from.
        if stream.changes.is_some()
            && let Some(last) = stream.pending.iter().rposition(|step| matches!(step, Step::Explode(_)))
        {
            let mut steps = std::mem::take(&mut stream.pending);
            let later = steps.split_off(last + 1);
            let mut before = Stream { columns: stream.produced.ids().collect(), ..stream.clone() };
            steps.iter().for_each(|step| before.push(step));
            stream = Stream { unique_keys: stream.unique_keys, ..self.settle(before)? };
            stream.pending = later;
        }
        let sink_keys = self.sink_keys(&stream)?;
        // Only a single aggregate keeps its default keys through a join.
        let has_default_keys = matches!(&self.options.sink, SinkKind::Table { keys } if keys.is_empty());
        if has_default_keys && sink_keys.is_some() && stream.unique_keys.is_empty() {
            self.warnings.push(
                "the table's keys default to those of GROUP BY, so if the join after it matches a group with several rows, \
                 the table keeps one of them; name the columns that identify a row in the sink's keys"
                    .to_owned(),
            );
        }
        let tail = Tail { input: stream.produced.clone(), steps: stream.pending.clone(), output: self.output_layout() };
        self.meanings.push(self.columns.stored_meaning(tail.input.ids()));
        let first_for_sink = self.nodes.len();
        let key_ids = Vec::from_iter(sink_keys.iter().flat_map(Layout::ids));
        let mut results = Results {
            tail: tail.clone(),
            form: ResultForm::Appended,
            format_1: self.single_grouping.clone(),
            retracts: stream.changes.is_some() && (!self.is_single || can_drop_rows(&tail.steps)),
            default_keys: self.default_keys(&stream),
            only_deduplicates: !self.analysis.option_columns.dedup_keys.is_empty(),
            key_expiry: stream.expiry(key_ids.iter().copied(), &self.columns),
        };
        if stream.changes.is_none() {
            let shares_keys = !stream.unique_keys.is_empty() && !stream.is_unique_by(&key_ids, &self.columns);
            if let Some(keys) = sink_keys
                && self.replaces_final_rows()
                && has_stage_for_keys.unwrap_or(shares_keys)
            {
                results.form = self.by_sink_key(&stream, tail, keys)?;
            }
        } else {
            let own_key = self.key_that_sink_shares(&stream, &key_ids);
            let is_topic = matches!(self.options.sink, SinkKind::Topic { .. });
            let needs_stage = sink_keys.is_some() && own_key.is_none() && (results.retracts || !is_topic);
            results.form = match sink_keys {
                Some(keys) if has_stage_for_keys.unwrap_or(needs_stage) => {
                    results.retracts = true;
                    self.by_sink_key(&stream, tail, keys)?
                }
                keys => {
                    if needs_stage {
                        self.warnings.push(
                            "several groups can share a key of the sink, and this output began without a stage for that, so the \
                             group that changed last is written, or deleted; write to a new target to get the greatest one"
                                .to_owned(),
                        );
                    }
                    self.by_own_key(&stream, tail, own_key, keys.is_some() && results.retracts)?
                }
            };
        }
        for node in &mut self.nodes[first_for_sink..] {
            node.description.is_for_sink = true;
        }
        Ok(results)
    }

    fn refuse_what_sink_cannot_take(&self, stream: &Stream) -> PlanResult<()> {
        let Some((location, what)) = &stream.changes else { return Ok(()) };
        if self.options.append {
            return Err(location.with_message(format!(
                "outputMode Append writes a row when it is final, but {what}, and nothing says when that ends. It needs a \
                 watermark, and GROUP BY window(...) or session_window(...) of the watermark's column, a time bound on a join \
                 (between the sides' columns, plus or minus an INTERVAL of days or less), or an OVER that is partitioned by \
                 a window, or is ordered by that column as it is and looks only back; or use Update"
            )));
        }
        if self.is_single || self.sink_keys(stream)?.is_some() {
            return Ok(());
        }
        let remedy = match self.options.sink {
            SinkKind::Table { .. } => {
                "the query selects no columns that are known to identify a row. Name them in the sink's keys"
            }
            SinkKind::Topic { .. } => "a topic replaces a record only by its key. Select a column `key`",
            SinkKind::Appends => {
                "this sink keeps all that it is sent. Write to postgres, to mysql, or to kafka with a column `key`"
            }
        };
        let is_ever_final = !stream.expiry(stream.produced.ids(), &self.columns).is_never();
        let append = if is_ever_final { "set" } else { "bound the query by a watermark and set" };
        Err(location.with_message(format!(
            "{what}, and {remedy}, or {append} outputMode: Append, which writes each row once it is final"
        )))
    }

    /// The key under which the last operator has at most one row for each key of the sink, if there is one.
    fn key_that_sink_shares(&self, stream: &Stream, sink_key: &[ColumnId]) -> Option<Vec<KeyPart>> {
        let exact_key = stream.exact_key.as_ref()?;
        stream.find_key(exact_key, sink_key, &self.columns)?;
        if self.is_single {
            let of_key = derived_from(exact_key, &stream.pending);
            return if sink_key.iter().all(|id| of_key.contains(id)) { Some(whole_columns(exact_key)) } else { None };
        }
        let part = |&id: &ColumnId| {
            let own = stream.produced.ids().find(|&own| own == id).into_iter().chain(stream.produced.ids());
            let parts = own.filter_map(|whole| stream.part_of(id, whole, &self.columns));
            parts.into_iter().find(|part| derived_from(&[part.column], &stream.pending).contains(&id))
        };
        sink_key.iter().map(part).collect()
    }

    fn by_own_key(
        &mut self,
        stream: &Stream,
        tail: Tail,
        shared: Option<Vec<KeyPart>>,
        sink_deletes: bool,
    ) -> PlanResult<ResultForm> {
        let owns_sink_key = shared.is_some();
        let key = shared.unwrap_or_else(|| whole_columns(stream.exact_key.as_deref().unwrap_or_default()));
        let of_key = derived_from(&Vec::from_iter(key.iter().map(|part| part.column)), &tail.steps);
        let closes = stream.expiry(tail.input.ids(), &self.columns);
        let keeps_keys = sink_deletes && can_drop_rows(&tail.steps);
        let retention = self.retention(&closes);
        let parts = key
            .iter()
            .flat_map(|part| [self.columns.meaning(part.column), part.field.map_or(0, |field| field as u64 + 1)]);
        let outputs = tail.output.0.iter().map(|column| hash(&column.name, [self.columns.meaning(column.id)]));
        let tail_meaning = hash("", outputs);
        let node = NewNode {
            meaning: hash("", parts),
            operator: Arc::new(Updates {
                key,
                tail,
                is_single_aggregate: self.is_single,
                sink_deletes,
                owns_sink_key,
                in_sink: self.table(0),
                tail_meaning,
                first_tail: self.table(1),
            }),
            inputs: vec![Input { stream, key: None, closes }],
            rows: None,
            name: "upserts".to_owned(),
            keeps: "the keys whose row is filtered out",
            retention,
        };
        self.add(node)?;
        // An edit may add a filter, so this is no part of the state's meaning.
        if let Some(node) = self.nodes.last_mut().filter(|_| !keeps_keys) {
            node.description.keeps = "nothing";
            node.description.retention = Retention::Bounded;
        }
        Ok(ResultForm::ByOwnKey(of_key))
    }

    fn by_sink_key(&mut self, stream: &Stream, tail: Tail, keys: Layout) -> PlanResult<ResultForm> {
        let columns = self.columns.clone();
        let sink_key = Vec::from_iter(keys.ids());
        let input_changes = stream.changes.is_some();
        let produced: ColumnIds = tail.input.ids().collect();
        let unique_key = stream.unique_keys.iter().find(|key| key.iter().all(|id| produced.contains(id)));
        let mut own_key = stream.exact_key.as_ref().or(unique_key).cloned().unwrap_or_default();
        // Times come first, so that the latest window is the greatest.
        own_key.sort_by_key(|&id| !columns.is_window(id) && !types::is_datetime(&columns.data_type(id)));
        let names = Vec::from_iter(
            keys.0.iter().map(|key| format!("{} {}", key.name.to_lowercase(), types::name(&key.data_type))),
        );
        let prefix = [&[lockstep_wire::FORMAT][..], &digest(names.join(", ").as_bytes())[..4]].concat();
        let closes = stream.expiry(tail.input.ids(), &columns);
        let key_expiry = stream.expiry(keys.ids(), &columns);
        let row_retention = if input_changes { self.retention(&closes) } else { Retention::Bounded };
        let key_retention = match (self.drop_by(&key_expiry), &row_retention) {
            (Some(when), _) => Retention::Watermark(when),
            (None, Retention::Watermark(when)) => {
                Retention::Grows(Some(format!("all but each key's greatest row when {when}")))
            }
            (None, _) => Retention::Grows(None),
        };
        let operator = SinkKeys {
            tail,
            own_key: whole_columns(&own_key),
            is_key_exact: stream.exact_key.is_some(),
            input_changes,
            sink_key: sink_key.clone(),
            key_prefix: prefix.clone(),
            key_expiry,
            sent: self.table(0),
        };
        let keyed = self.add(NewNode {
            operator: Arc::new(operator),
            inputs: vec![Input { stream, key: None, closes }],
            rows: None,
            name: "find the sink's keys".to_owned(),
            keeps: if input_changes { "the key that each row has" } else { "nothing" },
            retention: row_retention,
            meaning: columns.stored_meaning(own_key),
        })?;
        let writes_every_change = self.is_single && matches!(self.options.sink, SinkKind::Topic { .. });
        self.add(NewNode {
            operator: Arc::new(LiveRows { writes_every_change, rows: self.table(0), written: self.table(1) }),
            inputs: vec![Input {
                stream: &Stream { equal: stream.equal.clone(), ..keyed },
                key: Some(&sink_key),
                closes: Expiry::default(),
            }],
            rows: None,
            name: "upserts".to_owned(),
            keeps: "the live rows of each key",
            retention: key_retention,
            meaning: 0,
        })?;
        Ok(ResultForm::BySinkKey { prefix, columns: keys })
    }
}

fn whole_columns(ids: &[ColumnId]) -> Vec<KeyPart> {
    ids.iter().map(|&column| KeyPart { column, field: None }).collect()
}

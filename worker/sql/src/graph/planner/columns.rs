//! What the planner knows of each column of a plan: its type, its name, its definition and its meaning.

use std::collections::HashMap;

use arrow::array::AsArray;
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, DurationMicrosecondType};
use chrono_tz::Tz;
use lockstep_sql_types::{text, types};

use super::join::kind_name;
use crate::analyze::Analysis;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::graph::encoding::layout::{Layout, LayoutColumn};
use crate::lineage::hash;
use crate::plan::{AggregateCall, FrameBound, Plan, PlanInput, Step, WindowFrame, WindowFunction};
use crate::syntax::duration_micros;

/// The decoders that find fields by name, so that their schema may gain a field.
const DECODERS_BY_NAME: &[&str] = &["from_json", "from_avro", "from_protobuf"];

#[derive(Default)]
pub struct Columns {
    types: HashMap<ColumnId, DataType>,
    names: HashMap<ColumnId, String>,
    pub definitions: HashMap<ColumnId, Expr>,
    /// The columns that `window()` made, each with the time and the window's size in microseconds.
    pub windows: HashMap<ColumnId, (Expr, i64)>,
    pub sessions: ColumnIds,
    /// A hash of all that defines a column, down to `source`. Fingerprints are made of these, so they must stay as they
    /// are in later versions.
    meanings: HashMap<ColumnId, u64>,
    /// For a struct of which only some fields are decoded, a hash of which.
    decoded_fields: HashMap<ColumnId, u64>,
    /// How many uses of `source` have been seen, which tells the two sides of a join with itself apart.
    sources: u64,
    /// Whether those uses are not counted, so that the same column of each means the same.
    are_sources_alike: bool,
    pub zone: Tz,
}

impl Columns {
    pub fn of(analysis: &Analysis, zone: Tz) -> Self {
        let mut columns = Self { names: analysis.column_names.clone(), zone, ..Self::default() };
        columns.trace(&analysis.relation.plan);
        columns
    }

    pub fn with_sources_alike(analysis: &Analysis, zone: Tz) -> Self {
        let mut columns = Self { are_sources_alike: true, zone, ..Self::default() };
        columns.trace(&analysis.relation.plan);
        columns
    }

    /// Whether a column is `topic` of `source`. The sources must be alike.
    pub fn is_topic(&self, id: ColumnId) -> bool {
        self.meaning(id) == hash("topic", [0])
    }

    pub fn data_type(&self, id: ColumnId) -> DataType {
        self.types.get(&id).cloned().unwrap_or(DataType::Null)
    }

    pub fn expr(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.data_type(id))
    }

    pub fn name(&self, id: ColumnId) -> String {
        if let Some(name) = self.names.get(&id) {
            return name.clone();
        }
        if self.is_window(id) {
            return "window".to_owned();
        }
        let read = self.definitions.get(&id).map(Expr::columns).unwrap_or_default();
        if read.is_empty() {
            "a constant".to_owned()
        } else {
            format!("a value of {}", self.names_of(read).join(" and "))
        }
    }

    pub fn names_of(&self, ids: impl IntoIterator<Item = ColumnId>) -> Vec<String> {
        ids.into_iter().map(|id| self.name(id)).collect()
    }

    pub fn is_window(&self, id: ColumnId) -> bool {
        self.windows.contains_key(&id) || self.sessions.contains(&id)
    }

    /// These columns, in this order.
    pub fn layout(&self, ids: impl IntoIterator<Item = ColumnId>) -> Layout {
        Layout(
            ids.into_iter().map(|id| LayoutColumn { id, data_type: self.data_type(id), name: self.name(id) }).collect(),
        )
    }

    /// These columns, in an order that does not depend on how the query lists them.
    pub fn sorted(&self, ids: impl IntoIterator<Item = ColumnId>) -> Vec<ColumnId> {
        let mut ids = Vec::from_iter(ids.into_iter().filter(|id| matches!(id, ColumnId::Numbered(_))));
        ids.sort_by_key(|id| (self.meaning(*id), *id));
        ids
    }

    pub fn meaning(&self, id: ColumnId) -> u64 {
        self.meanings.get(&id).copied().unwrap_or_else(|| hash(&format!("{id:?}"), []))
    }

    /// A hash of what the bytes of these columns mean.
    pub fn stored_meaning(&self, ids: impl IntoIterator<Item = ColumnId>) -> u64 {
        let of_column = |id| {
            let fields = self.decoded_fields.get(&id).copied().unwrap_or_default();
            hash(&types::name(&self.data_type(id)), [self.meaning(id), fields])
        };
        hash("columns", ids.into_iter().map(of_column))
    }

    /// With `is_exact`, `try_cast` differs from `CAST`, and so on. Otherwise switching between them is no change, since
    /// that is how a row that fails is mended.
    pub fn meaning_of(&self, expr: &Expr, is_exact: bool) -> u64 {
        let mut arguments = &expr.arguments[..];
        let label = match &expr.kind {
            Kind::Column(id) => return self.meaning(*id),
            Kind::Subquery(subquery) => {
                return hash("subquery", [self.meaning(subquery.column), self.meaning_of_rows(&subquery.plan)]);
            }
            Kind::Literal(value) => {
                let mut literal = format!("{} ", types::name(&expr.data_type));
                text::write_value(value, 0, Tz::UTC, &mut literal);
                literal
            }
            Kind::Call(call) => match (expr.as_field(), arguments.first().map(|argument| &argument.data_type)) {
                (Some(index), Some(DataType::Struct(fields))) => format!(".{}", fields[index].name().to_lowercase()),
                _ if DECODERS_BY_NAME.contains(&&*call.name) => {
                    arguments = &arguments[..1];
                    call.name.clone()
                }
                _ => {
                    let name = if is_exact { &call.name } else { crate::syntax::print::strict_name(&call.name) };
                    format!("{name} {}", types::name(&expr.data_type))
                }
            },
            Kind::Pending(_) => "pending".to_owned(),
            Kind::Case => "case".to_owned(),
            Kind::Coalesce => "coalesce".to_owned(),
            Kind::And => "and".to_owned(),
            Kind::Or => "or".to_owned(),
            Kind::Let(_) => "let".to_owned(),
            Kind::Lambda(_) => "lambda".to_owned(),
            Kind::HigherOrder(function) => format!("higher order {}", *function as u8),
        };
        hash(&label, arguments.iter().map(|argument| self.meaning_of(argument, is_exact)))
    }

    pub fn meaning_of_order(&self, order: &[(ColumnId, SortOptions)]) -> u64 {
        let parts = |(id, options): &(ColumnId, SortOptions)| {
            [self.meaning(*id), options.descending.into(), options.nulls_first.into()]
        };
        hash("order", order.iter().flat_map(parts))
    }

    /// A hash of which rows a step gives. `None` if it only adds or drops columns.
    pub fn meaning_of_step(&self, step: &Step) -> Option<u64> {
        Some(match step {
            Step::Filter(condition) => self.meaning_of(condition, false),
            Step::Explode(explode) => hash("explode", [self.meaning(explode.array), explode.outer.into()]),
            Step::Join(join) => {
                let keys = join.keys.iter().flat_map(|key| [self.meaning(key.left), self.meaning(key.right)]);
                let condition = join.condition.iter().map(|condition| self.meaning_of(condition, false));
                hash(kind_name(join.kind), keys.chain(condition).chain([self.meaning_of_rows(&join.right)]))
            }
            Step::Aggregate(aggregate) => self.meaning_of_groups(&aggregate.keys),
            Step::Sort(order) => self.meaning_of_order(order),
            Step::Limit { skip, count, .. } => hash("limit", [*skip as u64, *count as u64]),
            Step::Compute(..) | Step::Project(_) | Step::Window(_) | Step::Watermark(_) => return None,
        })
    }

    /// A hash of which rows a static plan gives. What a table or `VALUES` holds is no part of it.
    fn meaning_of_rows(&self, plan: &Plan) -> u64 {
        let input = match &plan.input {
            PlanInput::Table(name, _) => hash(&name.to_lowercase(), []),
            PlanInput::Union(_, inputs) => hash("union", inputs.iter().map(|(input, _)| self.meaning_of_rows(input))),
            PlanInput::Records(_) | PlanInput::Values(..) => 0,
        };
        hash("rows", [input].into_iter().chain(plan.steps.iter().filter_map(|step| self.meaning_of_step(step))))
    }

    fn meaning_of_groups(&self, keys: &[ColumnId]) -> u64 {
        hash("groups", self.sorted(keys.iter().copied()).into_iter().map(|id| self.meaning(id)))
    }

    fn add(&mut self, id: ColumnId, data_type: DataType, meaning: u64) {
        self.types.insert(id, data_type);
        self.meanings.insert(id, meaning);
    }

    fn trace(&mut self, plan: &Plan) {
        match &plan.input {
            PlanInput::Records(columns) => {
                self.sources += u64::from(!self.are_sources_alike);
                for (id, field) in columns {
                    self.add(*id, field.data_type().clone(), hash(field.name(), [self.sources]));
                }
            }
            PlanInput::Table(table, columns) => {
                for (id, field) in columns {
                    self.add(
                        *id,
                        field.data_type().clone(),
                        hash(&format!("{table}.{}", field.name()).to_lowercase(), []),
                    );
                }
            }
            PlanInput::Values(ids, rows) => {
                for (index, (id, value)) in ids.iter().zip(rows.first().into_iter().flatten()).enumerate() {
                    self.add(*id, value.data_type.clone(), hash("values", [index as u64]));
                }
            }
            PlanInput::Union(ids, inputs) => {
                for (input, _) in inputs {
                    self.trace(input);
                }
                for (index, id) in ids.iter().enumerate() {
                    let sides = Vec::from_iter(inputs.iter().map(|(_, columns)| columns[index]));
                    self.add(*id, self.data_type(sides[0]), self.stored_meaning(sides));
                }
            }
        }
        for step in &plan.steps {
            self.trace_step(step);
        }
    }

    fn trace_step(&mut self, step: &Step) {
        match step {
            Step::Compute(id, value) => self.trace_value(*id, value),
            Step::Filter(condition) => self.trace_subqueries(condition),
            Step::Explode(explode) => {
                let element = types::element_of(&self.data_type(explode.array)).cloned().unwrap_or(DataType::Null);
                let array = self.meaning(explode.array);
                self.add(explode.element, element, hash("element", [array]));
                self.add(explode.position, types::INT, hash("position", [array]));
                if let Some(window) = self.definitions.get(&explode.array).and_then(window_of) {
                    self.windows.insert(explode.element, window);
                }
            }
            Step::Join(join) => {
                self.trace(&join.right);
                join.condition.iter().for_each(|condition| self.trace_subqueries(condition));
                // A static column means what its row is chosen by, too. A correlated subquery becomes such a join.
                if !join.right.reads_records() {
                    let chosen_by = self.meaning_of_step(step).unwrap_or_default();
                    for id in &join.right_columns {
                        self.meanings.entry(*id).and_modify(|meaning| *meaning = hash("joined", [*meaning, chosen_by]));
                    }
                }
            }
            Step::Aggregate(aggregate) => {
                let groups = self.meaning_of_groups(&aggregate.keys);
                for call in &aggregate.calls {
                    let meaning = hash("", [self.meaning_of_call(call), groups, self.sources]);
                    self.add(call.id, call.bound.returns.clone(), meaning);
                }
            }
            Step::Window(window) => {
                for call in &window.calls {
                    if let WindowFunction::Session { .. } = call.function {
                        self.sessions.insert(call.id);
                    }
                    let inputs = self.stored_meaning(call.function.inputs());
                    let groups = self.meaning_of_groups(&window.partition_by);
                    let order = self.meaning_of_order(&window.order_by);
                    let meaning = hash(&self.describe(&call.function), [inputs, groups, order, self.sources]);
                    self.add(call.id, call.returns.clone(), meaning);
                }
            }
            Step::Watermark(_) | Step::Sort(_) | Step::Limit { .. } | Step::Project(_) => {}
        }
    }

    fn trace_value(&mut self, id: ColumnId, value: &Expr) {
        self.trace_subqueries(value);
        self.add(id, value.data_type.clone(), self.meaning_of(value, false));
        let value = self.without_shared(value.clone());
        if let DataType::Struct(_) = value.data_type {
            let mut parts = Vec::new();
            value.walk(&mut |part| match &part.kind {
                Kind::Call(call) => {
                    parts.extend(call.read_fields.iter().flat_map(|fields| fields.iter()).map(|&field| field as u64))
                }
                Kind::Column(id) => parts.extend(self.decoded_fields.get(id)),
                _ => {}
            });
            self.decoded_fields.insert(id, hash("", parts));
        }
        self.definitions.insert(id, value);
    }

    /// Each branch numbers its shared values anew, so a definition must not name them.
    fn without_shared(&self, mut value: Expr) -> Expr {
        if let Kind::Column(id @ ColumnId::Shared(_)) = value.kind
            && let Some(definition) = self.definitions.get(&id)
        {
            return definition.clone();
        }
        value.arguments = value.arguments.into_iter().map(|argument| self.without_shared(argument)).collect();
        value
    }

    fn trace_subqueries(&mut self, value: &Expr) {
        value.walk(&mut |part| {
            if let Kind::Subquery(subquery) = &part.kind {
                self.trace(&subquery.plan);
            }
        });
    }

    fn meaning_of_call(&self, call: &AggregateCall) -> u64 {
        let label = format!("{} {} {:?}", call.name, call.distinct, call.bound.sketch);
        hash(&label, [self.stored_meaning(call.arguments.iter().copied()), self.stored_meaning(call.filter)])
    }

    fn describe(&self, function: &WindowFunction) -> String {
        let bound = |bound: FrameBound| match bound {
            FrameBound::Unbounded => "unbounded".to_owned(),
            FrameBound::Rows(rows) => rows.to_string(),
            FrameBound::Peers => "peers".to_owned(),
            FrameBound::Value(_) => "value".to_owned(),
        };
        let between = |frame: &WindowFrame| format!("{} to {}", bound(frame.start), bound(frame.end));
        match function {
            WindowFunction::RowNumber => "row_number".to_owned(),
            WindowFunction::Rank => "rank".to_owned(),
            WindowFunction::DenseRank => "dense_rank".to_owned(),
            WindowFunction::PercentRank => "percent_rank".to_owned(),
            WindowFunction::CumeDist => "cume_dist".to_owned(),
            WindowFunction::Ntile(tiles) => format!("ntile {tiles}"),
            WindowFunction::Offset { rows, ignore_nulls, .. } => format!("offset {rows} {ignore_nulls}"),
            WindowFunction::Nth { place, from_end, ignore_nulls, frame, .. } => {
                format!("nth {place} {from_end} {ignore_nulls} {}", between(frame))
            }
            WindowFunction::Aggregate { call, frame } => format!("{} {}", self.meaning_of_call(call), between(frame)),
            WindowFunction::Session { .. } => "session".to_owned(),
        }
    }
}

/// The time and the size in microseconds, if this is a call of `window`.
fn window_of(value: &Expr) -> Option<(Expr, i64)> {
    if !matches!(&value.kind, Kind::Call(call) if call.name == "window") {
        return None;
    }
    let size = value.arguments.get(1)?.as_literal()?;
    let micros = match size.as_primitive_opt::<DurationMicrosecondType>() {
        Some(interval) => interval.value(0),
        None => duration_micros(size.as_string_opt::<i32>()?.value(0))?,
    };
    Some((value.arguments[0].clone(), micros))
}

//! Calls with `OVER`, and the steps that compute them.

use arrow::array::AsArray;
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Call, coerce, types};

use super::Analyzer;
use super::aggregate::{ComputedColumns, reuse};
use super::call::Operand;
use super::copy::visit_function;
use super::expression::common_span;
use super::frame::OverInputs;
use super::pending::{MISPLACED_OVER, Pending};
use super::scope::Scope;
use super::special::{MANY, SPECIAL_FORMS, SpecialForm, check_count, form};
use crate::aggregates::{self, AggregateFunction};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, Kind};
use crate::lineage;
use crate::plan::{AggregateCall, Plan, Step, Window, WindowCall, WindowFunction};
use crate::syntax::ast::{self, FrameBound};

/// The functions that stand only before `OVER`. Like Spark's, the ranks ignore any arguments.
pub const WINDOW_FUNCTIONS: &[SpecialForm] = &[
    form(&["cume_dist"], "", (0, 0), "The share of the partition's rows that come before this one or tie with it."),
    form(&["dense_rank"], "", (0, MANY), "As `rank`, with no gaps after ties."),
    form(&["lag"], "expr[, rows[, default]]", (1, 3), "The value so many rows earlier, by default one."),
    form(&["lead"], "expr[, rows[, default]]", (1, 3), "The value so many rows later, by default one."),
    form(&["nth_value"], "expr, n", (2, 2), "The value in the frame's nth row, counted from 1."),
    form(&["ntile"], "[n]", (0, 1), "Cuts the partition into `n` even parts, and gives the number of this row's."),
    form(&["percent_rank"], "", (0, MANY), "The `rank`, scaled to run from 0 to 1."),
    form(&["rank"], "", (0, MANY), "One more than the number of rows before this one. Rows that tie share a rank."),
    form(&["row_number"], "", (0, 0), "The row's place in its partition, counted from 1."),
];

pub fn is_window_function(name: &str) -> bool {
    WINDOW_FUNCTIONS.iter().any(|form| form.names.contains(&name))
}

/// A call with `OVER` that is not yet in the plan. Its expression's arguments are the partition keys, the order, and
/// then the function's inputs.
#[derive(Clone)]
pub struct PendingOver {
    partition_keys: usize,
    order: Vec<SortOptions>,
    /// Each of its columns is a [`ColumnId::Parameter`] with the index of an argument.
    function: WindowFunction,
    fingerprint_text: String,
    definition_hash: u64,
}

impl PendingOver {
    /// Two calls can share a step if they agree in this.
    fn window<'a>(&'a self, call: &'a Expr) -> (&'a [Expr], &'a [SortOptions]) {
        (&call.arguments[..self.partition_keys + self.order.len()], &self.order)
    }
}

impl Analyzer<'_> {
    pub(super) fn over(
        &mut self,
        expr: &ast::Expr,
        call: &ast::Call,
        over: &ast::Over,
        scope: &mut Scope,
    ) -> PlanResult<Expr> {
        let at = expr.at;
        self.check_window_call(at, call)?;
        if !scope.allows_over {
            return Err(PlanErrorAt::new(at, MISPLACED_OVER));
        }
        let Some(spec) = over.spec(&scope.named_windows).cloned() else {
            let message = "[MISSING_WINDOW_SPECIFICATION] no WINDOW clause of this SELECT defines that name";
            return Err(PlanErrorAt::new(at, message));
        };
        let mut inputs = self.over_inputs(&spec, scope)?;
        let (function, result) = match aggregates::find(&call.name) {
            Some(function) => self.aggregate_over(at, call, function, &spec, &mut inputs, scope)?,
            None => self.window_function(at, call, &spec, &mut inputs, scope)?,
        };
        let OverInputs { values, partition_keys, order } = inputs;
        let fingerprint_text = self.print(expr, scope, true);
        let definition_hash = lineage::hash(&self.definition(expr, scope), []);
        let pending = PendingOver { partition_keys, order, function, fingerprint_text, definition_hash };
        Ok(self.add_pending(at, Pending::Over(pending), values, result.data_type)?.with_span(result.span))
    }

    fn check_window_call(&self, at: usize, call: &ast::Call) -> PlanResult<()> {
        let name = &*call.name;
        let problem = if aggregates::find(name).is_some() {
            if !call.distinct {
                return Ok(());
            }
            "[DISTINCT_WINDOW_FUNCTION_UNSUPPORTED] OVER takes no DISTINCT; size(collect_set(x) OVER ...) counts \
             distinct values"
                .to_owned()
        } else if is_window_function(name) {
            if call.distinct || call.filter.is_some() {
                format!("[INVALID_SQL_SYNTAX] {name} takes no DISTINCT or FILTER")
            } else if call.ignore_nulls && !matches!(name, "lag" | "lead" | "nth_value") {
                format!("[INVALID_SQL_SYNTAX] {name} takes no IGNORE NULLS")
            } else {
                return check_count(at, call);
            }
        } else if self.functions.contains_key(name) || SPECIAL_FORMS.iter().any(|form| form.names.contains(&name)) {
            format!(
                "[UNSUPPORTED_EXPR_FOR_WINDOW] OVER follows an aggregate or a window function, and {name} is neither"
            )
        } else {
            return Err(self.unknown_function(at, name));
        };
        Err(PlanErrorAt::new(at, problem))
    }

    /// The function, and a null of its result's type.
    fn aggregate_over(
        &mut self,
        at: usize,
        call: &ast::Call,
        function: &AggregateFunction,
        spec: &ast::WindowSpec,
        inputs: &mut OverInputs,
        scope: &mut Scope,
    ) -> PlanResult<(WindowFunction, Expr)> {
        let frame = self.window_frame(spec, inputs)?;
        let (bound, key) = self.check_aggregate(at, call, function, scope)?;
        let span = if key.name == "avg" { None } else { common_span(&bound.returns, &key.arguments) };
        let result = Expr::null(&bound.returns).with_span(span);
        if matches!(key.name, "first" | "last") && key.filter.is_none() {
            let flag = key.arguments.get(1).and_then(Expr::as_literal);
            let ignore_nulls = flag.and_then(|flag| flag.as_boolean_opt()).is_some_and(|flag| flag.true_count() > 0);
            let value = inputs.add(key.arguments[0].clone());
            return Ok((
                WindowFunction::Nth { value, place: 1, from_end: key.name == "last", ignore_nulls, frame },
                result,
            ));
        }
        let filter = key.filter.clone().map(|filter| inputs.add(filter));
        let mut arguments = Vec::new();
        for mut argument in key.arguments.into_iter().take(bound.arguments.len()) {
            if let Some(filter) = &key.filter {
                argument = self.case_when(at, vec![filter.clone(), argument])?;
            }
            arguments.push(inputs.add(argument));
        }
        let call =
            AggregateCall { id: ColumnId::Origin, name: key.name, bound, arguments, filter, distinct: key.distinct };
        Ok((WindowFunction::Aggregate { call, frame }, result))
    }

    /// The function, and a null of its result's type.
    fn window_function(
        &mut self,
        at: usize,
        call: &ast::Call,
        spec: &ast::WindowSpec,
        inputs: &mut OverInputs,
        scope: &mut Scope,
    ) -> PlanResult<(WindowFunction, Expr)> {
        let name = &*call.name;
        if spec.order_by.is_empty() {
            let message = format!("[WINDOW_FUNCTION_FRAME_NOT_ORDERED] {name} needs an ORDER BY in its window");
            return Err(PlanErrorAt::new(at, message));
        }
        if let Some(frame) = &spec.frame
            && !takes_frame(name, frame)
        {
            return Err(PlanErrorAt::new(frame.at, format!("{name} takes no frame; remove it")));
        }
        let mut operands: Vec<Operand> = Vec::new();
        for argument in &call.arguments {
            operands.push((None, self.expression(argument, scope)?));
        }
        let described = self.binder_call(name, &operands);
        let (function, returns) = match name {
            "row_number" => (WindowFunction::RowNumber, types::INT),
            "rank" => (WindowFunction::Rank, types::INT),
            "dense_rank" => (WindowFunction::DenseRank, types::INT),
            "percent_rank" => (WindowFunction::PercentRank, types::DOUBLE),
            "cume_dist" => (WindowFunction::CumeDist, types::DOUBLE),
            "ntile" if operands.is_empty() => (WindowFunction::Ntile(1), types::INT),
            "ntile" if *described.data_type(0) != types::INT => {
                return Err(PlanErrorAt::from_kernel(at, described.mismatch(0, "an INT")));
            }
            "ntile" => (WindowFunction::Ntile(positive(at, &described, 0)?), types::INT),
            "nth_value" => {
                let place = positive(at, &described, 1)?;
                let frame = self.window_frame(spec, inputs)?;
                let value = inputs.add(operands[0].1.clone());
                let ignore_nulls = call.ignore_nulls;
                (
                    WindowFunction::Nth { value, place, from_end: false, ignore_nulls, frame },
                    described.data_type(0).clone(),
                )
            }
            _ => self.offset(at, call, &operands, inputs)?,
        };
        let span = common_span(&returns, operands.first().map(|(_, value)| value));
        Ok((function, Expr::null(&returns).with_span(span)))
    }

    /// `lag` or `lead`, and its type.
    fn offset(
        &mut self,
        at: usize,
        call: &ast::Call,
        operands: &[Operand],
        inputs: &mut OverInputs,
    ) -> PlanResult<(WindowFunction, DataType)> {
        let described = self.binder_call(&call.name, operands);
        let mismatch = |index, wanted: &str| PlanErrorAt::from_kernel(at, described.mismatch(index, wanted));
        let returns = described.data_type(0).clone();
        let rows = if operands.len() > 1 { described.constant_int(1) } else { Some(1) };
        let rows = rows.filter(|rows| i32::try_from(*rows).is_ok()).ok_or_else(|| mismatch(1, "a constant INT"))?;
        let default = match operands.get(2) {
            Some((_, default)) if coerce::can_implicitly_cast(&default.data_type, &returns) => {
                self.cast(at, default.clone(), &returns)?
            }
            Some(_) => return Err(mismatch(2, &types::sql_name(&returns))),
            None => Expr::null(&returns),
        };
        let function = WindowFunction::Offset {
            value: inputs.add(operands[0].1.clone()),
            rows: if call.name == "lag" { -rows } else { rows },
            default: inputs.add(default),
            ignore_nulls: call.ignore_nulls,
        };
        Ok((function, returns))
    }

    fn as_over(&self, expr: &Expr) -> Option<(usize, &PendingOver)> {
        match self.as_pending(expr)? {
            (at, Pending::Over(over)) => Some((*at, over)),
            _ => None,
        }
    }

    pub(super) fn has_over(&self, expr: &Expr) -> bool {
        self.as_over(expr).is_some() || expr.arguments.iter().any(|argument| self.has_over(argument))
    }

    /// Adds the steps for every `OVER` in these values, and makes the values read the results.
    pub(super) fn add_windows(&mut self, plan: &mut Plan, mut values: Vec<&mut Expr>) -> PlanResult<()> {
        let mut computed = ComputedColumns::new();
        // A call inside another's arguments is computed in an earlier round.
        loop {
            let mut calls: Vec<(usize, PendingOver, Expr)> = Vec::new();
            for value in &values {
                value.walk(&mut |part| {
                    if let Some((at, over)) = self.as_over(part)
                        && !part.arguments.iter().any(|argument| self.has_over(argument))
                    {
                        calls.push((at, over.clone(), part.clone()));
                    }
                });
            }
            if calls.is_empty() {
                return Ok(());
            }
            let mut results = ComputedColumns::new();
            while let Some((at, first, call)) = calls.first().cloned() {
                self.count_relation(at)?;
                let shared =
                    calls.extract_if(.., |(_, over, other)| over.window(other) == first.window(&call)).collect();
                self.add_window(at, plan, shared, &mut computed, &mut results)?;
            }
            for value in &mut values {
                **value = reuse(value.clone(), &results);
            }
        }
    }

    /// Adds one step, for calls that share a window. `computed` has the inputs that are in the plan already.
    fn add_window(
        &mut self,
        at: usize,
        plan: &mut Plan,
        calls: Vec<(usize, PendingOver, Expr)>,
        computed: &mut ComputedColumns,
        results: &mut ComputedColumns,
    ) -> PlanResult<()> {
        self.require_state(plan, at, "OVER")?;
        let location = self.location(at);
        let mut window = Window { partition_by: Vec::new(), order_by: Vec::new(), calls: Vec::new(), location };
        // The text and the inputs of each call, so that one which is written twice is computed once.
        let mut known: Vec<((String, Vec<ColumnId>), ColumnId)> = Vec::new();
        for (_, mut over, call) in calls {
            let mut inputs = Vec::new();
            for argument in &call.arguments {
                inputs.push(self.compute_once(plan, argument, computed)?);
            }
            let key = (over.fingerprint_text.clone(), inputs.clone());
            if let Some((_, id)) = known.iter().find(|(other, _)| *other == key) {
                results.push((call, *id));
                continue;
            }
            let id = self.new_id();
            visit_function(&mut over.function, &mut |column| {
                *column = if let ColumnId::Parameter(index) = *column { inputs[index] } else { id };
            });
            window.partition_by = inputs[..over.partition_keys].to_vec();
            window.order_by = inputs[over.partition_keys..].iter().copied().zip(over.order).collect();
            window.calls.push(WindowCall { id, returns: call.data_type.clone(), function: over.function });
            self.fingerprint_text.insert(id, over.fingerprint_text);
            self.definition_hashes.insert(id, over.definition_hash);
            known.push((key, id));
            results.push((call, id));
        }
        plan.steps.push(Step::Window(Box::new(window)));
        Ok(())
    }

    fn compute_once(&mut self, plan: &mut Plan, value: &Expr, computed: &mut ComputedColumns) -> PlanResult<ColumnId> {
        if let Kind::Column(id) = value.kind {
            return Ok(id);
        }
        if let Some((_, id)) = computed.iter().find(|(known, _)| known == value) {
            return Ok(*id);
        }
        let id = self.compute(plan, reuse(value.clone(), computed))?;
        computed.push((value.clone(), id));
        Ok(id)
    }
}

/// Whether a window function may be given this frame. Spark lets a ranking name the frame that it has anyway.
fn takes_frame(name: &str, frame: &ast::Frame) -> bool {
    let is_running = matches!((&frame.start, &frame.end), (FrameBound::UnboundedPreceding, FrameBound::CurrentRow));
    match name {
        "nth_value" => true,
        "lag" | "lead" => false,
        _ => is_running && frame.is_range == (name == "cume_dist"),
    }
}

fn positive(at: usize, call: &Call, index: usize) -> PlanResult<usize> {
    let number = call.constant_int(index).filter(|number| (1..=i32::MAX.into()).contains(number));
    number
        .map(|number| number as usize)
        .ok_or_else(|| PlanErrorAt::from_kernel(at, call.mismatch(index, "a positive constant")))
}

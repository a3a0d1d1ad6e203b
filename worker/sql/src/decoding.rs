//! Rewrites an optimised plan so that each value is decoded once, and only into the fields that are read.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::DataType;

use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::plan::Step;

const DECODERS: &[&str] = &["from_json", "from_csv", "from_avro", "from_protobuf"];

/// How many calls are looked for again, since each search reads the rest of the plan.
const MAX_SEARCHES: usize = 64;

/// Gives a decoder's call that is written several times a step of its own.
///
/// The call must be the first thing that its step computes. So it was run on all these rows anyway, and fails the same
/// records with the same reasons.
pub fn share_decoder_calls(steps: &mut Vec<Step>) {
    let mut at = 0;
    let mut searches = 0;
    while searches < MAX_SEARCHES && steps.get(at).is_some_and(|step| !matches!(step, Step::Aggregate(_))) {
        if let Some(call) = expression(&mut steps[at]).and_then(|expr| first_decoding(expr).cloned()) {
            searches += 1;
            // Such a run of steps always ends in a `Project`.
            let is_plain = |step: &&Step| {
                matches!(step, Step::Compute(..) | Step::Filter(_) | Step::Watermark(_) | Step::Project(_))
            };
            let length = steps[at..].iter().take_while(is_plain).count();
            let run = &mut steps[at..at + length];
            let id = ColumnId::Shared(searches);
            let mut uses = 0;
            for expr in run.iter_mut().filter_map(expression) {
                expr.walk(&mut |part| uses += usize::from(*part == call));
            }
            if uses > 1 {
                for expr in run.iter_mut().filter_map(expression) {
                    replace(expr, &call, id);
                }
                update_projections(run);
                steps.insert(at, Step::Compute(id, call));
            }
        }
        at += 1;
    }
}

fn expression(step: &mut Step) -> Option<&mut Expr> {
    match step {
        Step::Compute(_, expr) | Step::Filter(expr) => Some(expr),
        _ => None,
    }
}

fn first_decoding(expr: &Expr) -> Option<&Expr> {
    let is_decoder = match &expr.kind {
        Kind::Call(call) => DECODERS.contains(&&*call.name),
        Kind::Case | Kind::Coalesce | Kind::And | Kind::Or | Kind::Let(_) | Kind::HigherOrder(_) => false,
        Kind::Column(_) | Kind::Literal(_) | Kind::Lambda(_) | Kind::Subquery(_) | Kind::Pending(_) => return None,
    };
    expr.arguments.first().and_then(first_decoding).or(is_decoder.then_some(expr))
}

fn replace(expr: &mut Expr, call: &Expr, id: ColumnId) {
    if expr == call {
        *expr = call.stored_as(id);
    }
    for argument in expr.arguments.iter_mut() {
        replace(argument, call, id);
    }
}

/// Makes each `Project` but the last keep what the steps after it read.
fn update_projections(steps: &mut [Step]) {
    let Some((Step::Project(last), steps)) = steps.split_last_mut() else { return };
    let mut needed = last.clone();
    for step in steps.iter_mut().rev() {
        match step {
            Step::Project(ids) => ids.clone_from(&needed),
            Step::Compute(id, _) => drop(needed.remove(id)),
            Step::Watermark(time) => needed.extend([time.column]),
            _ => {}
        }
        if let Some(expr) = expression(step) {
            needed.extend(expr.columns());
        }
    }
}

/// How the later steps read each column.
struct ColumnUses {
    whole: ColumnIds,
    fields: HashMap<ColumnId, BTreeSet<usize>>,
}

/// Tells each call that makes a struct which of its fields are read, unless it is read whole.
pub fn prune_decoded_fields(steps: &mut [Step], outputs: ColumnIds) {
    let mut uses = ColumnUses { whole: outputs, fields: HashMap::new() };
    for step in steps.iter_mut().rev() {
        match step {
            Step::Compute(id, value) => {
                let fields = uses.fields.remove(id);
                let fields = if uses.whole.contains(id) { None } else { fields };
                uses.record_use(value, fields);
            }
            Step::Filter(condition) => uses.record_use(condition, None),
            Step::Explode(explode) => uses.whole.extend([explode.array]),
            Step::Join(join) => {
                uses.whole.extend(join.keys.iter().map(|key| key.left));
                if let Some(condition) = &mut join.condition {
                    uses.record_use(condition, None);
                }
            }
            Step::Aggregate(aggregate) => {
                uses.whole.extend(aggregate.arguments().chain(aggregate.keys.iter().copied()));
                uses.whole.extend(aggregate.option_columns.columns());
            }
            Step::Window(window) => uses.whole.extend(window.inputs()),
            Step::Watermark(time) => uses.whole.extend([time.column]),
            Step::Sort(keys) => uses.whole.extend(keys.iter().map(|(id, _)| id)),
            Step::Limit { .. } | Step::Project(_) => {}
        }
    }
}

impl ColumnUses {
    /// Notes that these fields of an expression are read, or with `None` all of it.
    fn record_use(&mut self, expr: &mut Expr, fields: Option<BTreeSet<usize>>) {
        let fields = if matches!(expr.data_type, DataType::Struct(_)) { fields } else { None };
        let mut of_arguments = expr.as_field().map(|index| BTreeSet::from([index]));
        match (&mut expr.kind, fields) {
            (Kind::Column(id), Some(fields)) => self.fields.entry(*id).or_default().extend(fields),
            (Kind::Column(id), None) => self.whole.extend([*id]),
            (Kind::Call(call), _) if matches!(&*call.name, "isnull" | "isnotnull") => {
                of_arguments = Some(BTreeSet::new());
            }
            (Kind::Call(call), fields) => call.read_fields = fields.map(Arc::new),
            _ => {}
        }
        for argument in expr.arguments.iter_mut() {
            self.record_use(argument, of_arguments.clone());
        }
    }
}

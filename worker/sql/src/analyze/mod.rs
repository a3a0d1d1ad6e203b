//! Resolves a syntax tree's names and types by Spark's rules, and builds its plan.

mod aggregate;
mod call;
mod conditional;
mod copy;
mod decorrelate;
mod expression;
mod frame;
mod from;
mod generator;
mod grouping;
mod grouping_sets;
mod join;
mod lambda;
mod option_columns;
mod over;
mod pending;
mod query;
mod scope;
mod select;
mod special;
mod spelling;
mod subquery;
#[cfg(test)]
mod tests;
mod time_window;
mod watermark;

use std::collections::HashMap;
use std::rc::Rc;

use arrow::datatypes::DataType;
use lockstep_sql_types::Function;

use crate::catalog::Catalog;
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::graph::StreamOptions;
use crate::limits::{MAX_EXPRESSIONS, MAX_NESTING};
use crate::lookup::{self, LookupUse};
use crate::plan::{OptionColumns, Plan, Step};
use crate::query::Mode;
use crate::syntax::{self, ast};
pub use over::WINDOW_FUNCTIONS;
use pending::Pending;
use scope::NamedExpr;
pub use special::SPECIAL_FORMS;
use subquery::OuterQuery;

/// A plan and the names of its columns.
pub struct Relation {
    pub plan: Plan,
    pub columns: Vec<NamedExpr>,
}

/// A query's plan, with the text that fingerprints are made from.
pub struct Analysis {
    pub relation: Relation,
    /// The stable text of each group key, aggregate and computed column.
    pub fingerprint_text: HashMap<ColumnId, String>,
    /// A hash of the text that defines each column of a `SELECT` or a generator.
    pub definition_hashes: HashMap<ColumnId, u64>,
    /// The name that a user knows each column by: the first alias or field name that it had.
    pub column_names: HashMap<ColumnId, String>,
    /// Whether a call was bound to a subject's latest schema, so that the same text may give another plan later.
    pub uses_latest_schema: bool,
    /// The columns that `window()` and `session_window()` made.
    pub windows: ColumnIds,
    /// The columns that the output's options name, if the stream is not aggregated.
    pub option_columns: OptionColumns,
}

pub fn analyze(catalog: &Catalog, sql: &str, mode: Mode, options: Option<&StreamOptions>) -> PlanResult<Analysis> {
    let mut functions = HashMap::new();
    for function in catalog.scalar_functions() {
        functions.extend(function.aliases.iter().map(|alias| (alias.to_string(), function.clone())));
        functions.insert(function.name.clone(), function);
    }
    let mut analyzer = Analyzer {
        catalog,
        mode,
        options,
        functions,
        text: QueryText { sql, view: None, visible_views: catalog.views.len(), named_queries: Vec::new(), outer: None },
        size: PlanSize::default(),
        is_conditional: false,
        pending: Vec::new(),
        fingerprint_text: HashMap::new(),
        definition_hashes: HashMap::new(),
        column_names: HashMap::new(),
        uses_latest_schema: false,
        windows: ColumnIds::new(),
        lookup_uses: Vec::new(),
    };
    let mut relation = analyzer.query(&syntax::parse(sql, catalog.time_zone)?)?;
    let option_columns = analyzer.resolve_option_columns(0, &mut relation.plan, &relation.columns)?;
    lookup::check_uses(&relation.plan, &analyzer.lookup_uses, catalog.time_zone)?;
    let Analyzer { fingerprint_text, definition_hashes, mut column_names, uses_latest_schema, windows, .. } = analyzer;
    for (id, text) in &fingerprint_text {
        column_names.entry(*id).or_insert_with(|| text.clone());
    }
    Ok(Analysis {
        relation,
        option_columns,
        fingerprint_text,
        definition_hashes,
        column_names,
        uses_latest_schema,
        windows,
    })
}

struct Analyzer<'a> {
    catalog: &'a Catalog,
    mode: Mode,
    /// Set if the query may keep state.
    options: Option<&'a StreamOptions>,
    functions: HashMap<String, Function>,
    text: QueryText<'a>,
    size: PlanSize,
    /// Whether the current expression may never be computed, as in a branch of `CASE`.
    is_conditional: bool,
    /// What each [`Kind::Pending`](crate::expr::Kind::Pending) stands for, and where it is in the text.
    pending: Vec<(usize, Pending)>,
    fingerprint_text: HashMap<ColumnId, String>,
    definition_hashes: HashMap<ColumnId, u64>,
    column_names: HashMap<ColumnId, String>,
    uses_latest_schema: bool,
    windows: ColumnIds,
    lookup_uses: Vec<LookupUse>,
}

/// The query or view that is being read.
struct QueryText<'a> {
    sql: &'a str,
    view: Option<&'a str>,
    /// A view sees only the views before it.
    visible_views: usize,
    /// The `WITH` queries in scope, each with whether it has been used.
    named_queries: Vec<(Rc<ast::NamedQuery>, bool)>,
    /// The query around the subquery that is being read.
    outer: Option<OuterQuery>,
}

/// The counts that are checked against the limits. A view is expanded at each use, so a short text can make a huge
/// plan.
#[derive(Default)]
struct PlanSize {
    columns: usize,
    expressions: usize,
    relations: usize,
    depth: usize,
}

impl Analyzer<'_> {
    fn new_id(&mut self) -> ColumnId {
        self.size.columns += 1;
        ColumnId::Numbered(self.size.columns)
    }

    /// The column that holds a value, computed by a new step unless there already is one.
    fn materialize(&mut self, plan: &mut Plan, value: Expr) -> ColumnId {
        value.as_column().unwrap_or_else(|| {
            let id = self.new_id();
            if let Some(index) = value.as_field()
                && let DataType::Struct(fields) = &value.arguments[0].data_type
            {
                self.column_names.insert(id, fields[index].name().clone());
            }
            plan.steps.push(Step::Compute(id, value));
            id
        })
    }

    /// Notes the names of those columns that have none yet.
    fn name_columns(&mut self, columns: &[NamedExpr]) {
        for column in columns {
            if let Some(id) = column.value.as_column() {
                self.column_names.entry(id).or_insert_with(|| column.name.clone());
            }
        }
    }

    /// A place in the current text, for an error that is found only once the whole plan is known.
    fn location(&self, at: usize) -> PlanErrorAt {
        PlanErrorAt::new(at, "").located_in(self.text.sql, self.text.view)
    }

    fn count_expressions(&mut self, at: usize, expressions: usize) -> PlanResult<()> {
        self.size.expressions += expressions;
        if self.size.expressions > MAX_EXPRESSIONS {
            return Err(PlanErrorAt::new(
                at,
                format!("with its views written out, the query has more than {MAX_EXPRESSIONS} expressions"),
            ));
        }
        Ok(())
    }

    fn nested<T>(&mut self, at: usize, analyze: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        self.count_expressions(at, 1)?;
        self.size.depth += 1;
        let result = if self.size.depth > MAX_NESTING { Err(PlanErrorAt::too_deep(at)) } else { analyze(self) };
        self.size.depth -= 1;
        result
    }

    /// Analyzes an expression that may never be computed. A constant that fails in it is not yet an error.
    fn conditionally<T>(&mut self, analyze: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        let outer = std::mem::replace(&mut self.is_conditional, true);
        let result = analyze(self);
        self.is_conditional = outer;
        result
    }

    /// Whether a plan's rows come from an unbounded stream.
    fn is_streaming(&self, plan: &Plan) -> bool {
        self.mode == Mode::Stream && plan.reads_records()
    }

    /// Refuses what needs state, in a query over a stream that may keep none.
    fn require_state(&self, plan: &Plan, at: usize, what: &str) -> PlanResult<()> {
        if self.options.is_none() && self.is_streaming(plan) {
            return Err(PlanErrorAt::new(
                at,
                format!("{what} cannot run on a stream: its result would depend on where batches are cut"),
            ));
        }
        Ok(())
    }
}

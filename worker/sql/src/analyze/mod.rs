//! Resolves a syntax tree's names and types by Spark's rules, and builds its plan.

mod aggregate;
mod call;
mod conditional;
mod expression;
mod from;
mod generator;
mod join;
mod lambda;
mod query;
mod scope;
mod select;
mod special;
mod watched;

use std::collections::HashMap;
use std::rc::Rc;

use lockstep_sql_types::Function;

use crate::catalog::Catalog;
use crate::error::{Fault, Planned};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::limits::{MAX_EXPRESSIONS, MAX_NESTING};
use crate::plan::{Plan, Step, Watched};
use crate::query::Mode;
use crate::staged::StreamOptions;
use crate::syntax::{self, ast};
use scope::Named;
pub use special::SPECIAL_FORMS;

/// A plan and the names of its columns.
pub struct Relation {
    pub plan: Plan,
    pub columns: Vec<Named>,
}

/// A query's plan, with what a table aggregate needs to know of how it was written.
pub struct Analysis {
    pub relation: Relation,
    /// The stable text of each group key, aggregate and computed column.
    pub written: HashMap<ColumnId, String>,
    /// A hash of the text that defines each column of a `SELECT` or a generator.
    pub defined: HashMap<ColumnId, u64>,
    /// Whether the same text may give another plan later.
    pub unpinned: bool,
    /// The columns that `window()` made.
    pub windows: ColumnIds,
    /// What the output's options name, if the stream is not aggregated.
    pub watched: Watched,
}

pub fn analyze(catalog: &Catalog, sql: &str, mode: Mode, options: Option<&StreamOptions>) -> Planned<Analysis> {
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
        text: Text { sql, view: None, visible_views: catalog.views.len(), named_queries: Vec::new() },
        spent: Spent::default(),
        guarded: false,
        written: HashMap::new(),
        defined: HashMap::new(),
        unpinned: false,
        windows: ColumnIds::new(),
    };
    let mut relation = analyzer.query(&syntax::parse(sql, catalog.time_zone)?)?;
    let watched = analyzer.watch(0, &mut relation.plan, &relation.columns)?;
    let Analyzer { written, defined, unpinned, windows, .. } = analyzer;
    Ok(Analysis { relation, watched, written, defined, unpinned, windows })
}

struct Analyzer<'a> {
    catalog: &'a Catalog,
    mode: Mode,
    /// Set if the query may keep state.
    options: Option<&'a StreamOptions>,
    functions: HashMap<String, Function>,
    text: Text<'a>,
    spent: Spent,
    /// Whether the expression in hand may never be computed, as in a branch of `CASE`.
    guarded: bool,
    written: HashMap<ColumnId, String>,
    defined: HashMap<ColumnId, u64>,
    unpinned: bool,
    windows: ColumnIds,
}

/// The query or view that is being read.
struct Text<'a> {
    sql: &'a str,
    view: Option<&'a str>,
    /// A view sees only the views before it.
    visible_views: usize,
    /// The `WITH` queries in scope, each with whether it has been used.
    named_queries: Vec<(Rc<ast::NamedQuery>, bool)>,
}

/// What counts towards the limits. A view is written out at each use, so a short text can make a huge plan.
#[derive(Default)]
struct Spent {
    columns: usize,
    expressions: usize,
    relations: usize,
    depth: usize,
}

impl Analyzer<'_> {
    fn new_id(&mut self) -> ColumnId {
        self.spent.columns += 1;
        ColumnId::Numbered(self.spent.columns)
    }

    /// The column that holds a value, computed by a new step unless there already is one.
    fn store(&mut self, plan: &mut Plan, value: Expr) -> ColumnId {
        value.as_column().unwrap_or_else(|| {
            let id = self.new_id();
            plan.steps.push(Step::Compute(id, value));
            id
        })
    }

    fn spend(&mut self, at: usize, expressions: usize) -> Planned<()> {
        self.spent.expressions += expressions;
        if self.spent.expressions > MAX_EXPRESSIONS {
            return Err(Fault::new(
                at,
                format!("with its views written out, the query has more than {MAX_EXPRESSIONS} expressions"),
            ));
        }
        Ok(())
    }

    fn nested<T>(&mut self, at: usize, analyze: impl FnOnce(&mut Self) -> Planned<T>) -> Planned<T> {
        self.spend(at, 1)?;
        self.spent.depth += 1;
        let result = if self.spent.depth > MAX_NESTING { Err(Fault::too_deep(at)) } else { analyze(self) };
        self.spent.depth -= 1;
        result
    }

    /// Analyzes what may never be computed, where a constant that fails is not yet an error.
    fn guard<T>(&mut self, analyze: impl FnOnce(&mut Self) -> Planned<T>) -> Planned<T> {
        let outer = std::mem::replace(&mut self.guarded, true);
        let result = analyze(self);
        self.guarded = outer;
        result
    }

    /// Whether a plan's rows come from an unbounded stream.
    fn streams(&self, plan: &Plan) -> bool {
        self.mode == Mode::Stream && plan.reads_records()
    }

    fn refuse_on_stream(&self, plan: &Plan, at: usize, what: &str) -> Planned<()> {
        if self.streams(plan) {
            return Err(Fault::new(
                at,
                format!("{what} cannot run on a stream: its result would depend on where batches are cut"),
            ));
        }
        Ok(())
    }
}

//! The syntax tree. Each `at` is a byte offset in the text, for error messages.

use std::rc::Rc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use lockstep_sql_types::interval::IntervalSpan;

pub struct Query {
    pub with: Vec<Rc<NamedQuery>>,
    pub body: Body,
    pub order_by: Vec<Ordering>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
}

pub struct NamedQuery {
    pub at: usize,
    pub alias: Alias,
    pub query: Query,
}

pub enum Body {
    Select(Box<Select>),
    Table(Box<Relation>),
    /// The first query, and each further one with how it is combined with all that came before.
    Set(Box<Body>, Vec<(SetOperator, Body)>),
}

#[derive(Clone, Copy)]
pub struct SetOperator {
    pub at: usize,
    pub kind: SetKind,
    pub all: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SetKind {
    Union,
    Intersect,
    Except,
}

pub struct Select {
    pub at: usize,
    pub distinct: bool,
    pub items: Vec<Expr>,
    pub from: Option<Relation>,
    pub filter: Option<Expr>,
    pub group_by: GroupBy,
    pub having: Option<Expr>,
    pub windows: Vec<NamedWindow>,
    pub qualify: Option<Expr>,
}

#[derive(Default)]
pub struct GroupBy {
    /// Every expression in the clause, as often as it is written.
    pub keys: Vec<Expr>,
    /// The sets that `ROLLUP`, `CUBE` and `GROUPING SETS` stand for, as indexes into `keys`.
    pub sets: Option<Vec<Vec<usize>>>,
    pub all: bool,
}

/// An entry of the `WINDOW` clause.
#[derive(Clone)]
pub struct NamedWindow {
    pub name: String,
    pub spec: Rc<WindowSpec>,
}

pub enum Over {
    Named(String),
    Spec(Rc<WindowSpec>),
}

pub struct WindowSpec {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<Ordering>,
    pub frame: Option<Frame>,
}

pub struct Frame {
    pub at: usize,
    /// `RANGE`, and not `ROWS`.
    pub is_range: bool,
    pub start: FrameBound,
    pub end: FrameBound,
}

pub enum FrameBound {
    UnboundedPreceding,
    Preceding(Expr),
    CurrentRow,
    Following(Expr),
    UnboundedFollowing,
}

impl Over {
    /// The window that it means, or `None` if it names one that is not defined.
    pub fn spec<'a>(&'a self, named: &'a [NamedWindow]) -> Option<&'a Rc<WindowSpec>> {
        match self {
            Self::Named(name) => Some(&named.iter().find(|window| window.name.eq_ignore_ascii_case(name))?.spec),
            Self::Spec(spec) => Some(spec),
        }
    }
}

pub struct Ordering {
    pub value: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

pub struct Relation {
    pub at: usize,
    pub kind: RelationKind,
    pub alias: Option<Alias>,
}

pub enum RelationKind {
    Named(String),
    Query(Box<Query>),
    Parenthesised(Box<Relation>),
    Values(Vec<Vec<Expr>>),
    Join(Box<Join>),
    /// A generator, applied to each row of `input` or standing alone. The alias names only what it generates.
    Generated {
        input: Option<Box<Relation>>,
        generator: Expr,
        outer: bool,
    },
}

pub struct Join {
    pub left: Relation,
    pub right: Relation,
    pub kind: JoinKind,
    pub criteria: Criteria,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
}

pub enum Criteria {
    On(Expr),
    Using(Vec<String>),
    Natural,
    Every,
}

pub struct Expr {
    pub at: usize,
    pub kind: ExprKind,
}

pub enum ExprKind {
    Literal(Literal),
    Name(Vec<String>),
    Star {
        qualifier: Vec<String>,
        except: Vec<Expr>,
    },
    Field(Box<Expr>, String),
    /// A function, or an operator under a name such as `+`, `and`, `in` or `[]`.
    Call(Call),
    Cast {
        value: Box<Expr>,
        to: DataType,
        span: Option<IntervalSpan>,
        lenient: bool,
    },
    Case {
        subject: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Subquery(Box<Query>),
    Exists(Box<Query>),
    InQuery {
        value: Box<Expr>,
        query: Box<Query>,
        negated: bool,
    },
    Lambda(Vec<String>, Box<Expr>),
    /// `value AS name`, or several names for a generator.
    Aliased(Box<Expr>, Vec<String>),
}

pub struct Literal {
    pub value: ArrayRef,
    pub span: Option<IntervalSpan>,
}

pub struct Call {
    /// In lower case.
    pub name: String,
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    pub ignore_nulls: bool,
    pub filter: Option<Box<Expr>>,
    pub over: Option<Over>,
}

impl Call {
    pub fn new(name: String, arguments: Vec<Expr>) -> Self {
        Self { name, arguments, distinct: false, ignore_nulls: false, filter: None, over: None }
    }
}

impl Expr {
    pub fn call(at: usize, name: &str, arguments: Vec<Expr>) -> Self {
        Self { at, kind: ExprKind::Call(Call::new(name.to_owned(), arguments)) }
    }

    /// `NOT`, which a subquery's `IN` takes into itself because the two treat nulls differently.
    pub fn negate(mut self, at: usize) -> Self {
        match &mut self.kind {
            ExprKind::InQuery { negated, .. } => *negated = !*negated,
            _ => return Self::call(at, "not", vec![self]),
        }
        self
    }

    pub fn literal(at: usize, value: ArrayRef) -> Self {
        Self { at, kind: ExprKind::Literal(Literal { value, span: None }) }
    }

    /// The expression without its alias, and the alias's names.
    pub fn unaliased(&self) -> (&Self, &[String]) {
        match &self.kind {
            ExprKind::Aliased(value, names) => (value, names),
            _ => (self, &[]),
        }
    }

    pub fn as_call(&self) -> Option<&Call> {
        match &self.kind {
            ExprKind::Call(call) => Some(call),
            _ => None,
        }
    }
}

//! Expressions whose names and types are resolved, and whose functions are bound to kernels.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use lockstep_sql_types::interval::IntervalSpan;
use lockstep_sql_types::{Kernel, types};

use crate::plan::Plan;

/// Names a column throughout a plan, so that no step has to know where a column stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ColumnId {
    /// The index of the record that a row came from.
    Origin,
    Numbered(usize),
    /// A lambda's parameter, numbered by its place among those in scope so that equal lambdas compare equal.
    Parameter(usize),
    /// A value that the planner uses twice, as in `BETWEEN`, and so computes once in a [`Kind::Let`].
    CommonExpr,
    /// A decoded value that several expressions read.
    Shared(usize),
    /// The number of a row's group, which stands for its keys.
    Group,
}

pub type ColumnIds = BTreeSet<ColumnId>;

#[derive(Clone, PartialEq)]
pub struct Expr {
    pub kind: Kind,
    pub arguments: Vec<Expr>,
    pub data_type: DataType,
    /// An interval's fields, where they are fewer than its type's.
    pub span: Option<IntervalSpan>,
}

#[derive(Clone, PartialEq)]
pub enum Kind {
    Column(ColumnId),
    Literal(ArrayRef),
    Call(Call),
    /// Pairs of a condition and a value, then the value for the remaining rows.
    Case,
    Coalesce,
    And,
    Or,
    /// Computes the first argument once, for the second to use under this id.
    Let(ColumnId),
    /// Its argument is the body. It stands only among the arguments of a [`Kind::HigherOrder`].
    Lambda(Vec<ColumnId>),
    HigherOrder(HigherOrder),
    /// The one value of an uncorrelated subquery.
    Subquery(Subquery),
    /// A value that takes steps of its own, such as a call with `OVER`, by its number in the analyser. Its arguments
    /// are what it reads of its rows. No finished plan has one.
    Pending(usize),
}

#[derive(Clone)]
pub struct Call {
    /// With the arguments and the type, this tells what the kernel does.
    pub name: String,
    pub kernel: Kernel,
    pub reads_time: bool,
    /// The fields of its result that are read, if it is a struct that is only taken apart.
    pub read_fields: Option<Arc<BTreeSet<usize>>>,
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// A function that takes a lambda. Maps are turned into arrays of their entries first.
#[derive(Clone, Copy, PartialEq)]
pub enum HigherOrder {
    Transform,
    Filter,
    Exists,
    ForAll,
    Aggregate,
    Sort,
}

#[derive(Clone)]
pub struct Subquery {
    pub plan: Box<Plan>,
    pub column: ColumnId,
    /// Whether the value is an array of all rows, and not the only row.
    pub as_array: bool,
}

impl PartialEq for Subquery {
    fn eq(&self, other: &Self) -> bool {
        self.column == other.column
    }
}

/// The name that `typeof` gives.
pub fn type_name(data_type: &DataType, span: Option<IntervalSpan>) -> String {
    span.map_or_else(|| types::name(data_type), |span| format!("interval {span}").to_lowercase())
}

impl Expr {
    pub fn new(kind: Kind, arguments: Vec<Expr>, data_type: DataType) -> Self {
        Self { kind, arguments, data_type, span: None }
    }

    pub fn column(id: ColumnId, data_type: DataType) -> Self {
        Self::new(Kind::Column(id), Vec::new(), data_type)
    }

    pub fn literal(value: ArrayRef) -> Self {
        let data_type = value.data_type().clone();
        Self::new(Kind::Literal(value), Vec::new(), data_type)
    }

    pub fn null(data_type: &DataType) -> Self {
        Self::literal(new_null_array(data_type, 1))
    }

    pub fn with_span(self, span: Option<IntervalSpan>) -> Self {
        Self { span, ..self }
    }

    /// The column that holds this expression's value.
    pub fn stored_as(&self, id: ColumnId) -> Self {
        Self::column(id, self.data_type.clone()).with_span(self.span)
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        if let Kind::Column(id) = self.kind { Some(id) } else { None }
    }

    pub fn as_literal(&self) -> Option<&ArrayRef> {
        if let Kind::Literal(value) = &self.kind { Some(value) } else { None }
    }

    /// The name of the function or operator that it calls, if that is what it does.
    pub fn call_name(&self) -> Option<&str> {
        if let Kind::Call(call) = &self.kind { Some(&call.name) } else { None }
    }

    /// The index of the field that it takes of its argument, if that is what it does.
    pub fn as_field(&self) -> Option<usize> {
        let Kind::Call(call) = &self.kind else { return None };
        call.name.strip_prefix("field ")?.parse().ok()
    }

    /// Calls `visit` on this expression and on all inside it.
    pub fn walk(&self, visit: &mut impl FnMut(&Expr)) {
        visit(self);
        for argument in self.arguments.iter() {
            argument.walk(visit);
        }
    }

    /// The columns that it reads from its rows.
    pub fn columns(&self) -> ColumnIds {
        let mut ids: ColumnIds = self.as_column().into_iter().collect();
        for (index, argument) in self.arguments.iter().enumerate() {
            ids.extend(argument.columns().into_iter().filter(|id| match &self.kind {
                Kind::Lambda(parameters) => !parameters.contains(id),
                Kind::Let(bound) => index == 0 || id != bound,
                _ => true,
            }));
        }
        ids
    }

    /// Whether its value can differ between two runs on the same rows.
    pub fn varies_by_batch(&self) -> bool {
        let here =
            matches!(self.kind, Kind::Call(Call { reads_time: true, .. }) | Kind::Subquery(_) | Kind::Pending(_));
        here || self.arguments.iter().any(Self::varies_by_batch)
    }

    /// The conditions that must all hold for this one to hold, in their order.
    pub fn conjuncts(self) -> Vec<Expr> {
        if self.kind == Kind::And { self.arguments.into_iter().flat_map(Self::conjuncts).collect() } else { vec![self] }
    }
}

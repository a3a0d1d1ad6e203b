//! The aggregate functions. DataFusion's accumulators serve wherever they agree with Spark.

pub mod approximate;
mod pick;
mod sliding;
pub mod sum;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, new_empty_array, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType, Schema};
use datafusion_expr::{AggregateUDF, EmitTo};
use datafusion_functions_aggregate::{bit_and_or_xor, bool_and_or, count, stddev, variance};
use datafusion_physical_expr::PhysicalExpr;
use datafusion_physical_expr::aggregate::AggregateExprBuilder;
use datafusion_physical_expr::expressions::Column;
use lockstep_sql_types::{Call, Context, KernelError, types};

use crate::error::from_datafusion;
use crate::execute::RunResult;
use crate::graph::Sketch;
use crate::query::ColumnRole;
pub use sliding::FramedRows;

/// The rows that an aggregate reduces.
pub struct GroupedRows<'a> {
    pub arguments: &'a [ArrayRef],
    /// Each row's group.
    pub group_indices: &'a [usize],
    pub count: usize,
}

type Reduce = Arc<dyn Fn(&GroupedRows, &mut Context) -> RunResult<ArrayRef> + Send + Sync>;
type ReduceFrames = Arc<dyn Fn(&FramedRows) -> RunResult<ArrayRef> + Send + Sync>;

/// A checked call of an aggregate function.
#[derive(Clone)]
pub struct BoundAggregate {
    /// The types that the leading arguments are cast to. Further arguments are constants that it has already read.
    pub arguments: Vec<DataType>,
    pub returns: DataType,
    /// Gives one value per group. It reports the row at which a group fails.
    pub reduce: Reduce,
    /// Gives one value per frame, if there is a faster way than to reduce each frame as a group. It skips null values.
    pub reduce_frames: Option<ReduceFrames>,
    /// How a sink's table merges this aggregate's results, if it can.
    pub role: Option<ColumnRole>,
    /// The parameters of the sketch, if the aggregate is approximate.
    pub sketch: Option<Sketch>,
}

impl BoundAggregate {
    fn new(
        arguments: Vec<DataType>,
        returns: DataType,
        reduce: impl Fn(&GroupedRows, &mut Context) -> RunResult<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self { arguments, returns, reduce: Arc::new(reduce), reduce_frames: None, role: None, sketch: None }
    }

    fn sliding(self, reduce: impl Fn(&FramedRows) -> RunResult<ArrayRef> + Send + Sync + 'static) -> Self {
        Self { reduce_frames: Some(Arc::new(reduce)), ..self }
    }

    /// Its value over no rows.
    pub fn of_no_rows(&self) -> RunResult<ArrayRef> {
        let arguments: Vec<_> = self.arguments.iter().map(new_empty_array).collect();
        let groups = GroupedRows { arguments: &arguments, group_indices: &[], count: 1 };
        (self.reduce)(&groups, &mut Context::new(0, 0, chrono_tz::UTC))
    }

    fn sketched_as(self, sketch: Sketch) -> Self {
        Self { sketch: Some(sketch), ..self }
    }

    fn merged_as(self, role: ColumnRole) -> Self {
        Self { role: Some(role), ..self }
    }
}

pub struct AggregateFunction {
    /// Its name, then its aliases.
    pub names: &'static [&'static str],
    pub parameters: &'static str,
    pub summary: &'static str,
    pub bind: fn(&Call) -> Result<BoundAggregate, KernelError>,
}

const fn function(
    names: &'static [&'static str],
    parameters: &'static str,
    summary: &'static str,
    bind: fn(&Call) -> Result<BoundAggregate, KernelError>,
) -> AggregateFunction {
    AggregateFunction { names, parameters, summary, bind }
}

pub const ALL: &[AggregateFunction] = &[
    function(
        &["approx_count_distinct"],
        "expr[, relativeSD]",
        "Estimates the number of distinct values.",
        approximate::count_distinct,
    ),
    function(
        &["approx_percentile", "percentile_approx"],
        "expr, percentage[, accuracy]",
        "The value at a percentage from 0 to 1, or at each of an array of them.",
        approximate::percentile,
    ),
    function(&["avg", "mean"], "expr", "The mean.", sum::average),
    function(&["bit_and"], "expr", "The bitwise AND.", |call| bits(call, bit_and_or_xor::bit_and_udaf())),
    function(&["bit_or"], "expr", "The bitwise OR.", |call| bits(call, bit_and_or_xor::bit_or_udaf())),
    function(&["bit_xor"], "expr", "The bitwise XOR.", |call| bits(call, bit_and_or_xor::bit_xor_udaf())),
    function(&["bool_and", "every"], "expr", "Whether all values are true.", |call| {
        unary(call, types::BOOLEAN, bool_and_or::bool_and_udaf())
    }),
    function(&["bool_or", "any", "some"], "expr", "Whether any value is true.", |call| {
        unary(call, types::BOOLEAN, bool_and_or::bool_or_udaf())
    }),
    function(&["collect_list", "array_agg"], "expr", "The values that are not null, as an array.", pick::collect),
    function(&["collect_set"], "expr", "The distinct values that are not null, as an array.", pick::collect),
    function(&["count"], "* | expr, ...", "The number of rows, or of those where no argument is null.", count_rows),
    function(&["count_if"], "condition", "The number of rows where the condition is true.", count_true),
    function(&["first", "first_value", "any_value"], "expr[, ignoreNulls]", "The first value.", pick::first_or_last),
    function(&["last", "last_value"], "expr[, ignoreNulls]", "The last value.", pick::first_or_last),
    function(&["max"], "expr", "The greatest value.", pick::extreme),
    function(
        &["max_by"],
        "value, order[, k]",
        "The value in the row with the greatest `order`, or an array of the top `k`.",
        pick::extreme,
    ),
    function(&["min"], "expr", "The least value.", pick::extreme),
    function(
        &["min_by"],
        "value, order[, k]",
        "The value in the row with the least `order`, or an array of the bottom `k`.",
        pick::extreme,
    ),
    function(&["stddev", "stddev_samp", "std"], "expr", "The standard deviation of a sample.", |call| {
        unary(call, types::DOUBLE, stddev::stddev_udaf())
    }),
    function(&["stddev_pop"], "expr", "The standard deviation of a population.", |call| {
        unary(call, types::DOUBLE, stddev::stddev_pop_udaf())
    }),
    function(&["sum"], "expr", "The sum. An overflow is an error.", sum::sum),
    function(&["var_pop"], "expr", "The variance of a population.", |call| {
        unary(call, types::DOUBLE, variance::var_pop_udaf())
    }),
    function(&["variance", "var_samp"], "expr", "The variance of a sample.", |call| {
        unary(call, types::DOUBLE, variance::var_samp_udaf())
    }),
];

pub fn find(name: &str) -> Option<&'static AggregateFunction> {
    ALL.iter().find(|function| function.names.contains(&name))
}

/// Binds one of DataFusion's aggregates to an argument of this type.
fn bind_udaf(function: Arc<AggregateUDF>, argument: DataType) -> Result<BoundAggregate, KernelError> {
    let schema = Arc::new(Schema::new(vec![types::field("value", argument.clone())]));
    let column: Arc<dyn PhysicalExpr> = Arc::new(Column::new("value", 0));
    let builder = AggregateExprBuilder::new(function, vec![column]).schema(schema).alias("result");
    let aggregate = builder.build().map_err(|error| error.strip_backtrace())?;
    let returns = aggregate.field().data_type().clone();
    Ok(BoundAggregate::new(vec![argument], returns.clone(), move |groups, _| {
        if groups.count == 0 {
            return Ok(new_empty_array(&returns));
        }
        let mut accumulator = aggregate.create_groups_accumulator().map_err(from_datafusion)?;
        // An accumulator may take a group that it was given no row for as having a value, so each also gets a null.
        let nulls = new_null_array(groups.arguments[0].data_type(), groups.count);
        let every_group: Vec<usize> = (0..groups.count).collect();
        accumulator.update_batch(&[nulls], &every_group, None, groups.count).map_err(from_datafusion)?;
        accumulator
            .update_batch(groups.arguments, groups.group_indices, None, groups.count)
            .map_err(from_datafusion)?;
        accumulator.evaluate(EmitTo::All).map_err(from_datafusion)
    }))
}

fn unary(call: &Call, argument: DataType, function: Arc<AggregateUDF>) -> Result<BoundAggregate, KernelError> {
    call.expect_count(1..=1)?;
    call.expect_type(0, &argument)?;
    bind_udaf(function, argument)
}

fn bits(call: &Call, function: Arc<AggregateUDF>) -> Result<BoundAggregate, KernelError> {
    match call.data_type(0) {
        DataType::Null => unary(call, types::INT, function),

        integer if types::is_integral(integer) => unary(call, integer.clone(), function),
        _ => Err(call.mismatch(0, "an integer")),
    }
}

/// Counts the rows for which `mark` gives a value that is not null.
fn counting(
    arguments: Vec<DataType>,
    mark: fn(&[ArrayRef]) -> RunResult<ArrayRef>,
) -> Result<BoundAggregate, KernelError> {
    let count = bind_udaf(count::count_udaf(), types::BOOLEAN)?.reduce;
    let reduce = move |groups: &GroupedRows, context: &mut Context| {
        count(&GroupedRows { arguments: &[mark(groups.arguments)?], ..*groups }, context)
    };
    let reduce_frames = move |rows: &FramedRows| -> RunResult<ArrayRef> {
        let marks = mark(rows.arguments)?;
        Ok(Arc::new(Int64Array::from(rows.fold(0, |row| i64::from(marks.is_valid(row)), |left, right| left + right))))
    };
    Ok(BoundAggregate::new(arguments, types::BIGINT, reduce).sliding(reduce_frames).merged_as(ColumnRole::Count))
}

fn count_rows(call: &Call) -> Result<BoundAggregate, KernelError> {
    call.expect_count(1..=usize::MAX)?;
    counting(call.data_types(), |arguments| {
        let nulls = arguments
            .iter()
            .fold(None, |nulls, argument| NullBuffer::union(nulls.as_ref(), argument.logical_nulls().as_ref()));
        Ok(Arc::new(BooleanArray::new(BooleanBuffer::new_set(arguments[0].len()), nulls)))
    })
}

fn count_true(call: &Call) -> Result<BoundAggregate, KernelError> {
    counting(call.expect::<(bool,)>()?, |arguments| {
        let conditions = arguments[0].as_boolean();
        Ok(arrow::compute::nullif(conditions, &arrow::compute::not(conditions)?)?)
    })
}

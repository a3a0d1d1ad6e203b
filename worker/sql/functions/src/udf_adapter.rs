//! The adapter for DataFusion's functions.
//!
//! They fail a whole batch at once, so only those that agree with Spark and cannot fail on any value are used.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::config::ConfigOptions;
use datafusion_common::error::DataFusionError;
use datafusion_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};
use lockstep_sql_types::{Bound, Call, Inputs, KernelError, Output, types};

use crate::BindResult;

/// Binds a call to `udf`, with the arguments and the result that the markers describe.
pub fn bind_udf<A: Inputs, R: Output>(call: &Call, udf: Arc<ScalarUDF>) -> BindResult {
    Ok(adapt(udf, call.expect::<A>()?, R::returns()))
}

fn adapt(udf: Arc<ScalarUDF>, arguments: Vec<DataType>, returns: DataType) -> Bound {
    let arg_fields: Vec<_> = arguments.iter().map(|data_type| types::field("argument", data_type.clone())).collect();
    let return_field = types::field("result", returns.clone());
    let config_options = Arc::new(ConfigOptions::default());
    Bound::new(arguments, returns, move |columns, context| {
        let failed = |error: DataFusionError| KernelError::Failed(error.strip_backtrace());
        let args = columns.iter().map(|column| column.expand(context.rows).map(ColumnarValue::Array));
        let result = udf.inner().invoke_with_args(ScalarFunctionArgs {
            args: args.collect::<Result<_, _>>()?,
            arg_fields: arg_fields.clone(),
            number_rows: context.rows,
            return_field: return_field.clone(),
            config_options: config_options.clone(),
        });
        let array = result.and_then(|value| value.into_array(context.rows)).map_err(failed)?;
        // Some of them return string views.
        Ok(arrow::compute::cast(&array, return_field.data_type())?)
    })
}

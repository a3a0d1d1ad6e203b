//! User functions in WebAssembly: how SQL values go in and come out. `docs/formats.md` has the interface for authors.

mod sandbox;

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float32Type, Float64Type, Int32Type, Int64Type};
use arrow::error::ArrowError;
use lockstep_sql_types::{Bound, Call, Column, Context, Function, KernelError, schema, types};
use wasmi::{Val, ValType};

use self::sandbox::{Sandbox, WasmInstance};
use crate::builder::Builder;
use crate::json::{self, Encoder, JsonType, Style};

/// A function that a pipeline brings with it. Clones share the compiled module.
#[derive(Clone)]
pub struct UserFunction(Arc<Definition>);

struct Definition {
    name: String,
    arguments: Vec<DataType>,
    returns: DataType,
    /// How to read the result, if it comes as JSON.
    result_type: JsonType,
    sandbox: Sandbox,
}

impl std::fmt::Debug for UserFunction {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0.name)
    }
}

/// The number type that carries a SQL type, or `None` if it travels as bytes in the module's memory.
fn number_type(data_type: &DataType) -> Result<Option<ValType>, String> {
    Ok(match data_type {
        DataType::Boolean | DataType::Int32 | DataType::Date32 => Some(ValType::I32),
        DataType::Int64 | DataType::Timestamp(..) => Some(ValType::I64),
        DataType::Float32 => Some(ValType::F32),
        DataType::Float64 => Some(ValType::F64),
        DataType::Utf8 | DataType::Binary | DataType::Decimal128(..) => None,
        nested if nested.is_nested() => None,
        other => return Err(format!("it cannot take or return {}; use INT, BIGINT or STRING", types::sql_name(other))),
    })
}

impl UserFunction {
    /// Compiles `module`, and checks that it exports `name` with a signature that fits the types, which are Spark DDL.
    pub fn wasm(name: &str, arguments: &[String], returns: &str, module: &[u8]) -> Result<Self, String> {
        let definition = Definition::new(name, arguments, returns, module);
        definition.map(|definition| Self(Arc::new(definition))).map_err(|why| format!("the function {name}: {why}"))
    }

    /// The function, for the planner.
    pub fn function(&self) -> Function {
        let definition = self.0.clone();
        let arguments: Vec<_> = definition.arguments.iter().map(types::sql_name).collect();
        let usage = format!("{}({})", definition.name, arguments.join(", "));
        Function::new(&self.0.name, &usage, "A WebAssembly function of this pipeline.", move |call| {
            bind(&definition, call)
        })
    }
}

fn bind(definition: &Arc<Definition>, call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(definition.arguments.len()..=definition.arguments.len())?;
    for (index, wanted) in definition.arguments.iter().enumerate() {
        call.expect_type(index, wanted)?;
    }
    let arguments = definition.arguments.clone();
    let returns = definition.returns.clone();
    let definition = definition.clone();
    Ok(Bound::new(arguments, returns, move |columns, context| definition.call_all(columns, context)))
}

impl Definition {
    fn new(name: &str, arguments: &[String], returns: &str, module: &[u8]) -> Result<Self, String> {
        let arguments = arguments.iter().map(|argument| schema::parse_type(argument)).collect::<Result<Vec<_>, _>>()?;
        let returns = schema::parse_schema(returns)?;
        let sandbox = Sandbox::new(module)?;
        let mut parameters = Vec::new();
        for argument in &arguments {
            match number_type(argument)? {
                Some(number) => parameters.push(number),
                None => parameters.extend([ValType::I32; 2]),
            }
        }
        let result = number_type(&returns)?;
        sandbox.expect_function(name, &parameters, result.unwrap_or(ValType::I64))?;
        let takes_bytes = parameters.len() > arguments.len();
        if takes_bytes {
            sandbox.expect_function("alloc", &[ValType::I32], ValType::I32)?;
        }
        if sandbox.exports("last_error") {
            sandbox.expect_function("last_error", &[], ValType::I64)?;
        }
        if takes_bytes || result.is_none() {
            sandbox.expect_memory()?;
        }
        Ok(Self { name: name.to_owned(), result_type: JsonType::new(&returns, None)?, arguments, returns, sandbox })
    }

    fn call_all(&self, columns: &[Column], context: &mut Context) -> Result<ArrayRef, KernelError> {
        let inputs = columns.iter().map(Input::new).collect::<Result<Vec<_>, _>>()?;
        let mut out = Builder::new(&self.returns, context.rows)?;
        for row in 0..context.rows {
            let arguments: Option<Vec<_>> = inputs.iter().map(|input| input.argument(row)).collect();
            match arguments.map(|arguments| self.call(&arguments, &mut out)) {
                None => out.push_null(),
                Some(Ok(())) => {}
                Some(Err(why)) => {
                    context.fail(row, format!("[FAILED_EXECUTE_UDF] the function {} failed: {why}", self.name));
                    out.truncate(row);
                    out.push_null();
                }
            }
        }
        Ok(out.finish()?)
    }

    fn call(&self, arguments: &[Argument], out: &mut Builder) -> Result<(), String> {
        let size = |argument: &Argument| if let Argument::Bytes(Some(bytes)) = argument { bytes.len() } else { 0 };
        let mut instance = self.sandbox.start(arguments.iter().map(size).sum())?;
        let mut parameters = Vec::new();
        for argument in arguments {
            match argument {
                Argument::Number(number) => parameters.push(number.clone()),
                Argument::Bytes(bytes) => parameters.extend(instance.pass(bytes.as_deref())?),
            }
        }
        let result = instance.call(&self.name, &parameters)?;
        self.push_result(&instance, &result, out)
    }

    fn push_result(&self, instance: &WasmInstance, result: &Val, out: &mut Builder) -> Result<(), String> {
        match (&self.returns, result) {
            (DataType::Boolean, Val::I32(value)) => out.push_bool(*value != 0),
            (_, Val::I32(value)) => out.push_i32(*value),
            (_, Val::F32(value)) => out.push_f32(value.to_float()),
            (_, Val::F64(value)) => out.push_f64(value.to_float()),
            (DataType::Int64 | DataType::Timestamp(..), Val::I64(value)) => out.push_i64(*value),
            (returns, _) => {
                let text = |bytes| std::str::from_utf8(bytes).map_err(|_| "its result is not UTF-8");
                match (returns, instance.bytes_at(result.i64().unwrap_or(-1))?) {
                    (_, None) => out.push_null(),
                    (DataType::Binary, Some(bytes)) => out.push_bytes(bytes),
                    (DataType::Utf8, Some(bytes)) => out.push_bytes(text(bytes)?.as_bytes()),
                    (_, Some(bytes)) => json::read_value(text(bytes)?, &self.result_type, out)
                        .map_err(|why| format!("its result does not fit {}: {why}", types::sql_name(returns)))?,
                }
            }
        }
        Ok(())
    }
}

/// One argument of one call.
enum Argument<'a> {
    Number(Val),
    Bytes(Option<Cow<'a, [u8]>>),
}

/// One argument of all the calls in a batch.
struct Input {
    /// Dates and timestamps are integers here.
    column: Column,
    json: Encoder,
}

impl Input {
    fn new(column: &Column) -> Result<Self, ArrowError> {
        let array = match column.array.data_type() {
            DataType::Boolean | DataType::Date32 => arrow::compute::cast(&column.array, &types::INT)?,
            DataType::Timestamp(..) => arrow::compute::cast(&column.array, &types::BIGINT)?,
            _ => column.array.clone(),
        };
        Ok(Self { json: Encoder::new(&array)?, column: Column { array, constant: column.constant } })
    }

    /// Gives `None` for a null number, which cannot be passed.
    fn argument(&self, row: usize) -> Option<Argument<'_>> {
        let array = &self.column.array;
        let index = self.column.index(row);
        let valid = array.is_valid(index);
        let number = |number: Val| valid.then_some(Argument::Number(number));
        let bytes = match array.data_type() {
            DataType::Int32 => return number(array.as_primitive::<Int32Type>().value(index).into()),
            DataType::Int64 => return number(array.as_primitive::<Int64Type>().value(index).into()),
            DataType::Float32 => return number(array.as_primitive::<Float32Type>().value(index).into()),
            DataType::Float64 => return number(array.as_primitive::<Float64Type>().value(index).into()),
            DataType::Utf8 => array.as_string::<i32>().value(index).as_bytes().into(),
            DataType::Binary => array.as_binary::<i32>().value(index).into(),
            _ => {
                let mut text = String::new();
                self.json.write(index, &Style::plain(chrono_tz::UTC, true), 0, &mut text).ok()?;
                text.into_bytes().into()
            }
        };
        Some(Argument::Bytes(valid.then_some(bytes)))
    }
}

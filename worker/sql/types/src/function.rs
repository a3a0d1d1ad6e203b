//! The interface of a function: a name, a binder that runs once per query, and a kernel that runs once per batch.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, Int64Type};
use arrow::error::ArrowError;
use chrono_tz::Tz;

use crate::{cast, coerce, types};

type Binder = Arc<dyn Fn(&Call) -> Result<Bound, KernelError> + Send + Sync>;

/// A scalar function that queries may call.
#[derive(Clone)]
pub struct Function {
    /// The name, in lower case.
    pub name: String,
    /// Other names for the same function.
    pub aliases: Vec<&'static str>,
    /// How it is called, for the function list and for errors: `substring(str, pos[, len])`.
    pub usage: String,
    /// One sentence for the function list.
    pub summary: String,
    binder: Binder,
}

impl Function {
    /// A function whose binder checks a call and returns its kernel, or says what is wrong with it. The binder may
    /// block, as one does that asks the schema registry.
    pub fn new(
        name: &str,
        usage: &str,
        summary: &str,
        binder: impl Fn(&Call) -> Result<Bound, KernelError> + Send + Sync + 'static,
    ) -> Self {
        let name = name.to_lowercase();
        let usage = usage.to_owned();
        let summary = summary.to_owned();
        Self { name, aliases: Vec::new(), usage, summary, binder: Arc::new(binder) }
    }

    /// Adds other names.
    pub fn aliases(mut self, aliases: &[&'static str]) -> Self {
        self.aliases.extend(aliases);
        self
    }

    /// Checks one call.
    pub fn bind(&self, call: &Call) -> Result<Bound, KernelError> {
        (self.binder)(call)
    }
}

impl std::fmt::Debug for Function {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.usage)
    }
}

/// An argument of a call, as far as it is known when the query is planned.
#[derive(Clone, Debug)]
pub struct Argument {
    /// Its type, before any cast.
    pub data_type: DataType,
    /// Its value, as an array of one row, if it is the same for every record. Constant expressions are folded.
    pub constant: Option<ArrayRef>,
    /// Its name, if it is a column or a field. `arrays_zip` names its fields so.
    pub name: Option<String>,
}

/// One call of a function in a query.
#[derive(Clone, Debug)]
pub struct Call {
    /// The name or alias by which it was called, in lower case.
    pub name: String,
    /// The arguments as written.
    pub arguments: Vec<Argument>,
    /// The session's time zone.
    pub zone: Tz,
}

impl Call {
    /// Checks the number of arguments. Use `usize::MAX` for no upper limit.
    pub fn expect_count(&self, allowed: RangeInclusive<usize>) -> Result<(), KernelError> {
        let least = *allowed.start();
        let most = *allowed.end();
        let given = self.arguments.len();
        let wanted = match most {
            _ if allowed.contains(&given) => return Ok(()),
            usize::MAX => format!("at least {least}"),
            _ if least == most => least.to_string(),
            _ => format!("{least} to {most}"),
        };
        Err(KernelError::WrongNumArgs(format!("{} takes {wanted} argument(s), but was given {given}", self.name)))
    }

    /// The type of an argument, or `VOID` if there is no such argument.
    pub fn data_type(&self, index: usize) -> &DataType {
        self.arguments.get(index).map_or(&DataType::Null, |argument| &argument.data_type)
    }

    /// The types of all arguments.
    pub fn data_types(&self) -> Vec<DataType> {
        self.arguments.iter().map(|argument| argument.data_type.clone()).collect()
    }

    /// The error for an argument that is not of the `wanted` kind, such as `"an ARRAY"`.
    pub fn mismatch(&self, index: usize, wanted: &str) -> KernelError {
        self.bad_argument("DATATYPE_MISMATCH", index, wanted)
    }

    /// As [`Call::mismatch`], where Spark has another error class for it.
    pub fn bad_argument(&self, class: &str, index: usize, wanted: &str) -> KernelError {
        let given = types::sql_name(self.data_type(index));
        format!("[{class}] argument {} of {} must be {wanted}, but is {given}", index + 1, self.name).into()
    }

    /// As [`Call::mismatch`], followed by advice on how to fix the call.
    pub fn mismatch_with_advice(&self, index: usize, wanted: &str, advice: &str) -> KernelError {
        format!("{}; {advice}", self.mismatch(index, wanted)).into()
    }

    /// Checks that an argument is of this type, or that Spark casts it so without being asked.
    pub fn expect_type(&self, index: usize, wanted: &DataType) -> Result<(), KernelError> {
        if coerce::can_implicitly_cast(self.data_type(index), wanted) {
            Ok(())
        } else {
            Err(self.mismatch(index, &types::sql_name(wanted)))
        }
    }

    /// The value of a constant argument, implicitly cast. `None` if it is absent, varies or cannot be cast so.
    pub fn constant(&self, index: usize, as_type: &DataType) -> Option<ArrayRef> {
        self.expect_type(index, as_type).ok()?;
        let mut context = Context::new(1, 0, self.zone);
        let value = cast::cast(self.arguments.get(index)?.constant.as_ref()?, as_type, &mut context).ok()?;
        context.failures.is_empty().then_some(value)
    }

    /// The value of a constant string argument. `None` if it is absent, varies or is null.
    pub fn constant_str(&self, index: usize) -> Option<String> {
        let value = self.constant(index, &types::STRING)?;
        value.as_string_opt::<i32>()?.iter().next()?.map(str::to_owned)
    }

    /// The value of a constant integer argument. `None` if it is absent, varies or is null.
    pub fn constant_int(&self, index: usize) -> Option<i64> {
        self.constant(index, &types::BIGINT)?.as_primitive_opt::<Int64Type>()?.iter().next()?
    }

    /// The entries of a constant `map('name', 'value', ...)` of options; none if the argument is absent.
    pub fn options(&self, index: usize) -> Result<Vec<(String, String)>, KernelError> {
        let Some(argument) = self.arguments.get(index) else { return Ok(Vec::new()) };
        let wrong = || self.mismatch(index, "a constant map of strings, such as map('mode', 'FAILFAST')");
        let map = argument.constant.as_ref().and_then(|value| value.as_map_opt()).ok_or_else(wrong)?;
        let entries = map.value(0);
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let strings = |column: usize| entries.column(column).as_string_opt::<i32>().ok_or_else(wrong);
        let pairs = strings(0)?.iter().zip(strings(1)?);
        Ok(pairs.filter_map(|(name, value)| Some((name?.to_owned(), value?.to_owned()))).collect())
    }
}

/// Computes one column of `context.rows` rows, of exactly the bound type. It may block.
pub type Kernel = Arc<dyn Fn(&[Column], &mut Context) -> Result<ArrayRef, KernelError> + Send + Sync>;

/// A call whose arguments have been checked, with its kernel and its result type.
#[derive(Clone)]
pub struct Bound {
    /// The type that the kernel wants for each argument. The planner inserts a `CAST` where it differs from the given
    /// one, without asking whether Spark would: that is for the binder, with [`Call::expect_type`].
    pub arguments: Vec<DataType>,
    /// The type of the result.
    pub returns: DataType,
    /// The kernel that computes the result.
    pub kernel: Kernel,
    /// Whether the result depends on the batch's time, so that it cannot be folded or repeated.
    pub reads_time: bool,
    /// Whether the call was bound to a subject's latest schema, which may have changed when it is planned again.
    pub uses_latest_schema: bool,
}

impl Bound {
    /// A call with a kernel that works on whole columns.
    pub fn new(
        arguments: Vec<DataType>,
        returns: DataType,
        kernel: impl Fn(&[Column], &mut Context) -> Result<ArrayRef, KernelError> + Send + Sync + 'static,
    ) -> Self {
        Self { arguments, returns, kernel: Arc::new(kernel), reads_time: false, uses_latest_schema: false }
    }

    /// Marks a call that reads [`Context::time_micros`].
    pub fn reading_time(mut self) -> Self {
        self.reads_time = true;
        self
    }

    /// Sets [`Bound::uses_latest_schema`].
    pub fn with_latest_schema(self, uses_latest_schema: bool) -> Self {
        Self { uses_latest_schema, ..self }
    }

    /// The `try_` form of a call: rows that the kernel fails on are simply null.
    pub fn lenient(self) -> Self {
        let kernel = self.kernel;
        let lenient =
            move |columns: &[Column], context: &mut Context| kernel(columns, &mut context.nested(context.rows));
        Self { kernel: Arc::new(lenient), ..self }
    }
}

/// An argument's values in one batch.
#[derive(Clone, Debug)]
pub struct Column {
    /// One value per row, or a single value if `constant`.
    pub array: ArrayRef,
    /// Whether the single value stands for every row.
    pub constant: bool,
}

impl Column {
    /// A value for each row.
    pub fn varying(array: ArrayRef) -> Self {
        Self { array, constant: false }
    }

    /// An array of one row that stands for every row.
    pub fn constant(array: ArrayRef) -> Self {
        Self { array, constant: true }
    }

    /// Where a row's value is in `array`.
    #[inline]
    pub fn index(&self, row: usize) -> usize {
        if self.constant { 0 } else { row }
    }

    /// Whether a row's value is null, also in a `VOID` column.
    pub fn is_null(&self, row: usize) -> bool {
        self.array.data_type().is_null() || self.array.is_null(self.index(row))
    }

    /// One value per row, repeating a constant.
    pub fn expand(&self, rows: usize) -> Result<ArrayRef, ArrowError> {
        if !self.constant || rows == 1 {
            return Ok(self.array.clone());
        }
        arrow::compute::take(&self.array, &UInt32Array::from(vec![0; rows]), None)
    }
}

impl arrow::array::Datum for Column {
    fn get(&self) -> (&dyn Array, bool) {
        (self.array.as_ref(), self.constant)
    }
}

/// A row that a kernel could not compute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowFailure {
    /// The row's index in the kernel's arguments.
    pub row: usize,
    /// Why, starting with Spark's error class in brackets where there is one.
    pub message: String,
}

/// A kernel's batch-wide inputs, and the list in which it reports the rows that fail.
#[derive(Debug)]
pub struct Context {
    /// How many rows the result must have.
    pub rows: usize,
    /// The batch's time, in microseconds since 1970.
    pub time_micros: i64,
    /// The session's time zone.
    pub zone: Tz,
    /// The rows that failed. Their results are null.
    pub failures: Vec<RowFailure>,
    /// If the result is a struct of which only some fields are read, their indices. The others may hold anything.
    pub read_fields: Option<Arc<BTreeSet<usize>>>,
    /// About the most bytes that the result may take. See [`Context::check_result_size`].
    pub max_bytes: usize,
    /// If any of the batch's records has headers: the records, and the index of each row's.
    pub records: Option<(RecordBatch, UInt32Array)>,
}

impl Context {
    /// A context with no failures yet.
    pub fn new(rows: usize, time_micros: i64, zone: Tz) -> Self {
        Self { rows, time_micros, zone, failures: Vec::new(), read_fields: None, max_bytes: usize::MAX, records: None }
    }

    /// A context for other rows of the same batch, such as the elements of arrays. Its failures are its own.
    pub fn nested(&self, rows: usize) -> Self {
        Self { max_bytes: self.max_bytes, ..Self::new(rows, self.time_micros, self.zone) }
    }

    /// For a kernel whose result can be far larger than its arguments, to call as that grows.
    #[inline]
    pub fn check_result_size(&self, bytes: usize) -> Result<(), KernelError> {
        if bytes > self.max_bytes {
            return Err(KernelError::TooLarge(format!("a function makes over {} MiB", self.max_bytes >> 20)));
        }
        Ok(())
    }

    /// Reports that a row cannot be computed. The kernel puts a null there and goes on.
    pub fn fail(&mut self, row: usize, message: impl Into<String>) {
        self.failures.push(RowFailure { row, message: message.into() });
    }
}

/// Why a whole call failed. A bad value is never one of these: see [`Context::fail`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KernelError {
    /// A service is down. The same call may work later.
    Unavailable(String),
    /// The result would be too large. The call may work on fewer rows.
    TooLarge(String),
    /// Spark's `WRONG_NUM_ARGS`, from a binder. The planner adds the function's usage to it.
    WrongNumArgs(String),
    /// The call cannot work.
    Failed(String),
}

impl std::fmt::Display for KernelError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::WrongNumArgs(message) => write!(formatter, "[WRONG_NUM_ARGS] {message}"),
            Self::Unavailable(message) | Self::TooLarge(message) | Self::Failed(message) => {
                formatter.write_str(message)
            }
        }
    }
}

impl std::error::Error for KernelError {}

impl From<ArrowError> for KernelError {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::OffsetOverflowError(_) => Self::TooLarge("a column would be over 2 GiB".to_owned()),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<String> for KernelError {
    fn from(message: String) -> Self {
        Self::Failed(message)
    }
}

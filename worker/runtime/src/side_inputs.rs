//! What queries use besides the source: static tables, user functions and the schema registry.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use lockstep_connector::{Error, Secrets};
use lockstep_crds::spec::{Function, SchemaRegistry, Table};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sql::{Catalog, QueryInput, Registry, RegistryAccess, UserFunction};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::executor::Executor;
use crate::pipeline::Pipeline;

/// The largest static table, in memory.
const MAX_TABLE_BYTES: usize = 256 << 20;
const MAX_MODULE_BYTES: usize = 16 << 20;
const DEFAULT_REFRESH: Duration = Duration::from_secs(5 * 60);
const RETRY: Duration = Duration::from_secs(5);

/// A pipeline's static tables and functions. They load in the background, and the tables are refreshed for as long as a
/// clone of this lives.
#[derive(Clone)]
pub struct SideInputs {
    pipeline: Arc<Pipeline>,
    tables: Vec<(String, watch::Receiver<Loaded<RecordBatch>>)>,
    functions: Vec<watch::Receiver<Loaded<UserFunction>>>,
}

/// The last good copy, and why the last attempt failed if it did. Before the first attempt ends it has neither.
struct Loaded<T> {
    value: Option<T>,
    problem: Option<Problem>,
}

impl SideInputs {
    pub fn start(
        pipeline: &Arc<Pipeline>,
        connectors: &Arc<dyn Connectors>,
        clock: &Arc<dyn Clock>,
        executor: &dyn Executor,
    ) -> Self {
        let loader = Loader { pipeline: pipeline.clone(), connectors: connectors.clone(), clock: clock.clone() };
        let mut inputs = Self { pipeline: pipeline.clone(), tables: Vec::new(), functions: Vec::new() };
        for table in &pipeline.spec().tables {
            let (sender, receiver) = watch::channel(Loaded { value: None, problem: None });
            executor.spawn(Box::pin(loader.clone().keep_table_fresh(table.clone(), sender)));
            inputs.tables.push((table.name.clone(), receiver));
        }
        for function in &pipeline.spec().functions {
            let (sender, receiver) = watch::channel(Loaded { value: None, problem: None });
            executor.spawn(Box::pin(loader.clone().load_function_with_retries(function.clone(), sender)));
            inputs.functions.push(receiver);
        }
        inputs
    }

    /// Waits until each input has been tried once. Gives a catalog of those that loaded, and why the first other did not.
    pub async fn catalog(&self) -> (Catalog, Option<Problem>) {
        let spec = self.pipeline.spec();
        let mut first_problem = None;
        let mut catalog = Catalog {
            time_zone: spec.zone(),
            include_headers: spec.source.kafka.include_headers,
            views: spec.views.iter().map(|view| (view.name.clone(), view.sql.clone())).collect(),
            registry: spec.schema_registry.clone().map(|spec| registry(spec, self.pipeline.secrets.clone())),
            ..Catalog::default()
        };
        for (name, table) in &self.tables {
            match after_first_attempt(table).await {
                Ok(rows) => catalog.tables.extend([(name.clone(), rows.schema())]),
                Err(problem) => first_problem = first_problem.or(problem),
            }
        }
        for function in &self.functions {
            match after_first_attempt(function).await {
                Ok(function) => catalog.functions.push(function),
                Err(problem) => first_problem = first_problem.or(problem),
            }
        }
        (catalog, first_problem)
    }

    /// The last good copy of each table.
    pub fn tables(&self) -> HashMap<String, RecordBatch> {
        self.tables.iter().filter_map(|(name, table)| Some((name.clone(), table.borrow().value.clone()?))).collect()
    }

    /// What a query is run on: the records, with the time and the static tables as they are now.
    pub(crate) fn query_input(&self, records: &RecordBatch, clock: &dyn Clock) -> QueryInput {
        QueryInput { tables: self.tables(), ..QueryInput::new(records.clone(), clock.utc().timestamp_micros()) }
    }

    /// What has not loaded, or has gone stale.
    pub fn problems(&self) -> Vec<Problem> {
        let tables = self.tables.iter().map(|(_, table)| table.borrow().problem.clone());
        tables.chain(self.functions.iter().map(|function| function.borrow().problem.clone())).flatten().collect()
    }
}

/// An input's value, or why it has none.
async fn after_first_attempt<T: Clone>(input: &watch::Receiver<Loaded<T>>) -> Result<T, Option<Problem>> {
    let mut input = input.clone();
    let Ok(loaded) = input.wait_for(|loaded| loaded.value.is_some() || loaded.problem.is_some()).await else {
        return Err(None);
    };
    loaded.value.clone().ok_or_else(|| loaded.problem.clone())
}

#[derive(Clone)]
struct Loader {
    pipeline: Arc<Pipeline>,
    connectors: Arc<dyn Connectors>,
    clock: Arc<dyn Clock>,
}

impl Loader {
    async fn keep_table_fresh(self, table: Table, sender: watch::Sender<Loaded<RecordBatch>>) {
        let name = format!("table {}", table.name);
        let refresh = table.refresh_interval.map_or(DEFAULT_REFRESH, |every| every.0);
        while !sender.is_closed() {
            let last = sender.borrow().value.clone();
            let attempt = self.load_table(&table, last).await;
            let pause = if attempt.is_ok() { refresh } else { refresh.min(RETRY) };
            publish(&sender, &name, attempt);
            self.clock.sleep(pause).await;
        }
    }

    async fn load_function_with_retries(self, function: Function, sender: watch::Sender<Loaded<UserFunction>>) {
        let name = format!("function {}", function.name);
        while !sender.is_closed() {
            let attempt = self.load_function(&function).await;
            let has_loaded = attempt.is_ok();
            publish(&sender, &name, attempt);
            if has_loaded {
                return;
            }
            self.clock.sleep(RETRY).await;
        }
    }

    async fn load_table(&self, table: &Table, last: Option<RecordBatch>) -> Result<RecordBatch, Error> {
        let rows = self.connectors.load_table(table, &self.pipeline.secrets, MAX_TABLE_BYTES).await?;
        let rows = lockstep_sql::normalise_table(rows).map_err(Error::Invalid)?;
        let Some(planned) = last.map(|last| last.schema()) else { return Ok(rows) };
        // The queries go on with the columns that they were planned for, wherever those now stand.
        let schema = rows.schema();
        let indexes: Option<Vec<_>> =
            planned.fields().iter().map(|field| schema.fields().iter().position(|now| now == field)).collect();
        indexes.and_then(|indexes| rows.project(&indexes).ok()).ok_or_else(|| {
            let cause =
                "its columns have changed since the queries were planned; change them back, or restart the workers";
            Error::Invalid(cause.to_owned())
        })
    }

    async fn load_function(&self, function: &Function) -> Result<UserFunction, Error> {
        let mut wasm = function.wasm.clone();
        if let Some(at) = &function.wasm.config_map {
            let dir = self.pipeline.functions_dir.as_ref().ok_or_else(|| {
                Error::Invalid(format!("pass --secrets DIR, with the module in DIR/{}/{}", at.name, at.key))
            })?;
            wasm.path = Some(dir.join(&at.name).join(&at.key).to_string_lossy().into_owned());
        }
        let module = self.connectors.load_module(&wasm, &self.pipeline.secrets, MAX_MODULE_BYTES).await?;
        UserFunction::wasm(&function.name, &function.arguments, &function.returns, &module).map_err(Error::Invalid)
    }
}

/// Publishes an attempt to load an input. One that failed leaves the last good copy in use.
fn publish<T>(sender: &watch::Sender<Loaded<T>>, name: &str, attempt: Result<T, Error>) {
    sender.send_modify(|loaded| match attempt.map_err(Problem::from) {
        Ok(value) => *loaded = Loaded { value: Some(value), problem: None },
        Err(problem) if loaded.value.is_some() => {
            let message = format!("{name} could not be refreshed, so its last copy is in use: {problem}");
            loaded.problem = Some(Problem::new(ProblemKind::Warning, message));
        }
        Err(problem) => {
            loaded.problem = Some(Problem::new(problem.kind, format!("{name} could not be loaded: {problem}")));
        }
    });
}

fn registry(spec: SchemaRegistry, secrets: Secrets) -> Registry {
    let access = move || -> Result<RegistryAccess, Error> {
        Ok(RegistryAccess {
            url: secrets.resolve(&spec.url)?,
            username: secrets.resolve_optional(spec.username.as_ref())?,
            password: secrets.resolve_optional(spec.password.as_ref())?,
        })
    };
    Registry::new(Arc::new(move || access().map_err(|error| error.to_string())))
}

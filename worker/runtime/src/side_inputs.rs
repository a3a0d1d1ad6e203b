//! What queries use besides the source: static tables, user functions and the schema registry.

use std::sync::Arc;

use arrow::array::RecordBatch;
use lockstep_connector::{Error, Secrets};
use lockstep_crds::spec::{Function, SchemaRegistry, Table, View};
use lockstep_protocol::Problem;
use lockstep_sql::{
    Catalog, IndexTimes, LookupTable, QueryInput, Registry, RegistryAccess, UserFunction, ViewWatermark,
};
use tokio::sync::watch;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::environment::Environment;
use crate::executor::Executor;
use crate::pipeline::Pipeline;
use crate::tables::copy::TableCopy;
use crate::tables::disk::map::DiskLimits;
use crate::tables::follower::TopicFollower;
use crate::tables::loaded::{DEFAULT_REFRESH, Loaded, RETRY, after_first_attempt, publish};
use crate::tables::lookup::lookup_table;
use crate::tables::refresher::TableRefresher;

const MAX_MODULE_BYTES: usize = 16 << 20;

/// A pipeline's static tables and functions. They load in the background, and the tables are refreshed for as long as a
/// clone of this lives.
#[derive(Clone)]
pub struct SideInputs {
    pipeline: Arc<Pipeline>,
    tables: Vec<(String, watch::Receiver<Loaded<TableCopy>>)>,
    lookups: Vec<(String, watch::Receiver<Loaded<LookupTable>>)>,
    functions: Vec<watch::Receiver<Loaded<UserFunction>>>,
    index_times: IndexTimes,
}

impl SideInputs {
    pub fn start(pipeline: &Arc<Pipeline>, environment: &Environment) -> Self {
        let Environment { connectors, clock, executor, scratch, .. } = environment;
        let loader = Loader { pipeline: pipeline.clone(), connectors: connectors.clone(), clock: clock.clone() };
        let mut inputs = Self {
            pipeline: pipeline.clone(),
            tables: Vec::new(),
            lookups: Vec::new(),
            functions: Vec::new(),
            index_times: IndexTimes::default(),
        };
        for table in &pipeline.spec().tables {
            if table.lookup.is_some() {
                let (sender, receiver) = watch::channel(Loaded { value: None, problem: None });
                executor.spawn(Box::pin(loader.clone().open_lookup_with_retries(
                    table.clone(),
                    executor.clone(),
                    sender,
                )));
                inputs.lookups.push((table.name.clone(), receiver));
                continue;
            }
            let (sender, receiver) = watch::channel(Loaded { value: None, problem: None });
            if let Some(kafka) = &table.kafka {
                let follower = TopicFollower {
                    table: table.name.clone(),
                    topic: kafka.topic.clone(),
                    limits: DiskLimits::new(pipeline.spec(), table, scratch),
                    pipeline: pipeline.clone(),
                    connectors: connectors.clone(),
                    clock: clock.clone(),
                    executor: executor.clone(),
                    index_times: inputs.index_times.clone(),
                    sender,
                };
                executor.spawn(Box::pin(follower.run()));
            } else {
                let refresher = TableRefresher {
                    table: table.clone(),
                    limits: DiskLimits::new(pipeline.spec(), table, scratch),
                    pipeline: pipeline.clone(),
                    connectors: connectors.clone(),
                    clock: clock.clone(),
                    executor: executor.clone(),
                    sender,
                };
                executor.spawn(Box::pin(refresher.run()));
            }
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
            watermarks: spec.views.iter().filter_map(view_watermark).collect(),
            registry: spec.schema_registry.clone().map(|spec| registry(spec, self.pipeline.secrets.clone())),
            ..Catalog::default()
        };
        for (name, table) in &self.tables {
            match after_first_attempt(table).await {
                Ok(copy) => catalog.tables.push((name.clone(), copy.schema())),
                Err(problem) => first_problem = first_problem.or(problem),
            }
        }
        for (name, table) in &self.lookups {
            catalog.lookup_tables.push(name.clone());
            match after_first_attempt(table).await {
                Ok(table) => catalog.tables.push((name.clone(), table.schema())),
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

    /// Gives a query's input the last good copy of each table, and the tables that are asked by key.
    pub fn add_tables(&self, input: &mut QueryInput) {
        input.tables.clear();
        input.disk_tables.clear();
        for (name, copy) in values(&self.tables) {
            match copy {
                TableCopy::InMemory(rows) => input.tables.extend([(name, rows)]),
                TableCopy::OnDisk(snapshot) => input.disk_tables.extend([(name, snapshot as _)]),
            }
        }
        input.lookups = values(&self.lookups).collect();
        input.index_times = self.index_times.clone();
    }

    /// What a query is run on: the records, with the time and the static tables as they are now.
    pub(crate) fn query_input(&self, records: &RecordBatch, clock: &dyn Clock) -> QueryInput {
        let mut input = QueryInput::new(records.clone(), clock.utc().timestamp_micros());
        self.add_tables(&mut input);
        input
    }

    /// What has not loaded, or has gone stale.
    pub fn problems(&self) -> Vec<Problem> {
        let tables = self.tables.iter().map(|(_, table)| table.borrow().problem.clone());
        let lookups = self.lookups.iter().map(|(_, table)| table.borrow().problem.clone());
        let functions = self.functions.iter().map(|function| function.borrow().problem.clone());
        tables.chain(lookups).chain(functions).flatten().collect()
    }
}

fn values<T: Clone>(tables: &[(String, watch::Receiver<Loaded<T>>)]) -> impl Iterator<Item = (String, T)> {
    tables.iter().filter_map(|(name, table)| Some((name.clone(), table.borrow().value.clone()?)))
}

#[derive(Clone)]
struct Loader {
    pipeline: Arc<Pipeline>,
    connectors: Arc<dyn Connectors>,
    clock: Arc<dyn Clock>,
}

impl Loader {
    async fn open_lookup_with_retries(
        self,
        table: Table,
        executor: Arc<dyn Executor>,
        sender: watch::Sender<Loaded<LookupTable>>,
    ) {
        let name = format!("table {}", table.name);
        let cache_for = table.refresh_interval.map_or(DEFAULT_REFRESH, |every| every.0);
        while !sender.is_closed() {
            match self.connectors.open_lookup(&table, &self.pipeline.secrets).await {
                Ok(client) => return publish(&sender, &name, Ok(lookup_table(&table, cache_for, client, &*executor))),
                Err(error) => publish(&sender, &name, Err(error)),
            }
            self.clock.sleep(RETRY).await;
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

fn view_watermark(view: &View) -> Option<(String, ViewWatermark)> {
    let spec = view.watermark.as_ref()?;
    let watermark = ViewWatermark {
        column: spec.column.clone(),
        delay: spec.delay.0,
        idle_after: spec.idle_after.map(|after| after.0),
    };
    Some((view.name.clone(), watermark))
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

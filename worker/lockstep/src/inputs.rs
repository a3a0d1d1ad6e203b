//! What queries use besides the source: static tables, user functions and the schema registry.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use lockstep_connector::{Error, Secrets};
use lockstep_crds::spec::{Function, SchemaRegistry, Table};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_sinks::{files, mysql, postgres};
use lockstep_sql::{Catalog, Registry, RegistryAccess, UserFunction};
use tokio::sync::watch;

use crate::pipeline::Pipeline;

/// The largest static table, in memory.
const MAX_TABLE_BYTES: usize = 256 << 20;
const MAX_MODULE_BYTES: usize = 16 << 20;
const DEFAULT_REFRESH: Duration = Duration::from_secs(5 * 60);
const RETRY: Duration = Duration::from_secs(5);

/// Loads in the background, and keeps the tables fresh for as long as a clone of it lives.
#[derive(Clone)]
pub struct Inputs {
    pipeline: Arc<Pipeline>,
    tables: Vec<(String, watch::Receiver<Loaded<RecordBatch>>)>,
    functions: Vec<watch::Receiver<Loaded<UserFunction>>>,
}

/// The last good copy, and why the last attempt failed if it did. Before the first attempt ends it has neither.
struct Loaded<T> {
    value: Option<T>,
    problem: Option<Problem>,
}

impl Inputs {
    pub fn start(pipeline: &Arc<Pipeline>) -> Self {
        let spec = &pipeline.manifest.spec;
        let table = |(index, table): (usize, &Table)| {
            let (pipeline, refresh) =
                (pipeline.clone(), table.refresh_interval.map_or(DEFAULT_REFRESH, |every| every.0));
            let copies = keep_loaded(format!("table {}", table.name), Some(refresh), move |last| {
                let pipeline = pipeline.clone();
                async move { load_table(&pipeline.manifest.spec.tables[index], &pipeline.secrets, last).await }
            });
            (table.name.clone(), copies)
        };
        let function = |(index, function): (usize, &Function)| {
            let pipeline = pipeline.clone();
            keep_loaded(format!("function {}", function.name), None, move |_| {
                let pipeline = pipeline.clone();
                async move { load_function(&pipeline.manifest.spec.functions[index], &pipeline).await }
            })
        };
        Self {
            pipeline: pipeline.clone(),
            tables: spec.tables.iter().enumerate().map(table).collect(),
            functions: spec.functions.iter().enumerate().map(function).collect(),
        }
    }

    /// Waits until each input has been tried once. Gives a catalog of those that loaded, and why one did not.
    pub async fn catalog(&self) -> (Catalog, Option<Problem>) {
        let spec = &self.pipeline.manifest.spec;
        let mut missing = None;
        let mut catalog = Catalog {
            time_zone: spec.zone(),
            include_headers: spec.source.kafka.include_headers,
            views: spec.views.iter().map(|view| (view.name.clone(), view.sql.clone())).collect(),
            registry: spec.schema_registry.clone().map(|spec| registry(spec, self.pipeline.secrets.clone())),
            ..Catalog::default()
        };
        for (name, table) in &self.tables {
            catalog.tables.extend(first(table, &mut missing).await.map(|rows| (name.clone(), rows.schema())));
        }
        for function in &self.functions {
            catalog.functions.extend(first(function, &mut missing).await);
        }
        (catalog, missing)
    }

    /// The last good copy of each table.
    pub fn tables(&self) -> HashMap<String, RecordBatch> {
        self.tables.iter().filter_map(|(name, table)| Some((name.clone(), table.borrow().value.clone()?))).collect()
    }

    /// What has not loaded, or has gone stale.
    pub fn problems(&self) -> Vec<Problem> {
        let tables = self.tables.iter().map(|(_, table)| table.borrow().problem.clone());
        tables.chain(self.functions.iter().map(|function| function.borrow().problem.clone())).flatten().collect()
    }
}

async fn first<T: Clone>(input: &watch::Receiver<Loaded<T>>, missing: &mut Option<Problem>) -> Option<T> {
    let mut input = input.clone();
    let loaded = input.wait_for(|loaded| loaded.value.is_some() || loaded.problem.is_some()).await.ok()?;
    if loaded.value.is_none() && missing.is_none() {
        missing.clone_from(&loaded.problem);
    }
    loaded.value.clone()
}

fn keep_loaded<T, F>(
    name: String,
    refresh: Option<Duration>,
    load: impl Fn(Option<T>) -> F + Send + 'static,
) -> watch::Receiver<Loaded<T>>
where
    T: Clone + Send + Sync + 'static,
    F: Future<Output = Result<T, Error>> + Send,
{
    let (sender, receiver) = watch::channel(Loaded { value: None, problem: None });
    tokio::spawn(async move {
        while !sender.is_closed() {
            let last: Option<T> = sender.borrow().value.clone();
            let (loaded, pause) = match (load(last.clone()).await.map_err(Problem::from), last) {
                (Ok(value), _) => (Loaded { value: Some(value), problem: None }, refresh),
                (Err(problem), value) => {
                    let problem = match value {
                        Some(_) => Problem::new(
                            ProblemKind::Notice,
                            format!("{name} could not be refreshed, so its last copy is in use: {problem}"),
                        ),
                        None => Problem::new(problem.kind, format!("{name} could not be loaded: {problem}")),
                    };
                    (Loaded { value, problem: Some(problem) }, Some(refresh.map_or(RETRY, |every| every.min(RETRY))))
                }
            };
            sender.send_replace(loaded);
            match pause {
                Some(pause) => tokio::time::sleep(pause).await,
                None => sender.closed().await,
            }
        }
    });
    receiver
}

async fn load_table(table: &Table, secrets: &Secrets, last: Option<RecordBatch>) -> Result<RecordBatch, Error> {
    let rows = match (&table.postgres, &table.mysql, &table.files) {
        (Some(spec), _, _) => postgres::load(spec, secrets, MAX_TABLE_BYTES).await?,
        (_, Some(spec), _) => mysql::load(spec, secrets, MAX_TABLE_BYTES).await?,
        (_, _, Some(spec)) => files::load(spec, secrets, MAX_TABLE_BYTES).await?,
        _ => return Err(Error::Invalid("set exactly one of postgres, mysql and files".to_owned())),
    };
    let rows = lockstep_sql::normalise_table(rows).map_err(Error::Invalid)?;
    let Some(planned) = last.map(|last| last.schema()) else { return Ok(rows) };
    // The queries go on with the columns that they were planned for, wherever those now stand.
    let schema = rows.schema();
    let places: Option<Vec<_>> =
        planned.fields().iter().map(|field| schema.fields().iter().position(|now| now == field)).collect();
    places.and_then(|places| rows.project(&places).ok()).ok_or_else(|| {
        let cause = "its columns have changed since the queries were planned; change them back, or restart the workers";
        Error::Invalid(cause.to_owned())
    })
}

async fn load_function(function: &Function, pipeline: &Pipeline) -> Result<UserFunction, Error> {
    let mut wasm = function.wasm.clone();
    if let Some(at) = &function.wasm.config_map {
        let dir = pipeline.functions_dir.as_ref().ok_or_else(|| {
            Error::Invalid(format!("pass --secrets DIR, with the module in DIR/{}/{}", at.name, at.key))
        })?;
        wasm.path = Some(dir.join(&at.name).join(&at.key).to_string_lossy().into_owned());
    }
    let module = files::fetch(&wasm, &pipeline.secrets, MAX_MODULE_BYTES).await?;
    UserFunction::wasm(&function.name, &function.arguments, &function.returns, &module).map_err(Error::Invalid)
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

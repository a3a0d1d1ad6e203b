//! A client for the Confluent schema registry's REST API. It only reads: no schema is ever registered.

pub(crate) mod headers;
mod http;
pub(crate) mod wire;

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lockstep_sql_types::KernelError;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use crate::options::Options;

/// The most schemas that one schema may refer to, directly or not.
const MAX_REFERENCES: usize = 200;

/// Where the registry is, and how to log in. It has no `Debug`, since any field may hold a secret.
#[derive(Clone)]
pub struct RegistryAccess {
    /// The base URL, or several with commas between them, which are tried in order.
    pub url: String,
    /// The user for basic authentication.
    pub username: Option<String>,
    /// That user's password.
    pub password: Option<String>,
}

/// A schema registry.
#[derive(Clone)]
pub struct Registry {
    access: Arc<dyn Fn() -> Result<RegistryAccess, String> + Send + Sync>,
    /// Pinned versions, used where a query asks for the latest of a subject.
    chosen: Versions,
    /// The version that the registry gave for each subject whose latest was asked for.
    found: Arc<Mutex<Versions>>,
}

/// A version for each of some subjects.
pub type Versions = BTreeMap<String, u32>;

/// The id of a record's writer schema.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SchemaId {
    Number(u32),
    Guid(u128),
}

impl std::fmt::Display for SchemaId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => write!(formatter, "{number}"),
            Self::Guid(guid) => {
                let hex = format!("{guid:032x}");
                write!(formatter, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
            }
        }
    }
}

/// The start of a subject's name that names its context, as in `:.prod:`. It is empty for the default context.
fn context_of(subject: &str) -> &str {
    let end = subject.strip_prefix(":.").and_then(|rest| rest.find(':'));
    end.map_or("", |end| &subject[..end + ":.:".len()])
}

fn encoded(subject: &str) -> impl std::fmt::Display {
    utf8_percent_encode(subject, NON_ALPHANUMERIC)
}

impl std::fmt::Debug for Registry {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Registry")
    }
}

/// Why a schema cannot be had.
pub(crate) enum LookupError {
    /// The registry gave no answer that can be trusted.
    Unavailable(String),
    /// The registry says that there is no such schema.
    Missing(String),
    /// The registry has one that cannot be used.
    Unusable(String),
}

impl From<LookupError> for KernelError {
    fn from(error: LookupError) -> Self {
        match error {
            LookupError::Unavailable(message) => Self::Unavailable(message),
            LookupError::Missing(message) | LookupError::Unusable(message) => Self::Failed(message),
        }
    }
}

/// The registry's `schemaType`.
#[derive(Clone, Copy)]
pub(crate) enum SchemaType {
    Avro,
    Protobuf,
}

/// The text of a registered schema and of the schemas that it references.
pub(crate) struct RegisteredSchema {
    pub(crate) text: String,
    /// The name and text of each reference. Each comes after those that it refers to.
    pub(crate) references: Vec<(String, String)>,
}

/// One version of a subject.
pub(crate) struct Subject {
    name: String,
    version: Option<u32>,
}

impl Subject {
    /// Takes the subject from the option `name`, and its version from the option `version`.
    pub(crate) fn from_options(
        options: &mut Options,
        name: &'static str,
        version: &'static str,
    ) -> Result<Option<Self>, String> {
        let number = options.parsed(version, "a number or latest", |value| match value {
            "latest" => Some(None),
            _ => value.parse().ok().filter(|&number| number > 0).map(Some),
        })?;
        match (options.take(name), number) {
            (Some(name), version) => Ok(Some(Self { name, version: version.flatten() })),
            (None, Some(_)) => Err(format!("the option {version} needs the option {name}")),
            (None, None) => Ok(None),
        }
    }

    /// Whether it stands for whichever version is the latest.
    pub(crate) fn is_latest(&self) -> bool {
        self.version.is_none()
    }

    /// A version that was soft-deleted still describes the records that were written with it.
    fn path(&self) -> String {
        let version = self.version.map_or("latest".to_owned(), |number| format!("{number}?deleted=true"));
        format!("subjects/{}/versions/{version}", encoded(&self.name))
    }
}

impl std::fmt::Display for Subject {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(number) = self.version {
            write!(formatter, "version {number} of the ")?;
        }
        write!(formatter, "subject '{}'", self.name)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reply {
    id: Option<u32>,
    version: Option<i64>,
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    subject: String,
    /// Below 1 for the latest.
    version: i32,
}

impl Registry {
    /// A registry that asks `access` before each request, so that a rotated secret is picked up.
    pub fn new(access: Arc<dyn Fn() -> Result<RegistryAccess, String> + Send + Sync>) -> Self {
        Self { access, chosen: Versions::new(), found: Arc::default() }
    }

    /// The same registry, but with these versions standing for the latest of their subjects.
    pub fn with_versions(self, chosen: Versions) -> Self {
        Self { chosen, found: Arc::default(), ..self }
    }

    /// The subjects whose latest version this registry and its clones were asked for, each with the answer.
    pub fn latest_versions(&self) -> Versions {
        self.found().clone()
    }

    fn found(&self) -> MutexGuard<'_, Versions> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The pipeline's registry, for a call that needs one.
    pub(crate) fn required(registry: Option<&Self>) -> Result<&Self, String> {
        registry.ok_or_else(|| "this call needs a schema registry; set spec.schemaRegistry in the pipeline".to_owned())
    }

    pub(crate) fn by_id(
        &self,
        id: SchemaId,
        subject: Option<&str>,
        schema_type: SchemaType,
    ) -> Result<RegisteredSchema, LookupError> {
        let what = format!("schema with the id {id}");
        let context = subject.map_or("", context_of);
        let ask = |subject: &str| match (id, subject) {
            (SchemaId::Guid(_), _) => self.get(&format!("schemas/guids/{id}"), &what, schema_type),
            (_, "") => self.get(&format!("schemas/ids/{id}"), &what, schema_type),
            _ => self.get(&format!("schemas/ids/{id}?subject={}", encoded(subject)), &what, schema_type),
        };
        let reply = match ask(subject.unwrap_or_default()) {
            // A topic may also hold records that were registered under another subject of the context.
            Err(LookupError::Missing(_)) if subject.is_some() && matches!(id, SchemaId::Number(_)) => ask(context),
            other => other,
        };
        self.with_references(reply?, context, schema_type)
    }

    /// A subject's schema, and its id.
    pub(crate) fn by_subject(
        &self,
        subject: &Subject,
        schema_type: SchemaType,
    ) -> Result<(RegisteredSchema, u32), LookupError> {
        let version = subject.version.or(self.chosen.get(&subject.name).copied());
        let asked = Subject { name: subject.name.clone(), version };
        let reply = self.get(&asked.path(), &asked, schema_type)?;
        if asked.is_latest()
            && let Some(latest) = reply.version.and_then(|number| number.try_into().ok())
        {
            self.found().insert(asked.name, latest);
        }
        let id = reply.id.ok_or_else(|| http::unavailable("its reply has no schema id"))?;
        Ok((self.with_references(reply, context_of(&subject.name), schema_type)?, id))
    }

    fn get(&self, path: &str, what: &dyn std::fmt::Display, schema_type: SchemaType) -> Result<Reply, LookupError> {
        let access = (self.access)().map_err(http::unavailable)?;
        let body = http::get(&access, path)?;
        let body = body.ok_or_else(|| LookupError::Missing(format!("the schema registry has no {what}")))?;
        let reply: Reply = serde_json::from_slice(&body).map_err(|_| http::unavailable("its reply is not a schema"))?;
        let wanted = match schema_type {
            SchemaType::Avro => "AVRO",
            SchemaType::Protobuf => "PROTOBUF",
        };
        match reply.schema_type.as_deref().unwrap_or("AVRO") {
            found if found == wanted => Ok(reply),
            found => Err(LookupError::Unusable(format!("the {what} is {found:.20}, not {wanted}"))),
        }
    }

    fn with_references(
        &self,
        reply: Reply,
        context: &str,
        schema_type: SchemaType,
    ) -> Result<RegisteredSchema, LookupError> {
        let mut references = Vec::new();
        self.collect(reply.references, context, schema_type, &mut HashSet::new(), &mut references)?;
        Ok(RegisteredSchema { text: reply.schema, references })
    }

    fn collect(
        &self,
        wanted: Option<Vec<Reference>>,
        context: &str,
        schema_type: SchemaType,
        seen: &mut HashSet<String>,
        found: &mut Vec<(String, String)>,
    ) -> Result<(), LookupError> {
        for reference in wanted.into_iter().flatten() {
            if !seen.insert(reference.name.clone()) {
                continue;
            }
            if seen.len() > MAX_REFERENCES {
                return Err(LookupError::Unusable(format!("a schema refers to more than {MAX_REFERENCES} others")));
            }
            let version = u32::try_from(reference.version).ok().filter(|&number| number > 0);
            // A reference that names no context is in that of the schema which has it.
            let inherited = if context_of(&reference.subject).is_empty() { context } else { "" };
            let subject = Subject { name: format!("{inherited}{}", reference.subject), version };
            let reply = self.get(&subject.path(), &subject, schema_type)?;
            self.collect(reply.references, context_of(&subject.name), schema_type, seen, found)?;
            found.push((reference.name, reply.schema));
        }
        Ok(())
    }
}

//! Reads manifests. The operator and the command line both come through here, so they refuse in the same words.

use serde::Deserialize;
use serde_json::Value;

use crate::{StreamPipelineSpec, aliases, names, text, validate};

/// The largest manifest that is read. The API server takes no more either.
pub const MAX_BYTES: usize = 3 << 20;
const KIND: &str = "StreamPipeline";
const API_VERSION: &str = "lockstep.dev/v1alpha1";
/// The options that people paste which have another name here.
const SPARK_OPTIONS: [(&str, &str); 6] = [
    ("maxOffsetsPerTrigger", "use spec.trigger.maxRecords"),
    ("kafka.bootstrap.servers", "use bootstrapServers"),
    ("kafka.group.id", "use consumerGroup"),
    ("startingTimestamp", "put an RFC 3339 time in startingOffsets"),
    ("endingTimestamp", "put an RFC 3339 time in endingOffsets"),
    ("checkpointLocation", "remove it, since positions are stored in the sink"),
];

/// What is wrong with a manifest: the field, the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct SpecError {
    pub field: String,
    pub cause: String,
    pub kind: SpecErrorKind,
}

/// The class of a [`SpecError`], for callers that act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpecErrorKind {
    /// The manifest has a field that this version does not know, and that is not one of Spark's options.
    UnknownField,
    Invalid,
}

impl SpecError {
    pub fn new(field: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { field: field.into(), cause: cause.into(), kind: SpecErrorKind::Invalid }
    }
}

/// A valid `StreamPipeline`.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub namespace: String,
    pub name: String,
    pub spec: StreamPipelineSpec,
}

impl Manifest {
    /// Reads the one `StreamPipeline` in a file of YAML or JSON. Documents of other kinds are passed over.
    pub fn parse(bytes: &[u8]) -> Result<Self, SpecError> {
        let whole = |cause: String| SpecError::new("manifest", cause);
        if bytes.len() > MAX_BYTES {
            return Err(whole(format!("the file is larger than the limit of {} MiB", MAX_BYTES >> 20)));
        }
        let mut found = documents(&text::decode(bytes).map_err(whole)?).map_err(whole)?;
        let ours = found.iter().filter(|document| document["apiVersion"] == API_VERSION);
        if let Some(kind) = ours.filter_map(|document| document["kind"].as_str()).find(|kind| *kind != KIND) {
            return Err(SpecError::new("kind", format!("unknown kind `{kind}`; did you mean `{KIND}`?")));
        }
        found.retain(|document| document["kind"] == KIND);
        let [document] = found.as_slice() else {
            return Err(whole(format!("the file has {} documents of kind StreamPipeline; give it one", found.len())));
        };
        if document["apiVersion"] != API_VERSION {
            let other = document["apiVersion"].as_str().filter(|version| version.starts_with("lockstep.dev/v"));
            let hint =
                other.map(|other| format!(", the only one that this version of Lockstep reads, and not {other}"));
            return Err(SpecError::new("apiVersion", format!("it must be {API_VERSION}{}", hint.unwrap_or_default())));
        }
        let known = ["apiVersion", "kind", "metadata", "spec", "status"];
        if let Some(key) = document.as_object().and_then(|map| map.keys().find(|key| !known.contains(&key.as_str()))) {
            return Err(unknown_field(key, key, &known));
        }
        let name_at = |key: &str, default: &str| {
            let name = document["metadata"][key].as_str().unwrap_or(default);
            if !names::is_object_name(name) {
                let cause = "give a name of lower-case letters, digits, `-` and `.`";
                return Err(SpecError::new(format!("metadata.{key}"), cause));
            }
            Ok(name.to_owned())
        };
        Ok(Self {
            name: name_at("name", "")?,
            namespace: name_at("namespace", "default")?,
            spec: spec(&document["spec"])?,
        })
    }

    /// The id that names the stored positions.
    pub fn id(&self) -> String {
        self.spec.pipeline_id(&self.namespace, &self.name)
    }
}

/// Reads and validates a spec.
pub fn spec(value: &Value) -> Result<StreamPipelineSpec, SpecError> {
    let spec = serde_path_to_error::deserialize(value).map_err(|error| {
        let field = format!("spec.{}", error.path());
        explain(field.trim_end_matches('.'), &error.inner().to_string())
    })?;
    validate::spec(&spec)?;
    Ok(spec)
}

fn documents(text: &str) -> Result<Vec<Value>, String> {
    let invalid = |error| format!("the file is not valid YAML: {error}{}", likely_cause(text));
    aliases::check(text).map_err(invalid)?;
    let mut documents = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text) {
        let mut yaml = serde_yaml::Value::deserialize(document).map_err(invalid)?;
        yaml.apply_merge().map_err(invalid)?;
        let mut value = serde_json::to_value(yaml).map_err(|error| format!("the file is not a manifest: {error}"))?;
        drop_nulls(&mut value);
        match value.get_mut("items").map(Value::take) {
            Some(Value::Array(items)) => documents.extend(items),
            _ => documents.push(value),
        }
    }
    Ok(documents)
}

/// A hint about tabs, no-break spaces or Markdown fences, which pasting leaves in a file and a YAML error does not name.
fn likely_cause(text: &str) -> String {
    let cause = |line: &str| match line.trim_start_matches(' ').chars().next()? {
        '\t' => Some("is indented with a tab; use spaces"),
        '\u{a0}' => Some("is indented with no-break spaces; use plain ones"),
        _ => line.starts_with("```").then_some("is a Markdown fence; remove it"),
    };
    let found = text.lines().zip(1..).find_map(|(line, number)| Some(format!(". Line {number} {}", cause(line)?)));
    found.unwrap_or_default()
}

/// The API server takes a field with no value as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(map) => {
            map.retain(|_, value| !value.is_null());
            for value in map.values_mut() {
                drop_nulls(value);
            }
        }
        Value::Array(items) => {
            for item in items {
                drop_nulls(item);
            }
        }
        _ => {}
    }
}

/// Adds the fix to serde's message, which has the offending name and then the known ones between backticks.
/// Serde has no error kinds, so this is the one place where a spec's errors are told apart by their text.
fn explain(field: &str, message: &str) -> SpecError {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    let cause = match quoted.split_first() {
        Some((name, known)) if message.starts_with("unknown field") => return unknown_field(field, name, known),
        Some((name, known)) if message.starts_with("unknown variant") => {
            format!("unknown value `{name}`; {}", suggestion(name, known))
        }
        Some((name, _)) if message.starts_with("missing field") => format!("the field `{name}` is missing; add it"),
        _ if message.ends_with("expected a sequence") => "it must be a list, such as [a, b]".to_owned(),
        _ if message.ends_with("expected a map") => "it must be a mapping, without quotes around it".to_owned(),
        _ if message.contains("expected struct") => "it must be a mapping of fields".to_owned(),
        _ => message.to_owned(),
    };
    SpecError::new(field, cause)
}

fn unknown_field(field: &str, name: &str, known: &[&str]) -> SpecError {
    if let Some((_, fix)) = SPARK_OPTIONS.iter().find(|(option, _)| option.eq_ignore_ascii_case(name)) {
        return SpecError::new(field, format!("`{name}` is Spark's option; {fix}"));
    }
    if name.starts_with("kafka.") && known.contains(&"properties") {
        return SpecError::new(field, format!("`{name}` is Spark's option; move it under properties"));
    }
    let cause = format!("unknown field `{name}`; {}", suggestion(name, known));
    SpecError { kind: SpecErrorKind::UnknownField, ..SpecError::new(field, cause) }
}

fn suggestion(name: &str, known: &[&str]) -> String {
    match text::nearest(name, known.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None if known.is_empty() => "remove it".to_owned(),
        None => format!("use one of {}", known.join(", ")),
    }
}

//! The reference of a `StreamPipeline`, made from the CRD's schema.

use lockstep_e2e::{generated, repository};
use serde_json::Value;

/// The fields whose types Kubernetes defines and documents.
const KUBERNETES_TYPES: [(&str, &str); 7] = [
    ("spec.workers.affinity", "Affinity"),
    ("spec.workers.env[]", "EnvVar"),
    ("spec.workers.imagePullSecrets[]", "LocalObjectReference"),
    ("spec.workers.resources", "ResourceRequirements"),
    ("spec.workers.tolerations[]", "Toleration"),
    ("spec.workers.topologySpreadConstraints[]", "TopologySpreadConstraint"),
    ("status.conditions[]", "Condition"),
];

/// The objects that get a section, by path, in the order in which they are met. One that recurs gets only one.
#[derive(Default)]
struct Objects<'a>(Vec<(String, &'a Value)>);

impl<'a> Objects<'a> {
    fn collect(&mut self, path: String, schema: &'a Value) {
        if schema["type"] == "array" {
            self.collect(path + "[]", &schema["items"]);
        } else if kubernetes_type(&path).is_none() && !fields(schema).is_empty() && self.section(schema).is_none() {
            self.0.push((path.clone(), schema));
            fields(schema).into_iter().for_each(|(name, field)| self.collect(format!("{path}.{name}"), field));
        }
    }

    fn section(&self, schema: &Value) -> Option<&str> {
        let found = self.0.iter().find(|(_, known)| known["properties"] == schema["properties"]);
        found.map(|(path, _)| path.as_str())
    }

    fn type_of(&self, path: &str, schema: &Value) -> String {
        let range = |least: &str, most: &str, unit: &str| match (schema[least].as_f64(), schema[most].as_f64()) {
            (Some(least), Some(most)) => format!(", {least} to {most}{unit}"),
            (None, Some(most)) => format!(", up to {most}{unit}"),
            (Some(least), None) if unit.is_empty() => format!(", from {least}"),
            _ => String::new(),
        };
        if let Some(name) = kubernetes_type(path) {
            return format!("Kubernetes' `{name}`");
        }
        if let Some(section) = self.section(schema) {
            return format!("[object](#{})", section.to_lowercase().replace(['.', '[', ']'], ""));
        }
        if let Some(values) = schema["enum"].as_array() {
            return Vec::from_iter(values.iter().filter_map(|value| Some(format!("`{}`", value.as_str()?)))).join(", ");
        }
        let pattern = schema["pattern"].as_str().unwrap_or_default();
        match schema["type"].as_str() {
            _ if pattern.contains("seconds") => "duration".to_owned(),
            _ if pattern.contains("earliest") => "offsets".to_owned(),
            _ if pattern.contains("Mi") => "size".to_owned(),
            Some("array") => {
                let item = self.type_of(&format!("{path}[]"), &schema["items"]);
                format!("list of {item}{}", range("minItems", "maxItems", " items"))
            }
            Some("object") if schema["additionalProperties"].is_object() => {
                format!("map to {}", self.type_of(path, &schema["additionalProperties"]))
            }
            Some("object") => "`{}`".to_owned(),
            Some("string") => format!("string{}", range("minLength", "maxLength", " characters")),
            other => format!("{}{}", other.unwrap(), range("minimum", "maximum", "")),
        }
    }

    fn describe(&self, path: &str, schema: &Value) -> String {
        let rows = fields(schema).into_iter().map(|(name, field)| {
            let mut meaning = field["description"].as_str().unwrap().to_owned();
            match &field["default"] {
                _ if path.starts_with("status") => {}
                _ if is_required(schema, name) => meaning.insert_str(0, "**Required.** "),
                Value::Null | Value::Object(_) | Value::Array(_) => {}
                Value::String(default) => meaning += &format!(" By default `{default}`."),
                default => meaning += &format!(" By default `{default}`."),
            }
            [format!("`{name}`"), self.type_of(&format!("{path}.{name}"), field), meaning]
        });
        let rules = schema["x-kubernetes-validations"].as_array().into_iter().flatten();
        let rules = Vec::from_iter(rules.map(|rule| format!("Rule: {}.\n\n", rule["message"].as_str().unwrap())));
        format!("## `{path}`\n\n{}\n{}", generated::table(["Field", "Type", "Meaning"], rows), rules.concat())
    }
}

fn kubernetes_type(path: &str) -> Option<&'static str> {
    KUBERNETES_TYPES.iter().find(|(known, _)| *known == path).map(|(_, name)| *name)
}

fn is_required(object: &Value, field: &str) -> bool {
    object["required"].as_array().is_some_and(|required| required.iter().any(|name| name == field))
}

/// An object's fields, the required ones first.
fn fields(object: &Value) -> Vec<(&String, &Value)> {
    let mut fields = Vec::from_iter(object["properties"].as_object().into_iter().flatten());
    fields.sort_by_key(|(name, _)| (!is_required(object, name), *name));
    fields
}

#[test]
fn the_reference_has_every_field() {
    let crd: Value = serde_yaml::from_slice(&std::fs::read(repository("crds/streampipelines.yaml")).unwrap()).unwrap();
    let mut objects = Objects::default();
    for (name, schema) in fields(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]) {
        objects.collect(name.clone(), schema);
    }
    let sections: String = objects.0.iter().map(|(path, schema)| objects.describe(path, schema)).collect();
    generated::assert_part("docs/reference/pipeline.md", "the fields", &sections);
}

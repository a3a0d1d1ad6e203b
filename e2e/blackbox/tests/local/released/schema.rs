//! Compares two versions of a schema, in Kubernetes' dialect or in plain JSON Schema.

use lockstep_e2e::released::lost;
use serde_json::{Value, json};

/// The keywords that only ever refuse values, so that dropping one breaks nothing.
const LIMITS: [&str; 12] = [
    "enum",
    "format",
    "maxItems",
    "maxLength",
    "maximum",
    "minItems",
    "minLength",
    "minimum",
    "pattern",
    "required",
    "uniqueItems",
    "x-kubernetes-validations",
];

/// The ways in which the new schema refuses, drops or reads otherwise a value that the old one took.
pub fn breaks(path: &str, old: &Value, new: &Value) -> Vec<String> {
    let (Some(before), Some(after)) = (old.as_object(), new.as_object()) else {
        return vec![format!("{path} is gone")];
    };
    let mut found = Vec::new();
    for keyword in before.keys().chain(after.keys().filter(|keyword| !before.contains_key(*keyword))) {
        let (was, is) = (&old[keyword], &new[keyword]);
        match keyword.as_str() {
            "properties" => {
                found.extend(fields(old).flat_map(|(name, was)| breaks(&format!("{path}.{name}"), was, &is[name])))
            }
            "items" | "additionalProperties" if was.is_object() => found.extend(breaks(&format!("{path}[]"), was, is)),
            _ if is_kept(keyword, old, new) => {}
            _ => found.push(format!("{path}: {keyword} was {was}, and is {is}")),
        }
    }
    found
}

fn is_kept(keyword: &str, old: &Value, new: &Value) -> bool {
    let (was, is) = (&old[keyword], &new[keyword]);
    let within = |part: &Value, whole: &Value| list(part).iter().all(|item| list(whole).contains(item));
    let bounds = was.as_f64().zip(is.as_f64());
    match keyword {
        _ if is.is_null() && LIMITS.contains(&keyword) => true,
        "description" | "title" => true,
        "nullable" => was != true || is == true,
        "default" => lost("", was, is).is_empty(),
        "enum" | "type" => !was.is_null() && within(was, is),
        "required" => within(is, was),
        "maximum" | "maxItems" | "maxLength" => bounds.is_some_and(|(was, is)| is >= was),
        "minimum" | "minItems" | "minLength" => bounds.is_some_and(|(was, is)| is <= was),
        // A rule cannot be run here. One that names a new field, as that of a new sink does, is taken to be about it.
        "x-kubernetes-validations" => list(is).iter().all(|rule| {
            let mut added = fields(new).filter(|(name, _)| old["properties"][name].is_null());
            list(was).iter().any(|old| old["rule"] == rule["rule"])
                || added.any(|(name, _)| rule["rule"].as_str().unwrap().contains(&format!("has(self.{name})")))
        }),
        _ => was == is,
    }
}

fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

fn list(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}

/// The fields that none of these values has. What is inside `workers`' fields is for Kubernetes to define.
pub fn unused(path: &str, schema: &Value, values: &[&Value]) -> Vec<String> {
    if values.is_empty() {
        return vec![path.to_owned()];
    }
    if schema["type"] == "array" {
        return unused(path, &schema["items"], &Vec::from_iter(values.iter().flat_map(|value| list(value))));
    }
    let below = |(name, field): (&String, &Value)| {
        unused(&format!("{path}.{name}"), field, &Vec::from_iter(values.iter().filter_map(|value| value.get(name))))
    };
    fields(schema).filter(|_| !path.starts_with(".spec.workers.")).flat_map(below).collect()
}

#[test]
fn a_breaking_change_to_a_schema_fails_and_an_addition_passes() {
    let old = json!({
        "type": "object",
        "x-kubernetes-validations": [{"rule": "has(self.a)"}],
        "properties": {
            "a": {"type": "string", "enum": ["x", "y"], "default": "x", "nullable": true},
            "b": {"type": "array", "maxItems": 5, "items": {"type": "integer", "minimum": 1}},
        },
    });
    let changes = [
        ("", json!({"description": "Other words."}), true),
        ("", json!({"required": ["a"]}), false),
        ("", json!({"x-kubernetes-validations": [{"rule": "has(self.a) && has(self.b)"}]}), false),
        ("", json!({"x-kubernetes-validations": [{"rule": "has(self.a) != has(self.c)"}]}), true),
        ("/properties", json!({"a": null}), false),
        ("/properties/a", json!({"enum": ["x", "y", "z"]}), true),
        ("/properties/a", json!({"enum": ["x"]}), false),
        ("/properties/a", json!({"default": "y"}), false),
        ("/properties/a", json!({"nullable": null}), false),
        ("/properties/a", json!({"pattern": "x"}), false),
        ("/properties/b", json!({"maxItems": 6}), true),
        ("/properties/b", json!({"maxItems": null}), true),
        ("/properties/b", json!({"maxItems": 4}), false),
        ("/properties/b", json!({"default": []}), false),
        ("/properties/b/items", json!({"minimum": 2}), false),
        ("/properties/b/items", json!({"type": "string"}), false),
    ];
    for (place, change, is_compatible) in changes {
        let mut new = old.clone();
        new["properties"]["c"] = json!({"type": "object", "required": ["d"]});
        new.pointer_mut(place).unwrap().as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        assert_eq!(breaks("", &old, &new).is_empty(), is_compatible, "{place} {change}");
    }
}

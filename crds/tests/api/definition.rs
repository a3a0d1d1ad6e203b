use lockstep_e2e::generated::assert_file;
use serde_json::{Value, json};

const COPIES: [&str; 2] = ["crds/streampipelines.yaml", "charts/lockstep/files/streampipelines.yaml"];

#[test]
fn the_committed_crd_matches_the_types() {
    let generated = lockstep_crds::definition::yaml().unwrap();
    for copy in COPIES {
        assert_file(copy, &generated);
    }
}

#[test]
fn the_crd_fits_the_annotation_of_a_client_side_apply() {
    let crd: Value = serde_yaml::from_str(&lockstep_crds::definition::yaml().unwrap()).unwrap();
    assert!(crd.to_string().len() < 200 << 10);
}

#[test]
fn the_committed_schema_for_editors_matches_the_crd() {
    let crd: Value = serde_yaml::from_str(&lockstep_crds::definition::yaml().unwrap()).unwrap();
    let mut schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone();
    to_json_schema(&mut schema);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["required"] = json!(["apiVersion", "kind", "metadata", "spec"]);
    schema["properties"]["apiVersion"] = json!({"const": "lockstep.dev/v1alpha1"});
    schema["properties"]["kind"] = json!({"const": "StreamPipeline"});
    schema["properties"]["metadata"] = json!({"type": "object", "required": ["name"]});
    assert_file("crds/streampipeline.schema.json", &format!("{schema:#}\n"));
}

/// Puts Kubernetes' dialect into plain JSON Schema, and refuses unknown fields as Lockstep does.
fn to_json_schema(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    if keywords.contains_key("x-kubernetes-int-or-string") {
        keywords.insert("type".to_owned(), json!(["number", "string"]));
    } else if keywords.get("nullable") == Some(&json!(true)) {
        keywords["type"] = json!([keywords["type"], "null"]);
    }
    // Editors know neither this `(?i:` nor OpenAPI's formats.
    let is_foreign = |key: &str, value: &Value| match key {
        "pattern" => value.as_str().is_some_and(|pattern| pattern.contains("(?i")),
        _ => ["nullable", "format"].contains(&key) || key.starts_with("x-kubernetes-"),
    };
    keywords.retain(|key, value| !is_foreign(key, value));
    for (key, value) in keywords.iter_mut() {
        match key.as_str() {
            "items" | "additionalProperties" => to_json_schema(value),
            "properties" => {
                for property in value.as_object_mut().unwrap().values_mut() {
                    to_json_schema(property);
                }
            }
            _ => {}
        }
    }
    if keywords.get("type").is_some_and(|kind| kind == "object" || kind[0] == "object") {
        keywords.entry("additionalProperties").or_insert(false.into());
    }
}

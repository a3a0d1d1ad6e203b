use serde_json::Value;

/// Adds the path of each field at or below this one that has no description.
fn find_undescribed(path: &str, schema: &Value, found: &mut Vec<String>) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        if field["description"].as_str().is_none_or(str::is_empty) {
            found.push(path.clone());
        }
        find_undescribed(&path, field, found);
    }
    for element in ["items", "additionalProperties"].into_iter().filter_map(|keyword| schema.get(keyword)) {
        find_undescribed(path, element, found);
    }
}

#[test]
fn kubectl_explain_describes_every_field() {
    let crd: Value = serde_yaml::from_str(&lockstep_crds::definition::yaml().unwrap()).unwrap();
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let mut found = Vec::new();
    assert!(schema["properties"]["spec"].is_object());
    find_undescribed("", schema, &mut found);
    assert!(found.is_empty(), "give these fields a doc comment: {found:#?}");
}

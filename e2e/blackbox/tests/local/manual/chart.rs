//! The reference of the chart, made from the comments in `values.yaml`.

use lockstep_e2e::{generated, repository};
use serde_json::Value;

#[test]
fn the_reference_has_every_value_of_the_chart() {
    let read = |file: &str| std::fs::read_to_string(repository("charts/lockstep").join(file)).unwrap();
    let text = read("values.yaml");
    let defaults: Value = serde_yaml::from_str(&text).unwrap();
    let schema: Value = serde_json::from_str(&read("values.schema.json")).unwrap();

    let (mut rows, mut path, mut comment) = (Vec::new(), Vec::new(), Vec::new());
    for line in text.lines() {
        let content = line.trim_start();
        if let Some(words) = content.strip_prefix("# ") {
            comment.push(words);
            continue;
        }
        let meaning = std::mem::take(&mut comment).join(" ");
        let Some((key, _)) = content.split_once(':') else { continue };
        path.truncate((line.len() - content.len()) / 2);
        path.push(key);
        // What the schema does not name is the inside of a value, such as that of `resources`.
        let Some(declared) = schema.pointer(&format!("/properties/{}", path.join("/properties/"))) else { continue };
        let name = format!("`{}`", path.join("."));
        if declared.get("properties").is_none() {
            assert!(!meaning.is_empty(), "give {name} a comment in values.yaml");
            let default = defaults.pointer(&format!("/{}", path.join("/"))).unwrap().to_string();
            let shown = if default.len() > 60 { "See `values.yaml`".to_owned() } else { format!("`{default}`") };
            rows.push([name, shown, meaning]);
        } else if !meaning.is_empty() {
            rows.push([name, String::new(), meaning]);
        }
    }
    let table = generated::table(["Value", "Default", "Meaning"], rows);
    generated::assert_part("docs/reference/chart.md", "the values", &table);
}

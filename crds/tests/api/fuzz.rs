//! Damaged input is refused, or gives a value that means the same once it has been stored and read again.

use std::fmt::Debug;

use lockstep_crds::manifest::{self, Manifest};
use lockstep_crds::names;
use lockstep_crds::spec::{Duration, Offsets, Part, Setting, Size};
use lockstep_e2e::{fuzz, repository};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Serialize;
use serde::de::DeserializeOwned;

const OFFSETS: [&str; 5] = [
    "earliest",
    "2026-01-31T12:00:00.123456789Z",
    "0001-01-01 00:00:00+23:59",
    "9998-12-31T23:59:60-01:00",
    r#"{"a":{"0":23,"1":-2},"b.c":{"7":-1}}"#,
];

fn read<T: Serialize + DeserializeOwned + PartialEq + Debug>(text: &str) -> Option<T> {
    let value: T = serde_json::from_value(text.into()).ok()?;
    let stored = serde_json::to_value(&value).unwrap();
    assert_eq!(serde_json::from_value::<T>(stored).unwrap(), value);
    Some(value)
}

fn manifests() -> Vec<Vec<u8>> {
    let examples = std::fs::read_dir(repository("examples")).unwrap();
    let mut paths: Vec<_> = examples.map(|example| example.unwrap().path().join("pipeline.yaml")).collect();
    paths.sort();
    let mut saved: Vec<_> = paths.iter().filter_map(|path| std::fs::read(path).ok()).collect();
    let mut value: serde_json::Value = serde_yaml::from_slice(&saved[0]).unwrap();
    // Written out again, the spec has every field that has a default.
    value["spec"] = serde_json::to_value(Manifest::parse(&saved[0]).unwrap().spec).unwrap();
    let yaml = serde_yaml::to_string(&value).unwrap();
    saved.push(serde_json::json!({"kind": "List", "items": [value]}).to_string().into_bytes());
    saved.push(yaml.encode_utf16().flat_map(u16::to_le_bytes).collect());
    saved.push(format!("a: &a !b {{c: 1}}\nd: [*a, {{<<: {{e: *a}}}}]\n---\n{yaml}").into_bytes());
    assert!(saved.iter().all(|bytes| Manifest::parse(bytes).is_ok()));
    saved
}

#[test]
fn a_time_that_leaves_the_four_digit_years_in_utc_is_refused() {
    for text in ["0000-01-01T00:00:00+01:00", "9999-12-31T23:59:59-01:00"] {
        assert!(text.parse::<Offsets>().unwrap_err().contains("names no offsets"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn damaged_offsets_are_refused_or_kept(text in any::<u64>().prop_map(fuzz::text(&OFFSETS))) {
        if let Some(Offsets::Each(topics)) = read(&text) {
            prop_assert!(topics.values().flatten().all(|(partition, offset)| *partition >= 0 && *offset >= -2));
        }
    }

    #[test]
    fn a_damaged_duration_or_size_is_refused_or_kept(
        text in any::<u64>().prop_map(fuzz::text(&["200ms", "1h30m", "1 week 2.5 days", "64Mi", "1G", "1048576"])),
    ) {
        read::<Size>(&text);
        prop_assert!(read::<Duration>(&text).is_none_or(|duration| duration <= Duration::from_secs(3650 * 86_400)));
    }

    #[test]
    fn a_damaged_reference_to_a_secret_loses_no_text_and_leaves_no_folder(
        text in any::<u64>().prop_map(fuzz::text(&["${secret:db/uri}", "a://${secret:a.b-1/x_1}:${secret:c/.d}@e"])),
    ) {
        if let Some(setting) = read::<Setting>(&text) {
            let spell = |part| match part {
                Part::Text(text) => text.to_owned(),
                Part::Secret(secret) => {
                    assert!([secret.name, secret.key].iter().all(|step| !step.contains('/') && *step != ".."));
                    format!("${{secret:{}/{}}}", secret.name, secret.key)
                }
            };
            prop_assert_eq!(setting.parts().into_iter().map(spell).collect::<String>(), text);
        }
    }

    #[test]
    fn a_damaged_manifest_is_refused_or_kept(bytes in any::<u64>().prop_map(fuzz::bytes(&manifests()))) {
        if let Ok(Manifest { spec, .. }) = Manifest::parse(&bytes) {
            prop_assert!(spec.secret_names().iter().all(|name| names::is_object_name(name)));
            prop_assert_eq!(manifest::spec(&serde_json::to_value(&spec).unwrap()), Ok(spec));
        }
    }
}

use lockstep_crds::contract::{Assignment, Document, DocumentError};
use lockstep_crds::manifest::Manifest;
use lockstep_crds::names;
use lockstep_crds::spec::{Duration, Offsets, PartitionOffset};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[test]
fn durations_take_both_spellings() {
    for (text, ms) in [("200ms", 200), ("1h30m", 5_400_000), ("10 seconds", 10_000), ("1 minute 0.5s", 60_500)] {
        assert_eq!(text.parse::<Duration>().unwrap().0.as_millis(), ms);
    }
    for text in ["", "5", "-1s", "1 month", "99999999999999999999d"] {
        assert!(text.parse::<Duration>().is_err(), "{text}");
    }
}

#[test]
fn offsets_take_sparks_json() {
    let offsets: Offsets = r#"{"a":{"0":23,"1":-2,"2":-1}}"#.parse().unwrap();
    let expected =
        [Some(PartitionOffset::Exact(23)), Some(PartitionOffset::Earliest), Some(PartitionOffset::Latest), None];
    assert_eq!([0, 1, 2, 3].map(|partition| offsets.of("a", partition)), expected);
    assert!(r#"{"a":{"0":-3}}"#.parse::<Offsets>().is_err());
}

#[test]
fn a_document_of_a_later_format_is_refused() {
    let stored = Assignment::default().encode();
    assert_eq!(Assignment::decode(&stored).unwrap(), Assignment::default());
    let later = stored.replace(r#""format":1"#, r#""format":2"#);
    assert!(matches!(Assignment::decode(&later), Err(DocumentError::LaterFormat { format: 2, .. })));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_duration_survives_being_stored(ms in 0..300_000_000_000u64) {
        let duration = Duration(std::time::Duration::from_millis(ms));
        prop_assert_eq!(duration.to_string().parse(), Ok(duration));
    }

    #[test]
    fn offsets_survive_being_stored(
        topics in prop::collection::btree_map("[a-z.]{1,5}", prop::collection::btree_map(0..9, -2..i64::MAX, 0..4), 0..4),
    ) {
        let offsets = Offsets::Each(topics);
        prop_assert_eq!(offsets.to_string().parse(), Ok(offsets));
    }

    #[test]
    fn noise_is_refused(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        prop_assert!(Manifest::parse(&bytes).is_err());
    }

    #[test]
    fn long_names_give_short_and_distinct_ones(start in "[a-z]([a-z0-9]{1,9}[.-]){0,24}") {
        let [first, second] = ["a", "b"].map(|end| names::revision(&format!("{start}{end}"), 999_999));
        prop_assert_ne!(&first, &second);
        prop_assert!(first.len() <= 52 && !first.contains('.') && names::is_object_name(&first));
    }
}

#[test]
fn outputs_share_half_of_a_limit_on_the_pods_disk_and_tables_a_quarter() {
    let cases = [
        ("2Gi", 1 << 29, 1 << 28),
        ("1.5G", 375_000_000, 187_500_000),
        ("4096", 1024, 512),
        ("1Ti", 10 << 30, 10 << 30),
    ];
    for (limit, bytes, bytes_of_copy) in cases {
        let output = |name| serde_json::json!({"name": name, "sql": "SELECT 1", "sink": {"console": {}}});
        let spec = lockstep_crds::manifest::spec(&serde_json::json!({
            "source": {"kafka": {"bootstrapServers": "localhost:1", "subscribe": ["a"]}},
            "outputs": [output("a"), output("b")],
            "tables": [{"name": "t", "kafka": {"topic": "t"}}],
            "workers": {"resources": {"limits": {"ephemeral-storage": limit}}},
        }));
        let spec = spec.unwrap();
        assert_eq!(spec.max_state_disk_bytes(&spec.outputs[0]), bytes, "{limit}");
        assert_eq!(spec.max_table_disk_bytes(&spec.tables[0]), bytes_of_copy, "{limit}");
    }
}

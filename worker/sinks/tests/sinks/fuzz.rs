//! Damaged ledgers and connection settings are refused, or used without harm. Nothing here connects to anything.

use lockstep_connector::sink::SinkContext;
use lockstep_connector::{Error, Secrets};
use lockstep_e2e::fuzz;
use lockstep_sinks::external::Ledgers;
use lockstep_sinks::json;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::files::lake::Lake;
use crate::scripted::Worker;
use crate::stored::{console, fixture};

const ADDRESSES: [&str; 9] = [
    "postgres://anna:p%40ss@127.0.0.1:1,[::1]:1/shop?sslmode=verify-full&connect_timeout=5&options=-c%20a%3Db",
    "jdbc:mysql://127.0.0.1:1/shop?user=anna&password=x%26y&useSSL=true&socketTimeout=5000",
    "https://anna:secret@127.0.0.1:1/hook?token=a",
    "[::1]:1",
    "s3://lake/events/day=1",
    "file://localhost/data/a%20b/../c",
    "./data/events",
    "shop.\"a \"\"b\"\"\"",
    "`shop`.events",
];

pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// Why a sink cannot be made of these settings, if it cannot. Making one does no I/O.
fn refusal(sink: Value) -> Option<String> {
    let mut context = console();
    context.output.sink = serde_json::from_value(sink).ok()?;
    match lockstep_sinks::open(&context, Ledgers::Directory("unused".into()), true).err()? {
        Error::Invalid(message) => Some(message),
        other => panic!("{other:?}"),
    }
}

/// A ledger either is refused as invalid, or gives no position that Kafka would take for the start or the end.
async fn resume(context: &SinkContext, ledgers: &Ledgers) {
    let mut worker = Worker::new(context, ledgers, u64::MAX);
    match worker.sink.read().await {
        Ok(entries) => {
            assert!(entries.values().all(|entry| entry.until >= 0));
            assert!(worker.claim(0).await.is_ok_and(|(_, position)| position >= 0));
        }
        Err(error) => assert!(matches!(error, Error::Invalid(_)), "{error:?}"),
    }
}

fn last_page() -> (String, String) {
    fixture("files").into_iter().rfind(|(path, _)| path.contains("/log/")).unwrap()
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn a_damaged_page_is_refused_or_resumed_from(page in any::<u64>().prop_map(fuzz::bytes(&[last_page().1]))) {
        let lake = Lake::local();
        block_on(async {
            lake.put(&last_page().0, page).await;
            resume(&lake.output("ExactlyOnce"), &lake.ledgers()).await;
        });
    }

    #[test]
    fn a_damaged_shard_is_refused_or_resumed_from(
        shard in any::<u64>().prop_map(fuzz::bytes(&[&fixture("state-dir")[0].1])),
    ) {
        let state = TempDir::new().unwrap();
        std::fs::write(state.path().join(&fixture("state-dir")[0].0), shard).unwrap();
        block_on(resume(&console(), &Ledgers::Directory(state.path().into())));
    }

    #[test]
    fn a_damaged_address_is_refused_or_taken(text in any::<u64>().prop_map(fuzz::text(&ADDRESSES))) {
        lockstep_connector::tls::install_tls_provider();
        let s3 = json!({"endpoint": text, "accessKeyId": "dummy", "secretAccessKey": "dummy"});
        for sink in [
            json!({"postgres": {"url": text, "table": "t"}}),
            json!({"mysql": {"url": text, "table": "t"}}),
            json!({"postgres": {"url": "postgres://127.0.0.1:1/shop", "table": text}}),
            json!({"http": {"url": text}}),
            json!({"udp": {"address": text}}),
            json!({"files": {"path": text}}),
            json!({"files": {"path": "s3://lake/a", "s3": s3}}),
        ] {
            prop_assert!(refusal(sink).is_none_or(|message| !message.is_empty()));
        }
    }

    #[test]
    fn no_part_of_a_badly_escaped_password_is_shown(
        password in "[:/?&=@%#;,\\[ a1]{0,3}planted[:/?&=@%#;,\\[ a1]{0,3}planted[:/?&=@%#;,\\[ a1]{0,2}",
    ) {
        let urls = [
            format!("postgres://anna:{password}@127.0.0.1:1/shop?sslmode=require"),
            format!("jdbc:mysql://127.0.0.1:1/shop?user=anna&password={password}&useSSL=true"),
            format!("s3://anna:{password}@lake/a"),
        ];
        for url in urls {
            let database = json!({"url": url, "table": "t"});
            for sink in [json!({"postgres": database}), json!({"mysql": database}), json!({"files": {"path": url}})] {
                let message = refusal(sink).unwrap_or_default();
                prop_assert!(!message.contains("planted"), "{url}: {message}");
            }
        }
    }

    #[test]
    fn a_damaged_secret_is_refused_or_hidden(value in any::<u64>().prop_map(fuzz::bytes(&ADDRESSES))) {
        let directory = TempDir::new().unwrap();
        std::fs::create_dir(directory.path().join("a")).unwrap();
        std::fs::write(directory.path().join("a/b"), value).unwrap();
        let secrets = Secrets::new(Some(directory.path().into()));
        if let Some(value) = secrets.resolve(&"${secret:a/b}".into()).ok().filter(|value| value.len() >= 4) {
            prop_assert_eq!(secrets.redact(&value), "***");
        }
    }

    #[test]
    fn json_taken_value_by_value_is_the_same_as_taken_whole(
        text in any::<u64>().prop_map(fuzz::text(&["[1,\"a,]\" , [2],{\"b\":[3]},null\n]", "{\"a\":1}\n[] [ 4.5 ]6"])),
    ) {
        let whole: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(&text).into_iter().collect();
        let items = |value: Value| value.as_array().cloned().unwrap_or(vec![value]);
        let parse = |value: Result<&str, String>| serde_json::from_str::<Value>(value.ok()?).ok();
        prop_assert_eq!(
            json::values(&text).map(parse).collect::<Option<Vec<_>>>(),
            whole.ok().map(|values| values.into_iter().flat_map(items).collect())
        );
    }
}

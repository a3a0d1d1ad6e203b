//! The parts of a secret URL stay out of messages.

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri};
use lockstep_connector::{Error, Secrets};
use lockstep_sinks::{files, http};
use serde_json::json;
use tempfile::TempDir;

use crate::scripted::{assert_fails, serve, sink_batch, value_context, values};

const REFERENCE: &str = "${secret:store/url}";

fn holding(value: &str) -> (Secrets, TempDir) {
    let directory = TempDir::new().unwrap();
    std::fs::create_dir(directory.path().join("store")).unwrap();
    std::fs::write(directory.path().join("store/url"), value).unwrap();
    (Secrets::new(Some(directory.path().into())), directory)
}

#[test]
fn the_password_of_a_url_is_hidden_and_its_user_and_database_are_not() {
    for (url, message, shown) in [
        ("postgres://anna:p%40ss:1@127.0.0.1/shop", "anna shop p%40ss:1 p@ss:1", "anna shop *** ***"),
        ("postgres://anna:a?b/c@d@127.0.0.1/shop", "anna shop a?b/c@d", "anna shop ***"),
        ("jdbc:mysql://127.0.0.1/shop?user=anna&Password=x%26yz&ssl=true", "anna shop x&yz", "anna shop ***"),
        ("mysql://127.0.0.1/shop;password=hunter2", "no shop;password=hunter2", "no shop;password=***"),
        ("postgres://postgres:postgres@127.0.0.1/shop", "user postgres", "user postgres"),
        ("postgres://anna:shop@127.0.0.1/shop_eu", "database shop_eu", "database shop_eu"),
    ] {
        let (secrets, _directory) = holding(url);
        secrets.resolve(&REFERENCE.into()).unwrap();
        assert_eq!((secrets.redact(message), secrets.redact(url)), (shown.to_owned(), "***".to_owned()));
    }
}

#[tokio::test]
async fn the_login_of_a_webhook_is_hidden_when_the_receiver_repeats_its_header() {
    let echo = async |headers: HeaderMap| (StatusCode::BAD_REQUEST, format!("bad {:?}", headers["authorization"]));
    let url = format!("http://anna:p%40ssword@{}/", serve(Router::new().fallback(echo)).await);
    let context = value_context(json!({"sink": {"http": {"url": url}}}));
    let mut writer = http::writer(&context).unwrap();
    assert_fails(writer.write(&sink_batch(values(["a"]), 0, 0..)).await, Error::Rejected, r#"bad "Basic ***""#);
}

#[tokio::test]
async fn the_path_of_an_s3_endpoint_is_hidden_when_the_server_repeats_it() {
    let echo = async |uri: Uri| (StatusCode::BAD_REQUEST, format!("no route {uri}, for token!123"));
    let address = serve(Router::new().fallback(echo)).await;
    let (secrets, _directory) = holding(&format!("http://{address}/s3/token%21123"));
    let s3 = json!({"endpoint": REFERENCE, "accessKeyId": "dummy", "secretAccessKey": "dummy"});
    let mut context = value_context(json!({"sink": {"files": {"path": "s3://lake/events", "s3": s3}}}));
    context.secrets = secrets;
    let message = assert_fails(files::open(&context).unwrap().read().await, Error::Outage, "no route /s3/***/lake");
    assert!(!message.contains("token"), "{message}");
}

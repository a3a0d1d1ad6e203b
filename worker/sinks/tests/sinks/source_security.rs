//! Client properties, and each way to log in against a real listener.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use base64::Engine;
use lockstep_connector::source::TopicClient;
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::KafkaSource;
use lockstep_e2e::services::{self, PASSWORD, USER, tls_pem};
use lockstep_e2e::{Kafka, Topic, wait_until};
use lockstep_kafka::KafkaTopicClient;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio_util::sync::CancellationToken;

use crate::source::{cursors, patient, spec, values};

fn with(bootstrap: &str, topic: &str, properties: &[(&str, &str)], secrets: Secrets) -> Result<KafkaTopicClient> {
    let properties = properties.iter().map(|&(name, value)| (name.to_owned(), value.into())).collect();
    KafkaTopicClient::new(&KafkaSource { properties, ..spec(bootstrap, topic) }, secrets)
}

fn topic() -> Topic {
    let topic = Kafka::shared().topic(1);
    topic.produce_values(0, ["hello"]);
    topic
}

/// What looking the topic up and reading it each come to.
async fn attempts(source: &KafkaTopicClient, topic: &Topic) -> [Result<()>; 2] {
    let looked_up = source.topics().await.map(|topics| assert_eq!(topics.len(), 1));
    let read =
        source.reader(false).read(&cursors(topic, &[(0, 0, Some(1))]), &patient(), &CancellationToken::new()).await;
    [looked_up, read.map(|fetched| assert_eq!(values(&fetched), ["hello"]))]
}

async fn works(topic: &Topic, bootstrap: &str, properties: &[(&str, &str)]) {
    let source = with(bootstrap, &topic.name, properties, Secrets::default()).unwrap();
    assert_eq!(attempts(&source, topic).await, [Ok(()), Ok(())]);
}

async fn fails(topic: &Topic, bootstrap: &str, properties: &[(&str, &str)], phrase: &str) {
    for outcome in attempts(&with(bootstrap, &topic.name, properties, Secrets::default()).unwrap(), topic).await {
        assert!(matches!(&outcome, Err(Error::Outage(text)) if text.contains(phrase)), "{phrase}: {outcome:?}");
    }
}

#[tokio::test]
async fn tls_checks_the_broker() {
    let topic = topic();
    let tls = services::kafka_tls();
    works(&topic, &tls, &[("security.protocol", "SSL"), ("ssl.ca.pem", &tls_pem("ca.crt"))]).await;
    let stranger = tls_pem("other-ca.crt");
    fails(&topic, &tls, &[("security.protocol", "SSL"), ("ssl.ca.pem", &stranger)], "certificate verify failed").await;
    fails(&topic, &tls, &[], "security.protocol").await;
}

#[tokio::test]
async fn mutual_tls_takes_both_spellings() {
    let topic = topic();
    let mtls = services::kafka_mtls();
    let [ca, certificate, key] = ["ca.crt", "client.crt", "client.key"].map(tls_pem);
    let own = [
        ("security.protocol", "ssl"),
        ("ssl.ca.pem", &ca),
        ("ssl.certificate.pem", &certificate),
        ("ssl.key.pem", &key),
    ];
    works(&topic, &mtls, &own).await;
    let java = [
        ("security.protocol", "SSL"),
        ("ssl.truststore.type", "PEM"),
        ("ssl.truststore.certificates", &ca),
        ("ssl.keystore.certificate.chain", &certificate),
        ("ssl.keystore.key", &key),
    ];
    works(&topic, &mtls, &java).await;
    fails(&topic, &mtls, &own[..2], "security.protocol").await;
}

#[tokio::test]
async fn plain_and_scram_log_in() {
    let topic = topic();
    let ca = tls_pem("ca.crt");
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        let login = |password| [("sasl.mechanism", mechanism), ("sasl.username", USER), ("sasl.password", password)];
        let plain = [("security.protocol", "SASL_PLAINTEXT")];
        let tls = [("security.protocol", "SASL_SSL"), ("ssl.ca.pem", &ca)];
        works(&topic, &services::kafka_sasl_tls(), &[&login(PASSWORD)[..], &tls].concat()).await;
        fails(&topic, &services::kafka_sasl(), &[&login("wrong")[..], &plain].concat(), "check the sasl properties")
            .await;
    }
}

#[tokio::test]
async fn settings_pasted_from_spark_work_and_a_rotated_secret_is_read_again() {
    let topic = topic();
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("kafka")).unwrap();
    let store = |password: &str| {
        let module = "org.apache.kafka.common.security.scram.ScramLoginModule";
        let config = format!("{module} required\r\n  username=\"{USER}\"\r\n  password = '{password}';\r\n");
        std::fs::write(dir.path().join("kafka/jaas"), config).unwrap();
    };
    let properties = [
        ("kafka.security.protocol", "SASL_PLAINTEXT"),
        ("kafka.sasl.mechanism", "SCRAM-SHA-512"),
        ("kafka.sasl.jaas.config", "${secret:kafka/jaas}"),
        ("kafka.isolation.level", "read_committed"),
        ("kafka.fetch.max.wait.ms", "50"),
    ];
    let source =
        with(&services::kafka_sasl(), &topic.name, &properties, Secrets::new(Some(dir.path().into()))).unwrap();
    assert!(source.topics().await.unwrap_err().to_string().contains("the Secret kafka is missing"));
    store("yesterday's".replace('\'', "\\'").as_str());
    let error = source.topics().await.unwrap_err().to_string();
    assert!(error.contains("check the sasl properties") && !error.contains("yesterday"), "{error}");
    store(PASSWORD);
    assert_eq!(attempts(&source, &topic).await, [Ok(()), Ok(())]);
}

/// Serves tokens on loopback to the client `app` with the secret `s3cret`. Returns its URL, and counts the tokens.
pub fn token_endpoint(expires_in_seconds: u32) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let issued = Arc::new(AtomicUsize::new(0));
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    let count = issued.clone();
    let login = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode("app:s3cret"));
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let head: Vec<_> =
                stream.by_ref().lines().map_while(|line| line.ok().filter(|line| !line.is_empty())).collect();
            let mut form =
                vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap()];
            stream.read_exact(&mut form).unwrap();
            let (status, body) = if head.iter().any(|line| line.ends_with(&login))
                && form == b"grant_type=client_credentials&scope=a+b"
            {
                count.fetch_add(1, Ordering::SeqCst);
                let token = services::oauth_token("app", Duration::from_secs(3600));
                (200, serde_json::json!({"access_token": token, "expires_in": expires_in_seconds}).to_string())
            } else {
                (401, r#"{"error":"invalid_client"}"#.to_owned())
            };
            _ = write!(
                stream.get_mut(),
                "HTTP/1.1 {status} -\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
                body.len()
            );
        }
    });
    (url, issued)
}

#[tokio::test]
async fn oauth_tokens_are_fetched_and_renewed() {
    let topic = topic();
    let sasl = services::kafka_sasl();
    let (url, issued) = token_endpoint(8);
    let common = [
        ("security.protocol", "SASL_PLAINTEXT"),
        ("sasl.mechanism", "OAUTHBEARER"),
        ("sasl.oauthbearer.token.endpoint.url", url.as_str()),
    ];
    let wrong = [("sasl.oauthbearer.client.id", "app"), ("sasl.oauthbearer.client.secret", "wrong")];
    fails(&topic, &sasl, &[&common[..], &wrong].concat(), "401 Unauthorized (invalid_client)").await;
    let jaas = r#"org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required clientId="app"
        clientSecret="s3cret" scope="a b" extension_logicalCluster="lkc-1";"#;
    let handler = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginCallbackHandler";
    let java = [("sasl.jaas.config", jaas), ("sasl.login.callback.handler.class", handler)];
    let source = with(&sasl, &topic.name, &[&common[..], &java].concat(), Secrets::default()).unwrap();
    assert_eq!(attempts(&source, &topic).await, [Ok(()), Ok(())]);
    let first = issued.load(Ordering::SeqCst);
    wait_until("an idle client to renew its token", || issued.load(Ordering::SeqCst) > first);
    assert_eq!(attempts(&source, &topic).await, [Ok(()), Ok(())]);
}

#[test]
fn refused_properties_say_what_to_use_instead() {
    let cases: &[(&[(&str, &str)], &str)] = &[
        (
            &[("ssl.truststore.location", "hunter2.jks")],
            "properties[ssl.truststore.location]: this property is not allowed; set ssl.ca.pem",
        ),
        (&[("kafka.ssl.keystore.location", "hunter2.jks")], "ssl.certificate.pem and ssl.key.pem"),
        (&[("ssl.ca.location", "hunter2.crt")], "ssl.ca.pem"),
        (&[("max.poll.records", "500")], "trigger.maxRecords"),
        (&[("auto.offset.reset", "latest")], "startingOffsets"),
        (&[("topic.auto.offset.reset", "latest")], "guarantee"),
        (&[("group.id", "g")], "consumerGroup"),
        (&[("isolation.level", "read_uncommitted")], "can only be read_committed"),
        (&[("enable.auto.commit", "true")], "can only be false"),
        (&[("acks", "1")], "can only be all"),
        (&[("transactional.id", "t")], "guarantee"),
        (&[("plugin.library.paths", "hunter2")], "may not load code"),
        (&[("sasl.kerberos.kinit.cmd", "hunter2")], "Kerberos is not supported"),
        (&[("sasl.oauthbearer.assertion.file", "hunter2")], "may not load code or files"),
        (&[("debug", "all")], "not allowed"),
        (&[("security.protocl", "SSL")], "did you mean security.protocol?"),
        (&[("security.protocol", "hunter2")], "the value is not valid"),
        (&[("client.id", "hunter2\0")], "the value is not valid"),
        (&[("sasl.password", "hunter2")], "set that to SASL_SSL"),
        (&[("ssl.ca.pem", "${secret:a/b}")], "set that to SSL"),
        (&[("security.protocol", "SASL_SSL")], "set sasl.mechanism"),
        (&[("security.protocol", "SASL_SSL"), ("sasl.mechanism", "PLAIN")], "needs sasl.username"),
        (&[("sasl.mechanism", "PLAIN"), ("sasl.mechanisms", "PLAIN")], "remove one of them"),
        (&[("sasl.jaas.config", "a.PlainLoginModule required password=\"hunter2")], "cannot be read"),
        (&[("sasl.jaas.config", "a.Krb5LoginModule required keyTab=\"hunter2\";")], "only the login modules"),
    ];
    for (properties, phrase) in cases {
        let error = with(&services::kafka(), "t", properties, Secrets::default()).err();
        let fits = |text: &String| text.contains(phrase) && !text.contains("hunter2");
        assert!(matches!(&error, Some(Error::Invalid(text)) if fits(text)), "{properties:?}: {error:?}");
    }
}

#[test]
fn no_jaas_text_panics_or_shows_in_an_error() {
    let pieces =
        ["a.PlainLoginModule ", "required ", "password", "username", "=", "\"", "'", "\\", ";", " ", "hunter2", "é"];
    let mut random = rand::rngs::StdRng::seed_from_u64(1);
    for _ in 0..3_000 {
        let tail: String = (0..random.random_range(0..10)).map(|_| *pieces.choose(&mut random).unwrap()).collect();
        let text = format!("{}{tail}", pieces[..random.random_range(0..3)].concat());
        let properties = [("security.protocol", "SASL_SSL"), ("sasl.mechanism", "PLAIN"), ("sasl.jaas.config", &text)];
        let error = with(&services::kafka(), "t", &properties, Secrets::default()).err();
        assert!(error.is_none_or(|error| !error.to_string().contains("hunter2")), "{text}");
    }
}

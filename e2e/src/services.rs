//! Where the test bed's services listen, and how to log in to them. Addresses are `host:port`.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// The user that Kafka's SASL listeners, Postgres and MySQL know. The databases also know `tls_only`.
pub const USER: &str = "test";
/// The password of every user.
pub const PASSWORD: &str = "test-password";
/// The bucket on the S3 server.
pub const BUCKET: &str = "lake";

/// One of the variables that the test bed sets, named without its `TESTBED_` prefix.
pub fn setting(name: &str) -> String {
    std::env::var(format!("TESTBED_{name}"))
        .unwrap_or_else(|_| panic!("TESTBED_{name} is not set: this test needs make test, or make interop"))
}

/// Kafka's listener with no encryption and no login.
pub fn kafka() -> String {
    setting("KAFKA_PLAINTEXT")
}

/// Kafka's TLS listener.
pub fn kafka_tls() -> String {
    setting("KAFKA_TLS")
}

/// Kafka's TLS listener that demands a client certificate.
pub fn kafka_mtls() -> String {
    setting("KAFKA_MTLS")
}

/// Kafka's `SASL_PLAINTEXT` listener, which takes PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 and OAUTHBEARER.
pub fn kafka_sasl() -> String {
    setting("KAFKA_SASL")
}

/// Kafka's `SASL_SSL` listener, with the same mechanisms.
pub fn kafka_sasl_tls() -> String {
    setting("KAFKA_SASLTLS")
}

/// Postgres. On loopback, the user `postgres` needs no password; every other one does.
pub fn postgres() -> String {
    setting("POSTGRES")
}

/// PgBouncer in transaction mode, in front of every database of [`postgres`]. Only `make interop` starts it.
pub fn pgbouncer() -> String {
    setting("PGBOUNCER")
}

/// MariaDB or MySQL.
pub fn mysql() -> String {
    setting("MYSQL")
}

/// The URL of the S3 server, which takes any keys.
pub fn s3() -> String {
    setting("S3")
}

/// A Python that has the packages in `e2e/testbed/requirements.txt`.
pub fn python() -> Command {
    Command::new(setting("PYTHON"))
}

/// The path of `ca.crt`, `other-ca.crt`, `server.crt`, `server.key`, `client.crt`, `client.key` or `oauth.key`.
pub fn tls_path(name: &str) -> PathBuf {
    PathBuf::from(setting("TLS")).join(name)
}

/// The text of the file at [`tls_path`].
pub fn tls_pem(name: &str) -> String {
    std::fs::read_to_string(tls_path(name)).unwrap()
}

/// A signed token that Kafka's OAUTHBEARER mechanism accepts.
pub fn oauth_token(subject: &str, lifetime: Duration) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let claims = serde_json::json!({
        "sub": subject, "iss": "testbed", "aud": "kafka", "iat": now, "exp": now + lifetime.as_secs(),
    });
    let header = r#"{"alg":"RS256","typ":"JWT","kid":"testbed"}"#;
    let body = format!("{}.{}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(claims.to_string()));
    let mut openssl = Command::new("openssl")
        .args(["dgst", "-sha256", "-sign"])
        .arg(tls_path("oauth.key"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    openssl.stdin.take().unwrap().write_all(body.as_bytes()).unwrap();
    let signed = openssl.wait_with_output().unwrap();
    assert!(signed.status.success(), "openssl could not sign a token");
    format!("{body}.{}", URL_SAFE_NO_PAD.encode(signed.stdout))
}

/// Runs the test bed's own script, and returns what it printed.
pub fn testbed(arguments: &[&str]) -> String {
    let output = Command::new(setting("SCRIPT")).args(arguments).output().unwrap();
    assert!(output.status.success(), "testbed {arguments:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

//! OAUTHBEARER tokens, by the client credentials grant.

use std::io::Read;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lockstep_connector::{root_cause, tls};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::Value;

use crate::native::Token;
use crate::properties::Properties;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 1 << 20;
/// A sink opens a client for each partition at once. They share a token that is no older than this.
const SHARED_FOR: Duration = Duration::from_secs(30);
/// The lifetime of a token that states none.
const DEFAULT_LIFETIME_MS: i64 = 300_000;

/// The tokens of one cluster's clients.
#[derive(Default)]
pub(super) struct TokenCache {
    latest: Mutex<Option<(Token, Instant)>>,
}

impl TokenCache {
    /// A token with most of its life ahead of it. It blocks.
    pub fn get(&self, properties: &Properties) -> Result<Token, String> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((token, _)) = latest.as_ref().filter(|(_, stale_at)| Instant::now() < *stale_at) {
            return Ok(token.clone());
        }
        let token = fetch(properties)
            .map_err(|cause| format!("no token came from sasl.oauthbearer.token.endpoint.url: {cause}"))?;
        let lifetime = Duration::from_millis(u64::try_from(token.expires_at_ms.saturating_sub(now_ms())).unwrap_or(0));
        *latest = Some((token.clone(), Instant::now() + SHARED_FOR.min(lifetime / 4)));
        Ok(token)
    }
}

fn fetch(properties: &Properties) -> Result<Token, String> {
    let get = |name: &str| properties.get(name).map(String::as_str);
    let url = (url::Url::parse(get("sasl.oauthbearer.token.endpoint.url").unwrap_or_default()).ok())
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("it is not an http or https URL")?;
    let mut form = vec![("grant_type", "client_credentials")];
    form.extend(get("sasl.oauthbearer.scope").map(|scope| ("scope", scope)));
    let asked_at_ms = now_ms();
    let reply = (client(get("https.ca.pem"))?.post(url))
        .basic_auth(get("sasl.oauthbearer.client.id").unwrap_or_default(), get("sasl.oauthbearer.client.secret"))
        .header("accept", "application/json")
        .form(&form)
        .send()
        .map_err(|error| root_cause(&error.without_url()))?;
    let status = reply.status();
    let mut body = Vec::new();
    reply.take(MAX_REPLY_BYTES).read_to_end(&mut body).map_err(|error| format!("the reply broke off: {error}"))?;
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    if !status.is_success() {
        let code: String = body["error"].as_str().unwrap_or("no reason").chars().take(64).collect();
        return Err(format!("the server answered {status} ({code}); check the client's id, secret and scope"));
    }
    let value = body["access_token"].as_str().ok_or("the reply is not JSON with an access_token")?;
    let seconds = |value: &Value| value.as_i64().or_else(|| value.as_str()?.parse().ok());
    let stated = seconds(&body["expires_in"]).map(|seconds| asked_at_ms.saturating_add(seconds.saturating_mul(1000)));
    let signed = claims(value).and_then(|claims| seconds(&claims["exp"])).map(|seconds| seconds.saturating_mul(1000));
    let expires_at_ms = stated.into_iter().chain(signed).min().unwrap_or(asked_at_ms + DEFAULT_LIFETIME_MS);
    let extensions = (get("sasl.oauthbearer.extensions").unwrap_or_default().split(','))
        .filter(|pair| !pair.trim().is_empty())
        .map(|pair| pair.split_once('=').map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned())))
        .collect::<Option<_>>()
        .ok_or("sasl.oauthbearer.extensions is not a list of name=value, separated by commas")?;
    // librdkafka counts in microseconds, which a lifetime of centuries would overflow.
    let expires_at_ms = expires_at_ms.clamp(0, asked_at_ms + 365 * 86_400_000);
    Ok(Token { value: value.to_owned(), expires_at_ms, extensions })
}

fn claims(jwt: &str) -> Option<Value> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1)?).ok()?).ok()
}

fn client(authority: Option<&str>) -> Result<reqwest::blocking::Client, String> {
    let roots = authority.map(|pem| {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        if roots.is_empty() { Err("https.ca.pem holds no PEM certificate") } else { Ok(roots) }
    });
    let tls = tls::trusting(roots.transpose()?).map_err(|error| error.to_string())?;
    // A redirect would take the client's secret to a server that the user did not name.
    let builder = reqwest::blocking::Client::builder().redirect(reqwest::redirect::Policy::none());
    builder.tls_backend_preconfigured(tls).timeout(TIMEOUT).build().map_err(|error| root_cause(&error.without_url()))
}

fn now_ms() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

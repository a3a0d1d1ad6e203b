//! One request and its retries. No message from here holds the URL or a header, since a token may stand in either.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use chrono::{DateTime, Utc};
use lockstep_connector::{Error, Result, Secrets, root_cause, secrets};
use lockstep_crds::spec::HttpSink;
use lockstep_protocol::Backoff;
use lockstep_sql_types::text::excerpt;
use percent_encoding::percent_decode_str;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, Method, Response, StatusCode};
use tokio::time::Instant;
use url::Url;

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const OWN_HEADERS: [HeaderName; 3] = [IDEMPOTENCY_KEY, header::CONTENT_LENGTH, header::TRANSFER_ENCODING];
/// After so many, the failure is reported, and the worker tries the batch again at its own pace.
const ATTEMPTS: u32 = 4;
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_millis(800));
/// A longer `Retry-After` is reported as an outage while it lasts.
const LONGEST_SILENT_WAIT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_REPLY_BYTES: usize = 64 << 10;

/// The time before which the receiver has asked for no request.
#[derive(Default)]
pub(super) struct RetryAfter(Mutex<Option<Instant>>);

impl RetryAfter {
    fn extend(&self, by: Duration) {
        let mut until = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *until = (*until).max(Some(Instant::now() + by.min(LONGEST_RETRY_AFTER)));
    }

    pub(super) async fn wait(&self) -> Result<()> {
        let until = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let left = until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()));
        if left > LONGEST_SILENT_WAIT {
            return Err(Error::Outage("sink.http: the receiver has asked for a pause with Retry-After".into()));
        }
        if !left.is_zero() {
            tokio::time::sleep(left).await;
        }
        Ok(())
    }
}

/// The receiver's verdict on the rows of a request.
pub(super) enum PostOutcome {
    Accepted,
    Refused(String),
}

struct RequestError {
    cause: String,
    retry: Retry,
}

#[derive(PartialEq)]
enum Retry {
    /// The receiver has not acted on the request.
    Harmless,
    MayRepeat,
    Useless,
}

/// The receiver, with the secrets as they are now.
pub(super) struct Endpoint<'a> {
    client: &'a Client,
    url: Url,
    headers: HeaderMap,
    secrets: &'a Secrets,
    pause: &'a RetryAfter,
    may_repeat: bool,
}

/// Checks all that can be checked without reading a Secret.
pub(super) fn check(spec: &HttpSink) -> Result<()> {
    if let Some(url) = spec.url.literal() {
        parse_url(url)?;
    }
    for (name, value) in &spec.headers {
        parse_header(name, value.literal().unwrap_or(""))?;
    }
    Ok(())
}

fn parse_url(text: &str) -> Result<Url> {
    (Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")))
        .ok_or_else(|| Error::Invalid("sink.http.url is not a URL that starts with http:// or https://".into()))
}

fn parse_header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue)> {
    let invalid = |cause: &str| Error::Invalid(format!("sink.http.headers: {cause}"));
    // A name that is none may be a whole header line, with its token.
    let parsed: HeaderName =
        name.parse().map_err(|_| invalid("a name has a space, a colon or the like; write each as `Name: value`"))?;
    if OWN_HEADERS.contains(&parsed) {
        return Err(invalid(&format!("Lockstep sets {name} itself; remove it")));
    }
    let mut value = HeaderValue::from_str(value)
        .map_err(|_| invalid(&format!("the value of {name} has a line break or a control character; remove it")))?;
    value.set_sensitive(true);
    Ok((parsed, value))
}

impl<'a> Endpoint<'a> {
    pub(super) fn resolve(sink: &'a super::Receiver) -> Result<Self> {
        let mut headers = HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        for (name, value) in &sink.spec.headers {
            let (name, value) = parse_header(name, &sink.secrets.resolve(value)?)?;
            headers.insert(name, value);
        }
        Ok(Self {
            client: &sink.client,
            url: parse_url(&sink.secrets.resolve(&sink.spec.url)?)?,
            headers,
            secrets: &sink.secrets,
            pause: &sink.pause,
            may_repeat: sink.may_repeat,
        })
    }

    pub(super) async fn post(&self, key: &str, body: Bytes) -> Result<PostOutcome> {
        let mut attempts = 0;
        let mut backoff = RETRY_BACKOFF;
        loop {
            self.pause.wait().await?;
            let RequestError { cause, retry } = match self.attempt(key, body.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            attempts += 1;
            if attempts == ATTEMPTS || retry == Retry::Useless || (retry == Retry::MayRepeat && !self.may_repeat) {
                return Err(Error::Outage(format!("sink.http: {cause}")));
            }
            tokio::time::sleep(backoff.next_delay().mul_f64(rand::random_range(0.75..1.25))).await;
        }
    }

    /// Fails if the receiver is down. It need not know the method: any answer will do, except one that says it is away.
    pub(super) async fn probe(&self) -> Result<()> {
        let down = |cause: String| Error::Outage(format!("sink.http: {cause}; the next batch waits for it"));
        let request = self.client.request(Method::OPTIONS, self.url.clone()).headers(self.headers.clone());
        let response = request.send().await.map_err(|error| down(self.unanswered(error).cause))?;
        match response.status().as_u16() {
            429 | 502..=504 => {
                self.pause.extend(retry_after(response.headers()).unwrap_or_default());
                Err(down(format!("the receiver answered {} to OPTIONS", response.status())))
            }
            _ => Ok(()),
        }
    }

    async fn attempt(&self, key: &str, body: Bytes) -> std::result::Result<PostOutcome, RequestError> {
        let request = self.client.post(self.url.clone()).headers(self.headers.clone()).header(IDEMPOTENCY_KEY, key);
        let response = request.body(body).send().await.map_err(|error| self.unanswered(error))?;
        let status = response.status();
        let pause = retry_after(response.headers());
        // A connection is used again only if its reply has been read.
        let reply = read_start(response).await;
        if status.is_success() {
            return Ok(PostOutcome::Accepted);
        }
        if let Some(pause) = pause {
            self.pause.extend(pause);
        }
        let (advice, retry) = match status.as_u16() {
            400 | 413 | 422 if pause.is_none() => return Ok(PostOutcome::Refused(self.refusal(status, &reply))),
            429 => ("", Retry::Harmless),
            400 | 408 | 409 | 413 | 422 | 425 | 500.. => ("", Retry::MayRepeat),
            300..400 => ("; redirects are not followed, so give the final address as url", Retry::Useless),
            401 | 403 => ("; check the credentials in url and headers", Retry::Useless),
            _ => ("; check url and headers", Retry::Useless),
        };
        Err(RequestError { cause: format!("the receiver answered {status}{advice}"), retry })
    }

    fn unanswered(&self, error: reqwest::Error) -> RequestError {
        let retry = if error.is_connect() { Retry::Harmless } else { Retry::MayRepeat };
        if error.is_timeout() {
            // The wait has been long enough for the status to tell of it.
            return RequestError { cause: "the receiver did not answer in time".into(), retry: Retry::Useless };
        }
        RequestError {
            cause: format!("the receiver cannot be reached: {}", self.hide(&root_cause(&error.without_url()))),
            retry,
        }
    }

    fn refusal(&self, status: StatusCode, reply: &[u8]) -> String {
        match excerpt(self.hide(&String::from_utf8_lossy(reply)).replace(char::is_control, " ").trim()) {
            reply if reply.is_empty() => format!("the receiver answered {status}"),
            reply => format!("the receiver answered {status}: {reply}"),
        }
    }

    /// Takes out whatever a server or a library repeats of the request.
    fn hide(&self, text: &str) -> String {
        let url = &self.url;
        let of_url = [url.host_str(), Some(url.username()), url.password(), Some(url.path()), url.query()];
        let of_headers = self.headers.values().map(|value| value.to_str().ok());
        // The client sends a login in the URL as a header, in Base64.
        let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let basic = STANDARD.encode(Vec::from_iter(percent_decode_str(&login)));
        let parts = of_url.into_iter().chain(of_headers).flatten().flat_map(|part| part.split(['/', '&', '=', ' ']));
        let mut pieces: Vec<_> = parts.flat_map(secrets::spellings).chain([basic]).collect();
        pieces.retain(|piece| !matches!(piece.as_str(), "application" | "json"));
        secrets::hide(&self.secrets.redact(text), pieces.iter().map(String::as_str))
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

async fn read_start(mut response: Response) -> Vec<u8> {
    let mut reply = Vec::new();
    while reply.len() < MAX_REPLY_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        reply.extend_from_slice(&chunk);
    }
    reply
}

//! One request to the registry. No error from here holds the URL, the login or the reply, which may be secret.

use std::error::Error;
use std::io::Read;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use reqwest::StatusCode;
use reqwest::blocking::Client;
use rustls::{ClientConfig, RootCertStore};
use serde::Deserialize;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::{LookupError, RegistryAccess};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 8 << 20;

/// The API's codes for a missing subject, version and schema. Any other 404 may come from a proxy or a wrong URL.
const NOT_FOUND_CODES: [u32; 3] = [40401, 40402, 40403];

static TLS: LazyLock<Result<ClientConfig, rustls::Error>> = LazyLock::new(|| {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the workspace's one provider")]
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
});

pub(super) fn unavailable(why: impl std::fmt::Display) -> LookupError {
    LookupError::Unavailable(format!("the schema registry is unavailable: {why}"))
}

/// The body at `path`, or `None` if the registry says that there is no such thing.
pub(super) fn get(access: &RegistryAccess, path: &str) -> Result<Option<Vec<u8>>, LookupError> {
    // The blocking client may not run on a thread of an asynchronous runtime.
    let wait = || std::thread::scope(|scope| scope.spawn(|| ask_each(access, path)).join());
    let joined = match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        // The runtime's other tasks move to another thread meanwhile.
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    };
    joined.map_err(|_| unavailable("the request failed unexpectedly"))?.map_err(unavailable)
}

fn ask_each(access: &RegistryAccess, path: &str) -> Result<Option<Vec<u8>>, String> {
    let tls = TLS.clone().map_err(|error| error.to_string())?;
    let builder = Client::builder().tls_backend_preconfigured(tls).redirect(reqwest::redirect::Policy::none());
    let client = builder.build().map_err(describe)?;
    let mut outcome = Err(String::new());
    for base in access.url.split(',') {
        outcome = outcome.or_else(|_| ask(&client, access, &format!("{}/{path}", base.trim().trim_end_matches('/'))));
    }
    outcome
}

fn ask(client: &Client, access: &RegistryAccess, url: &str) -> Result<Option<Vec<u8>>, String> {
    #[derive(Deserialize)]
    struct Refusal {
        error_code: u32,
    }

    // A timeout on the request, unlike one on the client, covers the whole body.
    let mut request =
        client.get(url).timeout(TIMEOUT).header("Accept", "application/vnd.schemaregistry.v1+json, application/json");
    if let Some(username) = &access.username {
        request = request.basic_auth(username, access.password.as_ref());
    }
    let response = request.send().map_err(describe)?;
    let status = response.status();
    let mut body = Vec::new();
    response
        .take(MAX_REPLY_BYTES + 1)
        .read_to_end(&mut body)
        .map_err(|_| "its reply was cut off or came too slowly")?;
    let missing =
        || serde_json::from_slice(&body).is_ok_and(|reply: Refusal| NOT_FOUND_CODES.contains(&reply.error_code));
    match status {
        StatusCode::OK if body.len() as u64 > MAX_REPLY_BYTES => Err("its reply is over 8 MiB".to_owned()),
        StatusCode::OK => Ok(Some(body)),
        StatusCode::NOT_FOUND if missing() => Ok(None),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            Err(format!("it refused the login ({status}); check the username and password in schemaRegistry"))
        }
        _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
            Err(format!("it answered {status}"))
        }
        _ => Err(format!("it answered {status}; check schemaRegistry.url")),
    }
}

fn describe(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return format!("it did not answer within {} s", TIMEOUT.as_secs());
    }
    if error.is_builder() {
        return "schemaRegistry.url must be an http:// or https:// URL".to_owned();
    }
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

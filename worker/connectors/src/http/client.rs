//! The HTTP client of this sink and of the object stores.

use std::error::Error as _;
use std::time::Duration;

use reqwest::{Client, redirect};

use crate::{Error, Result, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that gives each request this long. It follows no redirect, which would take rows and credentials to a
/// host that the user never named.
pub(crate) fn client(timeout: Duration) -> Result<Client> {
    let failed = |cause: String| Error::Outage(format!("no HTTP client can be made: {cause}"));
    (Client::builder().tls_backend_preconfigured(tls::trusting(None).map_err(|error| failed(error.to_string()))?))
        .user_agent(concat!("lockstep/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(timeout)
        .build()
        .map_err(|error| failed(root_cause(error)))
}

/// What went wrong, without the URL.
pub(crate) fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let deepest = std::iter::successors(error.source(), |&cause| cause.source()).last();
    deepest.map_or_else(|| error.to_string(), ToString::to_string)
}

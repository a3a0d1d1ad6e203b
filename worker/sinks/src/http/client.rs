//! The HTTP client of this sink and of the object stores.

use std::time::Duration;

use lockstep_connector::{Error, Result, root_cause, tls};
use reqwest::{Client, redirect};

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
        .map_err(|error| failed(root_cause(&error.without_url())))
}

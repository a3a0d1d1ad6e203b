//! The crypto provider and the trusted authorities of every rustls client.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, ConfigBuilder, Error, RootCertStore, WantsVerifier};

/// The public authorities are built in, since an image may have none.
static USUAL_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots: RootCertStore = webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the workspace's one provider")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Sets the process's TLS provider, for the libraries that build their own clients. Call it before any of them does.
pub fn install_tls_provider() {
    // It fails only if a provider is installed already, which is as good.
    let _ = provider().install_default();
}

/// A client's settings, up to the choice of how it verifies the server.
fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, Error> {
    ClientConfig::builder_with_provider(Arc::new(provider())).with_safe_default_protocol_versions()
}

/// A client that trusts these authorities, or else the public ones and this machine's.
pub fn trusting(roots: Option<RootCertStore>) -> Result<ClientConfig, Error> {
    let roots = roots.map_or_else(|| USUAL_ROOTS.clone(), Arc::new);
    Ok(builder()?.with_root_certificates(roots).with_no_client_auth())
}

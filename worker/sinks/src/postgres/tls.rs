//! The meanings of `sslmode`.
//!
//! It uses OpenSSL, as libpq does. The recipes in Postgres's manual make certificates that rustls refuses: of X.509
//! version 1, self-signed, and with the host in the common name alone.

use std::sync::LazyLock;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode, SslVersion};
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509Ref, X509StoreContextRef};
use postgres_openssl::MakeTlsConnector;

use crate::database::{ConnectOptions, DatabaseResult, ErrorClass, TlsMode};

/// Making one reads all of the machine's certificates, so every connection starts from the same.
static CONNECTOR: LazyLock<Result<SslConnector, ErrorStack>> = LazyLock::new(|| {
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    Ok(builder.build())
});

pub async fn connector(options: &ConnectOptions) -> DatabaseResult<MakeTlsConnector> {
    let mode = options.tls;
    let mut trusted = options.trusted().await;
    if mode >= TlsMode::VerifyCa && options.authorities.is_empty() {
        trusted.extend_from_slice(webpki_root_certs::TLS_SERVER_ROOT_CERTS);
    }
    let authorities: Vec<X509> = trusted.iter().filter_map(|der| X509::from_der(der).ok()).collect();
    let shared =
        CONNECTOR.clone().map_err(|error| ErrorClass::Invalid.because(format!("TLS cannot be set up: {error}")))?;
    let mut connector = MakeTlsConnector::new(shared);
    connector.set_callback(move |connection, host| {
        connection.set_verify_hostname(mode == TlsMode::VerifyFull);
        if mode < TlsMode::VerifyCa {
            connection.set_verify(SslVerifyMode::NONE);
            return Ok(());
        }
        let mut store = X509StoreBuilder::new()?;
        for authority in &authorities {
            store.add_cert(authority.clone())?;
        }
        connection.set_verify_cert_store(store.build())?;
        // An intermediate authority may be the only one that is given.
        connection.param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        let host = host.to_owned();
        connection
            .set_verify_callback(SslVerifyMode::PEER, move |is_valid, context| is_valid || excused(context, &host));
        Ok(())
    });
    Ok(connector)
}

/// OpenSSL looks for an IP address only among a certificate's addresses. libpq also takes it as a name.
fn excused(context: &mut X509StoreContextRef, host: &str) -> bool {
    context.error().as_raw() == openssl_sys::X509_V_ERR_IP_ADDRESS_MISMATCH
        && context.current_cert().is_some_and(|certificate| names_address(certificate, host))
}

fn names_address(certificate: &X509Ref, address: &str) -> bool {
    let others: Vec<_> = certificate.subject_alt_names().into_iter().flatten().collect();
    let mut common = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    others.iter().any(|name| name.dnsname() == Some(address))
        || others.iter().all(|name| name.ipaddress().is_none())
            && common.any(|name| name.data().as_slice() == address.as_bytes())
}

//! Connection settings, from a URL in any of the spellings that people paste.
//!
//! A password in the wrong place could be any part of the URL. So no message here repeats more of it than the name of a
//! parameter, and that only where it cannot be the end of a password.

use std::time::Duration;

use lockstep_connector::Secrets;
use lockstep_crds::spec::{DatabaseSink, DatabaseTable, Setting};
use percent_encoding::percent_decode_str;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{DatabaseResult, ErrorClass};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

/// Parameters that tune another driver, or that Lockstep sets itself. They are in lower case, without `_` and `-`.
const WITHOUT_EFFECT: &[&str] = &[
    "allowmultiqueries",
    "allowpublickeyretrieval",
    "applicationname",
    "autoreconnect",
    "cacheprepstmts",
    "characterencoding",
    "charset",
    "clientencoding",
    "connectiontimezone",
    "parsetime",
    "pgbouncer",
    "preparethreshold",
    "rewritebatchedinserts",
    "rewritebatchedstatements",
    "servertimezone",
    "stringtype",
    "targetservertype",
    "targetsessionattrs",
    "tcpkeepalive",
    "useserverprepstmts",
    "useunicode",
];

/// The differences between the URLs of Postgres and MySQL.
pub struct UrlDialect {
    /// The field of the spec, which is also the usual scheme.
    pub field: &'static str,
    pub other_scheme: &'static str,
    pub port: u16,
    /// The unit in which its JDBC driver takes timeouts.
    pub jdbc_time_unit: Duration,
}

/// How far the connection is protected, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The connection fields of the spec, with their Secrets not yet read.
#[derive(Clone)]
pub struct ConnectionSettings {
    url: Setting,
    username: Option<Setting>,
    password: Option<Setting>,
    ca_certificate: Option<Setting>,
}

/// A database's hosts, login, TLS mode and timeouts, with the Secrets filled in.
pub struct ConnectOptions {
    /// Tried in order.
    pub hosts: Vec<(String, u16)>,
    pub user: String,
    pub password: Option<String>,
    pub database: Option<String>,
    pub tls: TlsMode,
    /// Empty if the usual authorities are trusted.
    pub authorities: Vec<CertificateDer<'static>>,
    pub connect_timeout: Duration,
    pub reply_timeout: Duration,
    /// For Postgres: the `search_path`.
    pub search_path: Option<String>,
    /// For Postgres: options of the server process.
    pub options: Option<String>,
    /// For Postgres: whether the login must be bound to the TLS channel.
    pub channel_binding: bool,
}

impl From<&DatabaseSink> for ConnectionSettings {
    fn from(spec: &DatabaseSink) -> Self {
        let DatabaseSink { url, username, password, ca_certificate, .. } = spec.clone();
        Self { url, username, password, ca_certificate }
    }
}

impl From<&DatabaseTable> for ConnectionSettings {
    fn from(spec: &DatabaseTable) -> Self {
        let DatabaseTable { url, username, password, ca_certificate, .. } = spec.clone();
        Self { url, username, password, ca_certificate }
    }
}

impl ConnectionSettings {
    /// Checks as much as can be checked without reading a Secret.
    pub fn check(&self, dialect: &UrlDialect) -> DatabaseResult<()> {
        if let Some(url) = self.url.literal() {
            ConnectOptions::parse(url, dialect)?;
        }
        Ok(())
    }

    /// Reads the Secrets as they are now.
    pub fn resolve(&self, dialect: &UrlDialect, secrets: &Secrets) -> DatabaseResult<ConnectOptions> {
        let invalid =
            |field: &str, cause: &str| ErrorClass::Invalid.because(format!("{}.{field}: {cause}", dialect.field));
        let mut options = ConnectOptions::parse(&secrets.resolve(&self.url)?, dialect)?;
        options.user = secrets.resolve_optional(self.username.as_ref())?.unwrap_or(options.user);
        options.password = secrets.resolve_optional(self.password.as_ref())?.or(options.password);
        if options.user.is_empty() {
            return Err(invalid("url", "it names no user; put one in the URL, or set username"));
        }
        if let Some(pem) = secrets.resolve_optional(self.ca_certificate.as_ref())? {
            options.authorities = (CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok())
                .filter(|certificates| !certificates.is_empty())
                .ok_or_else(|| {
                    invalid("caCertificate", "give the text that starts with -----BEGIN CERTIFICATE-----")
                })?;
            options.tls = match options.tls {
                TlsMode::Disable => {
                    return Err(invalid("caCertificate", "the URL turns TLS off; remove one of the two"));
                }
                TlsMode::Require | TlsMode::VerifyCa => TlsMode::VerifyCa,
                TlsMode::Prefer | TlsMode::VerifyFull => TlsMode::VerifyFull,
            };
        }
        Ok(options)
    }
}

impl ConnectOptions {
    /// The authorities of `caCertificate`, or else those of this machine if the server is to be verified.
    pub async fn trusted(&self) -> Vec<CertificateDer<'static>> {
        if !self.authorities.is_empty() || self.tls < TlsMode::VerifyCa {
            return self.authorities.clone();
        }
        let mut found =
            (tokio::task::spawn_blocking(|| rustls_native_certs::load_native_certs().certs).await).unwrap_or_default();
        found.retain(|certificate| rustls::RootCertStore::empty().add(certificate.clone()).is_ok());
        found
    }

    fn parse(url: &str, dialect: &UrlDialect) -> DatabaseResult<Self> {
        Self::read(url.trim(), dialect)
            .map_err(|cause| ErrorClass::Invalid.because(format!("{}.url: {cause}", dialect.field)))
    }

    fn read(url: &str, dialect: &UrlDialect) -> Result<Self, String> {
        let form = || {
            format!(
                "write it as {}://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode special characters",
                dialect.field
            )
        };
        let (scheme, rest) = url.strip_prefix("jdbc:").unwrap_or(url).split_once("://").ok_or_else(form)?;
        if ![dialect.field, dialect.other_scheme].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
            return Err(form());
        }
        let (rest, parameters) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').map_or((login, None), |(user, password)| (user, Some(password)));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let mut options = Self {
            hosts: hosts.split(',').map(|text| host(text, dialect.port)).collect::<Option<_>>().ok_or_else(form)?,
            user: decode(user)?,
            password: password.map(decode).transpose()?,
            database: Some(decode(database)?).filter(|name| !name.is_empty()),
            tls: TlsMode::Prefer,
            authorities: Vec::new(),
            connect_timeout: CONNECT_TIMEOUT,
            reply_timeout: REPLY_TIMEOUT,
            search_path: None,
            options: None,
            channel_binding: false,
        };
        let mut modes = Vec::new();
        let mut follows_password = false;
        for parameter in parameters.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, "true"));
            let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
            modes.extend(options.set(name, decode(value)?, dialect).map_err(|cause| {
                // What looks like a parameter may be the rest of a password that holds a `?` or a `&`.
                if parameters.contains('@') || !is_word {
                    form()
                } else if follows_password {
                    format!("a parameter after password {cause}; if it is part of the password, write `&` as %26")
                } else {
                    format!("the parameter {name} {cause}")
                }
            })?);
            follows_password |= plain(name) == "password";
        }
        options.tls = modes.into_iter().max().unwrap_or(TlsMode::Prefer);
        Ok(options)
    }

    /// Applies a parameter, and returns the protection that it asks for.
    fn set(&mut self, name: &str, value: String, dialect: &UrlDialect) -> Result<Option<TlsMode>, &'static str> {
        let postgres = dialect.field == "postgres";
        let word = plain(&value);
        let switch = |on: TlsMode, off: Option<TlsMode>| match &*word {
            "true" | "1" => Ok(Some(on)),
            "false" | "0" => Ok(off),
            _ => Err("must be true or false"),
        };
        let timeout = |unit: Duration, default: Duration| match value.parse::<u32>() {
            Ok(0) => Ok(default),
            Ok(count) => Ok(unit.saturating_mul(count).min(MAX_TIMEOUT)),
            Err(_) => Err("must be a whole number"),
        };
        let unit = if name.contains('_') { Duration::from_secs(1) } else { dialect.jdbc_time_unit };
        match &*plain(name) {
            "sslmode" => return mode(&word).map(Some),
            "ssl" => return switch(TlsMode::VerifyFull, Some(TlsMode::Disable)),
            "usessl" => return switch(TlsMode::Require, Some(TlsMode::Disable)),
            "requiressl" => return switch(TlsMode::Require, None),
            "verifyservercertificate" => return switch(TlsMode::VerifyCa, None),
            "sslrootcert" if word == "system" => return Ok(Some(TlsMode::VerifyFull)),
            "sslrootcert" | "sslca" | "serversslcert" => return Err("names a file; set caCertificate instead"),
            "user" => self.user = value,
            "password" => self.password = Some(value),
            "connecttimeout" => self.connect_timeout = timeout(unit, CONNECT_TIMEOUT)?,
            "sockettimeout" => self.reply_timeout = timeout(unit, REPLY_TIMEOUT)?,
            "currentschema" | "searchpath" | "schema" if postgres => self.search_path = Some(value),
            "options" if postgres => self.options = Some(value),
            "channelbinding" if postgres => self.channel_binding = word == "require",
            other if WITHOUT_EFFECT.contains(&other) => {}
            _ => return Err("is not supported; remove it"),
        }
        Ok(None)
    }
}

fn plain(text: &str) -> String {
    text.to_ascii_lowercase().replace(['_', '-'], "")
}

fn mode(word: &str) -> Result<TlsMode, &'static str> {
    match word {
        "disable" | "disabled" => Ok(TlsMode::Disable),
        "allow" | "prefer" | "preferred" => Ok(TlsMode::Prefer),
        "require" | "required" | "trust" => Ok(TlsMode::Require),
        "verifyca" => Ok(TlsMode::VerifyCa),
        "verifyfull" | "verifyidentity" => Ok(TlsMode::VerifyFull),
        _ => Err("must be disable, prefer, require, verify-ca or verify-full"),
    }
}

/// Reads `name`, `name:port` or `[address]:port`. The path of a Unix socket is none of these.
fn host(text: &str, default_port: u16) -> Option<(String, u16)> {
    let (name, port) = match text.strip_prefix('[') {
        Some(rest) => rest.split_once(']')?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let port = if port.is_empty() { default_port } else { port.strip_prefix(':')?.parse().ok()? };
    let plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c));
    plain.then(|| (name.to_owned(), port))
}

fn decode(text: &str) -> Result<String, String> {
    (percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0')).map(String::from))
        .ok_or_else(|| "a percent sign in it does not encode text; write a percent sign as %25".to_owned())
}

use std::cmp::Reverse;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use lockstep_crds::spec::{Part, SecretKey, Setting};
use percent_encoding::percent_decode_str;

use crate::{Error, Result};

/// Kubernetes stores no larger Secret.
const MAX_BYTES: u64 = 1 << 20;
/// How many values [`Secrets::redact`] remembers, across rotations.
const REMEMBERED: usize = 256;
/// Hiding a shorter value would garble messages, and give the value away by where the gaps are.
const SHORTEST_REDACTED: usize = 4;

/// Fills `${secret:NAME/KEY}` in from the file `DIR/NAME/KEY`. Connectors ask at each connect, so rotation needs no
/// restart.
#[derive(Clone, Default)]
pub struct Secrets {
    dir: Option<PathBuf>,
    seen: Arc<Mutex<Vec<String>>>,
}

impl Secrets {
    pub fn new(dir: Option<PathBuf>) -> Self {
        Self { dir, seen: Arc::default() }
    }

    /// The value of a setting, now.
    pub fn resolve(&self, setting: &Setting) -> Result<String> {
        (setting.parts().into_iter())
            .map(|part| match part {
                Part::Text(text) => Ok(text.to_owned()),
                Part::Secret(secret) => self.read(secret),
            })
            .collect()
    }

    /// The value of a setting that may be absent.
    pub fn resolve_optional(&self, setting: Option<&Setting>) -> Result<Option<String>> {
        setting.map(|setting| self.resolve(setting)).transpose()
    }

    /// Hides every secret that has been read, and the password in one that is a URL. It is the last defence, for a
    /// message that a library or a server wrote.
    pub fn redact(&self, message: &str) -> String {
        let seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        hide(message, seen.iter().map(String::as_str))
    }

    /// As [`Secrets::redact`], for the reply of the server at `url`, which may repeat any step of the request's path.
    pub fn redact_reply(&self, reply: &str, url: Option<&Setting>) -> String {
        let mut steps = Vec::new();
        if let Some(url) = url
            && url.literal().is_none()
            && let Ok(url) = self.resolve(url)
            && let Ok(url) = url::Url::parse(&url)
        {
            steps.extend(url.path().split('/').flat_map(spellings));
        }
        hide(&self.redact(reply), steps.iter().map(String::as_str))
    }

    fn read(&self, SecretKey { name, key }: SecretKey) -> Result<String> {
        let Some(dir) = &self.dir else {
            return Err(Error::Invalid(format!(
                "a setting refers to the Secret {name}; pass --secrets DIR, with the value in DIR/{name}/{key}"
            )));
        };
        let path = dir.join(name).join(key);
        let mut bytes = Vec::new();
        std::fs::File::open(&path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(
            |error| {
                Error::Outage(match error.kind() {
                    ErrorKind::NotFound => {
                        format!(
                            "the Secret {name} is missing or has no key {key} (looked for {}); create it",
                            path.display()
                        )
                    }
                    _ => format!("the key {key} of the Secret {name} cannot be read from {}: {error}", path.display()),
                })
            },
        )?;
        if bytes.len() as u64 > MAX_BYTES {
            let limit = MAX_BYTES >> 20;
            return Err(Error::Invalid(format!("the key {key} of the Secret {name} is over the limit of {limit} MiB")));
        }
        let text = lockstep_crds::text::decode(&bytes)
            .map_err(|cause| Error::Outage(format!("the key {key} of the Secret {name} is not text: {cause}")))?;
        // Editors and `echo` end a file with a line break that is no part of the value.
        let value = text.trim_end_matches(['\r', '\n']).to_owned();
        self.remember(&value);
        for password in passwords(value.trim()) {
            self.remember(&password);
        }
        Ok(value)
    }

    fn remember(&self, value: &str) {
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        if value.len() >= SHORTEST_REDACTED && !seen.iter().any(|known| known == value) {
            if seen.len() == REMEMBERED {
                seen.remove(0);
            }
            seen.push(value.to_owned());
        }
    }
}

/// The longest goes first, or hiding a value that is part of it would leave the rest to be seen.
pub fn hide<'a>(message: &str, values: impl Iterator<Item = &'a str>) -> String {
    let mut values: Vec<_> = values.filter(|value| value.len() >= SHORTEST_REDACTED).collect();
    values.sort_by_key(|value| Reverse(value.len()));
    values.into_iter().fold(message.to_owned(), |message, value| message.replace(value, "***"))
}

pub fn spellings(text: &str) -> [String; 2] {
    [text.to_owned(), percent_decode_str(text).decode_utf8_lossy().into_owned()]
}

/// The passwords in a value that is a URL, even one that is too badly escaped to be parsed.
fn passwords(value: &str) -> Vec<String> {
    const PARAMETER: &str = "password=";
    let Some((scheme, rest)) = value.split_once("://") else { return Vec::new() };
    let before_query = rest.split('?').next().unwrap_or(rest);
    let (login, place) = before_query.rsplit_once('@').or(rest.rsplit_once('@')).unwrap_or(("", rest));
    let (user, in_login) = login.split_once(':').unwrap_or((login, ""));
    let after_name = rest.to_ascii_lowercase().find(PARAMETER).and_then(|at| rest.get(at + PARAMETER.len()..));
    let in_query = after_name.and_then(|text| text.split('&').next()).unwrap_or_default();
    let database = place.split(['?', ';', '&']).next().and_then(|place| place.split_once('/'));
    let database = match database {
        Some((_, name)) if !scheme.starts_with("http") => name,
        _ => "",
    };
    // Messages have to name the user and the database, and a gap in either would give such a password away.
    let is_in_a_name = |password: &String| user.contains(password) || database.contains(password);
    [in_login, in_query].into_iter().flat_map(spellings).filter(|password| !is_in_a_name(password)).collect()
}

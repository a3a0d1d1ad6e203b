//! A path as a user writes it: which store it is on, and where in it.

use std::path::{Component, PathBuf};

use lockstep_connector::{Error, Result};
use lockstep_crds::spec::{AzureAccess, GcsAccess, S3Access};
use object_store::path::Path;
use percent_encoding::percent_decode_str;

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// A file system or a bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum StoreRoot {
    Local,
    S3(String),
    Gcs(String),
    Azure(String),
}

/// The settings for each kind of store, which stand beside a path.
#[derive(Clone)]
pub(super) struct StoreAccess {
    pub(super) s3: Option<S3Access>,
    pub(super) gcs: Option<GcsAccess>,
    pub(super) azure: Option<AzureAccess>,
}

#[derive(Clone)]
pub(super) struct StorePath {
    pub(super) root: StoreRoot,
    pub(super) path: Path,
    /// For a local path that was written as a relative one: the same, in its plainest spelling.
    pub(super) relative: Option<String>,
}

/// Whether the symbolic links in a local path are resolved.
#[derive(Clone, Copy, PartialEq)]
enum Links {
    Keep,
    Follow,
}

impl StoreRoot {
    /// A path on this store, as the user would write it.
    pub(super) fn show(&self, path: &Path) -> String {
        match self {
            Self::Local => format!("/{path}"),
            Self::S3(bucket) => format!("s3://{bucket}/{path}"),
            Self::Gcs(bucket) => format!("gs://{bucket}/{path}"),
            Self::Azure(container) => format!("az://{container}/{path}"),
        }
    }
}

impl StorePath {
    /// Reads a URL, or a local path that may be relative to the working directory. `field` names it in messages.
    pub(super) fn parse(text: &str, field: &str) -> Result<Self> {
        Self::try_parse(text, Links::Keep).map_err(|cause| Error::Invalid(format!("{field}: {cause}")))
    }

    /// As [`StorePath::parse`], but it follows symbolic links, so that a folder has one ledger however it is reached.
    pub(super) fn resolve(text: &str, field: &str) -> Result<Self> {
        Self::try_parse(text, Links::Follow).map_err(|cause| Error::Invalid(format!("{field}: {cause}")))
    }

    fn try_parse(text: &str, links: Links) -> std::result::Result<Self, String> {
        if text.contains("${secret:") {
            return Err("a path names stored positions, so it cannot hold ${secret:…}; write it out".into());
        }
        let Some((scheme, rest)) = text.split_once("://") else {
            return Self::local(text.strip_prefix("file:").unwrap_or(text), links);
        };
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let root = match scheme.to_ascii_lowercase().as_str() {
            "file" if matches!(bucket, "" | "localhost") => {
                return Self::local(&format!("/{}", percent_decode_str(key).decode_utf8_lossy()), links);
            }
            "file" => return Err("a file URL has three slashes, as in file:///data/events".into()),
            "s3" | "s3a" => StoreRoot::S3,
            "gs" => StoreRoot::Gcs,
            "az" => StoreRoot::Azure,
            _ => return Err("use a local path, or a URL that starts with file://, s3://, gs:// or az://".into()),
        };
        // The text stays out of these messages, since what is wrong with it may be a credential.
        if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
            return Err(format!("write it as {scheme}://bucket/folder, and give an endpoint or keys beside it"));
        }
        if key.contains('?') {
            return Err("it cannot have a query; give the settings beside it".into());
        }
        Ok(Self { root: root(bucket.to_owned()), path: parse_key(key)?, relative: None })
    }

    fn local(text: &str, links: Links) -> std::result::Result<Self, String> {
        let written = std::path::Path::new(text);
        let absolute = walk(std::path::absolute(written).map_err(|error| error.to_string())?, links)?;
        let relative = written.is_relative().then(|| {
            let inside = std::env::current_dir().ok().and_then(|here| absolute.strip_prefix(here).ok());
            let steps = inside.unwrap_or(written).components().filter(|step| *step != Component::CurDir);
            format!("./{}", steps.collect::<PathBuf>().display())
        });
        let key = absolute.to_str().ok_or("the name of a folder on the way to it is not UTF-8")?;
        Ok(Self { root: StoreRoot::Local, path: parse_key(key.trim_start_matches('/'))?, relative })
    }

    pub(super) fn show(&self) -> String {
        self.root.show(&self.path)
    }
}

/// Takes `.` and `..` out of an absolute path, which need not exist yet.
fn walk(mut rest: PathBuf, links: Links) -> std::result::Result<PathBuf, String> {
    let mut walked = PathBuf::new();
    let mut followed = 0;
    loop {
        let mut components = rest.components();
        match components.next() {
            None => return Ok(walked),
            Some(Component::CurDir) => {}
            Some(Component::ParentDir) => _ = walked.pop(),
            Some(other) => walked.push(other),
        }
        rest = components.as_path().to_owned();
        if links == Links::Follow
            && let Ok(destination) = walked.read_link()
        {
            followed += 1;
            if followed > MAX_LINKS {
                return Err("its symbolic links lead in a circle; correct them".into());
            }
            walked.pop();
            rest = destination.join(rest);
        }
    }
}

fn parse_key(key: &str) -> std::result::Result<Path, String> {
    Path::parse(key).map_err(|_| "it has `//`, `.`, `..` or a control character; take that out".into())
}

/// A path below a folder. Unlike [`Path::join`], it takes `relative` as it is, with its slashes and escapes.
pub(super) fn child_path(folder: &Path, relative: &str) -> Result<Path> {
    Path::parse(format!("{folder}/{relative}")).map_err(|error| Error::Invalid(error.to_string()))
}

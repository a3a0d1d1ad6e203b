//! The few operations that files need of a store, each with a deadline and an error that names the path.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use lockstep_connector::{Error, Result, Secrets};
use object_store::path::Path;
use object_store::{Error as StoreError, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::sync::OnceCell;

use super::disk::{self, FileOutput};
use super::store_path::{StoreAccess, StoreRoot};
use super::{blocking, cloud};

/// The timeout of a request that carries no data file.
const DEADLINE: Duration = Duration::from_secs(30);
const TRANSFER_DEADLINE: Duration = Duration::from_secs(600);
/// An upload is given the time that it would take at this speed.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// A server's error page can be of any length.
const MAX_CAUSE_CHARS: usize = 400;

type StoreResult<T> = object_store::Result<T>;
/// Writes a file's bytes. It fails with [`ErrorKind::InvalidData`] if the fault is the rows', and not the output's.
pub(super) type FileContent = Box<dyn FnOnce(FileOutput) -> io::Result<()> + Send>;

pub(super) struct FileStore {
    pub(super) root: StoreRoot,
    access: StoreAccess,
    secrets: Secrets,
    /// Dropped after a failure, so that the next call reads the secrets again.
    client: Mutex<Option<Arc<dyn ObjectStore>>>,
    /// Whether the login may read the folder that files are moved to, and so can check a copy.
    may_read_copies: OnceCell<bool>,
}

impl FileStore {
    /// Does no I/O. `at` is the field that holds the settings.
    pub(super) fn new(root: StoreRoot, access: StoreAccess, secrets: Secrets, at: &str) -> Result<Self> {
        cloud::check(&root, &access, at)?;
        Ok(Self { root, access, secrets, client: Mutex::default(), may_read_copies: OnceCell::new() })
    }

    /// The whole object, if it exists.
    pub(super) async fn get(&self, path: &Path, size_hint: u64) -> Result<Option<Bytes>> {
        let get = |client: Arc<dyn ObjectStore>| async move {
            match found(client.get(path).await)? {
                Some(object) => object.bytes().await.map(Some),
                None => Ok(None),
            }
        };
        self.call("read", path, deadline_for(size_hint), get).await
    }

    pub(super) async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        self.call("read", path, DEADLINE, |client| async move { found(client.head(path).await) }).await
    }

    /// Stores a new object. A file system shows it before it is whole, and so never has all of it in memory.
    pub(super) async fn put(&self, path: &Path, content: FileContent) -> Result<()> {
        let unwritable = |cause: io::Error| Error::Invalid(cause.to_string());
        if self.root == StoreRoot::Local {
            let write = |file: PathBuf| match disk::write(&file, content) {
                Err(cause) if cause.kind() == ErrorKind::InvalidData => Ok(Err(cause)),
                written => written.map(Ok),
            };
            return self.call("written", path, TRANSFER_DEADLINE, |_| locally(path, write)).await?.map_err(unwritable);
        }
        let encode = move || {
            let mut bytes = Vec::new();
            content(&mut bytes).map(|()| bytes).map_err(unwritable)
        };
        let bytes = blocking(encode).await?;
        let deadline = deadline_for(bytes.len() as u64);
        self.call("written", path, deadline, |client| async move { client.put(path, bytes.into()).await.map(drop) })
            .await
    }

    /// Stores an object whole, unless there is one. It also gives false if a retry found this very object, or if a
    /// neighbour deleted its draft.
    pub(super) async fn create(&self, path: &Path, bytes: Bytes) -> Result<bool> {
        let deadline = deadline_for(bytes.len() as u64);
        let create = |client: Arc<dyn ObjectStore>| async move {
            if self.root == StoreRoot::Local {
                return locally(path, move |file| disk::create(&file, |out| out.write_all(&bytes))).await;
            }
            match client.put_opts(path, bytes.into(), PutMode::Create.into()).await {
                Err(StoreError::AlreadyExists { .. }) => Ok(false),
                created => created.map(|_| true),
            }
        };
        self.call("written", path, deadline, create).await
    }

    /// Moves an object, so that it appears whole or not at all. It gives false if there is none to move.
    pub(super) async fn rename(&self, from: &Path, to: &Path) -> Result<bool> {
        let rename = |client: Arc<dyn ObjectStore>| async move {
            if self.root == StoreRoot::Local {
                let to = on_disk(to);
                return locally(from, move |from| disk::rename(&from, &to)).await;
            }
            let Some(source) = found(client.head(from).await)? else { return Ok(false) };
            let mut is_copied = false;
            if *self.may_read_copies.get_or_try_init(|| may_read(&*client, to)).await? {
                // A missing bucket is also "not found", and must not pass for a file that has been moved.
                if let Err(error) = client.copy(from, to).await {
                    let is_moved =
                        matches!(error, StoreError::NotFound { .. }) && found(client.head(from).await)?.is_none();
                    return if is_moved { Ok(false) } else { Err(error) };
                }
                // S3 may answer a copy that failed with 200, and Azure may answer before it has copied.
                is_copied = client.head(to).await.is_ok_and(|copy| copy.size == source.size);
            }
            // An upload's answer can be trusted, and so needs no right to read the destination.
            if !is_copied {
                let Some(object) = found(client.get(from).await)? else { return Ok(false) };
                client.put(to, object.bytes().await?.into()).await?;
            }
            found(client.delete(from).await).map(|_| true)
        };
        self.call("published", to, TRANSFER_DEADLINE, rename).await
    }

    pub(super) async fn delete(&self, path: &Path) -> Result<()> {
        let delete = |client: Arc<dyn ObjectStore>| async move {
            match self.root {
                StoreRoot::Local => locally(path, |file| disk::delete(&file)).await,
                _ => found(client.delete(path).await).map(drop),
            }
        };
        self.call("deleted", path, DEADLINE, delete).await
    }

    /// Makes what a folder shows durable. An object store shows nothing else.
    pub(super) async fn sync(&self, folder: &Path) -> Result<()> {
        if self.root != StoreRoot::Local {
            return Ok(());
        }
        self.call("written", folder, DEADLINE, |_| locally(folder, |folder| disk::sync_folder(&folder))).await
    }

    /// The names of the files and folders directly in a folder.
    pub(super) async fn names(&self, folder: &Path) -> Result<Vec<String>> {
        self.call("listed", folder, DEADLINE, |client| self.list_names(client, folder)).await
    }

    /// As [`FileStore::names`], but a folder that this login may not list is empty.
    pub(super) async fn names_if_allowed(&self, folder: &Path) -> Result<Vec<String>> {
        let list = |client| async move {
            self.list_names(client, folder)
                .await
                .or_else(|error| if is_forbidden(&error) { Ok(Vec::new()) } else { Err(error) })
        };
        self.call("listed", folder, DEADLINE, list).await
    }

    async fn list_names(&self, client: Arc<dyn ObjectStore>, folder: &Path) -> StoreResult<Vec<String>> {
        if self.root == StoreRoot::Local {
            return locally(folder, |folder| disk::names(&folder)).await;
        }
        let listed = client.list_with_delimiter(Some(folder)).await?;
        let paths = listed.objects.iter().map(|object| &object.location).chain(&listed.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(str::to_owned)).collect())
    }

    /// Up to `most` of the files at any depth below a folder.
    pub(super) async fn files(&self, folder: &Path, most: usize) -> Result<Vec<ObjectMeta>> {
        self.call("listed", folder, DEADLINE, |client| client.list(Some(folder)).take(most).try_collect()).await
    }

    /// Creates both folders, and checks that a file can be moved from one to the other.
    pub(super) async fn prepare_moves(&self, from: &Path, to: &Path) -> Result<()> {
        if self.root != StoreRoot::Local {
            return Ok(());
        }
        for folder in [from, to] {
            self.call("created", folder, DEADLINE, |_| locally(folder, |folder| disk::create_folder(&folder))).await?;
        }
        // The kernel compares the two mounts before it looks for the file, so no file is needed.
        match tokio::fs::rename(on_disk(from).join("absent"), on_disk(to).join("absent")).await {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => Err(other_volume(from, to)),
            _ => Ok(()),
        }
    }

    /// Finds what would fail [`FileStore::prepare_moves`], as far as that shows without creating a folder.
    pub(super) async fn check_moves(&self, from: &Path, to: &Path) -> Result<()> {
        if self.root != StoreRoot::Local {
            return Ok(());
        }
        let Ok(target) = tokio::fs::metadata(on_disk(to)).await else { return Ok(()) };
        if !target.is_dir() {
            return Err(Error::Outage(format!(
                "/{to} is a file, and not a folder; move it, or correct sink.files.path"
            )));
        }
        if tokio::fs::metadata(on_disk(from)).await.is_ok_and(|staging| staging.dev() != target.dev()) {
            return Err(other_volume(from, to));
        }
        Ok(())
    }

    fn cached_client(&self) -> MutexGuard<'_, Option<Arc<dyn ObjectStore>>> {
        self.client.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn client(&self) -> Result<Arc<dyn ObjectStore>> {
        let mut cached = self.cached_client();
        match &*cached {
            Some(client) => Ok(client.clone()),
            None => {
                Ok(cached.insert(cloud::connect(&self.root, &self.access, &self.secrets, TRANSFER_DEADLINE)?).clone())
            }
        }
    }

    async fn call<T, F: Future<Output = StoreResult<T>>>(
        &self,
        verb: &str,
        path: &Path,
        deadline: Duration,
        request: impl FnOnce(Arc<dyn ObjectStore>) -> F,
    ) -> Result<T> {
        let cause = match tokio::time::timeout(deadline, request(self.client()?)).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => self.explain(&error),
            Err(_) => format!("no answer in {} s", deadline.as_secs()),
        };
        *self.cached_client() = None;
        Err(Error::Outage(format!("{} cannot be {verb}: {cause}", self.root.show(path))))
    }

    fn explain(&self, error: &StoreError) -> String {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        // After its message, an S3 error goes on to quote the key's id and the signed request.
        let cause = cause.split_once("</Message>").map_or(cause.as_str(), |(start, _)| start);
        let cause = self.secrets.redact_reply(cause, self.access.s3.as_ref().and_then(|s3| s3.endpoint.as_ref()));
        let cause: String = cause.replace('\n', " ").chars().take(MAX_CAUSE_CHARS).collect();
        let is_refused = is_forbidden(error) || error.to_string().contains("403 Forbidden");
        if is_refused { format!("{cause}; check the credentials and their rights") } else { cause }
    }
}

async fn may_read(client: &dyn ObjectStore, path: &Path) -> StoreResult<bool> {
    match found(client.head(path).await) {
        Err(StoreError::PermissionDenied { .. }) => Ok(false),
        other => other.map(|_| true),
    }
}

fn other_volume(staging: &Path, target: &Path) -> Error {
    Error::Invalid(format!(
        "/{target} is on another volume than /{staging}, where files are staged; use a folder inside the volume, not its root"
    ))
}

fn deadline_for(bytes: u64) -> Duration {
    (DEADLINE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND)).min(TRANSFER_DEADLINE)
}

fn found<T>(outcome: StoreResult<T>) -> StoreResult<Option<T>> {
    match outcome {
        Err(StoreError::NotFound { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Whether the login is good, but lacks a right. A wrong key also gets a 403, so only the code in the reply tells.
fn is_forbidden(error: &StoreError) -> bool {
    let text = error.to_string();
    let has_code = |code| text.contains(&format!("<Code>{code}</Code>"));
    has_code("AccessDenied")
        || has_code("AuthorizationPermissionMismatch")
        || matches!(error, StoreError::PermissionDenied { source, .. } if source.is::<io::Error>())
}

pub(super) fn on_disk(path: &Path) -> PathBuf {
    format!("/{path}").into()
}

/// Works on a local path, on a thread that may block.
async fn locally<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(PathBuf) -> io::Result<T> + Send + 'static,
) -> StoreResult<T> {
    let path = on_disk(path);
    tokio::task::spawn_blocking(|| work(path)).await?.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => StoreError::PermissionDenied { path: String::new(), source: error.into() },
        _ => StoreError::Generic { store: "local", source: error.into() },
    })
}

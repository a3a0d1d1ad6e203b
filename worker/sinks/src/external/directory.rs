//! Shards as files in the state directory of `lockstep run`.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use lockstep_connector::{Error, Result};

use super::store::{ShardData, ShardLookup, ShardStore};

const LOCK_DEADLINE: Duration = Duration::from_secs(15);
const LOCK_POLL: Duration = Duration::from_millis(2);
const DRAFT_SUFFIX: &str = ".draft";

pub(super) struct Directory(pub(super) PathBuf);

impl Directory {
    fn file(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.json"))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let file = self.file(name);
        let done = tokio::task::spawn_blocking(move || work(&file)).await.map_err(io::Error::other).flatten();
        done.map_err(|error| {
            Error::Outage(format!(
                "the ledger {} cannot be used: {error}; check --state-dir",
                self.file(name).display()
            ))
        })
    }
}

#[async_trait]
impl ShardStore for Directory {
    /// The file's bytes, if it exists.
    type Version = Option<Vec<u8>>;

    async fn get(&self, name: &str) -> Result<ShardLookup<Self::Version>> {
        let bytes = self.blocking(name, read).await?;
        let data = bytes.as_deref().map(serde_json::from_slice).transpose().map_err(|error| {
            let file = self.file(name);
            Error::Invalid(format!("the ledger {} is damaged ({error}); restore it from a backup", file.display()))
        })?;
        Ok(ShardLookup::Shard(data.unwrap_or_default(), bytes))
    }

    async fn replace(&self, name: &str, data: ShardData, version: Self::Version) -> Result<bool> {
        let directory = self.0.clone();
        self.blocking(name, move |file| replace(&directory, file, &serde_json::to_vec_pretty(&data)?, version)).await
    }

    fn how_to_remove(&self, names: &[String]) -> String {
        let files: Vec<_> = names.iter().map(|name| self.file(name).display().to_string()).collect();
        format!("delete {}", files.join(" and "))
    }
}

fn read(file: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// Both syncs are outside the lock, so that a process is very unlikely to be frozen while it holds it.
fn replace(directory: &Path, file: &Path, bytes: &[u8], expected: Option<Vec<u8>>) -> io::Result<bool> {
    fs::create_dir_all(directory)?;
    let draft = file.with_extension(format!("{:016x}{DRAFT_SUFFIX}", rand::random::<u64>()));
    let mut written = File::create_new(&draft)?;
    written.write_all(bytes)?;
    written.sync_all()?;
    let others = drafts(directory, file)?;

    let lock = lock(&file.with_extension("lock"))?;
    if read(file)? != expected {
        let _ = fs::remove_file(&draft);
        return Ok(false);
    }
    fs::rename(&draft, file)?;
    drop(lock);

    File::open(directory)?.sync_all()?;
    // Those drafts were made from the version that has just been replaced or an older one, so none can win any more.
    for stale in others {
        let _ = fs::remove_file(stale);
    }
    Ok(true)
}

fn drafts(directory: &Path, file: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.file_prefix() == file.file_prefix() && path.to_string_lossy().ends_with(DRAFT_SUFFIX));
    Ok(paths)
}

fn lock(path: &Path) -> io::Result<File> {
    let file = File::options().create(true).append(true).open(path)?;
    let deadline = Instant::now() + LOCK_DEADLINE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(LOCK_POLL),
            Err(TryLockError::WouldBlock) => return Err(io::Error::other("another process keeps it locked")),
        }
    }
}

//! Durable changes to a file system that others tidy meanwhile. Every function blocks.
//!
//! A neighbour deletes the staged files and pages that can no longer count, even half-written ones, and a job that
//! compacts the target may remove empty folders. Neither is a failure here, whenever it happens.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

/// How often a folder is created for one file, before whoever keeps removing it is taken to mean it.
const MOST_ATTEMPTS: usize = 16;
const BUFFER_BYTES: usize = 256 << 10;

/// Takes the bytes of a file.
pub(super) type FileOutput<'a> = &'a mut (dyn Write + Send);

/// Writes a new file, which shows before it is whole. Deleting it meanwhile is the same as deleting it afterwards.
pub(super) fn write(path: &Path, content: impl FnOnce(FileOutput) -> io::Result<()>) -> io::Result<()> {
    fill(path, content)?;
    sync_folder_of(path)
}

/// Makes a file appear whole, unless there is one. It also gives false if its draft, whose name starts with the
/// file's, was deleted first.
pub(super) fn create(path: &Path, content: impl FnOnce(FileOutput) -> io::Result<()>) -> io::Result<bool> {
    let draft = path.with_added_extension(format!("{:016x}", rand::random::<u64>()));
    fill(&draft, content)?;
    let linked = fs::hard_link(&draft, path);
    // A draft that stays is in nobody's way.
    _ = fs::remove_file(&draft);
    match linked {
        Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) => Ok(false),
        linked => linked.and_then(|()| sync_folder_of(path)).map(|()| true),
    }
}

/// Gives false if there is no file to move.
pub(super) fn rename(from: &Path, to: &Path) -> io::Result<bool> {
    // A missing target folder is also "not found", and must not pass for a file that has been moved.
    let is_moved = in_folder(to, || match fs::rename(from, to) {
        Err(error) if error.kind() == ErrorKind::NotFound && !from.try_exists()? => Ok(false),
        renamed => renamed.map(|()| true),
    })?;
    if is_moved {
        sync_folder_of(to)?;
        sync_folder_of(from)?;
    }
    Ok(is_moved)
}

pub(super) fn delete(path: &Path) -> io::Result<()> {
    unless_gone(fs::remove_file(path))
}

/// Unlike the library's listing, this shows drafts, and reads a small folder in one step.
pub(super) fn names(folder: &Path) -> io::Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    match fs::read_dir(folder).and_then(|entries| entries.map(name).collect()) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Vec::new()),
        listed => listed,
    }
}

/// Creates a folder, and those above it, unless they exist.
pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    match in_folder(folder, || fs::create_dir(folder)) {
        Ok(()) => sync_folder_of(folder),
        Err(error) if error.kind() == ErrorKind::AlreadyExists && !folder.is_file() => Ok(()),
        Err(_) if folder.is_dir() => Ok(()),
        Err(error) => Err(error),
    }
}

fn fill(path: &Path, content: impl FnOnce(FileOutput) -> io::Result<()>) -> io::Result<()> {
    let mut file = BufWriter::with_capacity(BUFFER_BYTES, in_folder(path, || File::create_new(path))?);
    let filled = content(&mut file).and_then(|()| file.flush()).and_then(|()| file.get_ref().sync_all());
    // The volume may be full, and must not stay so.
    filled.inspect_err(|_| _ = fs::remove_file(path))
}

/// Takes a step that makes this path, and again after creating its folder whenever that is missing.
fn in_folder<T>(path: &Path, mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..MOST_ATTEMPTS {
        match (step(), path.parent()) {
            (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => create_folder(folder)?,
            (outcome, _) => return outcome,
        }
    }
    step()
}

/// Makes the changes to a folder's names durable, whoever made them.
pub(super) fn sync_folder(folder: &Path) -> io::Result<()> {
    unless_gone(File::open(folder).and_then(|folder| folder.sync_all()))
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    match path.parent() {
        Some(folder) => sync_folder(folder),
        None => Ok(()),
    }
}

fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    /// Content in the middle of which a neighbour deletes every file of the folder, and then the folder.
    fn swept(folder: &Path) -> impl FnOnce(FileOutput) -> io::Result<()> {
        move |out| {
            out.write_all(b"first")?;
            assert_eq!(names(folder)?.len(), 1);
            fs::remove_dir_all(folder)?;
            out.write_all(b"second")
        }
    }

    #[test]
    fn a_file_that_is_swept_while_it_is_written_is_simply_gone() {
        let root = TempDir::new().unwrap();
        let staging = root.path().join("staging");
        let published = root.path().join("data/file");
        write(&staging.join("file"), swept(&staging)).unwrap();
        assert!(!rename(&staging.join("file"), &published).unwrap());
        delete(&staging.join("file")).unwrap();
        assert_eq!(names(&staging).unwrap(), [""; 0]);
    }

    #[test]
    fn a_page_that_is_swept_while_it_is_written_has_lost_its_race() {
        let root = TempDir::new().unwrap();
        let log = root.path().join("log");
        let page = log.join("1");
        assert!(!create(&page, swept(&log)).unwrap());
        assert!(create(&page, |out| out.write_all(b"won")).unwrap());
        assert!(!create(&page, |out| out.write_all(b"lost")).unwrap());
        assert_eq!((names(&log).unwrap(), fs::read(&page).unwrap()), (vec!["1".to_owned()], b"won".to_vec()));
    }

    #[test]
    fn a_folder_that_is_removed_as_soon_as_it_is_made_is_made_again_but_not_for_ever() {
        let root = TempDir::new().unwrap();
        for (removals, succeeds) in [(3, true), (usize::MAX, false)] {
            let top = root.path().join(removals.to_string());
            let mut attempts = 0..;
            let file = top.join("a/b/file");
            let made = in_folder(&file, || {
                if attempts.next() < Some(removals) {
                    unless_gone(fs::remove_dir_all(&top))?;
                }
                File::create_new(&file)
            });
            assert_eq!(made.is_ok(), succeeds);
        }
    }

    #[test]
    fn a_write_that_fails_leaves_nothing() {
        let root = TempDir::new().unwrap();
        assert!(write(&root.path().join("file"), |_| Err(ErrorKind::StorageFull.into())).is_err());
        assert_eq!(names(root.path()).unwrap(), [""; 0]);
    }
}

//! The sorted files of one ordered map, and their compaction.
//!
//! Compaction merges files of about the same size. It runs on its owner's thread, in steps that the owner sizes, so it
//! needs no lock and never holds up a commit for long.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lockstep_wire::DecodeResult;

use super::file::SortedFile;
use super::index::hash_of;
use super::manifest::{self, Manifest};
use super::writer::FileWriter;
use super::{DiskError, DiskResult, MergeCursor, Storage};
use crate::Direction;
use crate::scratch::create_private_folder;

/// How many files of about one size are merged.
const FILES_PER_COMPACTION: usize = 4;

/// Stepping over this many tombstones costs about as much as the smallest compaction.
const MIN_TOMBSTONES_PASSED: u64 = 10_000;

pub struct Tree {
    storage: Arc<Storage>,
    /// Its folder within the scratch folder.
    subfolder: PathBuf,
    /// The newest first.
    files: Vec<Arc<SortedFile>>,
    /// What its owner stored with the files. A tree that has none has no manifest, and does not outlive its owner.
    note: Option<Vec<u8>>,
    compaction: Option<Compaction>,
    /// How many tombstones scans have passed since they were last removed.
    tombstones_passed: AtomicU64,
}

struct Compaction {
    /// How many files it merges, and how many are older than those. Newer ones are added while it runs.
    inputs: usize,
    older: usize,
    cursor: MergeCursor,
    writer: FileWriter,
}

impl Tree {
    pub fn new(storage: Arc<Storage>, subfolder: PathBuf) -> Self {
        Self { storage, subfolder, files: Vec::new(), note: None, compaction: None, tombstones_passed: 0.into() }
    }

    /// Takes over the files of an earlier process, if there are any, and gives its note.
    pub fn open(&mut self) -> DiskResult<Option<&[u8]>> {
        let Some(folder) = self.existing_folder() else { return Ok(None) };
        let Some(manifest) = Manifest::read(&folder)? else {
            self.clear();
            return Ok(None);
        };
        // A process that was killed leaves the file that it was writing.
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if name != manifest::NAME && !manifest.files.iter().any(|file| name == *file.name()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        for summary in manifest.files {
            self.storage.count_disk(summary.bytes());
            let file = SortedFile::open(self.storage.clone(), &folder, summary)?;
            file.set_kept(true);
            self.files.push(Arc::new(file));
        }
        Ok(Some(self.note.insert(manifest.note)))
    }

    /// Removes all of it from the disk.
    pub fn clear(&mut self) {
        self.compaction = None;
        self.files.clear();
        self.note = None;
        if let Some(folder) = self.existing_folder() {
            let _ = fs::remove_dir_all(folder);
        }
    }

    fn existing_folder(&self) -> Option<PathBuf> {
        Some(self.storage.scratch().existing_folder()?.join(&self.subfolder))
    }

    fn folder(&self) -> DiskResult<PathBuf> {
        let scratch = self.storage.scratch();
        Ok(scratch.folder().map_err(|cause| DiskError::writing(scratch.root(), &cause))?.join(&self.subfolder))
    }

    pub fn storage(&self) -> &Arc<Storage> {
        &self.storage
    }

    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.summary.bytes()).sum()
    }

    /// A key's value, as `read` turns it.
    pub fn get<T>(&self, key: &[u8], read: fn(&[u8]) -> DecodeResult<T>) -> DiskResult<Option<T>> {
        let hash = hash_of(key);
        for file in &self.files {
            if let Some(found) = file.get(key, hash, read)? {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Covers the keys from `from` on, up to but without `until`.
    pub fn cursor(&self, from: &[u8], until: Option<&[u8]>, direction: Direction) -> DiskResult<MergeCursor> {
        MergeCursor::new(&self.files, from, until, direction)
    }

    /// The entries of a range that are not deleted, each as `make` turns it. One of which it makes nothing counts as
    /// deleted. Nothing follows an error.
    pub fn entries<'a, T, F: FnMut(&[u8], &[u8]) -> DiskResult<Option<T>>>(
        &'a self,
        from: &[u8],
        until: Option<&[u8]>,
        direction: Direction,
        mut make: F,
    ) -> impl Iterator<Item = DiskResult<T>> + use<'a, T, F> {
        let mut cursor = Some(self.cursor(from, until, direction));
        std::iter::from_fn(move || {
            let next = match cursor.as_mut()? {
                Ok(cursor) => self.next_entry(cursor, &mut make),
                Err(error) => Err(error.clone()),
            };
            if next.is_err() {
                cursor = None;
            }
            next.transpose()
        })
    }

    fn next_entry<T>(
        &self,
        cursor: &mut MergeCursor,
        mut make: impl FnMut(&[u8], &[u8]) -> DiskResult<Option<T>>,
    ) -> DiskResult<Option<T>> {
        while let Some((key, value)) = cursor.entry() {
            let made = value.map(|value| make(key, value)).transpose()?.flatten();
            cursor.advance()?;
            if made.is_some() {
                return Ok(made);
            }
            self.tombstones_passed.fetch_add(1, Relaxed);
        }
        Ok(None)
    }

    /// Starts a file for [`Tree::add`], which leaves `spare_bytes` of the bound on disk free.
    pub fn writer(&self, spare_bytes: u64) -> DiskResult<FileWriter> {
        FileWriter::create(self.storage.clone(), self.folder()?, spare_bytes)
    }

    /// Makes a file the newest, together with a note. After an error the tree is as it was.
    pub fn add(&mut self, writer: FileWriter, note: Option<Vec<u8>>) -> DiskResult<()> {
        let files = writer.finish()?.map(Arc::new).into_iter().chain(self.files.iter().cloned()).collect();
        self.set_files(files, note)
    }

    /// Takes back the newest files of a tree that has no manifest, and is not being compacted.
    pub fn keep_oldest(&mut self, count: usize) {
        self.files.drain(..self.files.len() - count);
    }

    fn set_files(&mut self, files: Vec<Arc<SortedFile>>, note: Option<Vec<u8>>) -> DiskResult<()> {
        if let Some(note) = &note {
            let folder = self.folder()?;
            create_private_folder(&folder).map_err(|cause| DiskError::writing(&folder, &cause))?;
            let summaries = files.iter().map(|file| file.summary.clone()).collect();
            Manifest { files: summaries, note: note.clone() }.write(&folder)?;
            self.files.iter().for_each(|file| file.set_kept(false));
            files.iter().for_each(|file| file.set_kept(true));
        }
        self.files = files;
        self.note = note;
        Ok(())
    }

    pub fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    fn values(&self) -> u64 {
        self.files.iter().map(|file| file.summary.values).sum()
    }

    /// Whether stepping over deleted entries has cost scans as much as removing them would.
    pub fn is_slowed_by_tombstones(&self) -> bool {
        self.tombstones_passed.load(Relaxed) >= self.values().max(MIN_TOMBSTONES_PASSED)
    }

    /// How many of the newest files are due to be merged.
    fn files_to_compact(&self) -> Option<usize> {
        let tombstones: u64 = self.files.iter().map(|file| file.summary.tombstones).sum();
        // Only a merge of all files removes tombstones.
        if tombstones > 0 && (tombstones * 2 >= self.values() || self.is_slowed_by_tombstones()) {
            return Some(self.files.len());
        }
        let mut count = None;
        let mut newer_bytes = 0;
        for (number, file) in self.files.iter().enumerate() {
            if number + 1 >= FILES_PER_COMPACTION && file.summary.bytes() <= newer_bytes {
                count = Some(number + 1);
            }
            newer_bytes += file.summary.bytes();
        }
        count
    }

    pub fn needs_compaction(&self) -> bool {
        self.is_compacting() || self.files_to_compact().is_some()
    }

    /// Goes on with the compaction that is due, for about this many bytes, and says how many it has read.
    pub fn compact(&mut self, max_bytes: u64) -> DiskResult<u64> {
        let compaction = match (self.compaction.take(), self.files_to_compact()) {
            (Some(compaction), _) => compaction,
            (None, Some(inputs)) => self.start_compaction(inputs)?,
            (None, None) => return Ok(0),
        };
        self.run_compaction(compaction, max_bytes)
    }

    /// Merges all files into one, which frees the room of overwritten and deleted entries.
    pub fn compact_fully(&mut self) -> DiskResult<()> {
        self.compaction = None;
        if self.files.len() > 1 {
            let compaction = self.start_compaction(self.files.len())?;
            self.run_compaction(compaction, u64::MAX)?;
        }
        Ok(())
    }

    fn start_compaction(&self, inputs: usize) -> DiskResult<Compaction> {
        let cursor = MergeCursor::new(&self.files[..inputs], &[], None, Direction::Ascending)?;
        Ok(Compaction { inputs, older: self.files.len() - inputs, cursor, writer: self.writer(0)? })
    }

    fn run_compaction(&mut self, mut compaction: Compaction, max_bytes: u64) -> DiskResult<u64> {
        let mut bytes = 0;
        while let Some((key, value)) = compaction.cursor.entry() {
            if bytes >= max_bytes {
                self.compaction = Some(compaction);
                return Ok(bytes);
            }
            bytes += (key.len() + value.map_or(0, <[u8]>::len) + 2) as u64;
            if value.is_some() || compaction.older > 0 {
                compaction.writer.add(key, value)?;
            }
            compaction.cursor.advance()?;
        }
        let Compaction { inputs, older, writer, .. } = compaction;
        let end = self.files.len() - older;
        let mut files = self.files.clone();
        files.splice(end - inputs..end, writer.finish()?.map(Arc::new));
        self.set_files(files, self.note.clone())?;
        if older == 0 {
            self.tombstones_passed.store(0, Relaxed);
        }
        Ok(bytes)
    }
}

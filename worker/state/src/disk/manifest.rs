//! The file that lists a tree's files, with a note of its owner's. It is replaced in one step.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::file::FileSummary;
use super::{DiskError, DiskResult, block};

pub const NAME: &str = "manifest";

/// Any change to the files' layout raises it. Files of another format are dropped, and rebuilt.
const FORMAT: u8 = 2;

pub struct Manifest {
    pub files: Vec<FileSummary>,
    pub note: Vec<u8>,
}

impl Manifest {
    pub fn write(&self, folder: &Path) -> DiskResult<()> {
        let mut bytes = vec![FORMAT];
        bytes.put_bytes(&self.note);
        bytes.put_varint(self.files.len() as u64);
        for file in &self.files {
            file.write(&mut bytes);
        }
        block::seal(&mut bytes, 0);
        let draft = folder.join("manifest.new");
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, folder.join(NAME)));
        written.map_err(|cause| DiskError::writing(folder, &cause))
    }

    pub fn read(folder: &Path) -> DiskResult<Option<Self>> {
        let path = folder.join(NAME);
        match fs::read(&path) {
            Ok(bytes) => Self::decode(bytes).map(Some).map_err(|cause| DiskError::reading(&path, cause)),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(DiskError::reading(&path, cause)),
        }
    }

    fn decode(mut bytes: Vec<u8>) -> DecodeResult<Self> {
        block::unseal(&mut bytes, 0)?;
        let mut reader = Reader(&bytes);
        if reader.byte()? != FORMAT {
            return Err("another version of Lockstep wrote it".into());
        }
        Ok(Self { note: reader.bytes()?.to_vec(), files: reader.list(FileSummary::read)? })
    }
}

//! A file for each object, named by its number, in one of 256 folders. There are no checksums.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Depot, Durable};
use crate::harness::disk;

const FOLDERS: u64 = 256;

pub struct Files {
    dir: PathBuf,
    durable: Durable,
}

impl Files {
    fn folder(&self, number: u64) -> PathBuf {
        self.dir.join(format!("{:02x}", number % FOLDERS))
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder(number).join(number.to_string())
    }
}

impl Depot for Files {
    const NAME: &str = "files";
    type Id = u64;

    fn open(dir: &Path, durable: Durable) -> Result<Self> {
        let files = Self { dir: dir.into(), durable };
        (0..FOLDERS).try_for_each(|number| fs::create_dir_all(files.folder(number)))?;
        Ok(files)
    }

    fn put(&self, number: u64, object: &[u8]) -> Result<u64> {
        let path = self.path(number);
        let mut file = File::create_new(&path)?;
        file.write_all(object)?;
        if self.durable == Durable::OnPut {
            sync_new(&file, &path)?;
        }
        Ok(number)
    }

    fn read(&self, &number: &u64, buffer: &mut Vec<u8>) -> Result<()> {
        // Through `take`, as a bare file is first asked for its size and its position.
        File::open(self.path(number))?.take(u64::MAX).read_to_end(buffer)?;
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        disk::sync_file_system(&self.dir)
    }
}

/// Makes a new file durable, and then its name.
pub fn sync_new(file: &File, path: &Path) -> Result<()> {
    file.sync_data()?;
    Ok(File::open(path.parent().context("a file has no folder")?)?.sync_all()?)
}

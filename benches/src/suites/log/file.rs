//! A plain file of records of one size, so that it needs no index. It has no checksums either.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;

use super::{SMALL, Sequence};

const FILE_NAME: &str = "records";

pub struct PlainFile {
    file: File,
    record_len: u64,
    /// Appenders take their places from this, so that no lock keeps their syncs apart.
    len: AtomicU64,
}

impl Sequence for PlainFile {
    const NAME: &str = "file";

    fn open(dir: &Path, record_len: usize) -> Result<Self> {
        let path = dir.join(FILE_NAME);
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let record_len = record_len as u64;
        Ok(Self { len: (file.metadata()?.len() / record_len).into(), file, record_len })
    }

    fn load<'a>(dir: &Path, mut records: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let mut writer = BufWriter::with_capacity(1 << 20, File::create(dir.join(FILE_NAME))?);
        records.try_for_each(|record| writer.write_all(record))?;
        writer.into_inner()?.sync_data()?;
        Self::open(dir, SMALL)
    }

    fn append(&self, record: &[u8]) -> Result<u64> {
        let number = self.len.fetch_add(1, Relaxed);
        self.file.write_all_at(record, number * self.record_len)?;
        self.file.sync_data()?;
        Ok(number)
    }

    fn checker(&self) -> Result<impl FnMut(u64, &[u8]) -> Result<bool>> {
        let mut record = vec![0; self.record_len as usize];
        Ok(move |number, expected: &[u8]| {
            self.file.read_exact_at(&mut record, number * self.record_len)?;
            Ok(record == expected)
        })
    }
}

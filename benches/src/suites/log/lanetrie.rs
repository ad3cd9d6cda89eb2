//! lanetrie's `Log`.

use std::path::Path;

use anyhow::Result;
use lanetrie::{Durability, Log, Options};

use super::Sequence;
use crate::harness::race::{Role, SUBJECT};

/// The records in one call of `append_batch`: a mebibyte of small ones, like the file's buffer.
pub const BATCH: usize = 8192;

impl Sequence for Log {
    const NAME: &str = SUBJECT;
    const ROLE: Role = Role::Subject;

    fn open(dir: &Path, _record_len: usize) -> Result<Self> {
        Ok(Log::open(dir)?)
    }

    fn load<'a>(dir: &Path, records: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let log = open_unsynced(dir)?;
        extend(&log, records).map(|()| log)
    }

    fn append(&self, record: &[u8]) -> Result<u64> {
        Ok(Log::append(self, record)?)
    }

    fn checker(&self) -> Result<impl FnMut(u64, &[u8]) -> Result<bool>> {
        Ok(|number, expected: &[u8]| Ok(self.get(number)?.as_deref() == Some(expected)))
    }

    fn close(self) -> Result<()> {
        Ok(Log::close(self)?)
    }
}

pub fn open_unsynced(dir: &Path) -> Result<Log> {
    Ok(Log::open_with(dir, Options::new().durability(Durability::OnFlush))?)
}

/// Appends `records` in batches, and flushes.
pub fn extend<'a>(log: &Log, mut records: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    loop {
        let batch: Vec<_> = records.by_ref().take(BATCH).collect();
        if batch.is_empty() {
            return Ok(log.flush()?);
        }
        log.append_batch(&batch)?;
    }
}

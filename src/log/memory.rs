//! A log in memory.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::stored::Stored;
use crate::error::Result;
use crate::folder::{Identity, Kind, Schema};
use crate::segment::{Record, Value};

#[derive(Debug)]
pub(super) struct Memory {
    records: boxcar::Vec<Stored>,
    /// The records of whole batches.
    pub(super) len: AtomicU64,
    /// The size of all records. Appenders hold it, so that a batch stays together.
    bytes: Mutex<u64>,
    /// Tells its backups from those of other logs.
    pub(super) identity: Identity,
}

impl Memory {
    pub(super) fn new() -> Result<Self> {
        let identity = Identity::random(Schema::sized(Kind::Log, 0, 0))?;
        Ok(Self { records: boxcar::Vec::new(), len: 0.into(), bytes: 0.into(), identity })
    }

    pub(super) fn append(&self, records: &[Record]) -> Range<u64> {
        let mut bytes = self.bytes.lock();
        let numbers = self.len()..self.len() + records.len() as u64;
        for (record, seq) in records.iter().zip(numbers.clone()) {
            let value = (!record.lost).then(|| Value::shared(record.payload.into()));
            self.records.push(Stored { value, ends_batch: seq + 1 == numbers.end });
            *bytes += record.payload.len() as u64;
        }
        self.len.store(numbers.end, Ordering::Release);
        crate::sys::wake_waiters(&self.len);
        numbers
    }

    pub(super) fn get(&self, seq: u64) -> Option<Stored> {
        (seq < self.len()).then(|| self.records.get(seq as usize).cloned())?
    }

    pub(super) fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    pub(super) fn bytes(&self) -> u64 {
        *self.bytes.lock()
    }
}

//! A log in memory.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::stored::Stored;
use crate::error::Result;
use crate::folder::{Identity, Kind, Schema};
use crate::segment::{Record, Value};

#[derive(Debug)]
pub(super) struct Memory {
    held: ArcSwap<Held>,
    first: AtomicU64,
    /// The records of whole batches.
    pub(super) len: AtomicU64,
    /// Appenders hold it, so that a batch stays together.
    sizes: Mutex<Sizes>,
    /// Tells its backups from those of other logs.
    pub(super) identity: Identity,
}

/// The records from `base` on, of which the first may have been trimmed.
#[derive(Debug, Default)]
struct Held {
    base: u64,
    records: boxcar::Vec<Stored>,
}

impl Held {
    fn get(&self, seq: u64) -> Option<&Stored> {
        self.records.get(seq.checked_sub(self.base)? as usize)
    }
}

/// The bytes in the records that are held.
#[derive(Debug, Default)]
struct Sizes {
    kept: u64,
    trimmed: u64,
}

impl Memory {
    pub(super) fn new() -> Result<Self> {
        let identity = Identity::random(Schema::sized(Kind::Log, 0, 0))?;
        let (held, sizes) = Default::default();
        Ok(Self { held, first: 0.into(), len: 0.into(), sizes, identity })
    }

    pub(super) fn append(&self, records: &[Record]) -> Range<u64> {
        let (mut sizes, held) = (self.sizes.lock(), self.held.load());
        let numbers = self.len()..self.len() + records.len() as u64;
        for (record, seq) in records.iter().zip(numbers.clone()) {
            let value = (!record.lost).then(|| Value::shared(record.payload.into()));
            held.records.push(Stored { value, ends_batch: seq + 1 == numbers.end });
            sizes.kept += record.payload.len() as u64;
        }
        self.len.store(numbers.end, Ordering::Release);
        crate::sys::wake_waiters(&self.len);
        numbers
    }

    /// Drops the records below `first`. They are freed once they outweigh the others.
    pub(super) fn trim(&self, first: u64) {
        let (mut sizes, held) = (self.sizes.lock(), self.held.load());
        let dropped = self.first()..first.min(self.len());
        let values = dropped.filter_map(|seq| held.get(seq)?.value.as_ref());
        let bytes: u64 = values.map(|value| value.len() as u64).sum();
        (sizes.kept, sizes.trimmed) = (sizes.kept - bytes, sizes.trimmed + bytes);
        self.len.fetch_max(first, Ordering::Release);
        self.first.fetch_max(first, Ordering::Release);

        let kept = self.first()..self.len();
        let weight = |bytes: u64, count: u64| bytes.saturating_add(count.saturating_mul(64));
        if weight(sizes.trimmed, kept.start - held.base) > weight(sizes.kept, kept.end - kept.start)
        {
            let records = kept.clone().filter_map(|seq| held.get(seq).cloned()).collect();
            self.held.store(Arc::new(Held { base: kept.start, records }));
            sizes.trimmed = 0;
        }
    }

    pub(super) fn get(&self, seq: u64) -> Option<Stored> {
        (self.first()..self.len()).contains(&seq).then(|| self.held.load().get(seq).cloned())?
    }

    pub(super) fn first(&self) -> u64 {
        self.first.load(Ordering::Acquire)
    }

    pub(super) fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.sizes.lock().kept
    }
}

//! A record as a log gives it to a copy of itself.

use std::ops::Range;

use crate::error::Result;
use crate::segment::{Record, Value};

/// What a number stands for.
#[derive(Clone, Debug)]
pub(super) struct Stored {
    /// `None` if the record was lost.
    pub(super) value: Option<Value>,
    pub(super) ends_batch: bool,
}

impl Stored {
    /// Hints that the records after this one will be read next.
    #[inline]
    pub(super) fn read_on(&self) {
        if let Some(value) = &self.value {
            value.read_on();
        }
    }
}

/// Gives `write` whole batches, joined to about `step` bytes, and returns their size. It stops where
/// `get` has no record.
pub(super) fn copy_batches(
    numbers: Range<u64>,
    step: u64,
    get: impl Fn(u64) -> Result<Option<Stored>>,
    mut write: impl FnMut(&[Record]) -> Result<()>,
) -> Result<u64> {
    let (mut values, mut held, mut copied) = (Vec::new(), 0, 0);
    for seq in numbers.clone() {
        let Some(stored) = get(seq)? else { break };
        stored.read_on();
        held += Record::frame_len_of(stored.value.as_ref().map_or(0, |value| value.len() as u64));
        values.push(stored.value);
        if stored.ends_batch && held >= step || seq + 1 == numbers.end {
            let records = values.iter().map(|value| Record::or_lost(value.as_deref()));
            write(&records.collect::<Vec<_>>())?;
            values.clear();
            copied += std::mem::take(&mut held);
        }
    }
    Ok(copied)
}

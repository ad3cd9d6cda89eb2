//! One record as it lies in a segment.

use std::borrow::Cow;
use std::sync::Arc;

use super::codec::{Dictionaries, decompress};
use super::expiry::Deadline;
use super::key::{Key, Space};
use super::location::{Fingerprint, Location};
use super::record::{Body, Form};
use super::table::Row;
use crate::error::{Error, Flaw, Result};
use crate::segment::{HEAD_LEN, Segment, Value};

/// A record whose checksum holds.
pub(super) struct Stored<'a> {
    pub(super) segment: &'a Arc<Segment>,
    pub(super) offset: u64,
    pub(super) key: Key<'a>,
    pub(super) body: Body<'a>,
}

impl<'a> Stored<'a> {
    #[inline(always)]
    pub(super) fn at(segment: &'a Arc<Segment>, offset: u64) -> Result<Self> {
        let parsed = Body::parse(segment.frame(offset)?.1);
        let (key, body) = parsed.ok_or_else(|| segment.damage(offset, Flaw::Record))?;
        Ok(Self { segment, offset, key, body })
    }

    #[inline]
    pub(super) fn location(&self) -> Location {
        Location::new(self.segment.name.number, self.offset)
    }

    #[inline(always)]
    pub(super) fn has_expired(&self, now: impl FnOnce() -> Deadline) -> bool {
        self.body.expires.is_some_and(|deadline| deadline <= now())
    }

    /// What `open` gives, unless the value has expired by `now`.
    #[inline]
    pub(super) fn unless_expired<T>(
        &self,
        now: impl FnOnce() -> Deadline,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        if self.has_expired(now) { Ok(None) } else { open().map(Some) }
    }

    pub(super) fn damage(&self) -> Error {
        self.segment.damage(self.offset, Flaw::Record)
    }

    pub(super) fn value_len(&self) -> Result<u64> {
        self.body.value_len().ok_or_else(|| self.damage())
    }

    #[inline(always)]
    pub(super) fn key_value(&self) -> Value {
        Value::mapped(self.segment, self.key.bytes)
    }

    /// The number in the record of a space's count.
    pub(super) fn count(stored: &Stored) -> Result<u64> {
        stored.body.bytes[..].try_into().map(u64::from_le_bytes).map_err(|_| stored.damage())
    }

    /// The key, for a store whose keys have one size.
    pub(super) fn sized_key<const N: usize>(&self) -> Result<[u8; N]> {
        self.key.bytes.try_into().map_err(|_| self.damage())
    }
}

/// The value in a body that lies in `segment`, in the frame at `offset`.
#[inline]
pub(super) fn inline_value(
    segment: &Arc<Segment>,
    offset: u64,
    body: &Body,
    dictionaries: Dictionaries,
) -> Result<Value> {
    match (body.form, &body.bytes) {
        (Form::Plain, Cow::Borrowed(bytes)) => Ok(Value::mapped(segment, bytes)),
        #[cfg(not(feature = "zstd"))]
        (Form::Zstd | Form::ZstdWithDictionary, _) => Err(Error::Unsupported {
            path: segment.path().to_owned(),
            what: "compression",
            found: "zstd".into(),
            supported: "only LZ4, as its `zstd` feature is off".into(),
        }),
        _ => decompress(body, dictionaries)
            .map(Value::owned)
            .ok_or_else(|| segment.damage(offset, Flaw::Record)),
    }
}

/// A key that keeps its segment mapped.
pub(super) type HeldKey = (Space, Value);

/// The key at `offset`, and the garbage that its record would become. If not `checked`, no more
/// than the start of the record is read.
pub(super) fn key_in(segment: &Arc<Segment>, offset: u64, checked: bool) -> Result<(HeldKey, u64)> {
    let (key, weight) = borrowed_key_in(segment, offset, checked)?;
    Ok(((key.space, Value::mapped(segment, key.bytes)), weight))
}

#[inline]
pub(super) fn borrowed_key_in(
    segment: &Segment,
    offset: u64,
    checked: bool,
) -> Result<(Key<'_>, u64)> {
    let damage = || segment.damage(offset, Flaw::Record);
    let head = match checked {
        true => segment.frame(offset)?.0,
        false => segment.head(offset).filter(|it| it.end() <= segment.len()).ok_or_else(damage)?,
    };
    let payload = segment.bytes(offset + HEAD_LEN as u64, head.end() - 4);
    let (key, body) = Body::parse(payload).ok_or_else(damage)?;
    let row = Row::new(Fingerprint([0; 8]), &body, head.end() - offset);
    // A tombstone was garbage from the start.
    Ok((key, if row.is_put() { row.weight() } else { 0 }))
}

/// Among `candidates` with the fingerprint of the record at `new`, the one with its key, and that
/// one's weight. Where a key is damaged, the fingerprint is believed.
pub(super) fn same_key(
    key_at: impl Fn(Location, bool) -> Result<(HeldKey, u64)>,
    new: Location,
    candidates: impl Iterator<Item = Location>,
) -> Result<Option<(Location, u64)>> {
    let mut damaged = None;
    for old in candidates {
        for checked in [false, true] {
            match key_at(new, checked).and_then(|new| Ok((new, key_at(old, checked)?))) {
                Ok(((new, _), (key, weight))) if key == new => return Ok(Some((old, weight))),
                Ok(_) => {}
                Err(Error::Damaged(_)) => damaged = damaged.or(Some((old, 1))),
                Err(error) => return Err(error),
            }
        }
    }
    Ok(damaged)
}

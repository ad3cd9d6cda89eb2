//! The key table: a row for each frame of a segment, so that the trie can be rebuilt, and the
//! segment compacted, without reading values.
//!
//! ```text
//! table:  next object id u64 | row | row | ...
//! row:    fingerprint u64 | frame length << 2 | kind, u32 | for a blob: its number and length, u64
//!         | for a value or blob whose u32 has its top bit set: deadline u64
//! ```

use std::borrow::Cow;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::expiry::Deadline;
use super::keys::Keys;
use super::location::{Fingerprint, Location};
use super::record::{Body, Form};
use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Folder, Kind};
use crate::mapped::{FLIGHT, seeds_of};
use crate::report::Report;
use crate::segment::{Found, HEAD_LEN, Head, Position, Segment, Value};

/// Rows as they are stored.
pub(super) type Rows = smallvec::SmallVec<[u8; 40]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RowKind {
    Tombstone,
    Value,
    Blob {
        number: u64,
        file_len: u64,
    },
    /// Bytes that hold no record.
    Skip,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    pub(super) fingerprint: Fingerprint,
    pub(super) frame_len: u32,
    pub(super) kind: RowKind,
    pub(super) expires: Option<Deadline>,
}

impl Row {
    const LONGEST: u32 = u32::MAX >> 3;
    const EXPIRES: u32 = 1 << 31;

    pub(super) fn new(fingerprint: Fingerprint, body: &Body, frame_len: u64) -> Self {
        let kind = match (body.form, body.blob()) {
            (Form::Tombstone, _) => RowKind::Tombstone,
            (Form::Table, _) => RowKind::Skip,
            (_, Some(blob)) => RowKind::Blob { number: blob.number, file_len: blob.file_len },
            _ => RowKind::Value,
        };
        Self { fingerprint, frame_len: frame_len as u32, kind, expires: body.expires }
    }

    pub(super) fn is_put(&self) -> bool {
        matches!(self.kind, RowKind::Value | RowKind::Blob { .. })
    }

    pub(super) fn blob(&self) -> Option<u64> {
        if let RowKind::Blob { number, .. } = self.kind { Some(number) } else { None }
    }

    /// The disk space that the record takes, with its blob.
    pub(super) fn weight(&self) -> u64 {
        let blob = if let RowKind::Blob { file_len, .. } = self.kind { file_len } else { 0 };
        u64::from(self.frame_len) + blob.min(1 << 50)
    }

    #[inline]
    pub(super) fn write(&self, out: &mut Rows) {
        let kind = match self.kind {
            RowKind::Tombstone => 0,
            RowKind::Value => 1,
            RowKind::Blob { .. } => 2,
            RowKind::Skip => 3,
        };
        out.extend_from_slice(&self.fingerprint.0);
        let expires = self.expires.filter(|_| self.is_put());
        let flag = if expires.is_some() { Self::EXPIRES } else { 0 };
        out.extend_from_slice(&(flag | self.frame_len << 2 | kind).to_le_bytes());
        if let RowKind::Blob { number, file_len } = self.kind {
            out.extend_from_slice(bytemuck::cast_slice(&[number, file_len]));
        }
        if let Some(deadline) = expires {
            out.extend_from_slice(&deadline.word().to_le_bytes());
        }
    }

    #[inline]
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let (fingerprint, word) = (Fingerprint(take(bytes)?), u32::from_le_bytes(take(bytes)?));
        let mut number = || take(bytes).map(u64::from_le_bytes);
        let kind = match word & 3 {
            0 => RowKind::Tombstone,
            1 => RowKind::Value,
            2 => RowKind::Blob { number: number()?, file_len: number()? },
            _ => RowKind::Skip,
        };
        let mut row = Self { fingerprint, frame_len: word >> 2, kind, expires: None };
        if word & Self::EXPIRES != 0 && row.is_put() {
            (row.frame_len, row.expires) =
                (row.frame_len & Self::LONGEST, Deadline::from_word(number()?));
        }
        Some(row)
    }

    /// All rows in `bytes`.
    pub(super) fn all(mut bytes: &[u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::take(&mut bytes))
    }
}

/// Adds rows for `len` bytes that hold no record.
pub(super) fn skip(mut len: u64, out: &mut Rows) {
    while len > 0 {
        let frame_len = len.min(Row::LONGEST.into()) as u32;
        Row { fingerprint: Fingerprint([0; 8]), frame_len, kind: RowKind::Skip, expires: None }
            .write(out);
        len -= u64::from(frame_len);
    }
}

/// Gives `visit` each row, with the trie's cache misses for several rows overlapped.
pub(super) fn for_rows(
    keys: &Keys,
    mut rows: impl Iterator<Item = (Location, Row)>,
    mut visit: impl FnMut(Location, Row) -> Result<()>,
) -> Result<()> {
    loop {
        let flight: ArrayVec<_, FLIGHT> = rows.by_ref().take(FLIGHT).collect();
        if flight.is_empty() {
            return Ok(());
        }
        keys.prefetch(flight.iter().map(|(_, row)| row.fingerprint));
        flight.into_iter().try_for_each(|(location, row)| visit(location, row))?;
    }
}

/// What to do about a record that may be missing from a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OnDamage {
    Fail,
    /// For a repair.
    GoOn,
}

/// The rows of the frames from `start` on.
#[derive(Debug)]
pub(super) struct Table {
    pub(super) start: Location,
    pub(super) bytes: Value,
    /// No object in the segment has an id this high.
    pub(super) next_id: u64,
    /// It was put together from the frames, as the segment has no sound one.
    pub(super) is_scanned: bool,
}

impl Table {
    /// The rows of records, each with its place.
    pub(super) fn rows(&self) -> impl Iterator<Item = (Location, Row)> {
        let mut next = self.start;
        let locate = move |row: Row| {
            let at = next;
            next.offset = next.offset.saturating_add(row.frame_len);
            (row.kind != RowKind::Skip).then_some((at, row))
        };
        Row::all(&self.bytes).filter_map(locate)
    }

    /// The table of the sealed segment `name`.
    pub(super) fn open(folder: &Folder, name: FileName, on_damage: OnDamage) -> Result<Self> {
        Self::of_sealed(&Segment::open(folder, name)?.into(), folder, on_damage)
    }

    pub(super) fn of_sealed(
        segment: &Arc<Segment>,
        folder: &Folder,
        on_damage: OnDamage,
    ) -> Result<Self> {
        if !segment.mark.sealed {
            return Err(folder.other_age(segment.name));
        }
        let mut report = Report::default();
        let table = Self::of(segment, segment.mark.synced, folder, &mut report)?;
        match report.problems.pop() {
            Some(damage) if on_damage == OnDamage::Fail => Err(Error::Damaged(damage)),
            _ => Ok(table),
        }
    }

    /// The table of a segment that ends at `end`. If it has none, or a damaged one, the frames are
    /// scanned, and the records that are damaged go into `report`.
    pub(super) fn of(
        segment: &Arc<Segment>,
        end: Position,
        folder: &Folder,
        report: &mut Report,
    ) -> Result<Self> {
        let start = Location::new(segment.name.number, Position::START.offset);
        if segment.mark.sealed
            && let Ok((_, payload)) = segment.frame(segment.mark.last)
            && let Some((next_id, Body { form: Form::Table, bytes, .. })) = Body::parse(payload)
            && let Ok(next_id) = next_id.bytes.try_into().map(u64::from_le_bytes)
        {
            let bytes = Value::mapped(segment, &payload[payload.len() - bytes.len()..]);
            return Ok(Self { start, bytes, next_id, is_scanned: false });
        }
        Self::scan(segment, Position::START, end, folder, report)
    }

    /// The rows of the frames between two positions. Records that are damaged go into `report`.
    pub(super) fn scan(
        segment: &Segment,
        from: Position,
        end: Position,
        folder: &Folder,
        report: &mut Report,
    ) -> Result<Self> {
        let start = Location::new(segment.name.number, from.offset);
        let (mut rows, mut next_id) = (Rows::new(), 0_u64);
        let identity = folder.identity();
        for found in segment.frames(from, end) {
            let (from, to, sound) =
                (found.offset(), found.end(), matches!(found, Found::Frame(..)));
            if from == segment.mark.last {
                break;
            }
            let mut frame = Cow::Borrowed(segment.bytes(from, to));
            if !sound {
                report.add(segment.damage(from, Flaw::Record))?;
                next_id = next_id.saturating_add(1);
            }
            if let (Found::BadPayload(head), ..16) = (found, report.problems.len()) {
                frame = with_key_mended(head, &frame).map_or(frame, Cow::Owned);
            }
            // The key of a damaged record is probably whole. With a row it reads as an error, and
            // without one as its older value.
            match frame.get(HEAD_LEN..frame.len().saturating_sub(4)).and_then(Body::parse) {
                Some((key, body))
                    if to - from <= Row::LONGEST.into() && body.form != Form::Table =>
                {
                    let body = if sound { body } else { Body::new(Form::Plain, &[]) };
                    let row = Row::new(Fingerprint::of(key, seeds_of(folder)), &body, to - from);
                    row.write(&mut rows);
                    let id = key.bytes.try_into().ok().filter(|_| sound && row.is_put());
                    let id = id.filter(|_| identity.schema.kind == Kind::ObjectStore);
                    next_id =
                        next_id.max(id.map_or(0, |id| u64::from_le_bytes(id).saturating_add(1)));
                }
                _ => skip(to - from, &mut rows),
            }
        }
        if segment.len() < end.offset {
            report.add(segment.damage(segment.len(), Flaw::CutShort))?;
        }
        Ok(Self { start, bytes: Value::owned(rows.into_vec()), next_id, is_scanned: true })
    }
}

/// The frame as it was written, if one wrong byte near its start is all that ails it. A key with a
/// wrong byte is often another key, which must not be taken for the damaged one.
fn with_key_mended(head: Head, frame: &[u8]) -> Option<Vec<u8>> {
    let mut frame = frame.to_vec();
    let every_value = frame.len() <= 1 << 14;
    for at in (HEAD_LEN..frame.len()).take(64) {
        for change in (1..=255_u8).filter(|change| every_value || change.is_power_of_two()) {
            frame[at] ^= change;
            if head.payload(&frame).is_some() {
                return Some(frame);
            }
            frame[at] ^= change;
        }
    }
    None
}

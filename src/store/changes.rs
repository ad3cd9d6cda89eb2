//! Records on their way to a segment, and the writer that takes them there.

use super::key::{Key, Space};
use super::keys::Keys;
use super::location::{Fingerprint, Location};
use super::record::{Body, Bytes, Form};
use super::symbols::Symbols;
use super::table::{Row, Rows, skip};
use crate::error::Result;
use crate::mapped::Few;
use crate::segment::{Appender, Position, Record};

/// Records on their way to a segment.
#[derive(Clone, Debug, Default)]
pub(super) struct Changes {
    payloads: Bytes,
    rows: Rows,
    count: u64,
    /// The disk space of the caller's records that are not tombstones, with their blobs.
    put_bytes: u64,
    /// The space of the last record, and whether any had another.
    space: Space,
    is_mixed: bool,
    needs_symbols: bool,
}

impl Changes {
    pub(super) fn push(&mut self, keys: &Keys, key: Key, body: &Body) {
        self.push_known(keys.fingerprint(key), key, body);
    }

    #[inline]
    pub(super) fn push_known(&mut self, fingerprint: Fingerprint, key: Key, body: &Body) {
        let start = self.payloads.len();
        body.write(key, &mut self.payloads);
        let frame_len = Record::frame_len_of((self.payloads.len() - start) as u64);
        let row = Row::new(fingerprint, body, frame_len);
        row.write(&mut self.rows);
        self.put_bytes += if row.is_put() && key.space != Space::OWN { row.weight() } else { 0 };
        self.is_mixed |= !self.are_all_in(key.space);
        self.space = key.space;
        self.needs_symbols |= body.form == Form::Symbols;
        self.count += 1;
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        self.payloads.extend_from_slice(&other.payloads);
        self.rows.extend_from_slice(&other.rows);
        if other.count > 0 {
            self.is_mixed |= other.is_mixed || !self.are_all_in(other.space);
            self.space = other.space;
        }
        self.needs_symbols |= other.needs_symbols;
        self.count += other.count;
        self.put_bytes += other.put_bytes;
    }

    pub(super) fn clear(&mut self) {
        self.payloads.clear();
        self.rows.clear();
        (self.count, self.put_bytes, self.is_mixed, self.needs_symbols) = (0, 0, false, false);
    }

    pub(super) fn rows(&self) -> &[u8] {
        &self.rows
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn put_bytes(&self) -> u64 {
        self.put_bytes
    }

    /// The length of all frames.
    pub(super) fn len(&self) -> u64 {
        self.payloads.len() as u64 + self.count * Record::frame_len_of(0)
    }

    #[inline]
    pub(super) fn are_all_in(&self, space: Space) -> bool {
        self.count == 0 || !self.is_mixed && self.space == space
    }

    fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.payloads[..];
        let len = |row: Row| (u64::from(row.frame_len) - Record::frame_len_of(0)) as usize;
        Row::all(&self.rows).filter_map(move |row| rest.split_off(..len(row)))
    }

    pub(super) fn parsed(&self) -> impl Iterator<Item = (Key<'_>, Body<'_>)> {
        self.payloads().filter_map(Body::parse)
    }

    fn records(&self) -> Few<Record<'_>> {
        self.payloads().map(Record::new).collect()
    }
}

/// Writes a segment of records, and gathers its table.
#[derive(Debug)]
pub(super) struct SegmentWriter {
    number: u32,
    pub(super) appender: Appender,
    rows: Rows,
    /// It has written a copy of the store's symbols.
    has_symbols: bool,
}

impl SegmentWriter {
    pub(super) fn new(number: u32, appender: Appender) -> Self {
        Self { number, appender, rows: Rows::new(), has_symbols: false }
    }

    /// Appends `changes` as one batch, and returns the place of the first.
    ///
    /// A segment has a copy of the `symbols` that it needs, so that a repair can do without `CURRENT`.
    #[inline]
    pub(super) fn append(
        &mut self,
        changes: &Changes,
        symbols: Option<&Symbols>,
    ) -> Result<Location> {
        if let Some(symbols) = symbols.filter(|_| changes.needs_symbols && !self.has_symbols) {
            self.append_table(&[], symbols.stored())?;
            self.has_symbols = true;
        }
        let start = Location::new(self.number.into(), self.appender.end().offset);
        self.appender.append(&changes.records())?;
        self.rows.extend_from_slice(&changes.rows);
        Ok(start)
    }

    /// What [`Self::roll_back`] goes back to.
    pub(super) fn mark(&self) -> (Position, usize) {
        (self.appender.end(), self.rows.len())
    }

    pub(super) fn roll_back(&mut self, (end, rows): (Position, usize)) {
        self.appender.roll_back(end);
        self.rows.truncate(rows);
        self.has_symbols = false;
    }

    /// Adds the rows of the frames that the segment had when this writer took it over.
    pub(super) fn prepend_rows(&mut self, rows: &[u8]) {
        self.rows.insert_from_slice(0, rows);
    }

    fn append_table(&mut self, key: &[u8], bytes: &[u8]) -> Result<()> {
        let mut payload = Bytes::with_capacity(bytes.len() + 10);
        Body::new(Form::Table, bytes).write(Key::plain(key), &mut payload);
        let table = Record::new(&payload);
        self.appender.append(&[table])?;
        skip(table.frame_len(), &mut self.rows);
        Ok(())
    }

    /// Should it fail, more records may follow.
    pub(super) fn seal(&mut self, next_id: u64) -> Result<()> {
        self.append_table(&next_id.to_le_bytes(), &self.rows.clone())?;
        self.appender.seal(true)
    }
}

/// The store's symbols, if `payload` is a copy of them.
pub(super) fn symbols_in(payload: &[u8]) -> Option<&[u8]> {
    payload.strip_prefix(&[Form::Table as u8, 0])
}

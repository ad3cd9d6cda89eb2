//! Writing: values are encoded without a lock, then appended and entered in the trie under one.

use std::io::Read;

use super::blob::BlobWriter;
use super::codec::compress;
use super::engine::{Core, State};
use super::keys::Location;
use super::litter::Drafts;
use super::manifest::Part;
use super::record::{Body, Form};
use super::table::{Row, SegmentWriter, Table};
use crate::error::{Error, Result};
use crate::folder::Role;
use crate::report::Report;
use crate::segment::{Appender, Record, Segment, Value};
use crate::sys;

/// The most that one append may add to a segment, whose offsets have 32 bits.
const LONGEST_APPEND: u64 = 3 << 29;

/// Records on their way to a segment.
#[derive(Debug, Default)]
pub(super) struct Changes {
    payloads: Vec<u8>,
    pub(super) rows: Vec<u8>,
    pub(super) count: u64,
    /// The disk space of the records that are not tombstones, with their blobs.
    pub(super) put_bytes: u64,
}

impl Changes {
    pub(super) fn push(&mut self, core: &Core, key: &[u8], body: &Body) {
        let start = self.payloads.len();
        body.write(key, &mut self.payloads);
        let frame_len = Record::frame_len_of((self.payloads.len() - start) as u64);
        let row = Row::new(core.keys.fingerprint(key), body, frame_len);
        row.write(&mut self.rows);
        self.put_bytes += if row.is_put() { row.weight() } else { 0 };
        self.count += 1;
    }

    pub(super) fn one(core: &Core, key: &[u8], body: &Body) -> Self {
        let payloads = Vec::with_capacity(key.len() + body.bytes.len() + 4);
        let mut changes = Self { payloads, rows: Vec::with_capacity(28), ..Self::default() };
        changes.push(core, key, body);
        changes
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        self.payloads.extend_from_slice(&other.payloads);
        self.rows.extend_from_slice(&other.rows);
        self.count += other.count;
        self.put_bytes += other.put_bytes;
    }

    pub(super) fn clear(&mut self) {
        self.payloads.clear();
        self.rows.clear();
        (self.count, self.put_bytes) = (0, 0);
    }

    /// The length of all frames.
    pub(super) fn len(&self) -> u64 {
        self.payloads.len() as u64 + self.count * Record::frame_len_of(0)
    }

    pub(super) fn records(&self) -> Vec<Record<'_>> {
        let mut rest = &self.payloads[..];
        let len = |row: Row| (u64::from(row.frame_len) - Record::frame_len_of(0)) as usize;
        Row::all(&self.rows).filter_map(|row| rest.split_off(..len(row))).map(Record::new).collect()
    }
}

impl Core {
    /// Values from this size on get a file of their own.
    pub(super) fn blob_size(&self) -> usize {
        1 << (self.options.segment_size / 4).min(1 << 20).ilog2()
    }

    /// A blob must not take the room that deletes have been given.
    fn begin_blob(&self, drafts: &mut Drafts) -> Result<BlobWriter> {
        self.reserve.admit(0, || self.load(&self.state.lock()))?;
        BlobWriter::new(drafts, self.options.compression, self.blob_size())
    }

    /// Comes before every put and delete.
    pub(super) fn begin_change(&self) -> Result<()> {
        self.keys.0.begin_write()?;
        self.folder.begin_change()
    }

    pub(super) fn encode<'a>(&self, value: &'a [u8], drafts: &mut Drafts) -> Result<Body<'a>> {
        let compression = self.options.compression;
        if value.len() >= self.blob_size() {
            let mut blob = self.begin_blob(drafts)?;
            blob.write(value)?;
            return blob.finish(&self.folder);
        }
        #[cfg(feature = "zstd")]
        if let (crate::Compression::Zstd { .. }, None) = (compression, self.dictionary.get())
            && let Some(trained) = self.samples.try_lock().and_then(|mut it| it.add(value))
        {
            // It is durable before any record that needs it.
            self.save(&mut self.state.lock(), |manifest| manifest.dictionary.clone_from(&trained))?;
            self.use_dictionary(&trained);
        }
        Ok(compress(value, compression, self.dictionary.get().and_then(Option::as_ref)))
    }

    /// Encodes all that `source` gives, in bounded memory, and shows it to `inspect` on the way.
    pub(super) fn encode_stream(
        &self,
        mut source: impl Read,
        drafts: &mut Drafts,
        mut inspect: impl FnMut(&[u8]),
    ) -> Result<Body<'static>> {
        self.folder.check_writable()?;
        let mut fill = |buffer: &mut Vec<u8>, len: usize| {
            buffer.clear();
            let failed = |source| Error::Source { source };
            source.by_ref().take(len as u64).read_to_end(buffer).map_err(failed)?;
            inspect(buffer);
            Ok::<_, Error>(buffer.len() == len)
        };
        let mut buffer = Vec::with_capacity(4096);
        if !fill(&mut buffer, self.blob_size())? {
            let Body { form, bytes } = self.encode(&buffer, drafts)?;
            let bytes = if form == Form::Plain { buffer } else { bytes.into_owned() };
            return Ok(Body { form, bytes: bytes.into() });
        }
        let mut blob = self.begin_blob(drafts)?;
        blob.write(&buffer)?;
        loop {
            let more = fill(&mut buffer, blob.piece_len())?;
            blob.write(&buffer)?;
            if !more {
                return blob.finish(&self.folder);
            }
        }
    }

    pub(super) fn delete(&self, key: &[u8]) -> Result<bool> {
        self.folder.check_writable()?;
        self.making_room(|| {
            let state = &mut *self.state.lock();
            // A damaged record can be deleted too.
            let found = Report::default().note(self.contains(key))?.unwrap_or(true);
            if found {
                let changes = Changes::one(self, key, &Body::TOMBSTONE);
                self.commit(state, &changes, &mut self.litter.drafts())?;
            }
            Ok(found)
        })
    }

    /// Appends `changes` and shows them, all or none. Their blobs are in `drafts`.
    pub(super) fn commit(
        &self,
        state: &mut State,
        changes: &Changes,
        drafts: &mut Drafts,
    ) -> Result<()> {
        Error::check_size("a batch of small objects", changes.len(), LONGEST_APPEND)?;
        if changes.count == 0 {
            return self.folder.check_writable();
        }
        self.begin_change()?;
        if changes.put_bytes > 0 {
            self.reserve.admit(changes.put_bytes, || self.load(state))?;
        }
        let mut active = self.take_active(state, changes.len())?;
        let (before, listed) = (active.appender.end(), active.rows.len());
        let result = active.append(&changes.records(), &changes.rows).and_then(|start| {
            self.keys
                .set_entering(Location::new(active.number.into(), active.appender.end().offset));
            let table = Table { start, bytes: Value::owned(changes.rows.clone()), next_id: 0 };
            self.show(state, active.number, &table, changes.count)
        });
        match result {
            // Readers may have seen it, so it stays.
            Err(_) if !self.keys.is_at_rest() => drafts.keep(),
            Err(_) => {
                active.appender.roll_back(before);
                active.rows.truncate(listed);
            }
            Ok(()) => drafts.keep(),
        }
        self.keys.set_tail(Location::new(active.number.into(), active.appender.end().offset));
        state.active = Some(active);
        self.judge_now_and_then(state);
        result
    }

    /// Enters the `count` rows of `table` in the trie, and counts them for the segment `number`.
    fn show(&self, state: &mut State, number: u32, table: &Table, count: u64) -> Result<()> {
        let unchanged = state.manifest.part_mut(number).map(|part| {
            let unchanged = *part;
            part.count(Row::all(&table.bytes));
            unchanged
        });
        let entered = match table.rows().next().filter(|_| count == 1) {
            Some((location, row)) => self.enter(state, location, row),
            None => self.enter_batch(state, table.start, std::slice::from_ref(table), |_| Ok(())),
        };
        if let (Err(_), Some(old), Some(part)) =
            (&entered, unchanged, state.manifest.part_mut(number))
        {
            *part = old;
        }
        entered
    }

    /// The segment to append `len` bytes to. It is out of `state` until the caller puts it back.
    fn take_active(&self, state: &mut State, len: u64) -> Result<SegmentWriter> {
        let size = self.reserve.segment_size();
        // Blobs count too, so that a compaction never has too many in one segment to pick from.
        let heavy = state
            .manifest
            .parts()
            .last()
            .is_some_and(|part| part.bytes > self.options.segment_size * 8);
        if state.active.as_ref().is_some_and(|it| heavy || it.appender.is_full_for(len, size)) {
            self.seal_active(state)?;
        }
        if let Some(active) = state.active.take() {
            return Ok(active);
        }
        let part = self.new_part(state, false)?;
        let appender = Appender::create(&self.folder, part.name(), part.identity)?;
        state.active = Some(SegmentWriter::new(part.number, appender));
        let saved = self.save(state, |manifest| {
            manifest.extend(&[part]);
            manifest.base = None;
        });
        match (saved, state.active.take()) {
            (Ok(_), Some(active)) => Ok(active),
            (saved, _) => {
                let _ = self.litter.remove(&[part.name()]);
                Err(saved.err().unwrap_or_else(|| self.folder.missing(part.name())))
            }
        }
    }

    pub(super) fn new_part(&self, state: &mut State, for_batch: bool) -> Result<Part> {
        let [identity] = sys::random()?;
        // The mark takes no more bits.
        Ok(Part::new(state.manifest.take_number(for_batch)?, identity >> 2))
    }

    pub(super) fn seal_active(&self, state: &mut State) -> Result<()> {
        let Some(active) = &mut state.active else { return Ok(()) };
        self.folder.begin_write()?;
        let mut report = Report::default();
        if let Some(end) = state.unlisted {
            let segment = Segment::open(&self.folder, Role::Segment.file(active.number.into()))?;
            let earlier = Table::of(&segment.into(), end, &self.folder, &mut report)?;
            if report.is_ok() {
                active.rows.splice(..0, earlier.bytes.iter().copied());
                state.unlisted = None;
            }
        }
        if report.is_ok() {
            match active.seal(state.manifest.next_id) {
                // The frames can stand in for a table.
                Err(error) if error.is_disk_full() => active.appender.seal(false)?,
                sealed => sealed?,
            }
        } else {
            // A table would pass off what was guessed of a damaged record as sound.
            active.appender.seal(false)?;
        }
        (state.active, state.unlisted) = (None, None);
        Ok(())
    }
}

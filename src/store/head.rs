//! The write head: the last segment, to which all writes are appended. Its lock is held for each
//! append and each change of the trie, which so happen in one order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::apply::{apply_batch, apply_one};
use super::catalog::Catalog;
use super::changes::{Changes, SegmentWriter};
use super::files::{Drafts, Files};
use super::location::Location;
use super::manifest::{LastSegment, SegmentId};
use super::reserve::Reserve;
use super::spill::Spill;
use super::table::{Row, Table};
use super::tally::{Counted, tally};
use super::usage::Usage;
use super::view::View;
use crate::durable::SyncGate;
use crate::error::{Error, Result};
use crate::report::Report;
use crate::segment::{Appender, Position, Segment, Syncing, Value};

/// The most that one append may add to a segment, whose offsets have 32 bits.
const LONGEST_APPEND: u64 = 3 << 29;

#[derive(Debug)]
pub(super) struct Head {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    reserve: Arc<Reserve>,
    /// `None` while the last segment is sealed.
    active: Mutex<Option<Active>>,
    gate: SyncGate,
    /// A `WriteBatch` is open. Only one batch at a time may have segments of its own.
    batch_open: AtomicBool,
}

#[derive(Debug)]
struct Active {
    id: SegmentId,
    writer: SegmentWriter,
    /// Where it ended at open. The rows before that are read when it is sealed.
    resumed_at: Option<Position>,
    /// The disk space of its records, with their blobs.
    weight: u64,
}

impl Active {
    fn end(&self) -> Location {
        Location::new(self.id.number.into(), self.writer.appender.end().offset)
    }
}

/// The right to append, and to change the trie.
pub(super) struct HeadGuard<'a> {
    head: &'a Head,
    active: MutexGuard<'a, Option<Active>>,
}

/// The right to write a batch to segments of its own, while others append.
pub(super) struct BatchTurn<'a>(&'a Head);

impl Drop for BatchTurn<'_> {
    fn drop(&mut self) {
        self.0.batch_open.store(false, Ordering::Release);
    }
}

impl Head {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        files: &Arc<Files>,
        reserve: &Arc<Reserve>,
    ) -> Self {
        let (view, catalog, files, reserve) =
            (view.clone(), catalog.clone(), files.clone(), reserve.clone());
        Self {
            view,
            catalog,
            files,
            reserve,
            active: Mutex::default(),
            gate: SyncGate::default(),
            batch_open: false.into(),
        }
    }

    pub(super) fn is_short_of_room(&self) -> bool {
        !self.reserve.is_whole()
    }

    /// How many keys to delete at once, where they need not go together. Other writers wait for so long. A
    /// batch adds entries to the trie before it removes any, so on a full disk keys go singly, unless each
    /// would then take along the count of a keyspace.
    pub(super) fn group_len(&self, has_count: bool) -> usize {
        if self.is_short_of_room() && !has_count { 1 } else { 256 }
    }

    pub(super) fn lock(&self) -> HeadGuard<'_> {
        HeadGuard { head: self, active: self.active.lock() }
    }

    pub(super) fn try_lock(&self, wait: Duration) -> Option<HeadGuard<'_>> {
        Some(HeadGuard { head: self, active: self.active.try_lock_for(wait)? })
    }

    pub(super) fn begin_batch(&self) -> Result<BatchTurn<'_>> {
        if self.batch_open.swap(true, Ordering::Acquire) {
            return Err(Error::BatchOpen);
        }
        // Whoever has seen that no batch is open holds the lock until that no longer matters.
        drop(self.lock());
        Ok(BatchTurn(self))
    }

    /// Makes all writes that have returned durable, while others go on.
    pub(super) fn flush(&self) -> Result<()> {
        self.gate.pass(|| {
            let sync = self.lock().begin_sync();
            // After the look, as a seal that failed may have left nothing to sync.
            self.view.folder().dir().check_healthy()?;
            let Some(sync) = sync else { return Ok(()) };
            sync.run()?;
            if let Some(active) = &mut *self.active.lock()
                && active.writer.appender.finish_sync(&sync)
            {
                self.catalog.set_last(LastSegment::Open { synced: sync.end.offset });
            }
            Ok(())
        })
    }
}

impl<'a> HeadGuard<'a> {
    pub(super) fn view(&self) -> &'a View {
        &self.head.view
    }

    pub(super) fn has_open_batch(&self) -> bool {
        self.head.batch_open.load(Ordering::Acquire)
    }

    /// Goes on with the last segment as an open has found it: with an appender, unless it is sealed.
    pub(super) fn resume(&mut self, last: Option<(SegmentId, Appender)>) {
        let catalog = &self.head.catalog;
        let synced = last.as_ref().map(|(_, appender)| appender.synced().offset);
        catalog.set_last(synced.map_or(LastSegment::Sealed, |synced| LastSegment::Open { synced }));
        *self.active = last.map(|(id, appender)| {
            let (resumed_at, weight) = (Some(appender.end()), catalog.usage(id.number).bytes);
            Active { id, writer: SegmentWriter::new(id.number, appender), resumed_at, weight }
        });
    }

    /// The segment that is being appended to, and its end.
    pub(super) fn active(&self) -> Option<(SegmentId, Position)> {
        self.active.as_ref().map(|active| (active.id, active.writer.appender.end()))
    }

    /// The same as readers are told it.
    pub(super) fn tail(&self) -> Location {
        self.active.as_ref().map_or(Location::new(0, 0), Active::end)
    }

    /// The sync for all writes so far, if they need one. It can be run later, with no lock held.
    pub(super) fn begin_sync(&mut self) -> Option<Syncing> {
        self.active.as_mut()?.writer.appender.begin_sync()
    }

    /// Lets a writer who waits go first.
    pub(super) fn yield_turn(&mut self) {
        MutexGuard::bump(&mut self.active);
    }

    /// Comes before every put and delete.
    pub(super) fn begin_change(&self) -> Result<()> {
        self.head.view.keys().begin_change()
    }

    /// Appends `changes` and shows them, all or none. Their blobs are in `drafts`.
    pub(super) fn commit(&mut self, changes: &Changes, drafts: &mut Drafts) -> Result<()> {
        self.commit_with(changes, &mut [drafts])
    }

    /// The same with the blobs in several places.
    pub(super) fn commit_with(
        &mut self,
        changes: &Changes,
        drafts: &mut [&mut Drafts],
    ) -> Result<()> {
        match tally(&self.head.view, changes)? {
            Some(counted) => self.append(&counted.changes, Some(counted.len), drafts),
            None => self.append(changes, None, drafts),
        }
    }

    /// The same for changes that have their counts with them.
    pub(super) fn commit_counted(&mut self, counted: &Counted) -> Result<()> {
        self.append(&counted.changes, Some(counted.len), &mut [])
    }

    /// `len` is as for [`apply_batch`].
    fn append(
        &mut self,
        changes: &Changes,
        len: Option<u64>,
        drafts: &mut [&mut Drafts],
    ) -> Result<()> {
        let Head { view, catalog, reserve, .. } = self.head;
        Error::check_size("a batch of small objects", changes.len(), LONGEST_APPEND)?;
        if changes.count() == 0 {
            return view.folder().check_writable();
        }
        self.begin_change()?;
        if changes.put_bytes() > 0 {
            reserve.admit(changes.put_bytes())?;
        }
        // A cache copies what stays of a segment, and has room for that only if the segment is small.
        if view.folder().size_limit().is_some()
            && changes.len() > reserve.segment_size()
            && !self.has_open_batch()
        {
            return self.append_apart(changes, len, drafts);
        }
        let active = self.active_for(changes.len())?;
        let before = active.writer.mark();
        let start = active.writer.append(changes, view.symbols())?;
        view.keys().set_applying(active.end());
        let rows = || Row::all(changes.rows());
        let counted = match rows().next().filter(|_| changes.count() == 1) {
            Some(row) => apply_one(view, start, row, changes.parsed().next().map(|(key, _)| key))
                .map(|dead| catalog.count(start.segment, rows(), dead)),
            None => {
                let table = Table {
                    start,
                    bytes: Value::owned(changes.rows().into()),
                    next_id: 0,
                    is_scanned: false,
                };
                apply_batch(view, start, &[table], len, || Ok(()))
                    .map(|dead| catalog.count(start.segment, rows(), dead))
            }
        };
        // If a batch failed after it was shown, readers may have seen it, and so it stays.
        if counted.is_err() && view.keys().is_at_rest() {
            active.writer.roll_back(before);
        } else {
            for drafts in drafts {
                drafts.keep();
            }
            active.weight += changes.put_bytes();
        }
        view.keys().set_tail(active.end());
        counted
    }

    /// Writes `changes` to several segments of their own.
    fn append_apart(
        &mut self,
        changes: &Changes,
        len: Option<u64>,
        drafts: &mut [&mut Drafts],
    ) -> Result<()> {
        let Head { view, catalog, files, reserve, .. } = self.head;
        let (mut spill, mut part) = (Spill::new(files.drafts()), Changes::default());
        let mut records = changes.parsed().peekable();
        while let Some((key, body)) = records.next() {
            part.push(view.keys(), key, &body);
            if part.len() >= reserve.segment_size() / 4 || records.peek().is_none() {
                spill.append(catalog, &part, view.symbols(), reserve.segment_size())?;
                part.clear();
            }
        }
        let tables = spill.finish(view.folder())?;
        self.commit_spill(&mut spill, &tables, len, drafts)
    }

    /// Lists the segments of a finished `spill` and shows their records, all or none. Their blobs are
    /// among its own drafts, or in `drafts`.
    pub(super) fn commit_spill(
        &mut self,
        spill: &mut Spill,
        tables: &[Table],
        len: Option<u64>,
        drafts: &mut [&mut Drafts],
    ) -> Result<()> {
        let (Head { view, catalog, .. }, Some(&(first, _))) = (self.head, spill.segments.first())
        else {
            return Ok(());
        };
        self.begin_change()?;
        self.seal()?;
        let dead = apply_batch(view, Location::new(first.number.into(), 0), tables, len, || {
            catalog.add(&spill.segments, LastSegment::Sealed)?;
            spill.drafts.keep();
            for drafts in drafts {
                drafts.keep();
            }
            Ok(())
        })?;
        catalog.count(first.number, std::iter::empty(), dead);
        Ok(())
    }

    /// The segment to append `len` bytes to.
    fn active_for(&mut self, len: u64) -> Result<&mut Active> {
        let Head { view, catalog, files, reserve, .. } = self.head;
        // Blobs count too, so that a compaction never has too many in one segment to pick from.
        // A cache evicts a segment at a time.
        let with_blobs = if view.folder().size_limit().is_some() { 1 } else { 8 };
        let is_full = |it: &Active| {
            it.weight > reserve.largest_segment() * with_blobs
                || it.writer.appender.is_full_for(len, reserve.segment_size())
        };
        if self.active.as_ref().is_some_and(is_full) {
            self.seal()?;
        }
        match &mut *self.active {
            Some(active) => Ok(active),
            none => {
                let id = catalog.new_segment(false)?;
                let appender = Appender::create(view.folder(), id.name(), id.identity)?;
                let last = LastSegment::Open { synced: appender.end().offset };
                if let Err(error) = catalog.add(&[(id, Usage::default())], last) {
                    let _ = files.remove(&[id.name()]);
                    return Err(error);
                }
                let writer = SegmentWriter::new(id.number, appender);
                Ok(none.insert(Active { id, writer, resumed_at: None, weight: 0 }))
            }
        }
    }

    /// Ends the last segment for good. The next write begins a new one.
    pub(super) fn seal(&mut self) -> Result<()> {
        let (Head { view, catalog, .. }, Some(active)) = (self.head, &mut *self.active) else {
            return Ok(());
        };
        view.folder().begin_write()?;
        let mut report = Report::default();
        if let Some(end) = active.resumed_at {
            let segment = Segment::open(view.folder(), active.id.name())?;
            let earlier = Table::of(&segment.into(), end, view.folder(), &mut report)?;
            if report.is_ok() {
                active.writer.prepend_rows(&earlier.bytes);
                active.resumed_at = None;
            }
        }
        // The frames can stand in for a table. One would pass off what was guessed of a damaged
        // record as sound.
        match report.is_ok().then(|| active.writer.seal(catalog.next_id())) {
            Some(Err(error)) if !error.is_disk_full() => return Err(error),
            Some(Ok(())) => {}
            _ => active.writer.appender.seal(false)?,
        }
        catalog.set_last(LastSegment::Sealed);
        *self.active = None;
        Ok(())
    }

    /// Syncs the last segment, and has its mark say so, for a close.
    pub(super) fn settle(&mut self) -> Result<()> {
        if let Some(Active { writer: SegmentWriter { appender, .. }, .. }) = &mut *self.active {
            appender.settle()?;
            self.head.catalog.set_last(LastSegment::Open { synced: appender.end().offset });
        }
        Ok(())
    }
}

//! A log on disk: reading a record, finding it without the table, and checking them all.

use std::sync::atomic::Ordering;

use super::disk::Disk;
use super::positions::Place;
use super::scanned::Scanned;
use super::start::Start;
use super::stored::Stored;
use crate::error::{Flaw, Result};
use crate::folder::{HEADER, Role};
use crate::report::Report;
use crate::segment::{Position, Segment, Value};

impl Disk {
    pub(super) fn len(&self) -> u64 {
        let Some(known) = &self.known else { return self.positions.count() };
        self.catch_up().unwrap_or_else(|_| known.load(Ordering::Acquire))
    }

    pub(super) fn first(&self) -> u64 {
        self.current_first().unwrap_or_else(|_| self.start.first())
    }

    fn current_first(&self) -> Result<u64> {
        self.catch_up().map(|_| self.start.first())
    }

    pub(super) fn is_trimmed_segment(&self, number: u64) -> Result<bool> {
        self.catch_up().map(|_| number < self.start.segment())
    }

    /// Learns of the records that another process has appended or trimmed. The count in the table is
    /// believed only if a writer has set it since we opened, which the header shows.
    #[cold]
    pub(super) fn catch_up(&self) -> Result<u64> {
        let Some(known) = &self.known else { return Ok(self.positions.count()) };
        let trims = self.positions.trims();
        let state = self.folder.read_state()?;
        let start = Start::of(&state);
        self.start.advance(start);
        if self.start.trims.swap(trims, Ordering::AcqRel) != trims {
            // The first segment may have been replaced by a shorter one.
            self.segments.retain(|segment| segment.name.number > start.segment);
        }
        if !state.clean && self.positions.count() == 0 {
            self.positions.0.follow()?;
        }
        let len = if state.clean { state.len } else { self.positions.count() };
        let len = len.max(start.first);
        known.store(len, Ordering::Release);
        Ok(len)
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Result<Option<Stored>> {
        // The count falls below what a reader knows when a writer finds the log's end cut off.
        let known = self.known.as_ref().map_or(u64::MAX, |known| {
            let is_current = self.start.trims.load(Ordering::Acquire) == self.positions.trims();
            if is_current { known.load(Ordering::Acquire) } else { 0 }
        });
        let len = self.positions.count().min(known);
        if seq >= len && seq >= self.catch_up()? || seq < self.start.first() {
            return Ok(None);
        }
        match self.place(seq).map(|place| self.read(seq, place)) {
            Some(Ok((stored, _))) => Ok(Some(stored)),
            _ => Ok(self.search_unless_trimmed(seq)?.map(|found| found.1)),
        }
    }

    #[inline(always)]
    fn place(&self, seq: u64) -> Option<Place> {
        self.positions.get(seq).map(|place| place.unwrapped(self.start.segment()))
    }

    /// A search fails when a trim takes its files away. Then it is tried again, if the record is left.
    #[cold]
    fn search_unless_trimmed(&self, seq: u64) -> Result<Option<(u64, Stored, Position)>> {
        let mut first = self.start.first();
        // The trim that moved the start there may not have replaced the first segment yet.
        let mut tries = 2;
        loop {
            let found = self.search(seq);
            if found.is_ok() {
                return found.map(Some);
            }
            let before = std::mem::replace(&mut first, self.current_first()?);
            tries = if first == before { tries - 1 } else { 2 };
            if seq < first {
                return Ok(None);
            } else if tries == 0 || first == 0 {
                return found.map(Some);
            }
        }
    }

    /// The record `seq`, if that is what lies at `place`, and the position after it.
    #[inline]
    fn read(&self, seq: u64, place: Place) -> Result<(Stored, Position)> {
        self.segments.read(place.segment, |segment| {
            let (head, payload) = segment.frame(place.offset)?;
            if segment.mark.first + u64::from(head.ordinal) != seq {
                return Err(segment.damage(place.offset, Flaw::Record));
            }
            let value = (!head.is_lost()).then(|| Value::mapped(segment, payload));
            Ok((Stored { value, ends_batch: head.commits() }, head.after()))
        })
    }

    /// Reads a record that the table may not lead to. Returns its segment and its end with it.
    #[cold]
    pub(super) fn search(&self, seq: u64) -> Result<(u64, Stored, Position)> {
        let read = |place: Place| self.read(seq, place).map(|(it, end)| (place.segment, it, end));
        let mut ignored = Report::default();
        // A writer has all of its table mapped, and after a failed sync may open no file for writing.
        if self.known.is_some() {
            ignored.note(self.positions.0.follow())?;
        }
        if let Some(place) = self.place(seq)
            && let Some(found) = ignored.note(read(place))?
        {
            return Ok(found);
        }
        let scanned = &mut *self.scanned.lock();
        if let Some(place) = scanned.place(seq)
            && let Some(found) = ignored.note(read(place))?
        {
            return Ok(found);
        }
        let segment = self.segment_of(seq)?;
        let is_scanned =
            (scanned.segment, scanned.first) == (segment.name.number, segment.mark.first);
        if !is_scanned || scanned.place(seq).is_none() {
            *scanned = Scanned::new(&segment, segment.mark.synced);
            self.mend_table(scanned);
        }
        let last = scanned.last_offset();
        scanned.place(seq).map_or_else(|| Err(segment.damage(last, Flaw::Record)), read)
    }

    /// Trimmed records are left out, as a trim moves the entries of others to their place.
    pub(super) fn mend_table(&self, scanned: &Scanned) {
        if self.known.is_none() && self.positions.0.secure().is_ok() {
            let first = self.start.first();
            for (seq, place) in scanned.places().filter(|(seq, _)| *seq >= first) {
                self.positions.set(seq, place);
            }
        }
    }

    /// The segment that should hold `seq`.
    fn segment_of(&self, seq: u64) -> Result<Segment> {
        match self.last_to_start_by(seq)? {
            Some(best) if !best.mark.sealed || seq < best.mark.end_number() => Ok(best),
            best => {
                let number = best.map_or(self.start.segment(), |best| best.name.number + 1);
                Segment::open(&self.folder, Role::Segment.file(number))
            }
        }
    }

    /// The last segment that begins at `seq` or before, by a binary search that steps over damaged
    /// files.
    pub(super) fn last_to_start_by(&self, seq: u64) -> Result<Option<Segment>> {
        let open = |number| Segment::open(&self.folder, Role::Segment.file(number));
        let numbers = self.segment_numbers()?;
        let (mut low, mut high, mut best) = (0, numbers.len(), None);
        while low < high {
            let middle = low.midpoint(high);
            let sound = |at: usize| Report::default().note(open(numbers[at]).map(|it| (at, it)));
            match (middle..high).find_map(|at| sound(at).transpose()).transpose()? {
                Some((at, segment)) if segment.mark.first <= seq => {
                    (low, best) = (at + 1, Some(segment))
                }
                _ => high = middle,
            }
        }
        Ok(best)
    }

    pub(super) fn verify(&self) -> Result<Report> {
        let mut report = Report::default();
        self.folder.verify(&mut report)?;
        self.positions.0.verify(&mut report)?;
        let len = self.len();
        let (mut expected, first) = (self.start.segment(), self.start.first());
        let newest = (len > first).then(|| self.search_unless_trimmed(len - 1)).transpose();
        let newest = report.note(newest)?.flatten().flatten();
        let mut next = Some(first);
        for number in self.segment_numbers()? {
            if std::mem::replace(&mut expected, number.saturating_add(1)) != number
                && !self.is_trimmed_segment(number - 1)?
            {
                report.add(self.folder.missing(Role::Segment.file(number - 1)))?;
                next = None;
            }
            let opened = Segment::open(&self.folder, Role::Segment.file(number));
            if opened.is_err() && self.is_trimmed_segment(number)? {
                continue;
            }
            let Some(segment) = report.note(opened)? else {
                next = None;
                continue;
            };
            let mark = segment.mark;
            if mark.first < len
                && next.is_some_and(|next| next != mark.first)
                && mark.first > self.current_first()?
            {
                report.add(segment.damage(0, Flaw::Count))?;
            }
            let end = match newest {
                Some((holder, _, end))
                    if holder == number && !mark.sealed && end.offset > mark.synced.offset =>
                {
                    end
                }
                _ => mark.synced,
            };
            let sound = segment.check(end, &mut report, |_, _| Ok(()))?;
            report.checked += sound.saturating_sub(first.saturating_sub(mark.first));
            next = Some(mark.first + u64::from(end.count));
        }
        if report.is_ok() && report.checked < len.saturating_sub(self.current_first()?) {
            report.add(Flaw::Count.at(self.folder.path_of(HEADER), 0))?;
        }
        Ok(report)
    }
}

//! A log on disk: reading a record, finding it without the table, and checking them all.

use std::sync::atomic::Ordering;

use super::disk::Disk;
use super::positions::Place;
use super::scanned::Scanned;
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

    /// Learns of the records that another process has appended. The count in the table is
    /// believed only if a writer has set it since we opened, which the header shows.
    #[cold]
    pub(super) fn catch_up(&self) -> Result<u64> {
        let Some(known) = &self.known else { return Ok(self.positions.count()) };
        let state = self.folder.read_state()?;
        if !state.clean && self.positions.count() == 0 {
            self.positions.0.follow()?;
        }
        let len = if state.clean { state.len } else { self.positions.count() };
        known.store(len, Ordering::Release);
        Ok(len)
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Result<Option<Stored>> {
        // The count falls below what a reader knows when a writer finds the log's end cut off.
        let known = self.known.as_ref().map_or(u64::MAX, |known| known.load(Ordering::Acquire));
        let len = self.positions.count().min(known);
        if seq >= len && seq >= self.catch_up()? {
            return Ok(None);
        }
        match self.positions.get(seq).map(|place| self.read(seq, place)) {
            Some(Ok((stored, _))) => Ok(Some(stored)),
            _ => Ok(Some(self.search(seq)?.1)),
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
    fn search(&self, seq: u64) -> Result<(u64, Stored, Position)> {
        let read = |place: Place| self.read(seq, place).map(|(it, end)| (place.segment, it, end));
        let mut ignored = Report::default();
        ignored.note(self.positions.0.follow())?;
        if let Some(place) = self.positions.get(seq)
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
        if scanned.segment != segment.name.number || scanned.place(seq).is_none() {
            *scanned = Scanned::new(&segment, segment.mark.synced);
            self.mend_table(scanned);
        }
        let last = scanned.last_offset();
        scanned.place(seq).map_or_else(|| Err(segment.damage(last, Flaw::Record)), read)
    }

    pub(super) fn mend_table(&self, scanned: &Scanned) {
        if self.known.is_none() && self.positions.0.secure().is_ok() {
            for (seq, place) in scanned.places() {
                self.positions.set(seq, place);
            }
        }
    }

    /// The segment that should hold `seq`, by a binary search that steps over damaged files.
    fn segment_of(&self, seq: u64) -> Result<Segment> {
        let open = |number| Segment::open(&self.folder, Role::Segment.file(number));
        let numbers = self.folder.numbers(Role::Segment)?;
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
        match best {
            Some(best) if !best.mark.sealed || seq < best.mark.end_number() => Ok(best),
            best => open(best.map_or(1, |best| best.name.number + 1)),
        }
    }

    pub(super) fn verify(&self) -> Result<Report> {
        let mut report = Report::default();
        self.folder.verify(&mut report)?;
        self.positions.0.verify(&mut report)?;
        let len = self.len();
        let newest = len.checked_sub(1).map(|seq| self.search(seq)).transpose();
        let newest = report.note(newest)?.flatten();
        let mut next = Some(0);
        let mut expected = 1;
        for number in self.segment_numbers()?.into_iter().filter(|n| *n > 0) {
            if std::mem::replace(&mut expected, number.saturating_add(1)) != number {
                report.add(self.folder.missing(Role::Segment.file(number - 1)))?;
                next = None;
            }
            let opened = Segment::open(&self.folder, Role::Segment.file(number));
            let Some(segment) = report.note(opened)? else {
                next = None;
                continue;
            };
            let mark = segment.mark;
            if mark.first < len && next.is_some_and(|next| next != mark.first) {
                report.add(segment.damage(0, Flaw::Count))?;
            }
            let end = match newest {
                Some((holder, _, end)) if holder == number && end.offset > mark.synced.offset => {
                    end
                }
                _ => mark.synced,
            };
            report.checked += segment.check(end, &mut report, |_, _| Ok(()))?;
            next = Some(mark.first + u64::from(end.count));
        }
        if report.is_ok() && report.checked < len {
            report.add(Flaw::Count.at(self.folder.path_of(HEADER), 0))?;
        }
        Ok(report)
    }
}

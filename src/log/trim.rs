//! Dropping the start of a log on disk.
//!
//! One save of the header drops the records. All that follows only gives space back, and may be
//! interrupted anywhere.

use std::io::ErrorKind;
use std::ops::Range;

use super::disk::Disk;
use super::scanned::Scanned;
use super::start::Start;
use super::stored::copy_batches;
use crate::durable::Durable;
use crate::error::Result;
use crate::folder::Role;
use crate::report::Report;
use crate::segment::{Appender, Record, Segment};

impl Disk {
    /// Drops the records below `first`. If that is beyond the end, the log goes on from there.
    pub(super) fn trim(&self, first: u64) -> Result<()> {
        let _alone = self.trimming.lock();
        self.folder.check_writable()?;
        let old = Start::of(&self.folder.state());
        if first <= old.first {
            return self.remove_trimmed_segments();
        }
        // Else a power loss could leave the log's end before its start.
        self.flush()?;
        self.positions.0.secure()?;
        self.folder.begin_change()?;

        let mut start = Start { first, ..old };
        let mut wasteful = None;
        if let Some(segment) = self.last_to_start_by(first)? {
            (start.segment, start.segment_first) = (segment.name.number, Some(segment.mark.first));
            // Where the numbers jump, a repair could not tell from this segment where the next begins.
            let jumps = first > self.len();
            wasteful = (jumps || self.is_wasteful(&segment, first)?).then_some(start.segment);
        }
        start.segment_first = start.segment_first.filter(|_| wasteful.is_none());
        self.move_start(start)?;
        self.remove_trimmed_segments()?;
        self.shrink_table()?;
        if let Some(number) = wasteful {
            self.shorten(number, start)?;
        }
        Ok(())
    }

    /// So many bytes of trimmed records are not worth any work.
    fn slack(&self) -> u64 {
        (self.segment_size / 4).min(1 << 20)
    }

    /// Whether the part of `segment` before the record `first` is worth copying the rest for. It is
    /// not in a long log, where the whole segment will soon go anyway.
    fn is_wasteful(&self, segment: &Segment, first: u64) -> Result<bool> {
        let (last, written) = {
            let writer = self.writer.lock();
            (writer.number, writer.shown.offset)
        };
        let later = last.saturating_sub(segment.name.number);
        let end = if later == 0 { written } else { segment.mark.synced.offset };
        let waste = if first >= self.len() || later > 0 && first >= segment.mark.end_number() {
            end
        } else if first > segment.mark.first {
            Report::default().note(self.search(first - 1))?.map_or(0, |found| found.2.offset)
        } else {
            0
        };
        Ok(waste >= self.slack().max(end / 2) && later < 4)
    }

    fn move_start(&self, start: Start) -> Result<()> {
        // Appends go on meanwhile, unless their numbers are about to jump.
        let mut jumping = Some(self.writer.lock()).filter(|writer| writer.next < start.first);
        if let Some(writer) = &mut jumping {
            self.seal(writer)?;
        }
        self.folder.save(|state| start.put_in(state))?;
        self.start.advance(start);
        if let Some(writer) = &mut jumping {
            let _no_mending = self.scanned.lock();
            writer.next = start.first;
            self.positions.set_base(start.first);
            self.positions.publish(start.first);
        }
        self.positions.announce_trim(start.first, start.segment);
        Ok(())
    }

    /// Also those that an interrupted trim has left.
    pub(super) fn remove_trimmed_segments(&self) -> Result<()> {
        let kept = self.start.segment();
        if kept == 1 {
            return Ok(());
        }
        self.segments.retain(|segment| segment.name.number >= kept);
        for number in self.folder.numbers(Role::Segment)?.into_iter().filter(|it| *it < kept) {
            self.folder.remove(Role::Segment.file(number))?;
            // A reader may have mapped it again meanwhile.
            self.segments.forget(number);
        }
        Ok(())
    }

    /// Whether most entries of the table are those of trimmed records, so that the entries of
    /// `kept` fit in their place.
    pub(super) fn is_table_sparse(&self, kept: &Range<u64>) -> bool {
        let unused = kept.start.wrapping_sub(self.positions.base());
        unused >= (kept.end - kept.start).max(self.slack() / 32)
    }

    /// Moves the table's entries to its front, and gives back what follows them.
    fn shrink_table(&self) -> Result<()> {
        let kept = self.start.first()..self.len();
        if self.is_table_sparse(&kept) {
            // A search that began before the start moved may still be mending those entries.
            drop(self.scanned.lock());
            self.positions.copy_to_front(kept.start, kept.clone())?;
            let (writer, _no_mending) = (self.writer.lock(), self.scanned.lock());
            self.positions.copy_to_front(kept.start, kept.end..writer.next)?;
            self.positions.set_base(kept.start);
            self.positions.0.release(self.positions.end_page(writer.next));
        } else if self.positions.base() == kept.end {
            let writer = self.writer.lock();
            self.positions.0.release(self.positions.end_page(writer.next));
        } else {
            return Ok(());
        }
        self.positions.0.sync()
    }

    /// Replaces a segment by one without the trimmed records. Without room for that, or with damage
    /// in the way, it stays as it is.
    fn shorten(&self, number: u64, start: Start) -> Result<()> {
        let name = Role::Segment.file(number);
        {
            let writer = &mut *self.writer.lock();
            if writer.number == number {
                self.seal(writer)?;
            }
        }
        let numbers = start.first..Segment::open(&self.folder, name)?.mark.end_number();
        let replaced = self.folder.dir().replace(&name.to_string(), |file| {
            let mut draft = Appender::draft(file, &self.folder, name, start.first)?;
            let write = |records: &[Record]| draft.append(records);
            copy_batches(numbers, self.slack(), |seq| self.get(seq), write)?;
            // Windows may refuse to replace a file that is mapped.
            self.segments.forget(number);
            draft.seal(false)
        });
        if let Err(error) = replaced {
            let is_mapped = cfg!(windows) && error.io_kind() == Some(ErrorKind::PermissionDenied);
            if !error.is_disk_full() && !is_mapped {
                Report::default().add(error)?;
            }
            logging::warn!(
                "{}: trimmed records keep their space",
                self.folder.path_of(name).display()
            );
        }
        let segment = Segment::open(&self.folder, name)?;
        {
            let (writer, scanned) = (&mut *self.writer.lock(), &mut *self.scanned.lock());
            if writer.number == number {
                writer.shown = segment.mark.synced;
            }
            *scanned = Scanned::default();
        }
        let places = Scanned::new(&segment, segment.mark.synced);
        self.mend_table(&places);
        self.segments.forget(number);
        self.positions.announce_trim(start.first, start.segment);
        let start = Start { segment_first: Some(segment.mark.first), ..start };
        self.folder.save(|state| start.put_in(state))
    }
}

#[cfg(test)]
mod tests {
    use super::{Disk, Record};
    use crate::folder::{Intent, Role};
    use crate::lanes::Lanes;
    use crate::log::positions::{Place, Positions};
    use crate::memory::Budget;
    use crate::sys::Dir;

    /// A trim may have moved the entry of a later record to its place.
    #[test]
    fn a_search_does_not_mend_the_entry_of_a_trimmed_record() {
        let (dir, moved) = (tempfile::tempdir().unwrap(), Place { segment: 7, offset: 128 });
        let (dir, budget) = (Dir::open(dir.path(), true).unwrap(), Budget::new(None));
        let disk = Disk::open(dir, Intent::Create, 1 << 20, false, budget).unwrap();
        disk.append(&[Record::new(b"record"); 30]).unwrap();
        disk.seal(&mut disk.writer.lock()).unwrap();
        disk.trim(10).unwrap();
        [9, 10].into_iter().for_each(|seq| disk.positions.set(seq, moved));
        disk.search(10).unwrap();
        assert_eq!([9, 10].map(|seq| disk.positions.get(seq) == Some(moved)), [true, false]);
    }

    #[test]
    fn an_entry_leads_to_its_segment_however_many_were_trimmed() {
        const LAP: u64 = Place::SEGMENTS;
        let positions = Positions(Lanes::new(None, Role::Lane));
        positions.reserve(1).unwrap();
        for first in [1, LAP - 1, LAP, LAP + 1, 2 * LAP, 1 << 50] {
            for segment in [0, 1, 2, LAP - 1].map(|later| first + later) {
                let place = Place { segment, offset: 128 };
                positions.set(0, place);
                assert_eq!(positions.get(0).map(|it| it.unwrapped(first)), Some(place));
            }
        }
    }
}

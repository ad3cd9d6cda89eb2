//! Segments: numbered files of checksummed frames, written once from front to back.
//!
//! ```text
//! stamp | mark | frame | frame | ... | reserved zeros
//! ```
//!
//! Frames are written with system calls or through a `window`, and read through a mapping. Only committed frames are
//! ever borrowed from a mapping, and those never change.

mod append;
#[cfg(any(feature = "log", feature = "stores"))]
mod cache;
mod frame;
mod mark;
#[cfg(any(feature = "log", feature = "stores"))]
mod pool;
mod scan;
#[cfg(any(feature = "log", feature = "stores"))]
mod value;
mod window;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub(crate) use append::{Appender, Syncing};
#[cfg(any(feature = "log", feature = "stores"))]
pub(crate) use cache::Segments;
pub(crate) use frame::{HEAD_LEN, Head, Position, Record, Salt};
pub(crate) use mark::Mark;
pub(crate) use scan::{Found, Frames, Tail};
#[cfg(any(feature = "log", feature = "stores"))]
pub use value::Value;

use crate::error::{Damage, Error, Flaw, Result};
use crate::folder::{FileName, Folder};
use crate::lanes::{PAGE_BYTES, prefetch};
use crate::memory::{Charge, Paged, Plan};
use crate::report::{Recovery, Report};
use crate::sys::{self, Access, Advice, File, Map};

/// The disk is asked for this much at once, which is within any usual limit on read-ahead.
const RUN: u64 = 128 << 10;

/// A segment, mapped for reading. It holds no descriptor.
///
/// It is aligned so that the count of its `Arc`, which every read changes, has a cache line to itself.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct Segment {
    map: Map,
    /// How much of the mapping the file is known to have.
    len: AtomicU64,
    pub(crate) salt: Salt,
    pub(crate) name: FileName,
    /// As it was when the segment was mapped.
    pub(crate) mark: Mark,
    /// If not, the mark is damaged, and `mark` is that of an empty segment.
    pub(crate) has_mark: bool,
    path: PathBuf,
    file_id: Option<u64>,
    /// For one that serves lookups: what it takes of its store's memory.
    charge: Option<Charge>,
    /// The system does not read ahead in it, as the store is larger than its memory.
    is_random: AtomicBool,
}

impl Paged for Segment {
    fn follow(&self, plan: Plan) {
        // As for the lanes. A segment that still grows would be written back in huge pages too.
        if self.mark.sealed && self.map.len() >= 2 << 20 {
            self.map.advise(
                if plan.segments_fit { Advice::Huge } else { Advice::Small },
                0..self.map.len(),
            );
        }
        if self.is_random.swap(!plan.segments_fit, Ordering::Relaxed) == plan.segments_fit {
            self.map.advise(
                if plan.segments_fit { Advice::Normal } else { Advice::Random },
                0..self.map.len(),
            );
        }
    }
}

impl Segment {
    pub(crate) fn open(folder: &Folder, name: FileName) -> Result<Self> {
        Self::of(&folder.open_file(name, Access::Read)?, folder, name, 0)
    }

    /// Maps `file`, and unless it is sealed, with room for it to grow to `size`.
    pub(crate) fn of(file: &File, folder: &Folder, name: FileName, size: u64) -> Result<Self> {
        let salt = Salt::new(folder.identity(), name);
        Self::map(file, salt, name, Some(Mark::read(file, salt)?), size)
    }

    /// Opens a segment even if its stamp or mark is damaged, and notes that in `report`. Returns
    /// nothing if the file is missing.
    pub(crate) fn open_for_repair(
        folder: &Folder,
        name: FileName,
        report: &mut Report,
    ) -> Result<Option<Self>> {
        let file = match folder.open_for_repair(name, folder.access(), report) {
            Err(missing @ Error::Damaged(_)) => return report.add(missing).map(|()| None),
            file => file?,
        };
        let salt = Salt::new(folder.identity(), name);
        let mark = report.note(Mark::read(&file, salt))?;
        Self::map(&file, salt, name, mark, 0).map(Some)
    }

    fn map(file: &File, salt: Salt, name: FileName, mark: Option<Mark>, size: u64) -> Result<Self> {
        let (has_mark, mark) = (mark.is_some(), mark.unwrap_or(Mark::empty(0)));
        let (len, file_id) = file.len_and_id()?;
        let room = if mark.sealed || size == 0 {
            1
        } else if sys::address_space_limit().is_some() {
            // Where addresses are scarce, a file is mapped again each time it has doubled.
            2 * len
        } else {
            (size + size / 8).max(2 * len)
        };
        let map = Map::file(file, len.max(room) as usize, Access::Read)?;
        let len = len.min(map.len() as u64).into();
        Ok(Self {
            map,
            len,
            salt,
            name,
            mark,
            has_mark,
            path: file.path().to_owned(),
            file_id,
            charge: None,
            is_random: false.into(),
        })
    }

    /// Hints that it will be read from front to back.
    pub(crate) fn sequential(self) -> Self {
        self.map.advise(Advice::Sequential, 0..self.map.len());
        self
    }

    /// Takes note of how `file` has grown, unless it is another file or has outgrown the mapping.
    fn follow_file(&self, file: &File) -> Result<bool> {
        let (len, id) = file.len_and_id()?;
        let fits = id.is_some() && id == self.file_id && len <= self.map.len() as u64;
        if fits {
            self.len.store(len, Ordering::Relaxed);
            self.update_charge();
        }
        Ok(fits)
    }

    fn update_charge(&self) {
        if let Some(charge) = &self.charge {
            charge.set(self.len());
        }
    }

    /// Stands in for the system's read-ahead, where that is off.
    #[cold]
    pub(crate) fn fetch(&self, range: Range<u64>) {
        if self.is_random.load(Ordering::Relaxed) {
            let end = range.end.min(self.len());
            for start in (range.start..end).step_by(RUN as usize) {
                self.map.advise(Advice::WillNeed, start as usize..end.min(start + RUN) as usize);
            }
        }
    }

    /// Comes after a payload of a scan. The first in each run asks for the next few.
    #[inline]
    fn read_on(&self, payload: Range<u64>) {
        if payload.start.saturating_sub(frame::OVERHEAD) / RUN != payload.end / RUN {
            self.fetch(payload.end..payload.end + 8 * RUN);
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.len.load(Ordering::Relaxed)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    #[cold]
    pub(crate) fn damage(&self, offset: u64, flaw: Flaw) -> Error {
        flaw.at(&self.path, offset)
    }

    /// As much of a committed range as the file has.
    #[inline]
    pub(crate) fn bytes(&self, from: u64, to: u64) -> &[u8] {
        let to = to.min(self.len());
        self.map.settled(from.min(to) as usize..to as usize).unwrap_or_default()
    }

    /// The head of the committed frame at `offset`, if it is sound.
    #[inline]
    pub(crate) fn head(&self, offset: u64) -> Option<Head> {
        Head::decode(self.salt, offset, self.bytes(offset, offset.saturating_add(HEAD_LEN as u64)))
    }

    /// Starts loading the frame at `offset`. Its length is not known yet, but most are this short.
    #[inline]
    pub(crate) fn prefetch_frame(&self, offset: u64) {
        for line in 0..4 {
            prefetch(self.map.base().wrapping_add(offset as usize).wrapping_add(line * 64));
        }
    }

    /// The same from disk, for a store that is larger than its memory.
    #[inline]
    pub(crate) fn fetch_frame(&self, offset: u64) {
        self.prefetch_frame(offset);
        if self.is_random.load(Ordering::Relaxed) {
            self.fetch(offset..offset.saturating_add(256));
        }
    }

    /// The committed frame at `offset`, checked.
    #[inline(always)]
    pub(crate) fn frame(&self, offset: u64) -> Result<(Head, &[u8])> {
        self.prefetch_frame(offset);
        let head = self.head(offset).filter(|head| head.end() <= self.len());
        let head = head.ok_or_else(|| self.bad_frame(offset))?;
        if head.len as usize > PAGE_BYTES {
            self.fetch(offset..head.end());
        }
        Ok((
            head,
            head.payload(self.bytes(offset, head.end())).ok_or_else(|| self.bad_frame(offset))?,
        ))
    }

    #[cold]
    fn bad_frame(&self, offset: u64) -> Error {
        let cut = offset >= self.len() && offset < self.mark.synced.offset;
        if cut {
            self.damage(self.len(), Flaw::CutShort)
        } else {
            self.damage(offset, Flaw::Record)
        }
    }

    /// The frames between two committed positions.
    pub(crate) fn frames(&self, from: Position, to: Position) -> Frames<'_> {
        Frames::new(self.salt, from, self.bytes(from.offset, to.offset))
    }

    /// Gives `visit` each frame between two committed positions. Any damage is an error.
    #[cfg(feature = "stores")]
    pub(crate) fn each_frame<'a>(
        &'a self,
        from: Position,
        to: Position,
        mut visit: impl FnMut(Head, &'a [u8]) -> Result<()>,
    ) -> Result<()> {
        for found in self.frames(from, to) {
            let Found::Frame(head, payload) = found else {
                return Err(self.damage(found.offset(), Flaw::Record));
            };
            visit(head, payload)?;
        }
        if self.len() < to.offset { Err(self.damage(self.len(), Flaw::CutShort)) } else { Ok(()) }
    }

    /// Whether the segment ends at its mark, as far as one look behind that can tell.
    pub(crate) fn ends_at_mark(&self, file: &File) -> Result<bool> {
        let mut head = [0; HEAD_LEN];
        file.read_up_to(&mut head, self.mark.synced.offset)?;
        Ok(self.mark.sealed || head == [0; HEAD_LEN])
    }

    /// Finds the true end, and tells `recovery` what lies beyond. Nothing may be appending.
    pub(crate) fn tail(&self, recovery: &mut Recovery) -> Tail {
        // What follows a seal is a hole, and on a full tmpfs even reading one is a signal.
        let file = self.bytes(0, if self.mark.sealed { self.mark.synced.offset } else { u64::MAX });
        let tail = Tail::find(self.salt, file, self.has_mark.then_some(self.mark.synced));
        recovery.torn += tail.torn;
        if tail.lost > 0 {
            let (path, offset) = (self.path.clone(), tail.end.offset);
            recovery.problems.push(Damage { path, offset, flaw: Flaw::CutShort });
        }
        tail
    }

    /// Gives `visit` each sound frame before `end`, and `report` all else. Returns how many were sound.
    pub(crate) fn check(
        &self,
        end: Position,
        report: &mut Report,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let mut sound = 0;
        for found in self.frames(Position::START, end) {
            match found {
                Found::Frame(head, payload) => {
                    visit(head.offset, payload)?;
                    sound += 1;
                }
                bad => report.add(self.damage(bad.offset(), Flaw::Record))?,
            }
        }
        if self.len() < end.offset {
            report.add(self.damage(self.len(), Flaw::CutShort))?;
        }
        Ok(sound)
    }
}

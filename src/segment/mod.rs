//! Segments: numbered files of checksummed frames, written once from front to back.
//!
//! ```text
//! stamp | mark | frame | frame | ... | reserved zeros
//! ```
//!
//! Frames are written with system calls and read through a mapping. Only committed frames are
//! ever borrowed from a mapping, and those never change.

mod append;
mod frame;
mod mark;
mod scan;

use std::path::PathBuf;

pub(crate) use append::Appender;
pub(crate) use frame::{Record, Salt};
pub(crate) use mark::{Mark, Position};
pub(crate) use scan::{Found, Frames, Tail};

use crate::error::{Damage, Error, Flaw, Result};
use crate::report::{Recovery, Report};
use crate::sys::{Access, File, Map};

/// A segment, mapped for reading. It holds no descriptor.
#[derive(Debug)]
pub(crate) struct Segment {
    map: Map,
    salt: Salt,
    path: PathBuf,
    /// How long the file was when it was mapped.
    len: u64,
}

impl Segment {
    /// Maps as much as `file` has.
    pub(crate) fn map(file: &File, salt: Salt) -> Result<Self> {
        let len = file.len()?;
        let map = Map::file(file, len.max(1) as usize, Access::Read)?;
        Ok(Self { map, salt, path: file.path().to_owned(), len })
    }

    pub(crate) fn damage(&self, offset: u64, flaw: Flaw) -> Error {
        flaw.at(&self.path, offset)
    }

    fn bytes(&self, from: u64, to: u64) -> &[u8] {
        let to = to.min(self.len);
        self.map.settled(from.min(to) as usize..to as usize).unwrap_or_default()
    }

    /// The frames between two committed positions.
    pub(crate) fn frames(&self, from: Position, to: Position) -> Frames<'_> {
        Frames::new(self.salt, from, self.bytes(from.offset, to.offset))
    }

    /// Finds the true end, and tells `recovery` what lies beyond. Nothing may be appending.
    pub(crate) fn tail(&self, synced: Position, recovery: &mut Recovery) -> Tail {
        let tail = Tail::find(self.salt, self.bytes(0, self.len), synced);
        recovery.torn += tail.torn;
        if tail.lost > 0 {
            let (path, offset) = (self.path.clone(), tail.end.offset);
            recovery.problems.push(Damage { path, offset, flaw: Flaw::CutShort });
        }
        tail
    }

    /// Gives `visit` each sound frame before `end`, and `report` all else.
    pub(crate) fn check(
        &self,
        end: Position,
        report: &mut Report,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        for found in self.frames(Position::START, end) {
            match found {
                Found::Frame(head, payload) => visit(head.offset, payload)?,
                bad => report.add(self.damage(bad.offset(), Flaw::Record))?,
            }
        }
        if self.len < end.offset {
            report.add(self.damage(self.len, Flaw::CutShort))?;
        }
        Ok(())
    }
}

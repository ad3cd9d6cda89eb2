//! The words between a segment's stamp and its first frame.
//!
//! ```text
//!  80  the owner's word  u64     104  sealed                           u64
//!  88  marked offset     u64     112  offset of its table, or zero     u64
//!  96  frames before it  u64     120  checksum                         u64
//! ```
//!
//! All frames before the marked offset were synced. So a bad frame there is damage, and cannot be
//! a write that a crash cut off. The mark is moved only now and then, and rides on a sync that is
//! made anyway.

use super::frame::{OVERHEAD, Position, Salt};
use crate::error::Result;
use crate::folder::{STAMP_LEN, checksum, read_checked};
use crate::sys::File;

const WORDS: usize = 6;

impl Position {
    pub(crate) const START: Self = Self { offset: (STAMP_LEN + WORDS * 8) as u64, count: 0 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    /// The owner's word. For a log, the number of the first record.
    pub(crate) first: u64,
    pub(crate) synced: Position,
    /// The segment ends at `synced`, and never changes again.
    pub(crate) sealed: bool,
    /// The offset of the table that a sealed segment ends in, or zero.
    pub(crate) last: u64,
}

impl Mark {
    pub(crate) fn empty(first: u64) -> Self {
        Self { first, synced: Position::START, sealed: false, last: 0 }
    }

    /// For a log, the number after the last marked record.
    pub(crate) fn end_number(&self) -> u64 {
        self.first + u64::from(self.synced.count)
    }

    pub(super) fn encode(&self, salt: Salt) -> [u8; WORDS * 8] {
        let Position { offset, count } = self.synced;
        let mut words = [self.first, offset, count.into(), self.sealed.into(), self.last, salt.0];
        words[WORDS - 1] = checksum(&words);
        bytemuck::cast(words)
    }

    pub(crate) fn read(file: &File, salt: Salt) -> Result<Self> {
        read_checked(file, |words: [u64; WORDS]| {
            let [first, offset, count, sealed, last, _] = words;
            let synced = Position { offset, count: count as u32 };
            let mark = Self { first, synced, sealed: sealed == 1, last };
            let least = Position::START.offset + u64::from(synced.count) * OVERHEAD;
            let plausible = (least..1 << 56).contains(&offset) && first < 1 << 63;
            (plausible && mark.encode(salt) == bytemuck::cast_slice::<_, u8>(&words))
                .then_some(mark)
        })
    }
}

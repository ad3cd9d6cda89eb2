//! A tag word: one byte for each slot of a group of seven, then a check byte.
//!
//! Without the check, a flipped tag would make its key quietly vanish. Tag and check share a
//! word, so one store changes both.

/// Slots in a group.
pub(super) const GROUP: usize = 7;

const ONES: u64 = 0x0001_0101_0101_0101;
const HIGH: u64 = ONES << 7;
/// The exclusive-or of all eight bytes. It is not zero, so a zeroed word is not sound.
const PARITY: u8 = 0xa5;

/// Eight bits of an entry's hash, or the state of a slot without an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tag(u8);

impl Tag {
    pub(super) const VACANT: Self = Self(0);
    /// The slot cannot be used: it lies past the leaf's last, or its entry was removed.
    pub(super) const DEAD: Self = Self(1);

    #[inline(always)]
    pub(super) fn of(bits: u8) -> Self {
        Self(bits.max(2))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tags(pub(super) u64);

impl Tags {
    /// A group whose first `slots` slots are vacant, and the others dead.
    pub(super) fn vacant(slots: usize) -> Self {
        (slots..GROUP).fold(Self(u64::from(PARITY) << 56), |tags, at| tags.with(at, Tag::DEAD))
    }

    #[inline(always)]
    pub(super) fn get(self, position: usize) -> Tag {
        Tag((self.0 >> (8 * position)) as u8)
    }

    #[inline(always)]
    pub(super) fn with(self, position: usize, tag: Tag) -> Self {
        let change = u64::from(self.get(position).0 ^ tag.0);
        Self(self.0 ^ change << (8 * position) ^ change << 56)
    }

    #[inline(always)]
    pub(super) fn is_sound(self) -> bool {
        let half = self.0 ^ self.0 >> 32;
        let quarter = half ^ half >> 16;
        (quarter ^ quarter >> 8) as u8 == PARITY
    }

    /// The positions that hold `tag`, all seven compared at once.
    #[inline(always)]
    pub(super) fn matching(self, tag: Tag) -> Positions {
        // A byte's top bit ends up set if any of its bits is; no carry leaves a byte.
        let differs = self.0 ^ (ONES * u64::from(tag.0));
        Positions(!(((differs & (HIGH - ONES)) + (HIGH - ONES)) | differs) & HIGH)
    }

    /// The positions that hold an entry.
    #[inline(always)]
    pub(super) fn live(self) -> Positions {
        Positions(HIGH & !Self(self.0 & !ONES).matching(Tag::VACANT).0)
    }
}

/// A set of positions in a group, as the top bit of each byte.
#[derive(Clone, Copy, Debug)]
pub(super) struct Positions(u64);

impl Positions {
    #[inline(always)]
    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The first position from `start` on, or failing that the last before it.
    #[inline(always)]
    pub(super) fn nearest(self, start: usize) -> usize {
        let later = self.0 & u64::MAX << (8 * start);
        let bit = std::hint::select_unpredictable(
            later == 0,
            (self.0 | 1).ilog2(),
            later.trailing_zeros(),
        );
        bit as usize / 8
    }
}

impl Iterator for Positions {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let position = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 8)?;
        self.0 &= self.0 - 1;
        Some(position)
    }
}

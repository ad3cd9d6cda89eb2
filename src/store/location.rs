//! The two halves of an entry of the trie: a key's fingerprint, and where its record lies.

use super::key::{Key, Space};
use crate::mapped::Seeds;

/// A key's hash. Keys with the same one are told apart by reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Fingerprint(pub(super) [u8; 8]);

impl Fingerprint {
    #[inline]
    pub(super) fn of(key: Key, seeds: Seeds) -> Self {
        let hash = seeds.hash(key.bytes).0;
        let word = if key.space == Space::FIRST { hash } else { hash << 16 ^ spread(key.space) };
        Self(word.to_le_bytes())
    }

    /// The same for all keys of a space but the first, so a scan can pass over those of most others.
    #[inline]
    pub(super) fn tag(self) -> Tag {
        Tag(u64::from_le_bytes(self.0) as u16)
    }
}

/// The part of a fingerprint that comes from its key's space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tag(u16);

impl Tag {
    /// Keys of the first space have any.
    pub(super) fn of(space: Space) -> Option<Self> {
        (space != Space::FIRST).then(|| Self(spread(space) as u16))
    }
}

#[inline]
fn spread(space: Space) -> u64 {
    space.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Where a frame begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) segment: u32,
    pub(super) offset: u32,
}

impl Location {
    pub(super) fn new(segment: u64, offset: u64) -> Self {
        Self { segment: segment as u32, offset: offset as u32 }
    }

    #[inline]
    pub(super) fn from_word(word: u64) -> Self {
        Self::new(word >> 32, word)
    }

    pub(super) fn word(self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.offset)
    }

    /// Whether it belongs to the batch that begins at `start`, whose offset is zero if the batch
    /// has segments of its own.
    pub(super) fn is_in_batch(self, start: Self) -> bool {
        match start.offset {
            0 => self.segment >= start.segment && self.segment % 2 == 1,
            _ => self.segment == start.segment && self.offset >= start.offset,
        }
    }
}

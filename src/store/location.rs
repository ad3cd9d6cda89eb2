//! The two halves of an entry of the trie: a key's fingerprint, and where its record lies.

use crate::mapped::Seeds;

/// A key's hash. Keys with the same one are told apart by reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Fingerprint(pub(super) [u8; 8]);

impl Fingerprint {
    #[inline]
    pub(super) fn of(key: &[u8], seeds: Seeds) -> Self {
        Self(seeds.hash(key).0.to_le_bytes())
    }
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

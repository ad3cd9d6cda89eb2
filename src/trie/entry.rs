//! A private copy of one entry: key, value and checksum, in whole words.
//!
//! The checksum takes what the last word has left, at least 4 bytes, and its top bit is always
//! set. So zeroed memory is never an entry, while a key and value of zeros are ordinary. Pointers
//! have that bit clear, so recovery cannot mistake a branch for entries either.

use arrayvec::ArrayVec;

use super::geometry::{Geometry, MAX_ENTRY_SIZE};
use super::hash::{Hash, mix};
use crate::platform::{AtomicU64, Ordering};

const MAX_WORDS: usize = (MAX_ENTRY_SIZE + 4).div_ceil(8);

pub(super) struct Entry<G> {
    words: ArrayVec<u64, MAX_WORDS>,
    geometry: G,
}

impl<G: Geometry> Entry<G> {
    /// Starts empty and is filled in place, because moving one would copy all `MAX_WORDS`.
    #[inline(always)]
    pub(super) fn empty(geometry: G) -> Self {
        Self { words: ArrayVec::new(), geometry }
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, hash: Hash, key: &[u8], value: &[u8]) {
        let (geometry, last) = (self.geometry, self.geometry.entry_words() - 1);
        self.words.clear();
        for _ in 0..=last {
            self.words.push(0);
        }
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.words);
        bytes[..geometry.key_size()].copy_from_slice(key);
        bytes[geometry.key_size()..geometry.pair_size()].copy_from_slice(value);
        self.words[last] |= self.checksum(hash);
    }

    /// Copies from a page. The copy may be torn; `is_sound` and the pointer check will tell.
    #[inline(always)]
    pub(super) fn load(&mut self, slot: &[AtomicU64]) {
        self.words.clear();
        for word in slot {
            self.words.push(word.load(Ordering::Relaxed));
        }
    }

    #[inline(always)]
    pub(super) fn words(&self) -> &[u64] {
        &self.words
    }

    /// The key and then the value.
    #[inline(always)]
    pub(super) fn pair(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words)[..self.geometry.pair_size()]
    }

    #[inline(always)]
    pub(super) fn key(&self) -> &[u8] {
        &self.pair()[..self.geometry.key_size()]
    }

    #[inline(always)]
    pub(super) fn value(&self) -> &[u8] {
        &self.pair()[self.geometry.key_size()..]
    }

    /// Compares word by word, which lets the entry stay in registers.
    #[inline(always)]
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        let (words, rest) = key.as_chunks();
        let mut differs = 0;
        for (index, word) in words.iter().enumerate() {
            differs |= self.words[index] ^ u64::from_le_bytes(*word);
        }
        let mut last = self.words[words.len()].to_le_bytes();
        last[..rest.len()].copy_from_slice(rest);
        differs | (self.words[words.len()] ^ u64::from_le_bytes(last)) == 0
    }

    /// Whether the checksum holds, given the hash of this entry's key.
    #[inline(always)]
    pub(super) fn is_sound(&self, hash: Hash) -> bool {
        self.words[self.geometry.entry_words() - 1] & self.checksum_mask() == self.checksum(hash)
    }

    /// The bits of the last word that the key and value leave free.
    #[inline(always)]
    fn checksum_mask(&self) -> u64 {
        let before_last = (self.geometry.entry_words() - 1) * 8;
        u64::MAX << (8 * self.geometry.pair_size().saturating_sub(before_last))
    }

    /// The hash stands in for the key, so only the words that hold the value are mixed in.
    #[inline(always)]
    fn checksum(&self, hash: Hash) -> u64 {
        let last = self.geometry.entry_words() - 1;
        let mut sum = hash.0;
        for index in (self.geometry.key_size() / 8).min(last)..last {
            sum = mix(sum ^ self.words[index]);
        }
        if self.checksum_mask() != u64::MAX {
            sum = mix(sum ^ (self.words[last] & !self.checksum_mask()));
        }
        (sum | 1 << 63) & self.checksum_mask()
    }
}

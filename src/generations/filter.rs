//! A Bloom filter of the old trie's keys, which spares a new key the read of an old leaf from disk.
//!
//! It lies in the writer's own memory and is never stored, so no damage to a file can reach it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::trie::Hash;

/// Each key sets five bits of one word. With 16 bits a key, one absent key in 250 passes.
#[derive(Debug)]
pub(super) struct Filter {
    words: Box<[AtomicU64]>,
    keys: AtomicU64,
}

impl Filter {
    pub(super) fn new(bytes: u64) -> Self {
        Self { words: (0..bytes.div_ceil(8).max(1)).map(|_| 0.into()).collect(), keys: 0.into() }
    }

    /// The top bits pick the word, so the keys of one leaf share a few cache lines.
    fn place(&self, hash: Hash) -> (&AtomicU64, u64) {
        let index = (u128::from(hash.0) * self.words.len() as u128) >> 64;
        let bits = (0..5).fold(0, |bits, field| bits | 1 << ((hash.0 >> (6 * field)) % 64));
        (&self.words[index as usize], bits)
    }

    /// Calls must not overlap.
    pub(super) fn add(&self, hash: Hash) {
        let (word, bits) = self.place(hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
        self.keys.store(self.keys.load(Relaxed) + 1, Relaxed);
    }

    pub(super) fn may_have(&self, hash: Hash) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Relaxed) & bits == bits
    }

    /// How many keys were ever added for each of its bytes.
    pub(super) fn load(&self) -> f64 {
        self.keys.load(Relaxed) as f64 / (self.words.len() * 8) as f64
    }
}

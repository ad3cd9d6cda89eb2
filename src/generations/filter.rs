//! A Bloom filter of the old trie's keys, which spares a new key the read of an old leaf from disk.
//!
//! It lies in the writer's own memory and is never stored, so no damage to a file can reach it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::trie::Hash;

/// Each key sets five bits of one word. With 16 bits a key, one absent key in 200 passes.
#[derive(Debug)]
pub(super) struct Filter {
    words: Box<[AtomicU64]>,
    /// How many were ever added, and how many of those when it was built.
    keys: AtomicU64,
    first_keys: u64,
}

impl Filter {
    pub(super) fn new(bytes: u64) -> Self {
        Self {
            words: (0..bytes.div_ceil(8).max(1)).map(|_| 0.into()).collect(),
            keys: 0.into(),
            first_keys: 0,
        }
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

    /// Comes when it has been given all keys.
    pub(super) fn finish(self) -> Self {
        Self { first_keys: self.keys.load(Relaxed), ..self }
    }

    /// Whether it is down to ten bits a key, and a new one would do much better.
    pub(super) fn is_full(&self) -> bool {
        let keys = self.keys.load(Relaxed);
        keys * 10 > self.words.len() as u64 * 64 && keys > self.first_keys + self.first_keys / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_all_its_keys_and_few_others_until_it_is_full() {
        let hashes = |set: u64, count| {
            let seeds = crate::trie::Seeds::new([1, 2, 3, 4]);
            (0..count).map(move |key: u64| seeds.hash(&(set << 32 | key).to_le_bytes()))
        };
        let filter = Filter::new(20_000);
        hashes(1, 10_000).for_each(|hash| filter.add(hash));
        let filter = filter.finish();
        assert!(hashes(1, 10_000).all(|hash| filter.may_have(hash)) && !filter.is_full());
        assert!(hashes(2, 10_000).filter(|hash| filter.may_have(*hash)).count() < 90);
        hashes(3, 7_000).for_each(|hash| filter.add(hash));
        assert!(filter.is_full());
    }

    #[test]
    fn one_that_is_crowded_from_the_start_is_not_built_again_at_once() {
        let filter = Filter::new(8);
        (0..100).for_each(|key| filter.add(Hash(key)));
        assert!(!filter.finish().is_full());
    }
}

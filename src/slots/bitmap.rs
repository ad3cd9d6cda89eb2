//! A set of slots, a bit each.

/// A slot's place in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlotNo(pub(super) u32);

#[derive(Debug, Default)]
pub(super) struct Bitmap {
    words: Vec<u64>,
    len: u64,
}

impl Bitmap {
    pub(super) fn from_words(words: Vec<u64>) -> Self {
        Self { len: words.iter().map(|word| u64::from(word.count_ones())).sum(), words }
    }

    pub(super) fn words(&self) -> &[u64] {
        &self.words
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn set(&mut self, slot: SlotNo, member: bool) {
        let (index, bit) = (slot.0 as usize / 64, 1 << (slot.0 % 64));
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        if (self.words[index] & bit != 0) != member {
            self.words[index] ^= bit;
            self.len = if member { self.len + 1 } else { self.len - 1 };
        }
    }

    /// The first slot from `start` on that is not in the set.
    pub(super) fn first_absent(&self, start: u32) -> u64 {
        let (mut index, mut passed) = (start as usize / 64, (1 << (start % 64)) - 1);
        loop {
            match self.words.get(index).unwrap_or(&0) | passed {
                u64::MAX => (index, passed) = (index + 1, 0),
                word => return index as u64 * 64 + u64::from(word.trailing_ones()),
            }
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = SlotNo> {
        let words = (0..).step_by(64).zip(&self.words).filter(|(_, word)| **word != 0);
        words.flat_map(|(first, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| SlotNo(first + bit))
        })
    }
}

//! Keys and values, derived from their numbers so that no size has to fit in memory.

use std::ops::Range;

pub type Key = [u8; 32];
pub type Pair = (Key, u64);

const SEED: u64 = 0x6c61_6e65_7472_6965;
/// No suite inserts a key with so high a number.
const FIRST_ABSENT: u64 = 1 << 60;

/// SplitMix64's output for the step `number`. It is a bijection, so no two keys are equal.
#[inline]
pub fn mix(number: u64) -> u64 {
    let x = number.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(SEED);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Scales a random word to `0..bound`, without the cost of a division.
#[inline]
pub fn below(random: u64, bound: u64) -> u64 {
    ((u128::from(random) * u128::from(bound)) >> 64) as u64
}

#[inline]
pub fn key(number: u64) -> Key {
    let mut key = Key::default();
    for (word, step) in key.chunks_exact_mut(8).zip(number * 4..) {
        word.copy_from_slice(&mix(step).to_le_bytes());
    }
    key
}

/// The value looks random too, so that no store gains by compressing it.
#[inline]
pub fn pair(number: u64) -> Pair {
    (key(number), mix(!number))
}

/// Each pair takes a few nanoseconds to make, which all stores pay alike.
pub fn pairs(numbers: Range<u64>) -> impl Iterator<Item = Pair> {
    numbers.map(pair)
}

/// Cuts `numbers` into ranges of `size`, of which the last may be shorter.
pub fn blocks(numbers: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let end = numbers.end;
    numbers.step_by(size as usize).map(move |start| start..end.min(start + size))
}

/// Keys to look up, and the right answers. They are made before the clock starts.
pub struct Probes {
    pub keys: Vec<Key>,
    pub answers: Vec<Option<u64>>,
}

/// A repeatable stream of [`Probes`]. Each draw is new, so that no measure finds the processor's
/// caches filled by the one before.
pub struct Prober {
    loaded: u64,
    drawn: u64,
}

impl Prober {
    /// For a store that holds the pairs `0..loaded`.
    pub fn new(loaded: u64) -> Self {
        Self { loaded, drawn: 0 }
    }

    pub fn hits(&mut self, count: u64) -> Probes {
        // Mixed twice, as one round gives the very words that the keys are made of.
        let chosen = self.draw(count).map(|draw| pair(below(mix(mix(draw)), self.loaded)));
        let (keys, answers) = chosen.map(|(key, value)| (key, Some(value))).unzip();
        Probes { keys, answers }
    }

    pub fn misses(&mut self, count: u64) -> Probes {
        let (keys, answers) = self.draw(count).map(|draw| (key(FIRST_ABSENT + draw), None)).unzip();
        Probes { keys, answers }
    }

    fn draw(&mut self, count: u64) -> Range<u64> {
        self.drawn += count;
        self.drawn - count..self.drawn
    }
}

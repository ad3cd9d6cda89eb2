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
pub fn key<const LEN: usize>(number: u64) -> [u8; LEN] {
    const { assert!(LEN.is_multiple_of(8) && LEN <= 32) };
    let mut key = [0; LEN];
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

/// The numbers `0..count`, in a random order that differs with `seed`.
pub fn shuffled(count: u64, seed: u64) -> Vec<u64> {
    let mut numbers: Vec<_> = (0..count).collect();
    for last in 1..count {
        numbers.swap(last as usize, below(mix(mix(seed) ^ last), last + 1) as usize);
    }
    numbers
}

/// Keys to look up, and the right answers. They are made before the clock starts.
pub struct Probes<K = Key, V = u64> {
    pub keys: Vec<K>,
    pub answers: Vec<Option<V>>,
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
        self.hits_of(count, pair)
    }

    /// For a store that holds other records than [`pair`] makes.
    pub fn hits_of<K, V>(&mut self, count: u64, record: impl Fn(u64) -> (K, V)) -> Probes<K, V> {
        let chosen = self.numbers(count).map(record);
        let (keys, answers) = chosen.map(|(key, value)| (key, Some(value))).unzip();
        Probes { keys, answers }
    }

    /// Random numbers of records that the store holds.
    pub fn numbers(&mut self, count: u64) -> impl Iterator<Item = u64> {
        // Mixed twice, as one round gives the very words that the keys are made of.
        self.draw(count).map(|draw| below(mix(mix(draw)), self.loaded))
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

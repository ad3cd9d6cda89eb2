//! A key's hash, and what its bits are used for.

use super::geometry::Slot;
use super::tags::Tag;

/// The secret part of the hash function. Whoever knows it can make colliding keys.
#[derive(Clone, Copy)]
pub(crate) struct Seeds {
    pub(crate) words: [u64; 4],
    /// Seahash is for stores that were created in format 1.
    pub(crate) is_seahash: bool,
}

impl std::fmt::Debug for Seeds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Seeds(..)")
    }
}

impl Seeds {
    pub(crate) const fn new(words: [u64; 4]) -> Self {
        Self { words, is_seahash: false }
    }

    #[inline(always)]
    pub(crate) fn hash(&self, key: &[u8]) -> Hash {
        if !self.is_seahash {
            return Hash(folded(self.words, key));
        }
        let [a, b, c, d] = self.words;
        Hash(match key.as_chunks() {
            (words, []) if words.len() <= 8 => whole_words(self.words, words),
            _ => seahash::hash_seeded(key, a, b, c, d),
        })
    }
}

/// Lets every bit of `word` reach every bit of the result.
#[inline(always)]
pub(super) fn mix(word: u64) -> u64 {
    fold(word ^ 0x243f_6a88_85a3_08d3, 0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn fold(word: u64, factor: u64) -> u64 {
    let product = u128::from(word) * u128::from(factor);
    product as u64 ^ (product >> 64) as u64
}

/// Both factors depend on `word`, and so on its seed. With a fixed factor, the same change to two words of a
/// key would too often cancel out.
#[inline(always)]
fn stir(word: u64) -> u64 {
    fold(word ^ 0xbb67_ae85_84ca_a73b, word.rotate_left(32) ^ 0x3c6e_f372_fe94_f82b)
}

/// Each word goes into one of four lanes with one multiplication, and one more joins the lanes. That
/// is half the instructions of seahash, so more lookups fit in the processor at once.
#[inline(always)]
fn folded(mut lanes: [u64; 4], key: &[u8]) -> u64 {
    let add = |lanes: &mut [u64; 4], words: &[[u8; 8]]| {
        for (lane, word) in lanes.iter_mut().zip(words) {
            *lane = stir(*lane ^ u64::from_le_bytes(*word));
        }
    };
    let (words, tail) = key.as_chunks();
    let (blocks, rest) = words.as_chunks::<4>();
    for block in blocks {
        add(&mut lanes, block);
    }
    add(&mut lanes, rest);
    if !tail.is_empty() {
        let short = || tail.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte));
        lanes[3] =
            mix(lanes[3] ^ key.last_chunk().map_or_else(short, |it| u64::from_le_bytes(*it)));
    }
    mix(lanes.iter().fold(key.len() as u64, |sum, lane| sum ^ lane))
}

/// Seahash of a few whole words. The crate's function is not inlined, and the call alone keeps the
/// processor from starting on one lookup while it waits for the last.
#[inline(always)]
fn whole_words(mut lanes: [u64; 4], words: &[[u8; 8]]) -> u64 {
    let diffuse = |word: u64| {
        const FACTOR: u64 = 0x6eed_0e9d_a4d9_4a4f;
        let product = word.wrapping_mul(FACTOR);
        (product ^ (product >> 32 >> (product >> 60))).wrapping_mul(FACTOR)
    };
    for (index, word) in words.iter().enumerate() {
        lanes[index % 4] = diffuse(lanes[index % 4] ^ u64::from_le_bytes(*word));
    }
    diffuse(lanes.iter().fold(words.len() as u64 * 8, |sum, lane| sum ^ lane))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hash(pub(crate) u64);

/// The way through the branches, top bit first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route(pub(crate) u64);

impl Hash {
    /// The hash, bent by a parabola close to `2^x - 1`, so that keys lie twice as densely at one
    /// end of the trie as at the other.
    ///
    /// With an even spread all leaves would fill and split in the same wave, and the space a key
    /// takes would swing by a third as the trie grows. This way leaves split at a steady rate,
    /// and are about `ln 2` full at every size.
    #[inline(always)]
    pub(crate) fn route(self) -> Route {
        let bulge = ((u128::from(self.0) * u128::from(!self.0)) >> 64) as u64;
        Route(self.0 - (bulge >> 5) * 11)
    }

    #[inline(always)]
    pub(super) fn tag(self) -> Tag {
        Tag::of(self.0 as u8)
    }

    /// The slot that the entry takes if it is vacant.
    #[inline(always)]
    pub(super) fn home(self, slots: usize) -> Slot {
        Slot((usize::from((self.0 >> 8) as u16) * slots) >> 16)
    }
}

//! A key's hash, and what its bits are used for.

use super::geometry::Slot;
use super::tags::Tag;

/// The secret part of the hash function. Whoever knows it can make colliding keys.
#[derive(Clone, Copy)]
pub(crate) struct Seeds(pub(crate) [u64; 4]);

impl std::fmt::Debug for Seeds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Seeds(..)")
    }
}

impl Seeds {
    #[inline(always)]
    pub(crate) fn hash(&self, key: &[u8]) -> Hash {
        let [a, b, c, d] = self.0;
        Hash(seahash::hash_seeded(key, a, b, c, d))
    }
}

#[derive(Clone, Copy, Debug, Default)]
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

//! Many keys at once, arranged so that their cache misses overlap.

use arrayvec::ArrayVec;

use super::Trie;
use super::geometry::{Geometry, HEADER_WORDS, MAX_PAIR_SIZE, Slot};
use super::hash::Hash;
use super::leaf::Leaf;
use super::tags::GROUP;
use crate::error::Result;
use crate::lanes::Pages;

/// Keys in flight together: about as many misses as a core can have under way.
const FLIGHT: usize = 32;

/// Pairs that are grouped by hash together, which takes 24 bytes of heap each.
const ROUND: usize = 1 << 21;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Starts loading what searches for `hashes` will read: first all tags, then the entries that
    /// those tags point out. These are only hints, so they need no checks.
    #[inline(always)]
    fn warm(&self, hashes: impl Iterator<Item = Hash>) {
        let mut leaves = ArrayVec::<(Hash, Leaf<'_, G>), FLIGHT>::new();
        let home_group = |hash: Hash| hash.home(self.geometry.slots()).0 / GROUP;
        for hash in hashes {
            if let Ok(place) = self.walk(hash.route()) {
                self.pages.read_ahead(place.leaf.number);
                P::prefetch(&place.leaf.page[0]);
                P::prefetch(&place.leaf.page[HEADER_WORDS + home_group(hash)]);
                leaves.push((hash, place.leaf));
            }
        }
        for (hash, leaf) in &leaves {
            let group = home_group(*hash);
            let matched = leaf.tags(group).matching(hash.tag()).next();
            let slot =
                matched.map_or(hash.home(self.geometry.slots()), |at| Slot(group * GROUP + at));
            let words = leaf.slot(slot);
            P::prefetch(&words[0]);
            P::prefetch(&words[words.len() - 1]);
        }
    }

    /// Looks up `count` keys, and gives `answer` the value of each in turn.
    #[inline(always)]
    pub(crate) fn get_many<'a>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'a [u8],
        mut answer: impl FnMut(Option<&[u8]>),
    ) -> Result<()> {
        let mut value = [0; MAX_PAIR_SIZE];
        let value = &mut value[..self.geometry.value_size()];
        for first in (0..count).step_by(FLIGHT) {
            let flight = first..count.min(first + FLIGHT);
            let hashes: ArrayVec<Hash, FLIGHT> =
                flight.clone().map(|i| self.hash(key(i))).collect();
            self.warm(hashes.iter().copied());
            for (index, hash) in flight.zip(hashes) {
                let found = self.get_hashed(hash, key(index), value)?;
                answer(found.then_some(value));
            }
        }
        Ok(())
    }

    /// Inserts `count` pairs and returns how many were new. Of equal keys the first wins.
    /// `written` is as for [`Self::insert`]; `between` runs now and then with no lock held.
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        count: usize,
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
        between: impl Fn() -> Result<()>,
    ) -> Result<u64> {
        let mut existing = [0; MAX_PAIR_SIZE];
        let existing = &mut existing[..self.geometry.value_size()];
        let mut new = 0;
        for first in (0..count).step_by(ROUND) {
            let round = first..count.min(first + ROUND);
            let order = group_by_hash(round.map(|index| self.hash(pair(index).0)).collect());
            for flight in order.chunks(FLIGHT) {
                let pair = |offset: usize| pair(first + offset);
                for (_, offset) in flight {
                    let (key, value) = pair(*offset);
                    key.first().into_iter().chain(value.last()).for_each(P::prefetch);
                }
                self.warm(flight.iter().map(|(hash, _)| *hash));
                for &(hash, offset) in flight {
                    let (key, value) = pair(offset);
                    new += u64::from(self.insert_hashed(hash, key, value, existing, &written)?);
                }
                between()?;
            }
        }
        Ok(new)
    }
}

/// Each hash with its position, in the order of their top bits. The sort is stable.
fn group_by_hash(hashes: Vec<Hash>) -> Vec<(Hash, usize)> {
    let bits = (hashes.len() / 16).clamp(2, 2048).ilog2();
    let bucket = |hash: Hash| (hash.0 >> (64 - bits)) as usize;
    let mut next = vec![0; 1 << bits];
    hashes.iter().for_each(|hash| next[bucket(*hash)] += 1);
    next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let mut order = vec![(Hash::default(), 0); hashes.len()];
    for (position, hash) in hashes.into_iter().enumerate() {
        order[next[bucket(hash)]] = (hash, position);
        next[bucket(hash)] += 1;
    }
    order
}

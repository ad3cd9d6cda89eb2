//! The lockless read.

use smallvec::SmallVec;

use super::branch::Place;
use super::entry::Entry;
use super::geometry::Geometry;
use super::hash::Hash;
use super::leaf::{Leaf, Probe};
use super::{Fault, Trie};
use crate::error::{Flaw, Result};
use crate::lanes::{PageNo, Pages};

/// What one key has, which is nearly always one thing or none.
pub(crate) type Few<T> = SmallVec<[T; 2]>;

impl<P: Pages, G: Geometry> Trie<P, G> {
    #[inline(always)]
    pub(crate) fn hash(&self, key: &[u8]) -> Hash {
        self.core.seeds.hash(key)
    }

    /// Looks `key` up, and if it is there, copies its value into `value`.
    #[inline(never)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        let (key, mut entry) = (&key[..self.geometry.key_size()], Entry::empty(self.geometry));
        match self.find(self.hash(key), &mut entry, |entry| entry.has_key(key)) {
            Ok((_, Probe::Found(_))) => {
                value[..self.geometry.value_size()].copy_from_slice(entry.value());
                Ok(true)
            }
            Ok(_) => Ok(false),
            Err(fault) => Err(self.error(fault)),
        }
    }

    /// As [`Self::get`], but gives up on anything out of the ordinary. It is kept so short that
    /// the processor reaches the caller's next lookup while this one waits for memory.
    #[inline(always)]
    pub(crate) fn try_get(&self, hash: Hash, key: &[u8], value: &mut [u8]) -> Option<bool> {
        self.try_find(
            hash,
            key,
            #[inline(always)]
            |found| value.copy_from_slice(found),
        )
    }

    /// The same. What `seen` is given counts only if the key is then said to be there.
    #[inline(always)]
    pub(crate) fn try_find(
        &self,
        hash: Hash,
        key: &[u8],
        seen: impl FnOnce(&[u8]),
    ) -> Option<bool> {
        let place = self.hop(hash.route())?;
        place.leaf.prefetch_home::<P>(hash);
        place.try_find(hash, key, seen)
    }

    /// The page in which keys with this hash belong just now.
    pub(crate) fn page_of(&self, hash: Hash) -> Result<PageNo> {
        self.walk(hash.route()).map(|place| place.leaf.number).map_err(|fault| self.error(fault))
    }

    /// Makes `found` all that `take` adds to it, which is given each pair that may have this hash,
    /// in the order of the search.
    pub(crate) fn gather<A: smallvec::Array>(
        &self,
        hash: Hash,
        found: &mut SmallVec<A>,
        take: impl Fn(&[u8], &mut SmallVec<A>),
    ) -> Result<()> {
        let mut entry = Entry::empty(self.geometry);
        let searched = self.find_by(hash, |leaf| {
            found.clear();
            leaf.probe(&self.core.seeds, hash, &mut entry, |entry| {
                take(entry.pair(), found);
                false
            })
        });
        searched.map(drop).map_err(|fault| self.error(fault))
    }

    /// Searches for the entry that is `wanted`, and leaves it in `entry`.
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: Hash,
        entry: &mut Entry<G>,
        mut wanted: impl FnMut(&Entry<G>) -> bool,
    ) -> Result<(Place<'_, G>, Probe), Fault> {
        self.find_by(
            hash,
            #[inline(always)]
            |leaf| leaf.probe(&self.core.seeds, hash, entry, &mut wanted),
        )
    }

    /// Has `search` look through the leaf for `hash`. The answer, damage included, counts only if
    /// the pointer still stands afterwards; so each retry means that a writer has made progress.
    #[inline(always)]
    pub(super) fn find_by(
        &self,
        hash: Hash,
        mut search: impl FnMut(Leaf<'_, G>) -> Result<Probe, Fault>,
    ) -> Result<(Place<'_, G>, Probe), Fault> {
        let route = hash.route();
        loop {
            let place = self.walk(route)?;
            place.leaf.prefetch_home::<P>(hash);
            let probe = match search(place.leaf) {
                found @ Ok(Probe::Found(_)) => found,
                // A miss in the wrong page would be a lie.
                other if place.leaf.answers_to(place.pointer, route) => other,
                _ if place.leaf.header().is_some() => Err(place.cell.fault()),
                _ => Err(place.leaf.fault(0, Flaw::Page)),
            };
            if place.stands() {
                return Ok((place, probe?));
            }
        }
    }
}

impl<G: Geometry> Place<'_, G> {
    /// Tries the first entry with the key's tag, or finds that there is none.
    #[inline(always)]
    pub(super) fn try_find(
        &self,
        hash: Hash,
        key: &[u8],
        seen: impl FnOnce(&[u8]),
    ) -> Option<bool> {
        match self.leaf.first_candidate(hash)? {
            // Tested here, where it is a branch that the loads need not wait for.
            Probe::Found(slot) if slot.0 >= self.leaf.geometry.slots() => None,
            Probe::Found(slot) => {
                let mut entry = Entry::empty(self.leaf.geometry);
                entry.load(self.leaf.slot(slot));
                seen(entry.value());
                (entry.has_key(key) && entry.is_sound(hash) && self.stands()).then_some(true)
            }
            _ => {
                (self.leaf.answers_to(self.pointer, hash.route()) && self.stands()).then_some(false)
            }
        }
    }
}

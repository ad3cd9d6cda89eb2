//! The lockless read.

use super::branch::Place;
use super::entry::Entry;
use super::geometry::Geometry;
use super::hash::Hash;
use super::leaf::Probe;
use super::{Fault, Trie};
use crate::error::{Flaw, Result};
use crate::lanes::Pages;

impl<P: Pages, G: Geometry> Trie<P, G> {
    #[inline(always)]
    pub(crate) fn hash(&self, key: &[u8]) -> Hash {
        self.seeds.hash(key)
    }

    /// Looks `key` up, and if it is there, copies its value into `value`.
    #[inline(always)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        self.get_hashed(self.hash(key), key, value)
    }

    #[inline(always)]
    pub(super) fn get_hashed(&self, hash: Hash, key: &[u8], value: &mut [u8]) -> Result<bool> {
        let mut entry = Entry::empty(self.geometry);
        match self.find(hash, &mut entry, |entry| entry.key() == key) {
            Ok((_, Probe::Found(_))) => {
                value.copy_from_slice(entry.value());
                Ok(true)
            }
            Ok(_) => Ok(false),
            Err(fault) => Err(self.error(fault)),
        }
    }

    /// Searches the leaf for `hash`. The answer, damage included, counts only if the pointer
    /// still stands afterwards; so each retry means that a writer has made progress.
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: Hash,
        entry: &mut Entry<G>,
        mut wanted: impl FnMut(&Entry<G>) -> bool,
    ) -> Result<(Place<'_, G>, Probe), Fault> {
        let route = hash.route();
        loop {
            let place = self.walk(route)?;
            place.leaf.prefetch_home::<P>(hash);
            let probe = match place.leaf.probe(&self.seeds, hash, entry, &mut wanted) {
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

//! The insert: search without a lock, then take the shard and write if nothing has moved.

use super::Trie;
use super::branch::Place;
use super::entry::Entry;
use super::geometry::Geometry;
use super::hash::Hash;
use super::leaf::{Probe, Vacancy};
use crate::error::Result;
use crate::lanes::Pages;
use crate::platform::SHARDS;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Adds the pair and returns `true`, or copies the value that `key` has into `existing`.
    ///
    /// `written` gets the new pair once its insert is certain, and before anyone can find it. It
    /// runs under the shard, so it must be brief.
    ///
    /// The short way is for a key whose tag is nowhere along its search.
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        hash: Hash,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        if let Some(place) = self.hop(hash.route())
            && let Some(Probe::Vacant(vacancy)) = place.leaf.first_candidate(hash)
            && place.leaf.answers_to(place.pointer, hash.route())
            && self.occupy(&place, vacancy, hash, key, value, &written)
        {
            return Ok(true);
        }
        self.insert_searching(hash, key, value, existing, &written)
    }

    #[inline(never)]
    pub(super) fn insert_searching(
        &self,
        hash: Hash,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: &impl Fn(&[u8]),
    ) -> Result<bool> {
        let (key, value) = (&key[..self.geometry.key_size()], &value[..self.geometry.value_size()]);
        let mut entry = Entry::empty(self.geometry);
        loop {
            let found = self.find(hash, &mut entry, |entry| entry.has_key(key));
            match found.map_err(|fault| self.error(fault))? {
                (_, Probe::Found(_)) => {
                    existing.copy_from_slice(entry.value());
                    return Ok(false);
                }
                (place, Probe::Vacant(vacancy)) => {
                    if self.occupy(&place, vacancy, hash, key, value, written) {
                        return Ok(true);
                    }
                }
                (_, Probe::Full) => self.make_room(hash)?,
            }
        }
    }

    /// Puts a pair into the vacancy, unless the leaf has changed since that was found.
    #[inline(always)]
    fn occupy(
        &self,
        place: &Place<'_, G>,
        vacancy: Vacancy,
        hash: Hash,
        key: &[u8],
        value: &[u8],
        written: &impl Fn(&[u8]),
    ) -> bool {
        let mut entry = Entry::empty(self.geometry);
        entry.fill(hash, key, value);
        let Some(_shard) = place.lock() else { return false };
        // The groups before this one are full for good, so a racing insert of the same key would
        // have changed these very tags.
        if place.leaf.tags(vacancy.group) != vacancy.tags {
            return false;
        }
        // These two make atomic exchanges. After the write they would wait for its cache miss,
        // which this way overlaps with whatever the caller does next.
        self.count_insert();
        written(entry.pair());
        let tags = place.leaf.write(vacancy, hash, &entry);
        self.core.pages.step();
        place.leaf.publish(vacancy.group, tags);
        true
    }
}

impl<G> Place<'_, G> {
    #[inline(always)]
    fn shard(&self) -> usize {
        self.pointer.page().0 as usize % SHARDS.len()
    }

    /// Takes the leaf's shard, unless the leaf has been retired. A leaf is written and retired
    /// only under its shard.
    #[inline(always)]
    pub(super) fn lock(&self) -> Option<impl Sized + use<G>> {
        let guard = SHARDS[self.shard()].lock();
        self.stands().then_some(guard)
    }

    /// The same for two leaves. Their shards are taken in rising order.
    pub(super) fn lock_with(&self, other: &Self) -> Option<impl Sized + use<G>> {
        let (low, high) = (self.shard().min(other.shard()), self.shard().max(other.shard()));
        let guards = (SHARDS[low].lock(), (high > low).then(|| SHARDS[high].lock()));
        (self.stands() && other.stands()).then_some(guards)
    }
}

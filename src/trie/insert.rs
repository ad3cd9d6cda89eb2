//! The insert: search without a lock, then take the shard and write if nothing has moved.

use super::Trie;
use super::branch::Place;
use super::entry::Entry;
use super::geometry::Geometry;
use super::hash::Hash;
use super::leaf::Probe;
use crate::error::Result;
use crate::lanes::Pages;
use crate::platform::SHARDS;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Adds the pair and returns `true`, or copies the value that `key` has into `existing`.
    ///
    /// `written` gets the new pair once it lies in its page, and before anyone can find it. It
    /// runs under the shard, so it must be brief.
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        self.insert_hashed(self.hash(key), key, value, existing, written)
    }

    #[inline(always)]
    pub(super) fn insert_hashed(
        &self,
        hash: Hash,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        let mut entry = Entry::empty(self.geometry);
        loop {
            let found = self.find(hash, &mut entry, |entry| entry.has_key(key));
            let (place, vacancy) = match found.map_err(|fault| self.error(fault))? {
                (_, Probe::Found(_)) => {
                    existing.copy_from_slice(entry.value());
                    return Ok(false);
                }
                (place, Probe::Vacant(vacancy)) => (place, vacancy),
                (_, Probe::Full) => {
                    self.make_room(hash)?;
                    continue;
                }
            };
            let Some(_shard) = place.lock() else { continue };
            // The groups before this one are full for good, so a racing insert of the same key
            // would have changed these very tags.
            if place.leaf.tags(vacancy.group) != vacancy.tags {
                continue;
            }
            entry.fill(hash, key, value);
            let tags = place.leaf.write(vacancy, hash, &entry);
            self.pages.step();
            self.count(1);
            written(entry.pair());
            place.leaf.publish(vacancy.group, tags);
            return Ok(true);
        }
    }
}

impl<G> Place<'_, G> {
    /// Takes the leaf's shard, unless the leaf has been retired. A leaf is written and retired
    /// only under its shard.
    #[inline(always)]
    pub(super) fn lock(&self) -> Option<impl Sized + use<G>> {
        let guard = SHARDS[self.pointer.page().0 as usize % SHARDS.len()].lock();
        self.stands().then_some(guard)
    }
}

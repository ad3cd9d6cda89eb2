//! For the stores, whose keys move and vanish: several values under one key, replace and remove.
//!
//! An entry is still written only once. A new one takes a vacant slot, and the old one's tag is
//! killed. Dead slots are dropped when the leaf is next copied or merged. Such a trie cannot be salvaged,
//! as its pages hold entries that are no longer true.

use super::Trie;
use super::entry::Entry;
use super::geometry::Geometry;
use super::leaf::Probe;
use super::tags::{GROUP, Tag};
use crate::error::Result;
use crate::lanes::Pages;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Makes `values` all values under `key`, in the order of the search.
    pub(crate) fn get_all<T>(
        &self,
        key: &[u8],
        values: &mut Vec<T>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        let (hash, mut entry) = (self.hash(key), Entry::empty(self.geometry));
        let found = self.find_by(hash, |leaf| {
            values.clear();
            leaf.probe(&self.seeds, hash, &mut entry, |entry| {
                values.extend(entry.has_key(key).then(|| decode(entry.value())));
                false
            })
        });
        found.map(drop).map_err(|fault| self.error(fault))
    }

    /// Under `key`, takes the value `old` away and adds `new`, in one step. Returns `false`, and
    /// does nothing, if `old` is not there. Only the adding of a value can fail for lack of disk.
    pub(crate) fn replace(
        &self,
        key: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.change(key, old, new, true)
    }

    /// As [`Self::replace`], but the trie does not grow: one free page is all that it needs.
    pub(crate) fn replace_in_place(&self, key: &[u8], old: &[u8], new: &[u8]) -> Result<bool> {
        self.change(key, Some(old), Some(new), false)
    }

    fn change(
        &self,
        key: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        mut may_split: bool,
    ) -> Result<bool> {
        let key = &key[..self.geometry.key_size()];
        let (hash, mut entry) = (self.hash(key), Entry::empty(self.geometry));
        loop {
            let is_old = |entry: &Entry<G>| entry.has_key(key) && Some(entry.value()) == old;
            let (place, probe) = self.find(hash, &mut entry, is_old).map_err(|f| self.error(f))?;
            let Some(shard) = place.lock() else { continue };
            let leaf = place.leaf;
            let dying = match probe {
                Probe::Found(slot) if leaf.tag(slot) == Tag::DEAD => continue,
                Probe::Found(slot) => Some(slot),
                _ if old.is_some() => return Ok(false),
                _ => None,
            };
            let Some(value) = new else {
                if let Some(slot) = dying {
                    self.count_change(-1);
                    leaf.kill(slot);
                    drop(shard);
                    self.merge_if_thin(hash.route(), leaf.live());
                }
                return Ok(true);
            };
            entry.fill(hash, key, &value[..self.geometry.value_size()]);
            let Some(vacancy) = leaf.vacancy(hash).map_err(|fault| self.error(fault))? else {
                drop(shard);
                if let Some(slot) = dying.filter(|_| !may_split) {
                    if self.copy(place, hash.route(), Some((slot, &entry)))? {
                        return Ok(true);
                    }
                } else if let Err(error) = self.make_room(hash) {
                    if dying.is_none() {
                        return Err(error);
                    }
                    may_split = false;
                }
                continue;
            };
            if dying.is_none() {
                self.count_change(1);
            }
            let tags = leaf.write(vacancy, hash, &entry);
            match dying {
                Some(slot) if slot.0 / GROUP == vacancy.group => {
                    leaf.publish(vacancy.group, tags.with(slot.0 % GROUP, Tag::DEAD));
                }
                // The old entry comes earlier in the search, and so is the answer until it dies.
                _ => {
                    leaf.publish(vacancy.group, tags);
                    if let Some(slot) = dying {
                        leaf.kill(slot);
                    }
                }
            }
            return Ok(true);
        }
    }
}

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

/// Under `key`, the value `old` goes and `new` comes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Change<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) old: Option<&'a [u8]>,
    pub(crate) new: Option<&'a [u8]>,
    /// If not, a replacement does not make the trie grow: one free page is all that it needs.
    pub(crate) may_split: bool,
    /// If not, the number of entries stays as it is.
    pub(crate) is_counted: bool,
}

impl<'a> Change<'a> {
    pub(crate) fn new(key: &'a [u8], old: Option<&'a [u8]>, new: Option<&'a [u8]>) -> Self {
        Self { key, old, new, may_split: true, is_counted: true }
    }
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Makes a change in one step. Returns `false`, and does nothing, if its old value is not
    /// there. Only the adding of a value can fail for lack of disk.
    #[inline(never)]
    pub(crate) fn change(&self, change: Change) -> Result<bool> {
        let Change { key, old, new, mut may_split, is_counted } = change;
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
                    if is_counted {
                        self.count_change(-1);
                    }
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
            if dying.is_none() && is_counted {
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

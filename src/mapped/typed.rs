//! [`TypedTrie`], and its lookups.

use std::ops::Deref;
use std::sync::Arc;

use super::follower::{Follower, has_lasted};
use super::trie::MappedTrie;
use crate::error::Result;
use crate::folder::Folder;
use crate::generations::Generations;
use crate::lanes::Lanes;
use crate::sys;
use crate::trie::{FLIGHT, Few, Geometry, Reuse, Seeds, Sizes};

pub(crate) fn seeds_of(folder: &Folder) -> Seeds {
    Seeds { words: folder.identity().seeds, is_seahash: folder.identity().is_seahash }
}

/// A [`MappedTrie`] with lookups and writes that are compiled for its sizes.
#[derive(Debug)]
pub(crate) struct TypedTrie<G> {
    pub(super) typed: Generations<Lanes, G>,
    mapped: Arc<MappedTrie>,
    /// Spares a writer's lookup the load that would tell it so.
    has_follower: bool,
}

impl<G> Deref for TypedTrie<G> {
    type Target = MappedTrie;

    #[inline(always)]
    fn deref(&self) -> &MappedTrie {
        &self.mapped
    }
}

impl<G: Geometry> TypedTrie<G> {
    pub(crate) fn in_memory(geometry: G) -> Result<Self> {
        let mapped =
            MappedTrie::new(None, Sizes::of(geometry), Seeds::new(sys::random()?), Reuse::AtOnce);
        mapped.old().clear()?;
        mapped.finish_rebuild();
        Ok(Self::of(mapped, geometry))
    }

    /// Maps nothing yet: [`MappedTrie::open`] or a rebuild follows.
    pub(crate) fn new(folder: &Arc<Folder>, geometry: G, reuse: Reuse) -> Self {
        let seeds = seeds_of(folder);
        let mapped = MappedTrie::new(Some(folder), Sizes::of(geometry), seeds, reuse);
        Self::of(mapped, geometry)
    }

    fn of(mapped: Arc<MappedTrie>, geometry: G) -> Self {
        let (typed, has_follower) =
            (mapped.generations.with_geometry(geometry), mapped.follower.is_some());
        Self { typed, mapped, has_follower }
    }

    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.typed.old().geometry()
    }

    #[inline(always)]
    pub(crate) fn seeds(&self) -> Seeds {
        self.typed.old().seeds()
    }

    /// Tries the short way of a lookup. If it gives nothing, [`Self::get`] has the answer.
    #[inline(always)]
    pub(crate) fn try_get(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        self.try_read(
            #[inline(always)]
            || self.typed.try_get(key, value),
        )
    }

    /// The same for a trie whose values never change.
    #[inline(always)]
    pub(crate) fn try_get_final(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        self.try_read(
            #[inline(always)]
            || self.typed.try_get_final(key, value),
        )
    }

    #[inline(always)]
    fn try_read(&self, read: impl FnOnce() -> Option<bool>) -> Option<bool> {
        let era = if self.has_follower { self.follower.as_ref().map(Follower::era) } else { None };
        let lasts = || era.is_none_or(|era| has_lasted(&self.typed, era));
        lasts().then(read)?.filter(|_| lasts())
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        self.read(|| self.typed.get(key, value))
    }

    /// Where values never change: looks up `count` keys, in chunks. A reader in another process may
    /// have to repeat one, and a long one could never keep up with the writer.
    #[inline(always)]
    pub(crate) fn get_many<'a, T>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'a [u8],
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<Vec<Option<T>>> {
        const CHUNK: usize = 1024;
        let mut values = Vec::with_capacity(count);
        for first in (0..count).step_by(CHUNK) {
            self.read(|| {
                values.truncate(first);
                let key = |index| key(first + index);
                self.typed.get_many(CHUNK.min(count - first), key, &mut values, &decode)
            })?;
        }
        Ok(values)
    }

    /// Makes `values` all values under `key`, in the order of the search.
    pub(crate) fn get_all<T>(
        &self,
        key: &[u8],
        values: &mut Few<T>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        self.read(|| self.typed.get_all(key, values, &decode))
    }

    /// Starts loading what a lookup or a change of `key` will touch.
    #[inline]
    pub(crate) fn start_loading(&self, key: &[u8]) {
        self.try_read(|| {
            self.typed.start_loading(self.typed.old().hash(key));
            None
        });
    }

    /// Starts loading what lookups or changes of up to [`FLIGHT`] keys will touch.
    pub(crate) fn prefetch<K: AsRef<[u8]>>(&self, keys: impl Iterator<Item = K>) {
        let hashes: arrayvec::ArrayVec<_, FLIGHT> =
            keys.take(FLIGHT).map(|key| self.typed.old().hash(key.as_ref())).collect();
        // A reader that is behind may have a root whose pages are gone.
        self.try_read(|| {
            self.typed.prepare(&hashes);
            None
        });
    }
}

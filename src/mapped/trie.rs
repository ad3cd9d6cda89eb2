//! [`MappedTrie`], and its lookups.

use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::follower::{Follower, has_lasted};
use super::policy::Policy;
use super::schedule::Schedule;
use crate::error::{Error, Result};
use crate::folder::{Folder, Role};
use crate::generations::{Generations, Side};
use crate::lanes::{Lanes, acquire};
use crate::sys::{self, Access};
use crate::trie::{FLIGHT, Geometry, Reuse, Seeds, Trie};

#[derive(Debug)]
pub(crate) struct MappedTrie<G> {
    pub(super) generations: Generations<Lanes, G>,
    /// Set where another process may be writing.
    pub(super) follower: Option<Follower>,
    /// `None` in memory.
    pub(super) folder: Option<Arc<Folder>>,
    /// The pages are the only copy of some entries, and are salvaged after a crash.
    pub(super) is_salvaged: bool,
    /// The files are ready to be written to.
    pub(super) in_use: AtomicBool,
    /// Held while the lineup changes, and while the header is told of the lanes.
    pub(super) old: Mutex<OldState>,
    /// Held throughout a round of the sweeper. It has the side that is empty and ready for use.
    pub(super) rounds: Mutex<Option<Side>>,
    pub(super) schedule: Schedule,
    pub(super) this: Weak<Self>,
}

/// What is known of the old trie's files.
#[derive(Debug, Default)]
pub(super) struct OldState {
    /// The header does not have the free pages of a settled trie, so they have yet to be found.
    pub(super) lacks_free_pages: bool,
    /// It may have changed since the last close.
    pub(super) has_changed: bool,
    /// It may have direct writes that no sync has covered.
    pub(super) has_unsynced_writes: bool,
    /// It has had direct writes since the last round began, so that cannot end in a checkpoint.
    pub(super) has_later_writes: bool,
}

impl<G: Geometry> MappedTrie<G> {
    pub(crate) fn in_memory(geometry: G) -> Result<Arc<Self>> {
        let mapped = Self::in_folder(None, geometry, Seeds(sys::random()?), Reuse::AtOnce);
        mapped.old().clear()?;
        mapped.old().set_rebuilding(false);
        Ok(mapped)
    }

    /// Maps nothing yet: [`Self::open`] or a rebuild follows.
    pub(crate) fn new(folder: &Arc<Folder>, geometry: G, reuse: Reuse) -> Arc<Self> {
        Self::in_folder(Some(folder), geometry, Seeds(folder.identity().seeds), reuse)
    }

    fn in_folder(
        folder: Option<&Arc<Folder>>,
        geometry: G,
        seeds: Seeds,
        reuse: Reuse,
    ) -> Arc<Self> {
        let [old, young @ ..] =
            [Role::Lane, Role::YoungA, Role::YoungB].map(|role| Lanes::new(folder.cloned(), role));
        Arc::new_cyclic(|this| Self {
            generations: Generations::new(old, young, geometry, seeds, reuse),
            follower: folder.filter(|it| it.access() == Access::Read).map(Follower::new),
            folder: folder.cloned(),
            is_salvaged: reuse == Reuse::AfterCheckpoint,
            in_use: false.into(),
            old: Mutex::default(),
            rounds: Mutex::default(),
            schedule: Schedule::default(),
            this: this.clone(),
        })
    }

    #[inline(always)]
    pub(super) fn old(&self) -> &Trie<Lanes, G> {
        self.generations.old()
    }

    pub(super) fn policy(&self, folder: &Folder) -> Policy {
        Policy {
            len: self.old().len(),
            old_pages: self.old().usage().spanned,
            slots: self.generations.young(Side::A).geometry().slots() as u64,
            memory: folder.budget().working_memory(),
            dirty_limit: sys::dirty_limit().unwrap_or(u64::MAX),
            is_in_memory: folder.budget().lanes_fit(),
        }
    }

    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.old().geometry()
    }

    #[inline(always)]
    pub(crate) fn seeds(&self) -> Seeds {
        self.old().seeds()
    }

    /// Tries the short way of a lookup. If it gives nothing, [`Self::get`] has the answer.
    #[inline(always)]
    pub(crate) fn try_get(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        self.try_read(
            #[inline(always)]
            || self.generations.try_get(key, value),
        )
    }

    /// The same for a trie whose values never change.
    #[inline(always)]
    pub(crate) fn try_get_final(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        self.try_read(
            #[inline(always)]
            || self.generations.try_get_final(key, value),
        )
    }

    #[inline(always)]
    fn try_read(&self, read: impl FnOnce() -> Option<bool>) -> Option<bool> {
        let era = self.follower.as_ref().map(Follower::era);
        let lasts = || era.is_none_or(|era| has_lasted(&self.generations, era));
        lasts().then(read)?.filter(|_| lasts())
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        self.read(|generations| generations.get(key, value))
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
            self.read(|generations| {
                values.truncate(first);
                let key = |index| key(first + index);
                generations.get_many(CHUNK.min(count - first), key, &mut values, &decode)
            })?;
        }
        Ok(values)
    }

    /// Makes `values` all values under `key`, in the order of the search.
    pub(crate) fn get_all<T>(
        &self,
        key: &[u8],
        values: &mut Vec<T>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        self.read(|generations| generations.get_all(key, values, &decode))
    }

    /// Starts loading what changes of up to [`FLIGHT`] keys will touch.
    pub(crate) fn prefetch<K: AsRef<[u8]>>(&self, keys: impl Iterator<Item = K>) {
        let hashes: arrayvec::ArrayVec<_, FLIGHT> =
            keys.take(FLIGHT).map(|key| self.old().hash(key.as_ref())).collect();
        self.generations.prepare(&hashes);
    }

    #[inline(always)]
    pub(super) fn read<T>(
        &self,
        read: impl FnMut(&Generations<Lanes, G>) -> Result<T>,
    ) -> Result<T> {
        self.read_until(read, Result::is_ok)?
    }

    #[inline(always)]
    pub(super) fn read_until<T>(
        &self,
        mut read: impl FnMut(&Generations<Lanes, G>) -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        match &self.follower {
            Some(follower) => follower.read(&self.generations, read, is_sound),
            None => Ok(read(&self.generations)),
        }
    }

    /// One of the words that the trie's owner shares with its readers. The first fence keeps a
    /// search before it, and the second a search after it.
    #[inline(always)]
    pub(crate) fn shared(&self, index: usize) -> u64 {
        fence(Ordering::Acquire);
        self.old().shared(index).map_or(0, acquire)
    }

    /// Whoever sees a later change of the trie sees this too. It follows [`Self::begin_write`] or
    /// [`Self::secure`].
    pub(crate) fn share(&self, index: usize, value: u64) {
        if let Some(word) = self.old().shared(index) {
            word.store(value, Ordering::Release);
        }
        fence(Ordering::Release);
    }

    /// Makes the pages safe to store to, and leaves the store clean.
    pub(crate) fn secure(&self) -> Result<()> {
        self.old().pages().secure()
    }

    /// Differs after each rebuild, and whenever the root has moved.
    pub(crate) fn era(&self) -> u64 {
        self.old().era().0
    }

    pub(crate) fn len(&self) -> u64 {
        if self.follower.is_some() { self.old().followed_len() } else { self.old().len() }
    }

    /// A number of entries that are all in their pages.
    pub(crate) fn settled_len(&self) -> u64 {
        self.old().settled_len()
    }

    /// The error for a count that cannot be right.
    pub(crate) fn count_damage(&self) -> Error {
        self.old().count_damage()
    }
}

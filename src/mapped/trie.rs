//! [`MappedTrie`]: all that is the same for keys and values of any size.

use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::follower::Follower;
use super::policy::Policy;
use super::schedule::Schedule;
use crate::error::{Error, Result};
use crate::folder::{Folder, Role};
use crate::generations::{Generations, Side};
use crate::lanes::{Lanes, acquire};
use crate::sys::{self, Access};
use crate::trie::{Geometry, Reuse, Seeds, Sizes, Trie};

#[derive(Debug)]
pub(crate) struct MappedTrie {
    pub(super) generations: Generations<Lanes, Sizes>,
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

impl MappedTrie {
    /// Maps nothing yet.
    pub(super) fn new(
        folder: Option<&Arc<Folder>>,
        geometry: Sizes,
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
    pub(super) fn old(&self) -> &Trie<Lanes, Sizes> {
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
            has_young: self.generations.lineup().has_young(),
            free_disk: folder.dir().free_space().unwrap_or(u64::MAX),
        }
    }

    pub(super) fn sizes(&self) -> Sizes {
        self.old().geometry()
    }

    #[inline(always)]
    pub(super) fn read<T>(&self, read: impl FnMut() -> Result<T>) -> Result<T> {
        self.read_until(read, Result::is_ok)?
    }

    #[inline(always)]
    pub(super) fn read_until<T>(
        &self,
        mut read: impl FnMut() -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        match &self.follower {
            Some(follower) => follower.read(&self.generations, read, is_sound),
            None => Ok(read()),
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

    /// For a writer: the bytes of all generations up to their last used pages.
    #[cfg(feature = "stores")]
    pub(crate) fn used_bytes(&self) -> u64 {
        let young = self.generations.young_in(self.generations.lineup()).map(|it| it.used_end());
        let pages = young.chain([self.old().used_end()]).map(|end| u64::from(end.0));
        pages.sum::<u64>() * crate::lanes::PAGE_BYTES as u64
    }

    /// Differs after each rebuild, and whenever the root has moved.
    #[inline]
    pub(crate) fn era(&self) -> u64 {
        self.old().era().0
    }

    pub(crate) fn len(&self) -> u64 {
        if self.follower.is_some() { self.old().followed_len() } else { self.old().len() }
    }

    /// The number that readers in other processes see.
    #[cfg(feature = "stores")]
    pub(crate) fn len_outside_rebuild(&self) -> u64 {
        self.old().followed_len()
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

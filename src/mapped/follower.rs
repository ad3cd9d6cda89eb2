//! Reading a trie that another process writes. A read may have to run again: after mapping new
//! lanes, or because the root moved or the trie was rebuilt under it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::Result;
use crate::folder::Folder;
use crate::lanes::{Lanes, PageNo, Pages};
use crate::trie::{Era, Geometry, Trie};

#[derive(Debug)]
pub(super) struct Follower {
    pub(super) folder: Arc<Folder>,
    /// The settled era whose root this handle has adopted. Odd while it has none.
    era: AtomicU64,
    /// Keeps one thread's root from being paired with another's era.
    adopting: Mutex<()>,
}

/// Whether a read that began with the root of `era` met no rebuild and no other root. It is asked
/// beforehand too: an old root may lie in a hole, which a full tmpfs cannot even read.
#[inline(always)]
pub(super) fn has_lasted(trie: &Trie<Lanes, impl Geometry>, era: Era) -> bool {
    !era.is_rebuilding() && trie.era() == era
}

impl Follower {
    pub(super) fn new(folder: &Arc<Folder>) -> Self {
        Self { folder: folder.clone(), era: 1.into(), adopting: Mutex::new(()) }
    }

    /// Pairs with the store in `catch_up`, and so shows that era's root or a later one.
    #[inline(always)]
    pub(super) fn era(&self) -> Era {
        Era(self.era.load(Ordering::Acquire))
    }

    /// Runs `read` until its result is sound, or is known not to come from being behind.
    #[inline(always)]
    pub(super) fn read<G: Geometry, T>(
        &self,
        trie: &Trie<Lanes, G>,
        mut read: impl FnMut(&Trie<Lanes, G>) -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        loop {
            if !has_lasted(trie, self.era()) {
                self.catch_up(trie)?;
            }
            let (era, end) = (self.era(), trie.pages().end());
            let result = read(trie);
            if has_lasted(trie, era) && is_sound(&result) || self.catch_up(trie)? == (era, end) {
                return Ok(result);
            }
        }
    }

    /// Takes in the writer's new lanes and root, and returns the era and the end that hold now.
    #[cold]
    fn catch_up(&self, trie: &Trie<Lanes, impl Geometry>) -> Result<(Era, PageNo)> {
        let _alone = self.adopting.lock();
        loop {
            // A writer who is past its recovery rebuilds only to update a backup.
            let era = trie.era();
            if era.is_rebuilding() {
                if !self.folder.has_writer()? && trie.era() == era {
                    return Err(self.folder.needs_recovery());
                }
                std::thread::sleep(Duration::from_millis(1));
                continue;
            }
            trie.pages().follow()?;
            match trie.adopt_root() {
                Ok(()) => self.era.store(era.0, Ordering::Release),
                // The root may have moved into pages that are newer still.
                Err(_) if trie.pages().follow()? || trie.era() != era => continue,
                Err(error) => return Err(error),
            }
            return Ok((era, trie.pages().end()));
        }
    }
}

//! Reading a trie that another process writes. A read may have to run again: after mapping new
//! lanes, or because a root moved, the lineup changed or the trie was rebuilt under it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::Result;
use crate::folder::Folder;
use crate::generations::{Generations, Lineup};
use crate::lanes::{Lanes, Pages};
use crate::trie::{Era, Geometry, Sizes};

#[derive(Debug)]
pub(super) struct Follower {
    folder: Arc<Folder>,
    /// The settled era whose root this handle has adopted. Odd while it has none.
    era: AtomicU64,
    /// Keeps one thread's root from being paired with another's era.
    adopting: Mutex<()>,
}

/// Whether a read that began with the root of `era` met no rebuild and no other root. It is asked
/// beforehand too: an old root may lie in a hole, which a full tmpfs cannot even read.
#[inline(always)]
pub(super) fn has_lasted(trie: &Generations<Lanes, impl Geometry>, era: Era) -> bool {
    !era.is_rebuilding() && trie.era(trie.lineup()) == era
}

/// Grows when more pages of the tries in `lineup` are mapped.
fn mapped_pages(trie: &Generations<Lanes, Sizes>, lineup: Lineup) -> u64 {
    let young = trie.young_in(lineup).map(|young| young.pages());
    young.chain([trie.old().pages()]).map(|lanes| u64::from(lanes.end().0)).sum()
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
    pub(super) fn read<T>(
        &self,
        trie: &Generations<Lanes, Sizes>,
        mut read: impl FnMut() -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        loop {
            if !has_lasted(trie, self.era()) {
                self.catch_up(trie)?;
            }
            let (era, end) = (self.era(), mapped_pages(trie, trie.lineup()));
            let result = read();
            if has_lasted(trie, era) && is_sound(&result) || self.catch_up(trie)? == (era, end) {
                return Ok(result);
            }
        }
    }

    /// Takes in the writer's new lanes, roots and lineup. Returns the era that holds now, and the
    /// pages that are mapped.
    #[cold]
    fn catch_up(&self, trie: &Generations<Lanes, Sizes>) -> Result<(Era, u64)> {
        let (_alone, old) = (self.adopting.lock(), trie.old());
        loop {
            // A writer who is past its recovery rebuilds only to update a backup.
            let old_era = old.era();
            if old_era.is_rebuilding() {
                if !self.folder.has_writer()? && old.era() == old_era {
                    return Err(self.folder.needs_recovery());
                }
                std::thread::sleep(Duration::from_millis(1));
                continue;
            }
            let lineup = trie.shared_lineup()?;
            let follow = || {
                old.pages().follow()?;
                trie.young_in(lineup).try_for_each(|young| young.pages().follow().map(drop))?;
                Ok((trie.era(lineup), mapped_pages(trie, lineup)))
            };
            let before: Result<_> = follow();
            let adopted = trie.young_in(lineup).try_for_each(|young| {
                // A young trie is rebuilt only while it is out of use, or with the old one.
                if young.era().is_rebuilding() {
                    Err(young.control_damage())
                } else {
                    young.adopt_root()
                }
            });
            let adopted = adopted.and_then(|()| old.adopt_root());
            if old.era() != old_era {
                continue;
            }
            let before = before?;
            match adopted {
                Ok(()) => {
                    trie.adopt_lineup(lineup);
                    self.era.store(before.0.0, Ordering::Release);
                    return Ok(before);
                }
                // A root may have moved into pages that are newer still.
                Err(_) if follow()? != before => {}
                Err(error) => return Err(error),
            }
        }
    }
}

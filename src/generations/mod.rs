//! Two generations of the trie, so that a large one is not written to here and there.
//!
//! Writes go to a small *young* trie, and the *old* one stays as it is. When the young trie is full
//! it is *frozen*, and a second takes its place. A *sweep* then moves the frozen entries into the
//! old trie. A small trie, or one that is being loaded quickly, has no young trie and is written
//! directly. Like `trie`, this module knows nothing of files.
//!
//! A frozen trie keeps all its entries until the sweep is over, so a key is never on its way from
//! one trie to another. A reader looks at the [`Lineup`] before and after its search, and searches
//! again if that has changed. A writer holds one of the gates, which keeps the lineup still.
//!
//! The lock order is gate, then `moving`, then those of the trie.

mod filter;
mod lineup;
mod read;
mod scan;
mod sweep;
mod write;
mod young;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use crossbeam_utils::CachePadded;

use filter::Filter;
pub(crate) use lineup::{Lineup, Side};
pub(crate) use scan::Ahead;
pub(crate) use young::Young;

use crate::error::Result;
use crate::lanes::Pages;
use crate::platform::{AtomicU64, Mutex, Ordering, RwLock, STRIPES, fence, stripe};
use crate::trie::{Era, Geometry, Reuse, Seeds, Sizes, Trie};

#[derive(Debug)]
pub(crate) struct Generations<P, G> {
    /// Its count of entries is that of all generations.
    old: Trie<P, G>,
    core: Arc<Core<P>>,
}

#[derive(Debug)]
struct Core<P> {
    lineup: AtomicU64,
    young: [Young<P>; 2],
    gates: [CachePadded<RwLock<()>>; STRIPES],
    /// Held while a key of the frozen trie is moved or changed.
    moving: Mutex<()>,
    /// Has all keys of the old trie.
    filter: ArcSwapOption<Filter>,
}

impl<P: Pages, G: Geometry> Generations<P, G> {
    /// The pages are taken as they are, and no young trie is in use.
    pub(crate) fn new(old: P, young: [P; 2], geometry: G, seeds: Seeds, reuse: Reuse) -> Self {
        let marked = Sizes::new(geometry.key_size(), geometry.value_size() + 1);
        let core = Core {
            lineup: AtomicU64::new(0),
            young: young.map(|pages| Trie::new(pages, marked, seeds, reuse)),
            gates: std::array::from_fn(|_| CachePadded::new(RwLock::new(()))),
            moving: Mutex::new(()),
            filter: ArcSwapOption::empty(),
        };
        Self { old: Trie::new(old, geometry, seeds, reuse), core: core.into() }
    }

    /// As [`Trie::with_geometry`].
    pub(crate) fn with_geometry<H>(&self, geometry: H) -> Generations<P, H> {
        Generations { old: self.old.with_geometry(geometry), core: self.core.clone() }
    }

    #[inline(always)]
    pub(crate) fn old(&self) -> &Trie<P, G> {
        &self.old
    }

    pub(crate) fn young(&self, side: Side) -> &Young<P> {
        &self.core.young[side as usize]
    }

    /// The young tries of `lineup`, the newer first.
    pub(crate) fn young_in(&self, lineup: Lineup) -> impl Iterator<Item = &Young<P>> {
        lineup.sides().map(|side| self.young(side))
    }

    /// Pairs with the store in `adopt_lineup`, and so shows a new young trie as it was prepared, and
    /// the old trie with all that a sweep has brought.
    #[inline(always)]
    pub(crate) fn lineup(&self) -> Lineup {
        Lineup(self.core.lineup.load(Ordering::Acquire))
    }

    /// Whether all that was read before this call came from the tries of `lineup`, and not from a
    /// later life of their pages. The fence pairs with that in `adopt_lineup`.
    #[inline(always)]
    fn still_has(&self, lineup: Lineup) -> bool {
        fence(Ordering::Acquire);
        self.core.lineup.load(Ordering::Relaxed) == lineup.0
    }

    /// Runs `read` until the lineup has stayed the same throughout.
    #[inline]
    pub(crate) fn with_lineup<T>(&self, mut read: impl FnMut(Lineup) -> T) -> T {
        loop {
            let lineup = self.lineup();
            let result = read(lineup);
            if self.still_has(lineup) {
                return result;
            }
        }
    }

    /// Keeps the lineup as it is.
    #[inline(always)]
    fn enter(&self) -> impl Sized + use<'_, P, G> {
        self.core.gates[stripe()].read()
    }

    /// Waits for the writes that are under way, and gives all later ones and all readers the young
    /// tries of `next`. Returns the number of entries at that moment. Calls must not overlap.
    pub(crate) fn change_lineup(&self, next: Lineup) -> u64 {
        let _no_writes: Vec<_> = self.core.gates.iter().map(|gate| gate.write()).collect();
        if next.active().is_none() {
            self.core.filter.store(None);
        }
        self.old.set_lineup_word(next.encode());
        self.adopt_lineup(next);
        self.old.len()
    }

    /// For a handle that does not write just now: reads go by `next` from here on.
    pub(crate) fn adopt_lineup(&self, next: Lineup) {
        let last = self.lineup();
        if next.roles() != last.roles() {
            self.core.lineup.store(next.after(last).0, Ordering::Release);
            fence(Ordering::Release);
        }
    }

    /// The lineup that the writer has told readers in other processes.
    pub(crate) fn shared_lineup(&self) -> Result<Lineup> {
        Lineup::decode(self.old.lineup_word()).ok_or_else(|| self.old.lineup_damage())
    }

    /// As [`Trie::era`], for all tries of `lineup`. The old trie's era changes with the lineup.
    #[inline(always)]
    pub(crate) fn era(&self, lineup: Lineup) -> Era {
        let old = self.old.era();
        if lineup.has_young() { self.era_with_young(old, lineup) } else { old }
    }

    fn era_with_young(&self, old: Era, lineup: Lineup) -> Era {
        let add = |Era(sum): Era, young: &Young<P>| {
            let Era(era) = young.era();
            Era(sum.wrapping_add(era << 32) | (era % 2))
        };
        self.young_in(lineup).fold(old, add)
    }
}

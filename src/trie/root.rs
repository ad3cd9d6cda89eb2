//! The root, which doubles as the trie grows, so that nearly every leaf is one step from it.
//!
//! A wider root is filled from the old one in fresh pages, under the allocator's lock, which keeps
//! every pointer still. The old one is never written again. Whoever began there notices in
//! `Place::stands`; a reader in another process notices by the era.
//!
//! The control page says where the root is:
//!
//! ```text
//! bits 0-31 first page | 32-37 route bits | 38-63 check
//! ```

use std::ops::Range;

use super::branch::point;
use super::geometry::Geometry;
use super::hash::mix;
use super::leaf::before_overwriting;
use super::pointer::{Pointer, depth_below};
use super::{FIRST_ROOT, Trie};
use crate::error::Result;
use crate::lanes::{PageNo, Pages};
use crate::platform::{AtomicU64, Ordering, PAGE_WORDS, ROOT_LOAD_PERCENT};

/// The narrowest root fills a page.
const FEWEST_BITS: u32 = PAGE_WORDS.ilog2();

/// Where a root lies.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub(super) first: PageNo,
    pub(super) bits: u32,
}

impl Site {
    fn encode(self) -> u64 {
        let fields = u64::from(self.first.0) | u64::from(self.bits) << 32;
        fields | mix(fields) << 38
    }

    fn decode(word: u64) -> Option<Self> {
        let site = Self { first: PageNo(word as u32), bits: (word >> 32) as u32 % 64 };
        (site.encode() == word && (FEWEST_BITS..FEWEST_BITS + 32).contains(&site.bits))
            .then_some(site)
    }

    /// As wide as suits a trie of `pages`, and as yet where the first root lies.
    pub(super) fn fitting(pages: u64) -> Self {
        let bits = (FEWEST_BITS..).find(|bits| !is_crowded(pages, *bits)).unwrap_or(FEWEST_BITS);
        Self { first: FIRST_ROOT, bits }
    }

    pub(super) fn range(self) -> Range<u32> {
        self.first.0..self.first.0.saturating_add(self.pages())
    }

    pub(super) fn pages(self) -> u32 {
        1 << (self.bits - FEWEST_BITS)
    }
}

fn is_crowded(pages: u64, bits: u32) -> bool {
    pages * 100 > ROOT_LOAD_PERCENT << bits
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    pub(super) fn site(&self) -> Result<Site> {
        let site = Site::decode(self.root_word()).ok_or_else(|| self.root_damage())?;
        self.cells_at(site).map(|_| site)
    }

    pub(super) fn cells_at(&self, site: Site) -> Result<&[AtomicU64]> {
        let pages = self.core.pages.run(site.first, site.pages());
        pages.map(<[_]>::as_flattened).ok_or_else(|| self.root_damage())
    }

    /// Fails unless the control page names a root that exists.
    pub(crate) fn check_root(&self) -> Result<()> {
        self.site().map(drop)
    }

    /// Begins all later walks at the root that the control page names.
    pub(crate) fn adopt_root(&self) -> Result<()> {
        self.site().map(|site| self.core.pages.set_root(site.first, site.pages()))
    }

    pub(super) fn move_root(&self, site: Site) {
        self.set_root_word(site.encode());
        self.core.pages.set_root(site.first, site.pages());
        self.core.pages.step();
    }

    /// For a rebuild: an empty root, as wide as suits the pages that are in use. It goes where the
    /// old one lay if it can, and is narrower if it must, so that a full disk stops no recovery.
    pub(super) fn reset_root(&self) -> Result<()> {
        let mut site = Site::fitting(self.usage().live);
        while site.bits > FEWEST_BITS {
            match self.allocating(|it| {
                it.take_free_run(site.pages()).map_or_else(|| it.take_run(site.pages()), Ok)
            }) {
                Err(error) if error.is_disk_full() => site.bits -= 1,
                first => {
                    site.first = first?;
                    break;
                }
            }
        }
        point(self.cells_at(site)?, Pointer(0));
        self.move_root(site);
        Ok(())
    }

    /// Widens the root if it is crowded. On a full disk the trie does without, and is deeper.
    pub(super) fn fit_root(&self) -> Result<()> {
        let mut allocator = self.core.allocator.lock();
        let pages = allocator.usage().live;
        if pages < allocator.widen_from
            || !self.core.pages.root().is_some_and(|it| is_crowded(pages, it.bits()))
        {
            return Ok(());
        }
        allocator.widen_from = u64::MAX;
        drop(allocator);
        let widened = self.widen_root();
        let lacks_room = widened.as_ref().is_err_and(|error| error.is_disk_full());
        self.core.allocator.lock().widen_from = if lacks_room { pages + pages / 16 + 1 } else { 0 };
        if lacks_room { Ok(()) } else { widened }
    }

    /// Doubles the root. Calls must not overlap.
    #[cold]
    pub(crate) fn widen_root(&self) -> Result<()> {
        let old = self.core.pages.root().ok_or_else(|| self.root_damage())?;
        let mut site = Site { first: FIRST_ROOT, bits: old.bits() + 1 };
        site.first = self.allocating(|allocator| allocator.take_run(site.pages()))?;
        let _no_swings = self.core.allocator.lock();
        let cells = self.cells_at(site)?;
        before_overwriting();
        for (cell, pair) in old.cells().iter().zip(cells.chunks(2)) {
            let pointer = Pointer(cell.load(Ordering::Relaxed));
            for (half, cell) in pair.iter().enumerate() {
                cell.store(self.half_of(pointer, old.bits(), half).0, Ordering::Relaxed);
            }
        }
        self.move_root(site);
        Ok(())
    }

    /// What leads to one half of the routes that `pointer`, in a cell at `depth`, leads to. The
    /// halves of a branch stay where they are, unless the root can hold all that one says.
    fn half_of(&self, pointer: Pointer, depth: u32, half: usize) -> Pointer {
        let Some(page) = self.core.pages.page(pointer.page()).filter(|_| !pointer.is_leaf()) else {
            return pointer;
        };
        let width = 1 << (depth_below(depth) - depth - 1);
        let word = (pointer.first_word() + half * width) % PAGE_WORDS;
        let first = Pointer(page[word].load(Ordering::Relaxed));
        // All cells are compared, so that one damaged depth cannot hide its sound neighbours.
        let mut cells = page[word..].iter().take(width);
        if width == 1 || first.is_leaf() && cells.all(|it| it.load(Ordering::Relaxed) == first.0) {
            first
        } else {
            Pointer::branch(pointer.page().word(word))
        }
    }
}

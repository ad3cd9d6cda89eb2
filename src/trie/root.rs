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

use super::alloc::Allocator;
use super::branch::point;
use super::entry::mix;
use super::geometry::Geometry;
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
struct Site {
    first: PageNo,
    bits: u32,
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

    fn pages(self) -> u32 {
        1 << (self.bits - FEWEST_BITS)
    }
}

fn is_crowded(pages: u64, bits: u32) -> bool {
    pages * 100 > ROOT_LOAD_PERCENT << bits
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    fn site(&self) -> Result<Site> {
        let site = Site::decode(self.root_word()).ok_or_else(|| self.root_damage())?;
        self.cells_at(site).map(|_| site)
    }

    fn cells_at(&self, site: Site) -> Result<&[AtomicU64]> {
        let pages = self.pages.run(site.first, site.pages());
        pages.map(<[_]>::as_flattened).ok_or_else(|| self.root_damage())
    }

    /// Fails unless the control page names a root that exists.
    pub(crate) fn check_root(&self) -> Result<()> {
        self.site().map(drop)
    }

    /// Begins all later walks at the root that the control page names.
    pub(crate) fn adopt_root(&self) -> Result<()> {
        self.site().map(|site| self.pages.set_root(site.first, site.pages()))
    }

    fn move_root(&self, site: Site) {
        self.set_root_word(site.encode());
        self.pages.set_root(site.first, site.pages());
        self.pages.step();
    }

    /// For a rebuild: an empty root, as wide as suits the pages that are in use. It goes where the
    /// old one lay if it can, and is narrower if it must, so that a full disk stops no recovery.
    pub(super) fn reset_root(&self) -> Result<()> {
        let allocator = &mut *self.allocator.lock();
        let pages = allocator.usage().live;
        let bits = (FEWEST_BITS..).find(|bits| !is_crowded(pages, *bits)).unwrap_or(FEWEST_BITS);
        let mut site = Site { first: FIRST_ROOT, bits };
        while site.bits > FEWEST_BITS {
            let free = allocator.take_free_run(site.pages());
            match free.map_or_else(|| allocator.take_run(&self.pages, site.pages()), Ok) {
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

    /// Widens the root while it is crowded. On a full disk the trie does without, and is deeper.
    pub(super) fn fit_root(&self, allocator: &mut Allocator) -> Result<()> {
        let pages = allocator.usage().live;
        while pages >= allocator.widen_from
            && self.pages.root().is_some_and(|root| is_crowded(pages, root.bits()))
        {
            match self.widen(allocator) {
                Err(error) if error.is_disk_full() => allocator.widen_from = pages + pages / 16 + 1,
                result => result?,
            }
        }
        Ok(())
    }

    /// Doubles the root now, for the models.
    #[cfg(test)]
    #[allow(dead_code)]
    pub(crate) fn widen_root(&self) -> Result<()> {
        self.widen(&mut self.allocator.lock())
    }

    #[cold]
    fn widen(&self, allocator: &mut Allocator) -> Result<()> {
        let old = self.pages.root().ok_or_else(|| self.root_damage())?;
        let mut site = Site { first: FIRST_ROOT, bits: old.bits() + 1 };
        site.first = allocator.take_run(&self.pages, site.pages())?;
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
        let Some(page) = self.pages.page(pointer.page()).filter(|_| !pointer.is_leaf()) else {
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

//! Branches: arrays of pointers, indexed by the next bits of the route.
//!
//! The root fills a page; deeper branches are packed into shared pages. A leaf that is shallower
//! than its branch is pointed at by a run of neighbouring cells. A cell that leads to a branch
//! does so for good.

use super::geometry::Geometry;
use super::hash::Route;
use super::leaf::Leaf;
use super::pointer::{DEPTHS, Pointer, Span};
use super::{Fault, ROOT, Trie};
use crate::error::Flaw;
use crate::lanes::{Address, Page, Pages, acquire};
use crate::platform::{AtomicU64, LEVELS, Ordering, PAGE_WORDS, fence};

/// One word of a branch.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    page: &'a Page,
    pub(super) at: Address,
    pub(super) level: usize,
    /// The route bits that lead to this cell and no other.
    pub(super) depth: u32,
}

impl<'a> Cell<'a> {
    #[inline(always)]
    pub(super) fn word(self) -> &'a AtomicU64 {
        &self.page[self.at.word as usize % PAGE_WORDS]
    }

    /// Pairs with the store in `point`, and so shows the page as it was written.
    #[inline(always)]
    pub(super) fn load(self) -> Pointer {
        Pointer(acquire(self.word()))
    }

    #[inline(always)]
    pub(super) fn fault(self) -> Fault {
        Fault { at: self.at, flaw: Flaw::Pointer }
    }

    /// All cells of this branch for `span`, in which this cell's `route` lies.
    pub(super) fn run(self, route: Route, span: Span) -> Option<&'a [AtomicU64]> {
        let spare_bits = self.depth.checked_sub(span.depth).filter(|n| *n <= LEVELS[self.level])?;
        let before = ((route.0 - span.first.0) >> (64 - self.depth)) as usize;
        self.page.get((self.at.word as usize).checked_sub(before)?..)?.get(..1 << spare_bits)
    }
}

/// Where a walk ended: a cell, and the leaf that it pointed at.
#[derive(Clone, Copy)]
pub(super) struct Place<'a, G> {
    pub(super) cell: Cell<'a>,
    pub(super) pointer: Pointer,
    pub(super) leaf: Leaf<'a, G>,
}

impl<G> Place<'_, G> {
    /// Whether the cell still points at the leaf. If so, all that was read from the leaf before
    /// this call was really that leaf's. The fence pairs with `before_overwriting`.
    #[inline(always)]
    pub(super) fn stands(&self) -> bool {
        fence(Ordering::Acquire);
        self.cell.word().load(Ordering::Relaxed) == self.pointer.0
    }
}

/// Points cells at what was written before. In rising order, so that a scan, which enters a leaf
/// by its first cell, never meets an old leaf whose successor already takes inserts.
pub(super) fn point(cells: &[AtomicU64], pointer: Pointer) {
    for cell in cells {
        cell.store(pointer.0, Ordering::Release);
    }
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// The cell for `route` in the branch that `branch` points at, if there is such a page.
    #[inline(always)]
    pub(super) fn cell(&self, branch: Pointer, level: usize, route: Route) -> Option<Cell<'_>> {
        let (width, depth) = (LEVELS[level], DEPTHS[level]);
        let index = (route.0 >> (64 - depth)) as usize % (1 << width);
        let at = branch.page().word((branch.first_word() + index) % PAGE_WORDS);
        Some(Cell { page: self.pages.page(branch.page())?, at, level, depth })
    }

    #[inline(always)]
    pub(super) fn root_cell(&self, route: Route) -> Option<Cell<'_>> {
        self.cell(Pointer::branch(ROOT.word(0)), 0, route)
    }

    /// Follows `route` to the first cell that `is_last` accepts, or that leads no further. The
    /// levels are counted, so a circle of pointers ends too.
    #[inline(always)]
    pub(super) fn descend(
        &self,
        route: Route,
        is_last: impl Fn(Cell<'_>, Pointer) -> bool,
    ) -> Result<(Cell<'_>, Pointer), Fault> {
        let no_root = Fault { at: ROOT.word(0), flaw: Flaw::CutShort };
        let mut cell = self.root_cell(route).ok_or(no_root)?;
        let mut pointer = cell.load();
        for level in 1..LEVELS.len() {
            if is_last(cell, pointer) {
                break;
            }
            let Some(next) = self.cell(pointer, level, route) else { break };
            (cell, pointer) = (next, next.load());
        }
        Ok((cell, pointer))
    }

    /// The cell in which the way to `route` ends, whatever it holds.
    #[inline(always)]
    pub(super) fn last_cell(&self, route: Route) -> Result<(Cell<'_>, Pointer), Fault> {
        self.descend(route, |_, pointer| pointer.is_leaf())
    }

    #[inline(always)]
    pub(super) fn place<'a>(
        &'a self,
        cell: Cell<'a>,
        pointer: Pointer,
    ) -> Result<Place<'a, G>, Fault> {
        match self.pages.page(pointer.page()) {
            Some(page) if pointer.is_leaf() => {
                let leaf = Leaf { page, number: pointer.page(), geometry: self.geometry };
                Ok(Place { cell, pointer, leaf })
            }
            _ => Err(cell.fault()),
        }
    }

    /// Finds the leaf for `route`, without touching it.
    #[inline(always)]
    pub(super) fn walk(&self, route: Route) -> Result<Place<'_, G>, Fault> {
        let (cell, pointer) = self.last_cell(route)?;
        self.place(cell, pointer)
    }
}

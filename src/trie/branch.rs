//! Branches: arrays of pointers, indexed by the next bits of the route.
//!
//! The root has pages of its own; deeper branches are packed into shared pages. A leaf that is
//! shallower than its branch is pointed at by a run of neighbouring cells. A cell that leads to a
//! branch does so for as long as its root lasts, so a merged leaf's cells may lie in several branches.

use super::geometry::Geometry;
use super::hash::Route;
use super::leaf::Leaf;
use super::pointer::{MAX_DEPTH, Pointer, Span, depth_below};
use super::{Fault, Trie};
use crate::error::Flaw;
use crate::lanes::{Pages, Root, acquire};
use crate::platform::{AtomicU64, Ordering, fence};

/// One word of a branch.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub(super) word: &'a AtomicU64,
    branch: &'a [AtomicU64],
    /// The route bits that lead to this cell and no other.
    pub(super) depth: u32,
    /// Where the way here began.
    root: Root<'a>,
}

impl<'a> Cell<'a> {
    /// Pairs with the store in `point`, and so shows the page as it was written.
    #[inline(always)]
    pub(super) fn load(self) -> Pointer {
        Pointer(acquire(self.word))
    }

    #[inline(always)]
    pub(super) fn fault(self) -> Fault {
        Fault { word: self.word, flaw: Flaw::Pointer }
    }

    /// All cells of this branch for `span`, in which this cell's route lies.
    pub(super) fn run(self, span: Span) -> Option<&'a [AtomicU64]> {
        let first = (span.first.0 >> (64 - self.depth)) as usize % self.branch.len();
        self.branch.get(first..first + (1 << self.depth.checked_sub(span.depth)?))
    }

    /// How many cells a branch below this one has.
    pub(super) fn width_below(self) -> usize {
        1 << (depth_below(self.depth) - self.depth)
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
    /// Whether the way still leads to the leaf. If so, all that was read from the leaf before
    /// this call was really that leaf's. The fence pairs with `before_overwriting`.
    #[inline(always)]
    pub(super) fn stands(&self) -> bool {
        fence(Ordering::Acquire);
        self.cell.word.load(Ordering::Relaxed) == self.pointer.0 && self.cell.root.is_current()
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
    #[inline(always)]
    pub(super) fn root_cell(&self, route: Route) -> Option<Cell<'_>> {
        let root = self.core.pages.root()?;
        Some(Cell { word: root.cell(route.0), branch: root.cells(), depth: root.bits(), root })
    }

    /// The cell for `route` in the branch that `above` points at, if there can be such a branch.
    #[inline(always)]
    fn cell_below<'a>(&'a self, above: Cell<'a>, to: Pointer, route: Route) -> Option<Cell<'a>> {
        let depth = Some(depth_below(above.depth)).filter(|depth| *depth <= MAX_DEPTH)?;
        let page = self.core.pages.page(to.page())?;
        let branch = page.get(to.first_word()..to.first_word() + above.width_below())?;
        let word = branch.get((route.0 >> (64 - depth)) as usize & (branch.len() - 1))?;
        Some(Cell { word, branch, depth, root: above.root })
    }

    /// Follows `route` to the first cell that `is_last` accepts, or that leads no further. Each
    /// step goes deeper, so a circle of pointers ends too.
    #[inline(always)]
    pub(super) fn descend(
        &self,
        route: Route,
        mut is_last: impl FnMut(Cell<'_>, Pointer) -> bool,
    ) -> Result<(Cell<'_>, Pointer), Fault> {
        let mut cell = self.root_cell(route).ok_or(Fault::NO_ROOT)?;
        let mut pointer = cell.load();
        while !is_last(cell, pointer) {
            cold_path();
            let Some(next) = self.cell_below(cell, pointer, route) else { break };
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
        match self.core.pages.page(pointer.page()) {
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
        self.walk_once(route).or_else(|fault| self.walk_again(route, fault))
    }

    #[inline(always)]
    fn walk_once(&self, route: Route) -> Result<Place<'_, G>, Fault> {
        let (cell, pointer) = self.last_cell(route)?;
        self.place(cell, pointer)
    }

    /// A shrink frees the old root and branches, so a fault counts only if the next walk meets it
    /// too. Whoever has read their new content sees the new root, by the acquire in `Cell::load`.
    #[cold]
    fn walk_again(&self, route: Route, mut last: Fault) -> Result<Place<'_, G>, Fault> {
        loop {
            match self.walk_once(route) {
                Err(fault) if fault.word != last.word => last = fault,
                settled => return settled,
            }
        }
    }

    /// Gives `visit` a route for each cell in `span`, in rising order. It returns that route's last cell.
    pub(super) fn each_cell<'a>(
        span: Span,
        mut visit: impl FnMut(Route) -> Result<Cell<'a>, Fault>,
    ) -> Result<(), Fault> {
        let mut next = Some(span.first);
        while let Some(route) = next.filter(|route| span.contains(*route)) {
            next = Span::around(route, visit(route)?.depth).end();
        }
        Ok(())
    }

    /// Fails unless all cells in `span`, as `last_cell` finds them, lead to `leaf` and serve no other routes.
    pub(super) fn check_cells<'a>(
        &self,
        span: Span,
        leaf: Pointer,
        mut last_cell: impl FnMut(Route) -> Result<(Cell<'a>, Pointer), Fault>,
    ) -> Result<(), Fault> {
        Self::each_cell(span, |route| match last_cell(route)? {
            (cell, pointer) if pointer == leaf && cell.depth >= span.depth => Ok(cell),
            (cell, _) => Err(cell.fault()),
        })
    }

    /// As [`Self::walk`], if the root points straight at the leaf.
    #[inline(always)]
    pub(super) fn hop(&self, route: Route) -> Option<Place<'_, G>> {
        let cell = self.root_cell(route)?;
        self.place(cell, cell.load()).ok()
    }
}

/// Tells the compiler that the branch which calls it is rarely taken.
#[cold]
#[inline(always)]
fn cold_path() {}

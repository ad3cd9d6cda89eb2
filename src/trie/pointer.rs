//! The word that leads to a leaf or a branch, and the span of routes that a leaf answers for.
//!
//! ```text
//! leaf:    bits 0-31 page | 32 set   | 33-38 depth | 39-62 generation | 63 clear
//! branch:  bits 0-31 page | 32 clear | 33-41 first word in the page   | the rest clear
//! ```
//!
//! Each new leaf for a route is of a later generation, or of the same and deeper. So a reused page
//! never comes back under the same pointer.

use super::hash::Route;
use crate::lanes::{Address, PageNo};
use crate::platform::{BRANCH_BITS, PAGE_WORDS};

/// The most route bits that a leaf can be told apart by.
pub(super) const MAX_DEPTH: u32 = 40;

/// The depth of the cells in a branch that a cell at `depth` points at.
#[inline(always)]
pub(super) fn depth_below(depth: u32) -> u32 {
    (depth + 1).next_multiple_of(BRANCH_BITS)
}

const LEAF: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pointer(pub(super) u64);

impl Pointer {
    pub(super) fn leaf(page: PageNo, depth: u32, generation: u32) -> Self {
        let generation = u64::from(generation & 0xff_ffff);
        Self(u64::from(page.0) | LEAF | u64::from(depth) << 33 | generation << 39)
    }

    #[inline(always)]
    pub(super) fn branch(at: Address) -> Self {
        Self(u64::from(at.page.0) | u64::from(at.word) << 33)
    }

    #[inline(always)]
    pub(super) fn is_leaf(self) -> bool {
        self.0 & LEAF != 0
    }

    #[inline(always)]
    pub(super) fn page(self) -> PageNo {
        PageNo(self.0 as u32)
    }

    #[inline(always)]
    pub(super) fn depth(self) -> u32 {
        (self.0 >> 33) as u32 & 63
    }

    pub(super) fn generation(self) -> u32 {
        (self.0 >> 39) as u32
    }

    #[inline(always)]
    pub(super) fn first_word(self) -> usize {
        (self.0 >> 33) as usize % PAGE_WORDS
    }
}

/// All routes that begin with the same `depth` bits. Two spans are disjoint, or one holds the
/// other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub(crate) first: Route,
    pub(super) depth: u32,
}

impl Span {
    pub(super) const ALL: Self = Self { first: Route(0), depth: 0 };

    #[inline(always)]
    pub(super) fn around(route: Route, depth: u32) -> Self {
        Self { first: Route(route.0 & !(u64::MAX >> depth)), depth }
    }

    #[inline(always)]
    pub(crate) fn contains(self, route: Route) -> bool {
        Self::around(route, self.depth) == self
    }

    /// The first route after the span.
    pub(super) fn end(self) -> Option<Route> {
        (self.first.0 | u64::MAX >> self.depth).checked_add(1).map(Route)
    }

    pub(super) fn halves(self) -> [Self; 2] {
        let depth = self.depth + 1;
        [0, 1 << (64 - depth)].map(|bit| Self { first: Route(self.first.0 | bit), depth })
    }
}

//! The merge: copy two sibling leaves that removals have thinned into one, and retire both.
//!
//! As in a split, the old leaves are not changed. Branches stay: the cells of a merged leaf may lie
//! in several of them, until a shrink builds them anew.

use super::Trie;
use super::branch::Place;
use super::geometry::Geometry;
use super::hash::Route;
use super::leaf::Draft;
use super::pointer::Span;
use super::split::Old;
use crate::error::Result;
use crate::lanes::Pages;

/// After a removal, no leaf is made that has more than `1 << WIDEST_RUN` cells of the root, as
/// each copy of it has to point them all anew.
const WIDEST_RUN: u32 = 6;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Comes after a removal has left `live` entries in the leaf for `route`. A merged leaf is at
    /// most three quarters full, so that the next inserts do not split it again.
    #[inline]
    pub(super) fn merge_if_thin(&self, route: Route, live: usize) {
        let most = self.geometry.slots() * 3 / 4;
        // Of two leaves that fit together, one has at most half of that.
        if live <= most / 2 {
            let shallowest =
                self.core.pages.root().map_or(0, |root| root.bits().saturating_sub(WIDEST_RUN));
            // The removal stands, and a later one tries again.
            let _ = self.merge(route, most, shallowest);
        }
    }

    /// Merges the leaf for `route` with its sibling, and so on upwards, while they have at most
    /// `most` entries together and are deeper than `shallowest`.
    #[inline(never)]
    pub(super) fn merge(&self, route: Route, most: usize, shallowest: u32) -> Result<()> {
        loop {
            let walk = |route| self.walk(route).map_err(|fault| self.error(fault));
            let depth = walk(route)?.pointer.depth();
            if depth <= shallowest {
                return Ok(());
            }
            let span = Span::around(route, depth - 1);
            let [lower, upper] = span.halves();
            let pair = [(lower, walk(lower.first)?), (upper, walk(upper.first)?)];
            if !self.merge_pair(span, pair, most)? {
                return Ok(());
            }
        }
    }

    fn merge_pair(&self, span: Span, pair: [Old<'_, G>; 2], most: usize) -> Result<bool> {
        let [(_, lower), (_, upper)] = pair;
        let fit = || lower.leaf.live() + upper.leaf.live() <= most;
        let is_half = |place: Place<'_, G>| place.pointer.depth() == span.depth + 1;
        if !is_half(lower) || !is_half(upper) || !fit() {
            return Ok(false);
        }
        let mut fresh = self.take_pages(1, 0)?;
        let Some(_shards) = lower.lock_with(&upper).filter(|_| fit()) else { return Ok(false) };
        let mut drafts = [Draft::empty(self.geometry, span)];
        for place in [lower, upper] {
            self.deal(place, None, &mut drafts).map_err(|fault| self.error(fault))?;
        }
        let generation = lower.pointer.generation().max(upper.pointer.generation()) + 1;
        self.install(&pair, &mut drafts, generation, &mut fresh).map(|()| true)
    }
}

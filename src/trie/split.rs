//! The split: copy a full leaf into two fresh ones, swing its pointers, retire it. A leaf with
//! many dead slots is copied into one instead.
//!
//! The old leaf is never changed, so readers who are in it lose nothing, and an error at any
//! point leaves the trie as it was.

use arrayvec::ArrayVec;

use super::alloc::Allocator;
use super::branch::{Place, point};
use super::entry::Entry;
use super::geometry::{Geometry, Slot};
use super::hash::{Hash, Route};
use super::leaf::{Draft, before_overwriting};
use super::pointer::{MAX_DEPTH, Pointer, Span};
use super::tags::{GROUP, Tag};
use super::{Fault, Trie};
use crate::error::{Error, Result};
use crate::lanes::Pages;
use crate::platform::{AtomicU64, Ordering, PAGE_WORDS};

/// An entry that takes the place of the one in a slot.
type Substitute<'a, G> = Option<(Slot, &'a Entry<G>)>;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Splits or copies the leaf for `hash`, if it is still full. The caller then tries again.
    #[inline(never)]
    pub(super) fn make_room(&self, hash: Hash) -> Result<()> {
        self.split_if_full(hash).map(|()| self.pages.finish_reserving())
    }

    fn split_if_full(&self, hash: Hash) -> Result<()> {
        let place = self.walk(hash.route()).map_err(|fault| self.error(fault))?;
        let Some(_shard) = place.lock() else { return Ok(()) };
        let has_room = |group| !place.leaf.tags(group).matching(Tag::VACANT).is_empty();
        if (0..self.geometry.groups()).any(has_room) {
            return Ok(());
        }
        let slots = self.geometry.slots();
        let dead = slots.saturating_sub(place.leaf.live());
        if dead > slots / 8 {
            return self.copy(place, hash, None);
        }

        let span = Span::around(hash.route(), place.pointer.depth());
        let [lower, upper] = span.halves();
        let mut drafts = [Draft::blank(self.geometry, lower), Draft::blank(self.geometry, upper)];
        let separable = self.deal(place, hash, None, &mut drafts).map_err(|f| self.error(f))?;
        match separable && span.depth < MAX_DEPTH {
            true => self.install(place, hash, &mut drafts, 0),
            false if dead > 0 => self.copy(place, hash, None),
            false => Err(Error::Collisions { limit: slots }),
        }
    }

    /// Replaces a leaf by a copy without its dead slots. The caller holds the shard.
    #[inline(never)]
    pub(super) fn copy(&self, place: Place<'_, G>, hash: Hash, new: Substitute<G>) -> Result<()> {
        let span = Span::around(hash.route(), place.pointer.depth());
        let mut drafts = [Draft::blank(self.geometry, span)];
        self.deal(place, hash, new, &mut drafts).map_err(|fault| self.error(fault))?;
        self.install(place, hash, &mut drafts, place.pointer.generation() + 1)
    }

    /// Deals the leaf's entries to the drafts. Says whether any split can ever part one of them
    /// from `incoming`.
    fn deal<const N: usize>(
        &self,
        place: Place<'_, G>,
        incoming: Hash,
        new: Substitute<G>,
        drafts: &mut [Draft<G>; N],
    ) -> Result<bool, Fault> {
        for line in (0..PAGE_WORDS).step_by(8) {
            P::prefetch(&place.leaf.page[line]);
        }
        drafts.iter_mut().for_each(Draft::vacate);
        let mut entry = Entry::empty(self.geometry);
        // Hashed first and placed afterwards, so that the hashes do not wait for the placing.
        let mut hashed = ArrayVec::<(Slot, Hash), PAGE_WORDS>::new();
        for group in 0..self.geometry.groups() {
            for position in place.leaf.sound_tags(group)?.live() {
                let slot = Slot(group * GROUP + position);
                hashed.push((slot, place.leaf.read(&self.seeds, slot, &mut entry)?));
            }
        }
        for &(slot, hash) in &hashed {
            let draft = usize::from(drafts[N - 1].span.contains(hash.route())) * (N - 1);
            entry.load(place.leaf.slot(slot));
            match new {
                Some((replaced, entry)) if replaced == slot => drafts[draft].add(hash, entry),
                _ => drafts[draft].add(hash, &entry),
            }
        }
        let deepest = Span::around(incoming.route(), MAX_DEPTH);
        Ok(hashed.iter().any(|(_, hash)| !deepest.contains(hash.route())))
    }

    /// Writes the drafts to fresh pages, and puts them in the place of the leaf.
    fn install<const N: usize>(
        &self,
        place: Place<'_, G>,
        hash: Hash,
        drafts: &mut [Draft<G>; N],
        generation: u32,
    ) -> Result<()> {
        let pages = {
            let mut allocator = self.allocator.lock();
            self.fit_root(&mut allocator)?;
            allocator.take::<N>(&self.pages)?
        };
        let mut leaves = [Pointer(0); N];
        for ((draft, (number, page)), leaf) in drafts.iter_mut().zip(pages).zip(&mut leaves) {
            *leaf = draft.write_to(page, number, generation);
            self.pages.step();
        }

        // Under the allocator's lock no other split swings. Otherwise a new leaf could fill and
        // split through its first cells while we still pointed later ones at it.
        let mut allocator = self.allocator.lock();
        let swung = self.relink(&mut allocator, place.pointer, hash.route(), leaves);
        match swung {
            Ok(()) => allocator.retire(place.pointer.page()),
            Err(_) => pages.iter().for_each(|(number, _)| allocator.retire(*number)),
        }
        if allocator.usage().is_overdue(0) {
            self.overdue.store(true, Ordering::Relaxed);
        }
        swung
    }

    /// Makes the cells that lead to the leaf `old` lead to `leaves`.
    fn relink<const N: usize>(
        &self,
        allocator: &mut Allocator,
        old: Pointer,
        route: Route,
        leaves: [Pointer; N],
    ) -> Result<()> {
        // Walked again, as the root may have moved.
        let (cell, _) = self.last_cell(route).map_err(|fault| self.error(fault))?;
        let is_ours = |cell: &AtomicU64| cell.load(Ordering::Relaxed) == old.0;
        let run = cell.run(Span::around(route, old.depth())).filter(|run| run.iter().all(is_ours));
        let run = run.ok_or_else(|| self.error(cell.fault()))?;
        if run.len() >= N {
            self.swing(run, leaves);
        } else {
            let (at, branch) = allocator.take_branch(&self.pages, cell.width_below())?;
            before_overwriting();
            self.swing(branch, leaves);
            point(run, Pointer::branch(at));
        }
        Ok(())
    }

    fn swing<const N: usize>(&self, cells: &[AtomicU64], leaves: [Pointer; N]) {
        for (cells, leaf) in cells.chunks(cells.len() / N).zip(leaves) {
            point(cells, leaf);
            self.pages.step();
        }
    }
}

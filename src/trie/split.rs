//! The split: copy a full leaf into two fresh ones, swing its pointers, retire it. A leaf with
//! many dead slots is copied into one instead.
//!
//! The old leaf is never changed, so readers who are in it lose nothing, and an error at any
//! point leaves the trie as it was.

use arrayvec::ArrayVec;

use super::alloc::{Allocator, Fresh};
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
use crate::platform::{Ordering, PAGE_WORDS};

/// An entry that takes the place of the one in a slot.
type Substitute<'a, G> = Option<(Slot, &'a Entry<G>)>;

/// A leaf that is being replaced.
pub(super) type Old<'a, G> = (Span, Place<'a, G>);

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Splits or copies the leaf for `hash`, if it is still full. The caller then tries again.
    #[inline(never)]
    pub(super) fn make_room(&self, hash: Hash) -> Result<()> {
        let place = self.walk(hash.route()).map_err(|fault| self.error(fault))?;
        let slots = self.geometry.slots();
        let has_room = |group| !place.leaf.tags(group).matching(Tag::VACANT).is_empty();
        if (0..self.geometry.groups()).any(has_room) {
            return Ok(());
        }
        if slots.saturating_sub(place.leaf.live()) > slots / 8 {
            return self.copy(place, hash.route(), None).map(drop);
        }
        self.fit_root()?;
        let needs_branch = place.cell.depth == place.pointer.depth();
        let mut fresh = self.take_pages(2, needs_branch.into())?;
        self.split(place, hash, &mut fresh)?;
        self.core.pages.finish_reserving();
        Ok(())
    }

    fn split(&self, place: Place<'_, G>, hash: Hash, fresh: &mut Fresh) -> Result<()> {
        let Some(_shard) = place.lock() else { return Ok(()) };
        let (span, generation) =
            (Span::around(hash.route(), place.pointer.depth()), place.pointer.generation());
        let [lower, upper] = span.halves();
        let mut drafts = [Draft::empty(self.geometry, lower), Draft::empty(self.geometry, upper)];
        let routes = self.deal(place, None, &mut drafts).map_err(|fault| self.error(fault))?;
        // Whether any split can ever part one of the entries from the one that is to come.
        let deepest = Span::around(hash.route(), MAX_DEPTH);
        if span.depth < MAX_DEPTH && !routes.iter().all(|route| deepest.contains(*route)) {
            self.install(&[(span, place)], &mut drafts, generation, fresh)
        } else if place.leaf.live() < self.geometry.slots() {
            self.copy_locked((span, place), None, fresh)
        } else {
            Err(Error::Collisions { limit: self.geometry.slots() })
        }
    }

    /// Replaces a leaf by a copy without its dead slots, unless it or the slot that `new` is for has
    /// been retired meanwhile. It frees a page for the one that it takes, and so works on a full disk.
    #[inline(never)]
    pub(super) fn copy(
        &self,
        place: Place<'_, G>,
        route: Route,
        new: Substitute<G>,
    ) -> Result<bool> {
        let mut fresh = self.take_pages(1, 0)?;
        let Some(_shard) = place.lock() else { return Ok(false) };
        if new.is_some_and(|(slot, _)| place.leaf.tag(slot) == Tag::DEAD) {
            return Ok(false);
        }
        self.copy_locked((Span::around(route, place.pointer.depth()), place), new, &mut fresh)
            .map(|()| true)
    }

    fn copy_locked(
        &self,
        (span, place): Old<'_, G>,
        new: Substitute<G>,
        fresh: &mut Fresh,
    ) -> Result<()> {
        let mut drafts = [Draft::empty(self.geometry, span)];
        self.deal(place, new, &mut drafts).map_err(|fault| self.error(fault))?;
        self.install(&[(span, place)], &mut drafts, place.pointer.generation() + 1, fresh)
    }

    /// Deals the leaf's entries to the drafts, and returns their lowest and their highest route.
    pub(super) fn deal<const N: usize>(
        &self,
        place: Place<'_, G>,
        new: Substitute<G>,
        drafts: &mut [Draft<G>; N],
    ) -> Result<[Route; 2], Fault> {
        for line in (0..PAGE_WORDS).step_by(8) {
            P::prefetch(&place.leaf.page[line]);
        }
        let mut entry = Entry::empty(self.geometry);
        // Hashed first and placed afterwards, so that the hashes do not wait for the placing.
        let mut hashed = ArrayVec::<(Slot, Hash), PAGE_WORDS>::new();
        for group in 0..self.geometry.groups() {
            for position in place.leaf.sound_tags(group)?.live() {
                let slot = Slot(group * GROUP + position);
                hashed.push((slot, place.leaf.read(&self.core.seeds, slot, &mut entry)?));
            }
        }
        let (mut lowest, mut highest) = (Route(u64::MAX), Route(0));
        for &(slot, hash) in &hashed {
            (lowest, highest) = (lowest.min(hash.route()), highest.max(hash.route()));
            let draft = usize::from(drafts[N - 1].span.contains(hash.route())) * (N - 1);
            entry.load(place.leaf.slot(slot));
            match new {
                Some((replaced, entry)) if replaced == slot => drafts[draft].add(hash, entry),
                _ => drafts[draft].add(hash, &entry),
            }
        }
        Ok([lowest, highest])
    }

    /// Writes the drafts to fresh pages, and puts them in the place of the `old` leaves, whose
    /// shards the caller holds. A split does nothing if another has taken the page for its branch.
    pub(super) fn install<const N: usize>(
        &self,
        old: &[Old<'_, G>],
        drafts: &mut [Draft<G>; N],
        generation: u32,
        fresh: &mut Fresh,
    ) -> Result<()> {
        let pages = fresh.pages.get(..N).ok_or_else(|| self.root_damage())?;
        let mut new = [(Span::ALL, Pointer(0)); N];
        for ((draft, (number, page)), new) in drafts.iter_mut().zip(pages).zip(&mut new) {
            *new = (draft.span, draft.write_to(page, *number, generation));
            self.core.pages.step();
        }

        // Under the allocator's lock no other split swings. Otherwise a new leaf could fill and
        // split through its first cells while we still pointed later ones at it.
        let mut allocator = self.core.allocator.lock();
        if self.relink(&mut allocator, old, &new).map_err(|fault| self.error(fault))? {
            fresh.pages.drain(..N);
            for (_, place) in old {
                allocator.retire(place.pointer.page());
            }
        }
        if allocator.usage().is_overdue(0) {
            self.core.overdue.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Makes the cells that lead to the `old` leaves lead to the `new` ones, and says whether it did.
    /// They are walked to again, as the root may have moved.
    fn relink(
        &self,
        allocator: &mut Allocator,
        old: &[Old<'_, G>],
        new: &[(Span, Pointer)],
    ) -> Result<bool, Fault> {
        for (span, place) in old {
            // Else a damaged pointer would have another leaf copied and retired in this one's place.
            if !place.leaf.answers_to(place.pointer, span.first) {
                return Err(place.cell.fault());
            }
            self.check_cells(*span, place.pointer, |route| self.last_cell(route))?;
        }
        let (cell, _) = self.last_cell(new[0].0.first)?;
        if cell.depth < new[0].0.depth {
            let Some((at, branch)) = allocator.take_branch(&self.core.pages, cell.width_below())
            else {
                return Ok(false);
            };
            before_overwriting();
            for (cells, (_, leaf)) in branch.chunks(branch.len() / 2).zip(new) {
                point(cells, *leaf);
                self.core.pages.step();
            }
            point(std::slice::from_ref(cell.word), Pointer::branch(at));
            return Ok(true);
        }
        for (span, leaf) in new {
            Self::each_cell(*span, |route| {
                let (cell, _) = self.last_cell(route)?;
                point(std::slice::from_ref(cell.word), *leaf);
                Ok(cell)
            })?;
            self.core.pages.step();
        }
        Ok(true)
    }
}

//! The split: copy a full leaf into two fresh ones, swing its pointers, retire it.
//!
//! The old leaf is never changed, so readers who are in it lose nothing, and an error at any
//! point leaves the trie as it was.

use super::branch::{Place, point};
use super::entry::Entry;
use super::geometry::{Geometry, Slot};
use super::hash::Hash;
use super::leaf::{Draft, before_overwriting};
use super::pointer::{MAX_DEPTH, Pointer, Span};
use super::tags::{GROUP, Tag};
use super::{Fault, Trie};
use crate::error::{Error, Result};
use crate::lanes::Pages;
use crate::platform::{AtomicU64, LEVELS, Ordering, PAGE_WORDS};

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Splits the leaf for `hash`, if it is still full. The caller then tries again.
    #[inline(never)]
    pub(super) fn make_room(&self, hash: Hash) -> Result<()> {
        let route = hash.route();
        let place = self.walk(route).map_err(|fault| self.error(fault))?;
        let Some(_shard) = place.lock() else { return Ok(()) };
        let has_room = |group| !place.leaf.tags(group).matching(Tag::VACANT).is_empty();
        if (0..self.geometry.groups()).any(has_room) {
            return Ok(());
        }
        let span = Span::around(route, place.pointer.depth());
        let run = place.cell.run(route, span).ok_or_else(|| self.error(place.cell.fault()))?;

        let [lower, upper] = span.halves();
        let mut drafts = [Draft::blank(self.geometry, lower), Draft::blank(self.geometry, upper)];
        drafts.iter_mut().for_each(Draft::vacate);
        let separable = self.deal(place, hash, &mut drafts).map_err(|fault| self.error(fault))?;
        if !separable || span.depth >= MAX_DEPTH {
            return Err(Error::Collisions { limit: self.geometry.slots() });
        }

        let pages = self.allocator.lock().take::<2>(&self.pages)?;
        let mut halves = [Pointer(0); 2];
        for ((draft, (number, page)), half) in drafts.iter_mut().zip(pages).zip(&mut halves) {
            *half = draft.write_to(page, number, 0);
            self.pages.step();
        }

        // Under the allocator's lock no other split swings. Otherwise a new leaf could fill and
        // split through its first cells while we still pointed later ones at it.
        let mut allocator = self.allocator.lock();
        let is_ours = |cell: &AtomicU64| cell.load(Ordering::Relaxed) == place.pointer.0;
        let swung = match run {
            _ if !run.iter().all(is_ours) => Err(self.error(place.cell.fault())),
            only @ [_] => {
                let width = 1 << LEVELS[place.cell.level + 1];
                allocator.take_branch(&self.pages, width).map(|(at, branch)| {
                    before_overwriting();
                    self.swing(branch, halves);
                    point(only, Pointer::branch(at));
                })
            }
            _ => {
                self.swing(run, halves);
                Ok(())
            }
        };
        match swung {
            Ok(()) => allocator.retire(place.pointer.page()),
            Err(_) => pages.iter().for_each(|(number, _)| allocator.retire(*number)),
        }
        if allocator.usage().is_overdue(0) {
            self.overdue.store(true, Ordering::Relaxed);
        }
        swung
    }

    /// Deals the leaf's entries to the drafts. Says whether any split can ever part one of them
    /// from `incoming`.
    fn deal(
        &self,
        place: Place<'_, G>,
        incoming: Hash,
        drafts: &mut [Draft<G>; 2],
    ) -> Result<bool, Fault> {
        for line in (0..PAGE_WORDS).step_by(8) {
            P::prefetch(&place.leaf.page[line]);
        }
        let deepest = Span::around(incoming.route(), MAX_DEPTH);
        let mut separable = false;
        let mut entry = Entry::empty(self.geometry);
        for group in 0..self.geometry.groups() {
            for position in place.leaf.sound_tags(group)?.live() {
                let hash =
                    place.leaf.read(&self.seeds, Slot(group * GROUP + position), &mut entry)?;
                let upper = drafts[1].span.contains(hash.route());
                drafts[usize::from(upper)].add(hash, &entry);
                separable |= !deepest.contains(hash.route());
            }
        }
        Ok(separable)
    }

    fn swing(&self, cells: &[AtomicU64], halves: [Pointer; 2]) {
        for (cells, half) in cells.chunks(cells.len() / 2).zip(halves) {
            point(cells, half);
            self.pages.step();
        }
    }
}

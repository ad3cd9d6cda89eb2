//! Rebuilding the trie from whatever its pages hold.
//!
//! A key's value never changes, so an entry with a good checksum is true in whichever page it
//! lies. Branches are derived, and are built again. No page that holds a good entry is reused
//! before the caller's next checkpoint, so an interrupted recovery can simply be run again.

use super::branch::point;
use super::entry::Entry;
use super::geometry::{Geometry, MAX_ENTRY_SIZE, Slot};
use super::hash::Hash;
use super::leaf::{Draft, Leaf};
use super::pointer::{Pointer, Span};
use super::tags::{GROUP, Tag};
use super::{FIRST_FREE, FIRST_ROOT, Trie};
use crate::error::{Error, Result};
use crate::lanes::{PageNo, Pages};
use crate::platform::Ordering;

/// What [`Trie::salvage`] had to leave behind.
#[derive(Debug, Default)]
pub(crate) struct Salvage {
    /// Entries that a tag promised, but that are not whole.
    pub(crate) torn: u64,
    /// The first of those and other flaws in leaves.
    pub(crate) damage: Vec<Error>,
}

/// A leaf with nothing wrong in it. It may still be a retired one.
#[derive(Clone, Copy)]
struct Sound {
    span: Span,
    pointer: Pointer,
    entries: u32,
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Makes the trie empty. All its pages become free.
    pub(crate) fn clear(&self) -> Result<()> {
        self.begin_rebuild()?;
        self.core.allocator.lock().reset(FIRST_FREE, Vec::new());
        self.build(&[])
    }

    /// Rebuilds the trie from its pages, keeping every good entry, and adds the rest to `salvage`.
    pub(crate) fn salvage(&self, salvage: &mut Salvage) -> Result<()> {
        self.begin_rebuild()?;
        let (mut sound, mut spare, mut free) = (Vec::new(), Vec::new(), Vec::new());
        for number in (FIRST_FREE.0..self.core.pages.end().0).map(PageNo) {
            self.core.pages.scanning(number);
            let Some(leaf) = self.as_leaf(number) else { continue };
            match self.check_leaf(leaf, salvage) {
                Some(leaf) => sound.push(leaf),
                None if self.has_entries(leaf) => spare.push(leaf.number),
                None => free.push(leaf.number),
            }
        }

        // Of leaves that overlap, the deeper are the newer. A span sorts just before those in it.
        sound.sort_unstable_by_key(|leaf| (leaf.span, leaf.entries));
        let mut kept = Vec::with_capacity(sound.len());
        for (index, leaf) in sound.iter().enumerate() {
            match sound.get(index + 1) {
                Some(next) if leaf.span.contains(next.span.first) => {
                    spare.push(leaf.pointer.page())
                }
                _ => kept.push(*leaf),
            }
        }

        let used = kept.iter().map(|leaf| leaf.pointer.page()).chain(spare.iter().copied());
        let end = used.max().map_or(FIRST_FREE, |last| PageNo(last.0 + 1));
        free.retain(|page| *page < end);
        self.core.allocator.lock().reset(end, free);
        self.build(&kept)?;

        let mut existing = [0; MAX_ENTRY_SIZE];
        let existing = &mut existing[..self.geometry.value_size()];
        for leaf in spare.iter().filter_map(|number| self.as_leaf(*number)) {
            let mut entry = Entry::empty(self.geometry);
            for slot in (0..self.geometry.slots()).map(Slot) {
                if let Some(hash) = self.good_entry(leaf, slot, &mut entry) {
                    self.insert_searching(hash, entry.key(), entry.value(), existing, &|_| ())?;
                }
            }
            self.core.allocator.lock().retire(leaf.number);
        }
        Ok(())
    }

    fn begin_rebuild(&self) -> Result<()> {
        self.core.pages.reserve(FIRST_ROOT)?;
        self.set_rebuilding(true);
        Ok(())
    }

    fn as_leaf(&self, number: PageNo) -> Option<Leaf<'_, G>> {
        let page = self.core.pages.page(number).filter(|_| !number.is_head())?;
        Some(Leaf { page, number, geometry: self.geometry })
    }

    /// The entry in `slot` if its checksum holds, tagged or not.
    fn good_entry(&self, leaf: Leaf<'_, G>, slot: Slot, entry: &mut Entry<G>) -> Option<Hash> {
        let checksum = leaf.slot(slot).last()?.load(Ordering::Relaxed);
        (checksum >> 63 == 1).then(|| leaf.read(&self.core.seeds, slot, entry).ok())?
    }

    fn has_entries(&self, leaf: Leaf<'_, G>) -> bool {
        let mut entry = Entry::empty(self.geometry);
        (0..self.geometry.slots())
            .any(|slot| self.good_entry(leaf, Slot(slot), &mut entry).is_some())
    }

    /// Whether the page can go on serving as a leaf, just as it is.
    fn check_leaf(&self, leaf: Leaf<'_, G>, salvage: &mut Salvage) -> Option<Sound> {
        const MOST_LISTED: usize = 1000;
        let (span, pointer) = leaf.header()?;
        let (mut entries, mut sound) = (0, true);
        self.examine(leaf, span, true, |slot, found| match found {
            Ok(_) => entries += 1,
            Err(fault) => {
                sound = false;
                salvage.torn += u64::from(slot.is_some());
                if salvage.damage.len() < MOST_LISTED {
                    salvage.damage.push(self.error(fault));
                }
            }
        });
        // A good entry whose tag never reached the disk must not be written over.
        let mut entry = Entry::empty(self.geometry);
        let mut untagged = (0..self.geometry.groups()).flat_map(|group| {
            leaf.tags(group).matching(Tag::VACANT).map(move |at| Slot(group * GROUP + at))
        });
        sound = sound && untagged.all(|slot| !self.keep_or_wipe(leaf, slot, &mut entry));
        sound.then_some(Sound { span, pointer, entries })
    }

    /// Says whether `slot` holds a good entry, and zeroes it if not. What is left of a lost entry
    /// could be made whole by a later torn write of its key, and would then beat the new value.
    fn keep_or_wipe(&self, leaf: Leaf<'_, G>, slot: Slot, entry: &mut Entry<G>) -> bool {
        let good = self.good_entry(leaf, slot, entry).is_some();
        let used = leaf.slot(slot).iter().filter(|word| word.load(Ordering::Relaxed) != 0);
        if !good {
            for word in used {
                word.store(0, Ordering::Relaxed);
            }
        }
        good
    }

    /// Comes between a salvage and its checkpoint, and wipes the remains in pages that are not in use.
    pub(crate) fn scrub(&self) {
        let mut entry = Entry::empty(self.geometry);
        for leaf in
            self.core.allocator.lock().idle(self.core.pages.end()).filter_map(|n| self.as_leaf(n))
        {
            for slot in (0..self.geometry.slots()).map(Slot) {
                self.keep_or_wipe(leaf, slot, &mut entry);
            }
        }
    }

    /// Builds the branches above `leaves`, which are disjoint and in order.
    fn build(&self, leaves: &[Sound]) -> Result<()> {
        self.reset_root()?;
        self.set_len(leaves.iter().map(|leaf| u64::from(leaf.entries)).sum());
        self.cover(Span::ALL, leaves)
    }

    /// Links `leaves`, which lie in `span`, and empty leaves for the rest of it.
    fn cover(&self, span: Span, leaves: &[Sound]) -> Result<()> {
        match leaves {
            [] => {
                let (number, page) =
                    self.take_pages(1, 0)?.pages.pop().ok_or_else(|| self.root_damage())?;
                self.link(span, Draft::empty(self.geometry, span).write_to(page, number, 0))
            }
            [only] if only.span == span => self.link(span, only.pointer),
            _ => {
                let [lower, upper] = span.halves();
                let middle = leaves.partition_point(|leaf| leaf.span.first < upper.first);
                self.cover(lower, &leaves[..middle])?;
                self.cover(upper, &leaves[middle..])
            }
        }
    }

    /// Points the cells for `span` at a leaf, adding branches down to its depth.
    fn link(&self, span: Span, leaf: Pointer) -> Result<()> {
        let route = span.first;
        loop {
            let (cell, _) = self
                .descend(route, |cell, pointer| cell.depth >= span.depth || pointer.0 == 0)
                .map_err(|fault| self.error(fault))?;
            if let Some(run) = cell.run(span) {
                point(run, leaf);
                return Ok(());
            }
            let (at, cells) = self.new_branch(cell.width_below())?;
            point(cells, Pointer(0));
            point(std::slice::from_ref(cell.word), Pointer::branch(at));
            self.core.pages.step();
        }
    }
}

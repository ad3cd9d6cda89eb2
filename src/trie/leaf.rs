//! A leaf: one page of tagged entries.
//!
//! Word 0 holds the first route of the leaf's span, with a check in its low bits. Word 1 holds
//! the pointer that leads here. An entry takes the vacant slot nearest its home slot in its home
//! group; if that group is full, a slot in the next group that is not. A slot never becomes
//! vacant again, so a search ends at the first group with a vacancy.

use super::Fault;
use super::entry::Entry;
use super::geometry::{Geometry, HEADER_WORDS, Slot};
use super::hash::{Hash, Route, Seeds, mix};
use super::pointer::{MAX_DEPTH, Pointer, Span};
use super::tags::{GROUP, Tag, Tags};
use crate::error::Flaw;
use crate::lanes::{Page, PageNo, Pages, acquire};
use crate::platform::{AtomicU64, Ordering, PAGE_WORDS, fence};

/// A view of a page that is, or a moment ago was, a leaf.
#[derive(Clone, Copy)]
pub(super) struct Leaf<'a, G> {
    pub(super) page: &'a Page,
    pub(super) number: PageNo,
    pub(super) geometry: G,
}

/// How a search of a leaf ended.
#[derive(Clone, Copy)]
pub(super) enum Probe {
    Found(Slot),
    /// Not there, and this is where it would go.
    Vacant(Vacancy),
    /// Not there, and there is no room.
    Full,
}

/// The first group with room along a key's search, and its tags as they were seen.
#[derive(Clone, Copy)]
pub(super) struct Vacancy {
    pub(super) group: usize,
    pub(super) tags: Tags,
}

impl Vacancy {
    #[inline(always)]
    fn position(self, home: Slot) -> usize {
        let start = if self.group == home.0 / GROUP { home.0 % GROUP } else { 0 };
        self.tags.matching(Tag::VACANT).nearest(start)
    }

    #[inline(always)]
    pub(super) fn slot(self, home: Slot) -> Slot {
        Slot(self.group * GROUP + self.position(home))
    }
}

fn first_word(span: Span, pointer: Pointer) -> u64 {
    span.first.0 | mix(span.first.0 ^ mix(pointer.0)) >> MAX_DEPTH
}

#[inline(always)]
fn next_group(group: usize, geometry: impl Geometry) -> usize {
    if group + 1 == geometry.groups() { 0 } else { group + 1 }
}

impl<'a, G: Geometry> Leaf<'a, G> {
    #[inline(always)]
    pub(super) fn fault(self, word: usize, flaw: Flaw) -> Fault {
        Fault { word: self.page.as_ptr().wrapping_add(word), flaw }
    }

    /// Whether this is the leaf that `pointer` promises for `route`.
    #[inline(always)]
    pub(super) fn answers_to(self, pointer: Pointer, route: Route) -> bool {
        let first = Route(self.page[0].load(Ordering::Relaxed));
        self.page[1].load(Ordering::Relaxed) == pointer.0
            && Span::around(first, pointer.depth()).contains(route)
    }

    /// What the page says it is, if its header passes the check.
    pub(super) fn header(self) -> Option<(Span, Pointer)> {
        let first = self.page[0].load(Ordering::Relaxed);
        let pointer = Pointer(self.page[1].load(Ordering::Relaxed));
        let span = Span::around(Route(first), pointer.depth());
        let sound = pointer.is_leaf() && pointer.page() == self.number && span.depth <= MAX_DEPTH;
        (sound && first == first_word(span, pointer)).then_some((span, pointer))
    }

    /// Pairs with the store in [`Self::publish`], so a tag that is seen has its entry seen too.
    #[inline(always)]
    pub(super) fn tags(self, group: usize) -> Tags {
        Tags(acquire(&self.page[(HEADER_WORDS + group) % PAGE_WORDS]))
    }

    pub(super) fn tag(self, slot: Slot) -> Tag {
        self.tags(slot.0 / GROUP).get(slot.0 % GROUP)
    }

    /// The number of entries.
    pub(super) fn live(self) -> usize {
        (0..self.geometry.groups()).map(|group| self.tags(group).live().count()).sum()
    }

    /// The tags of a group, if they pass their check and claim no slot past the last.
    pub(super) fn sound_tags(self, group: usize) -> Result<Tags, Fault> {
        self.check_tags(group, self.tags(group))
    }

    pub(super) fn check_tags(self, group: usize, tags: Tags) -> Result<Tags, Fault> {
        let mut beyond = self.geometry.slots() - group * GROUP..GROUP;
        if tags.is_sound() && beyond.all(|position| tags.get(position) == Tag::DEAD) {
            Ok(tags)
        } else {
            Err(self.fault(HEADER_WORDS + group, Flaw::Page))
        }
    }

    /// The words of a slot. A damaged tag may name a slot past the last, and gets the last.
    #[inline(always)]
    pub(super) fn slot(self, slot: Slot) -> &'a [AtomicU64] {
        let first = self.geometry.slot_word(Slot(slot.0.min(self.geometry.slots() - 1)));
        &self.page[first..first + self.geometry.entry_words()]
    }

    /// Starts loading the home slot while the tags are still on their way. A third line would save
    /// more second misses, but costs as much in bandwidth.
    #[inline(always)]
    pub(super) fn prefetch_home<P: Pages>(self, hash: Hash) {
        let first = self.geometry.slot_word(hash.home(self.geometry.slots()));
        for line in 0..2 {
            P::prefetch(self.page.as_ptr().wrapping_add(first + line * 8));
        }
    }

    /// The first slot along a key's search that has its tag, or else the vacancy that ends the
    /// search. Nothing if the tags are unsound or the leaf is full.
    #[inline(always)]
    pub(super) fn first_candidate(self, hash: Hash) -> Option<Probe> {
        let home = hash.home(self.geometry.slots()).0 / GROUP;
        let mut group = home;
        loop {
            let tags = self.tags(group);
            if let Some(position) = tags.matching(hash.tag()).next() {
                return Some(Probe::Found(Slot(group * GROUP + position)));
            }
            if tags.is_sound() && !tags.matching(Tag::VACANT).is_empty() {
                return Some(Probe::Vacant(Vacancy { group, tags }));
            }
            group = next_group(group, self.geometry);
            if group == home || !tags.is_sound() {
                return None;
            }
        }
    }

    /// Where a new entry goes, if there is room.
    #[inline(always)]
    pub(super) fn vacancy(self, hash: Hash) -> Result<Option<Vacancy>, Fault> {
        let mut group = hash.home(self.geometry.slots()).0 / GROUP;
        for _ in 0..self.geometry.groups() {
            let tags = self.sound_tags(group)?;
            if !tags.matching(Tag::VACANT).is_empty() {
                return Ok(Some(Vacancy { group, tags }));
            }
            group = next_group(group, self.geometry);
        }
        Ok(None)
    }

    /// Searches for the entry that is `wanted`, and leaves it in `entry`.
    ///
    /// A hit rests on the entry's checksum. A miss rests on the tags' check, and on every entry
    /// with the same tag being sound, since a damaged one may be the one that is wanted.
    #[inline(always)]
    pub(super) fn probe(
        self,
        seeds: &Seeds,
        hash: Hash,
        entry: &mut Entry<G>,
        mut wanted: impl FnMut(&Entry<G>) -> bool,
    ) -> Result<Probe, Fault> {
        let mut group = hash.home(self.geometry.slots()).0 / GROUP;
        let mut damaged = None;
        for _ in 0..self.geometry.groups() {
            let tags = self.tags(group);
            for position in tags.matching(hash.tag()) {
                let slot = Slot(group * GROUP + position);
                entry.load(self.slot(slot));
                if entry.is_sound(hash) && wanted(entry) {
                    return Ok(Probe::Found(slot));
                }
                // Also if it is sound for our hash: it may be ours, with a damaged key.
                damaged = damaged.or(self.check_bystander(seeds, slot, hash.tag()));
            }
            if !tags.is_sound() {
                return Err(self.fault(HEADER_WORDS + group, Flaw::Page));
            }
            if !tags.matching(Tag::VACANT).is_empty() {
                return damaged.map_or(Ok(Probe::Vacant(Vacancy { group, tags })), Err);
            }
            group = next_group(group, self.geometry);
        }
        damaged.map_or(Ok(Probe::Full), Err)
    }

    /// A sound entry that does not belong in `slot` has come from a stray write, over what was there.
    #[cold]
    #[inline(never)]
    fn check_bystander(self, seeds: &Seeds, slot: Slot, tag: Tag) -> Option<Fault> {
        let pointer = Pointer(self.page[1].load(Ordering::Relaxed));
        let belongs = |hash: Hash| hash.tag() == tag && self.answers_to(pointer, hash.route());
        let read = self.read(seeds, slot, &mut Entry::empty(self.geometry));
        (!read.is_ok_and(belongs)).then(|| self.entry_fault(slot))
    }

    /// Copies the entry in `slot`, checks it, and returns the hash of its key.
    #[inline(always)]
    pub(super) fn read(
        self,
        seeds: &Seeds,
        slot: Slot,
        entry: &mut Entry<G>,
    ) -> Result<Hash, Fault> {
        entry.load(self.slot(slot));
        let hash = seeds.hash(entry.key());
        if entry.is_sound(hash) { Ok(hash) } else { Err(self.entry_fault(slot)) }
    }

    pub(super) fn entry_fault(self, slot: Slot) -> Fault {
        self.fault(self.geometry.slot_word(slot), Flaw::Entry)
    }

    /// Writes an entry into the vacancy, where no search finds it yet, and returns the tags that
    /// will publish it. The caller holds the shard.
    #[inline(always)]
    pub(super) fn write(self, vacancy: Vacancy, hash: Hash, entry: &Entry<G>) -> Tags {
        let position = vacancy.position(hash.home(self.geometry.slots()));
        before_overwriting();
        for (to, word) in
            self.slot(Slot(vacancy.group * GROUP + position)).iter().zip(entry.words())
        {
            to.store(*word, Ordering::Relaxed);
        }
        vacancy.tags.with(position, hash.tag())
    }

    #[inline(always)]
    pub(super) fn publish(self, group: usize, tags: Tags) {
        self.page[HEADER_WORDS + group].store(tags.0, Ordering::Release);
    }

    /// The caller holds the shard.
    pub(super) fn kill(self, slot: Slot) {
        self.publish(slot.0 / GROUP, self.tags(slot.0 / GROUP).with(slot.0 % GROUP, Tag::DEAD));
    }
}

/// Comes before plain stores to a page that may have had an earlier life. It pairs with the fence
/// in `Place::stands`: a reader of the earlier leaf who sees any of those stores also sees that
/// its pointer has changed.
#[inline(always)]
pub(super) fn before_overwriting() {
    fence(Ordering::Release);
}

/// A new leaf, put together in private memory.
pub(super) struct Draft<G> {
    words: [u64; PAGE_WORDS],
    geometry: G,
    pub(super) span: Span,
}

impl<G: Geometry> Draft<G> {
    #[inline(always)]
    pub(super) fn empty(geometry: G, span: Span) -> Self {
        let mut draft = Self { words: [0; PAGE_WORDS], geometry, span };
        for group in 0..geometry.groups() {
            draft.words[HEADER_WORDS + group] = Tags::vacant(geometry.slots() - group * GROUP).0;
        }
        draft
    }

    /// Adds an entry. A draft is given no more than a leaf holds, so there is room.
    #[inline(always)]
    pub(super) fn add(&mut self, hash: Hash, entry: &Entry<G>) {
        let home = hash.home(self.geometry.slots());
        let mut group = home.0 / GROUP;
        while Tags(self.words[HEADER_WORDS + group]).matching(Tag::VACANT).is_empty() {
            group = next_group(group, self.geometry);
        }
        let tags = Tags(self.words[HEADER_WORDS + group]);
        let position = Vacancy { group, tags }.position(home);
        self.words[HEADER_WORDS + group] = tags.with(position, hash.tag()).0;
        let first = self.geometry.slot_word(Slot(group * GROUP + position));
        self.words[first..first + self.geometry.entry_words()].copy_from_slice(entry.words());
    }

    /// Makes `page` this leaf, and returns the pointer that will publish it.
    pub(super) fn write_to(&mut self, page: &Page, number: PageNo, generation: u32) -> Pointer {
        let pointer = Pointer::leaf(number, self.span.depth, generation);
        self.words[0] = first_word(self.span, pointer);
        self.words[1] = pointer.0;
        before_overwriting();
        for (to, word) in page.iter().zip(&self.words) {
            to.store(*word, Ordering::Relaxed);
        }
        pointer
    }
}

//! Handing out pages, and knowing when a retired one may be reused.
//!
//! Readers never hold reuse back, as they notice it. Durability does: a leaf that a checkpoint
//! synced may be the only synced copy of its entries. So a leaf that existed when a checkpoint
//! (or the open) began is reused only after a checkpoint that began after its retirement has
//! finished. Younger leaves hold nothing that is not also in an older leaf or unsynced, and are
//! reused at once.
//!
//! A clean close chains the free pages together through their first two words, so the next open
//! has no list to load.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::geometry::Geometry;
use super::hash::mix;
use super::leaf::before_overwriting;
use super::{FIRST_FREE, Trie};
use crate::error::Result;
use crate::lanes::{Address, PAGE_BYTES, Page, PageNo, Pages};
use crate::platform::{AtomicU64, Mutex, Ordering, PAGE_WORDS};

/// When a retired leaf may be reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    /// For a trie that is not salvaged after a crash.
    AtOnce,
    AfterCheckpoint,
}

/// What the allocator needs to go on after a clean close.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Saved {
    /// The first page that was never handed out.
    pub(crate) end: PageNo,
    /// The next free word for branches, and the head of the chain.
    pub(crate) words: [u64; 2],
}

/// How the pages that were handed out are doing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    /// Leaves and branches.
    pub(crate) live: u64,
    /// Those and all others that have been handed out, free or not.
    pub(crate) spanned: u64,
    /// Retired, and waiting for a checkpoint.
    waiting: u64,
}

impl Usage {
    /// Whether a checkpoint would free enough to be worth its cost, which is up to a rewrite of
    /// all pages. `other_bytes` is what it would free besides pages.
    pub(crate) fn is_overdue(self, other_bytes: u64) -> bool {
        const SHARE: u64 = 4;
        const FEWEST_PAGES: u64 = 512;
        self.waiting + other_bytes / PAGE_BYTES as u64 > (self.live / SHARE).max(FEWEST_PAGES)
    }
}

/// A link in the chain of free pages: the next page, and how many are left with it.
#[derive(Clone, Copy, Debug, Default)]
struct Link(u64);

impl Link {
    fn len(self) -> u64 {
        self.0 >> 33
    }

    fn check(self, holder: PageNo) -> u64 {
        mix(self.0 ^ mix(holder.0.into()))
    }

    /// The page this link leads to, and the link there, if both are sound.
    fn follow(self, pages: &impl Pages) -> Option<(PageNo, Self)> {
        let number = PageNo(self.0 as u32);
        let page = pages.page(number)?;
        let next = Self(page[1].load(Ordering::Relaxed));
        let sound = page[0].load(Ordering::Relaxed) == next.check(number);
        (sound && next.len() + 1 == self.len() && number >= FIRST_FREE).then_some((number, next))
    }

    fn push(self, number: PageNo, page: &Page) -> Self {
        before_overwriting();
        page[0].store(self.check(number), Ordering::Relaxed);
        page[1].store(self.0, Ordering::Relaxed);
        Self(u64::from(number.0) | (self.len() + 1) << 33)
    }
}

/// The allocator makes no system call. This page must be reserved, with no lock held, before it
/// can go on.
pub(super) struct Unreserved(PageNo);

/// Pages for new leaves, taken before the shard. Those that are not used go back when it is dropped.
pub(super) struct Fresh<'a> {
    pub(super) pages: ArrayVec<(PageNo, &'a Page), 2>,
    allocator: &'a Mutex<Allocator>,
}

impl Drop for Fresh<'_> {
    fn drop(&mut self) {
        let mut allocator = self.allocator.lock();
        allocator.borrowers -= 1;
        allocator.free.extend(self.pages.iter().rev().map(|(number, _)| *number));
    }
}

#[derive(Debug)]
pub(super) struct Allocator {
    reuse: Reuse,
    /// The first page that was never handed out.
    end: PageNo,
    /// The pages below this one have disk space.
    reserved: PageNo,
    /// How many [`Fresh`] there are. Each will leave at least one page free.
    borrowers: usize,
    /// Pages that a shrink is emptying, and that do not become free when they are retired.
    pub(super) keep_clear: [Range<u32>; 2],
    free: Vec<PageNo>,
    /// More free pages, left by the last clean close.
    chain: Link,
    /// Old leaves, retired since the last checkpoint began.
    retired: Vec<PageNo>,
    /// Old leaves that the running checkpoint will free.
    cooling: Vec<PageNo>,
    /// A bit for each page that was handed out since the last checkpoint began.
    young: Vec<u64>,
    /// Where the next branch goes. Word zero means in a new page.
    branch: Address,
    /// A wider root is not tried before this many live pages: one is being made, or the disk had no
    /// room for it.
    pub(super) widen_from: u64,
}

impl Allocator {
    pub(super) fn new(reuse: Reuse) -> Self {
        Self {
            reuse,
            end: FIRST_FREE,
            reserved: FIRST_FREE,
            borrowers: 0,
            keep_clear: [0..0, 0..0],
            free: Vec::new(),
            chain: Link::default(),
            retired: Vec::new(),
            cooling: Vec::new(),
            young: Vec::new(),
            branch: PageNo(0).word(0),
            widen_from: 0,
        }
    }

    /// Starts over, with the pages below `end` in use except for `free`.
    pub(super) fn reset(&mut self, end: PageNo, free: Vec<PageNo>) {
        *self = Self { end, reserved: end, free, ..Self::new(self.reuse) };
    }

    pub(super) fn end(&self) -> PageNo {
        self.end
    }

    /// Hands out a page that [`Self::stock`] has made free.
    fn take<'a>(&mut self, pages: &'a impl Pages) -> Option<(PageNo, &'a Page)> {
        let number = self.free.pop()?;
        let (word, bit) = young_bit(number);
        self.young.resize(self.young.len().max(word + 1), 0);
        self.young[word] |= bit;
        Some((number, pages.page(number)?))
    }

    /// Makes sure of `count` free pages.
    fn stock(&mut self, pages: &impl Pages, count: usize) -> Result<(), Unreserved> {
        while self.free.len() < count {
            let next = PageNo(self.end.0 + u32::from(self.end.is_head()));
            if self.chain.len() > 0 {
                // A broken chain is given up. That costs only space, which a repair gets back.
                let step = self.chain.follow(pages);
                self.chain = step.map_or(Link::default(), |(_, next)| next);
                self.free.extend(step.map(|(page, _)| page));
            } else if next < self.reserved {
                self.end = PageNo(next.0 + 1);
                self.free.push(next);
            } else {
                return Err(Unreserved(PageNo(
                    next.0.saturating_add((count - self.free.len()) as u32 - 1),
                )));
            }
        }
        Ok(())
    }

    /// Hands out `count` neighbouring pages of one lane, for good, and returns the first.
    pub(super) fn take_run(&mut self, count: u32) -> Result<PageNo, Unreserved> {
        let mut first = self.end.0;
        let last = loop {
            let last = first.saturating_add(count - 1);
            match 1 << last.ilog2() {
                head if head < first => break PageNo(last),
                head => first = head + 1,
            }
        };
        if last >= self.reserved {
            return Err(Unreserved(last));
        }
        self.free.extend((self.end.0..first).map(PageNo).filter(|page| !page.is_head()));
        self.end = PageNo(last.0 + 1);
        Ok(PageNo(first))
    }

    /// As [`Self::take_run`], but of free pages, if there are such. No lane's head is ever free.
    pub(super) fn take_free_run(&mut self, count: u32) -> Option<PageNo> {
        self.free.sort_unstable();
        let is_run = |run: &[PageNo]| run[run.len() - 1].0 - run[0].0 == count - 1;
        let at = self.free.windows(count as usize).position(is_run)?;
        self.free.drain(at..at + count as usize).next()
    }

    /// Has the next branch begin a new page.
    pub(super) fn close_branch_page(&mut self) {
        self.branch.word = 0;
    }

    /// Hands out the cells for a branch, unless that takes a page and none is free.
    pub(super) fn take_branch<'a>(
        &mut self,
        pages: &'a impl Pages,
        width: usize,
    ) -> Option<(Address, &'a [AtomicU64])> {
        let word = self.branch.word as usize;
        let room = pages.page(self.branch.page).and_then(|page| page.get(word..word + width));
        let (at, cells) = match room {
            Some(cells) if word > 0 => (self.branch, cells),
            _ => {
                let (number, page) = self.take(pages)?;
                before_overwriting();
                for word in page {
                    word.store(0, Ordering::Relaxed);
                }
                (number.word(0), &page[..width])
            }
        };
        self.branch = at.page.word((at.word as usize + width) % PAGE_WORDS);
        Some((at, cells))
    }

    pub(super) fn is_kept_clear(&self, page: PageNo) -> bool {
        self.keep_clear.iter().any(|range| range.contains(&page.0))
    }

    /// Takes back a page that no pointer leads to any more.
    pub(super) fn retire(&mut self, page: PageNo) {
        let (word, bit) = young_bit(page);
        let is_young = self.young.get(word).is_some_and(|bits| bits & bit != 0);
        if self.is_kept_clear(page) {
            return;
        }
        if is_young || self.reuse == Reuse::AtOnce {
            self.free.push(page);
        } else {
            self.retired.push(page);
        }
    }

    /// The pages below `limit` that are not in use, apart from the chain.
    pub(super) fn idle(&self, limit: PageNo) -> impl Iterator<Item = PageNo> {
        let listed = self.free.iter().chain(&self.retired).chain(&self.cooling).copied();
        listed.chain((self.end.0..limit.0).map(PageNo))
    }

    pub(super) fn usage(&self) -> Usage {
        let waiting = (self.retired.len() + self.cooling.len()) as u64;
        let idle = waiting + self.free.len() as u64 + self.chain.len();
        let spanned = u64::from(self.end.0 - FIRST_FREE.0);
        Usage { live: spanned.saturating_sub(idle), spanned, waiting }
    }
}

fn young_bit(page: PageNo) -> (usize, u64) {
    (page.0 as usize / 64, 1 << (page.0 % 64))
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Goes on where a clean close left off.
    pub(crate) fn resume(&self, saved: Saved) -> Result<()> {
        let [branch, chain] = saved.words;
        let mut allocator = self.core.allocator.lock();
        allocator.reset(saved.end.max(FIRST_FREE), Vec::new());
        allocator.branch = PageNo(branch as u32).word((branch >> 32) as usize % PAGE_WORDS);
        allocator.chain = Link(chain);
        self.adopt_root()
    }

    /// Comes before the disk space beyond the used pages is given back. Returns where that begins.
    pub(crate) fn forget_reserved(&self) -> PageNo {
        let allocator = &mut *self.core.allocator.lock();
        allocator.reserved = allocator.end;
        allocator.end
    }

    /// Runs `step` on the allocator, and reserves the pages that it lacks with no lock held.
    pub(super) fn allocating<T>(
        &self,
        mut step: impl FnMut(&mut Allocator) -> Result<T, Unreserved>,
    ) -> Result<T> {
        let mut reserved = FIRST_FREE;
        loop {
            let mut allocator = self.core.allocator.lock();
            allocator.reserved = allocator.reserved.max(reserved);
            let Unreserved(page) = match step(&mut allocator) {
                Ok(done) => return Ok(done),
                Err(unreserved) => unreserved,
            };
            drop(allocator);
            self.core.pages.reserve(page)?;
            reserved = PageNo(page.0.saturating_add(1));
        }
    }

    /// Takes one or two pages, and leaves `spare` more free. No shard may be held.
    pub(super) fn take_pages(&self, count: usize, spare: usize) -> Result<Fresh<'_>> {
        let take = |allocator: &mut Allocator| {
            allocator.stock(&self.core.pages, count + spare)?;
            allocator.borrowers += 1;
            Ok((0..count).filter_map(|_| allocator.take(&self.core.pages)).collect())
        };
        loop {
            match self.allocating(take) {
                // On a full disk, threads take turns with the last page.
                Err(error) if count == 1 && error.is_disk_full() && self.expects_a_page() => {
                    std::thread::yield_now()
                }
                pages => return Ok(Fresh { pages: pages?, allocator: &self.core.allocator }),
            }
        }
    }

    fn expects_a_page(&self) -> bool {
        let allocator = self.core.allocator.lock();
        allocator.borrowers > 0 || !allocator.free.is_empty()
    }

    /// The cells for a branch. No shard may be held, and nobody else may be writing.
    pub(super) fn new_branch(&self, width: usize) -> Result<(Address, &[AtomicU64])> {
        let branch =
            self.allocating(|allocator| match allocator.take_branch(&self.core.pages, width) {
                None => allocator
                    .stock(&self.core.pages, 1)
                    .map(|()| allocator.take_branch(&self.core.pages, width)),
                branch => Ok(branch),
            })?;
        branch.ok_or_else(|| self.root_damage())
    }

    /// Makes sure of one free page, with which any number of entries can be replaced.
    pub(crate) fn spare_a_page(&self) -> Result<()> {
        self.allocating(|allocator| allocator.stock(&self.core.pages, 1))
    }

    /// The first page that was never handed out.
    pub(crate) fn used_end(&self) -> PageNo {
        self.core.allocator.lock().end
    }

    /// Has the free pages handed out from the lowest on.
    pub(crate) fn sort_free_pages(&self) {
        self.core.allocator.lock().free.sort_unstable_by(|a, b| b.cmp(a));
    }

    /// The next `count` free pages that will be handed out.
    pub(crate) fn next_free_pages(&self, count: usize) -> Vec<PageNo> {
        self.core.allocator.lock().free.iter().rev().take(count).copied().collect()
    }

    pub(crate) fn usage(&self) -> Usage {
        self.core.allocator.lock().usage()
    }

    /// Whether retired pages alone call for a checkpoint.
    #[inline(always)]
    pub(crate) fn is_overdue(&self) -> bool {
        self.core.overdue.load(Ordering::Relaxed)
    }

    /// Comes before the sync of a checkpoint. Returns the end of the pages to be synced.
    pub(crate) fn begin_checkpoint(&self) -> PageNo {
        let allocator = &mut *self.core.allocator.lock();
        allocator.young.clear();
        allocator.cooling.append(&mut allocator.retired);
        allocator.end
    }

    /// Comes after that sync has succeeded.
    pub(crate) fn finish_checkpoint(&self) {
        let allocator = &mut *self.core.allocator.lock();
        allocator.free.append(&mut allocator.cooling);
        self.core.overdue.store(false, Ordering::Relaxed);
    }

    /// Comes before the sync of a close, when no more writes will come. Retired leaves join the
    /// chain at once: a link spoils only their header, and recovery salvages entries without one.
    pub(crate) fn save_allocator(&self) -> Saved {
        let allocator = &mut *self.core.allocator.lock();
        let idle = [&mut allocator.retired, &mut allocator.cooling, &mut allocator.free];
        for number in idle.into_iter().flat_map(std::mem::take) {
            if let Some(page) = self.core.pages.page(number) {
                allocator.chain = allocator.chain.push(number, page);
            }
        }
        let branch = u64::from(allocator.branch.page.0) | u64::from(allocator.branch.word) << 32;
        Saved { end: allocator.end, words: [branch, allocator.chain.0] }
    }
}

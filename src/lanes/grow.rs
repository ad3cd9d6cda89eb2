//! Giving lanes disk space ahead of their use, and taking it back.

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use super::age::was_used;
use super::{Lanes, PAGE_BYTES, PageNo, Pages, STEP, bytes};
use crate::error::{Error, Flaw, Result};
use crate::platform::{Ordering, stripe};
use crate::sys::{Access, Advice, File, Map};

/// From this page on, one more step is reserved, so that splits need not wait while the system
/// zeroes it, which takes up to a millisecond or two.
const FAR_AHEAD_FROM: PageNo = PageNo(8 * STEP);

/// How much to make ready beyond the page that is needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ahead {
    Nothing,
    RestOfStep,
    /// A thread of its own faults the step in.
    RestOfStepInBackground,
    /// [`Lanes::fault_in`] does. Beside several writers, one more thread only takes a core from them.
    RestOfStepLater,
}

/// Who has been asking for pages, and what that has left to do.
#[derive(Debug, Default)]
pub(super) struct Demand {
    /// The thread that asked last, and how often in a row.
    thread: usize,
    streak: u64,
    /// Reserving far ahead has failed, and is not tried again before this page is needed.
    far_from: u32,
    unfaulted: Option<(Arc<Map>, Range<usize>)>,
}

impl Lanes {
    /// Reserves space up to `page`, and for what is likely to follow.
    pub(super) fn grow_ahead(&self, page: PageNo) -> Result<()> {
        if self.is_young() {
            return self.grow(page, Ahead::RestOfStep);
        }
        let far = PageNo(page.0.saturating_add(STEP));
        let ahead =
            if self.is_alone() { Ahead::RestOfStepInBackground } else { Ahead::RestOfStepLater };
        let goes_far = page >= FAR_AHEAD_FROM
            && cfg!(target_os = "linux")
            && page.0 >= self.demand.lock().far_from;
        match goes_far.then(|| self.grow(far, ahead)) {
            Some(Err(error)) if !error.is_disk_full() => Err(error),
            Some(Ok(())) => Ok(()),
            Some(Err(_)) => {
                self.demand.lock().far_from = far.0;
                self.grow(page, Ahead::RestOfStep)
            }
            None => self.grow(page, Ahead::RestOfStep),
        }
    }

    /// Faults in the step that was left for later. If nobody does, its first use will.
    pub(super) fn fault_in(&self) {
        let unfaulted = self.demand.lock().unfaulted.take();
        if let Some((map, range)) = unfaulted {
            map.advise(Advice::Populate, range);
        }
    }

    /// Reserves space up to `page`.
    pub(super) fn grow(&self, page: PageNo, ahead: Ahead) -> Result<()> {
        let mut reserved = self.reserved.lock();
        while *reserved <= page {
            let (index, from) = reserved.locate();
            let head = PageNo::head_of(index).0;
            let wanted = (page.0 - head + 1).min(head);
            let step = if ahead == Ahead::Nothing { 1 } else { self.pages_at_once() };
            let mut to = wanted.next_multiple_of(step).min(head);
            if head.checked_add(to).is_none() {
                let limit = bytes(reserved.0) as u64;
                return Err(Error::TooLarge { what: "a trie", size: limit + 1, limit });
            }
            let lane = match self.maps[index].get() {
                Some(lane) => lane,
                None => self.add(index, self.open_or_create(index, ahead)?)?,
            };
            if let Some(file) = &lane.file {
                let [from, wanted, to_step, page] =
                    [from as u32, wanted, to, 1].map(|n| bytes(n) as u64);
                let reached = file.reserve_ahead(from, wanted, to_step, page)?;
                to = (reached / page) as u32;
            }
            let range = from * PAGE_BYTES..bytes(to);
            // A page that is faulted in is also written, which a young trie's few writes do not repay.
            let faults_in = !self.is_young() && !self.is_mostly_on_disk() && head >= STEP;
            if ahead != Ahead::Nothing && faults_in {
                let map = lane.map.clone();
                match ahead {
                    // It is only a hint, so nobody waits for it, and it may fail to start.
                    Ahead::RestOfStepInBackground => {
                        let populate = move || map.advise(Advice::Populate, range);
                        drop(thread::Builder::new().spawn(populate));
                    }
                    Ahead::RestOfStepLater => self.demand.lock().unfaulted = Some((map, range)),
                    _ => map.advise(Advice::Populate, range),
                }
            }
            self.publish(index, lane, to);
            if ahead != Ahead::Nothing && self.is_mostly_on_disk() {
                // A rebuild writes over pages that are on disk, which the system first reads.
                self.fetch_all((head + from as u32..head + to).map(PageNo));
            }
            *reserved = PageNo(head + to);
        }
        Ok(())
    }

    /// The pages to reserve at once. Near the end of a disk they are few, as what is left of it
    /// may be what a store needs to delete and compact. They are also few in a store with a small size limit.
    fn pages_at_once(&self) -> u32 {
        let free = self.folder.as_ref().and_then(|folder| folder.dir().free_space());
        let step =
            if free.is_some_and(|free| free < 8 * bytes(STEP) as u64) { STEP / 32 } else { STEP };
        let limit = self.folder.as_ref().and_then(|folder| folder.size_limit()).unwrap_or(u64::MAX);
        1 << (limit / 128 / PAGE_BYTES as u64).clamp(1, step.into()).ilog2()
    }

    /// Whether the calling thread has asked for all recent pages.
    fn is_alone(&self) -> bool {
        let Demand { thread, streak, .. } = &mut *self.demand.lock();
        *streak = if std::mem::replace(thread, stripe()) == *thread { *streak + 1 } else { 0 };
        *streak > u64::from(STEP)
    }

    /// A lane beyond those that are mapped was left by an attempt that failed, or by a later copy
    /// of the store, whose entries must not turn up here. Only a recovery takes lanes as they are.
    /// Those of a young trie were wiped before it was used, and readers may have them mapped.
    fn open_or_create(&self, index: usize, ahead: Ahead) -> Result<Option<File>> {
        let Some(folder) = &self.folder else { return Ok(None) };
        match folder.open_file(self.name(index), Access::Write) {
            Ok(file) if ahead == Ahead::Nothing || self.is_young() || !was_used(&file)? => {
                return Ok(Some(file));
            }
            Ok(_) => {}
            Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => {}
            Err(error) => return Err(error),
        }
        folder.publish(self.name(index), &[]).map(Some)
    }

    /// Comes before the first store to any page. A copying tool may have made holes of the pages
    /// that were reserved, or shared their blocks, and on a full disk a store would be a signal.
    pub(crate) fn secure(&self) -> Result<()> {
        if self.secured.load(Ordering::Relaxed) {
            return Ok(());
        }
        let reserved = self.reserved.lock();
        for (index, lane) in self.mapped().enumerate() {
            let head = PageNo::head_of(index).0;
            // The first page of each holds its epoch.
            let pages = reserved.0.saturating_sub(head).clamp(1, head);
            if let Some(file) = lane.file.as_ref().filter(|_| !self.secured.load(Ordering::Relaxed))
            {
                file.reserve(0..bytes(pages) as u64)?;
            }
        }
        self.secured.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// The first page that has no disk space set aside.
    #[cfg(feature = "log")]
    pub(crate) fn reserved_end(&self) -> PageNo {
        *self.reserved.lock()
    }

    /// As [`Self::release`], but the pages are sure to hold zeros afterwards.
    pub(crate) fn wipe(&self, from: PageNo) -> Result<()> {
        let keeps_blocks = self.keeps_blocks();
        self.give_up(from).try_for_each(|(file, range)| {
            if keeps_blocks {
                file.write_zeros(range.start..file.data_end()?)
            } else {
                file.zero_from(range.start)
            }
        })
    }

    /// A reader may still be in a young trie that has just gone out of use.
    fn keeps_blocks(&self) -> bool {
        self.is_young() && self.folder.as_ref().is_some_and(|it| it.dir().holes_are_unsafe())
    }

    /// Gives back the disk space of the pages from `from` on, where the system can. They stay
    /// mapped, and are reserved again before they are used.
    pub(crate) fn release(&self, from: PageNo) {
        let keeps_blocks = self.keeps_blocks();
        for (file, range) in self.give_up(from).filter(|_| !keeps_blocks) {
            file.release(range);
        }
    }

    /// Forgets that the pages from `from` on are reserved, and gives their part of each file but for
    /// its head. Nothing is reserved until the last part has been taken.
    fn give_up(&self, from: PageNo) -> impl Iterator<Item = (&File, Range<u64>)> {
        let mut reserved = self.reserved.lock();
        *reserved = from.min(*reserved);
        self.parts(from..PageNo(u32::MAX)).map(move |(_, file, range)| {
            let _held = &reserved;
            (file, range.start.max(PAGE_BYTES as u64)..range.end)
        })
    }
}

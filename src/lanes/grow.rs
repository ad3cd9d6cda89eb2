//! Giving lanes disk space ahead of their use, and taking it back.

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use super::{Lanes, PAGE_BYTES, PageNo, STEP, bytes, name};
use crate::error::{Error, Flaw, Result};
use crate::platform::stripe;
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
    unfaulted: Option<(Arc<Map>, Range<usize>)>,
}

impl Lanes {
    /// Reserves space up to `page`, and for what is likely to follow.
    pub(super) fn grow_ahead(&self, page: PageNo) -> Result<()> {
        let far = PageNo(page.0.saturating_add(STEP));
        let ahead =
            if self.is_alone() { Ahead::RestOfStepInBackground } else { Ahead::RestOfStepLater };
        let goes_far = page >= FAR_AHEAD_FROM && cfg!(target_os = "linux");
        match goes_far.then(|| self.grow(far, ahead)) {
            Some(Err(error)) if !error.is_disk_full() => Err(error),
            Some(Ok(())) => Ok(()),
            _ => self.grow(page, Ahead::RestOfStep),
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
            let step = if ahead == Ahead::Nothing { 1 } else { STEP };
            let to = wanted.next_multiple_of(step).min(head);
            let Some(next) = head.checked_add(to) else {
                let limit = bytes(reserved.0) as u64;
                return Err(Error::TooLarge { what: "a trie", size: limit + 1, limit });
            };
            let lane = match self.maps[index].get() {
                Some(lane) => lane,
                None => self.add(index, self.open_or_create(index)?)?,
            };
            let range = from * PAGE_BYTES..bytes(to);
            if let Some(file) = &lane.file {
                file.reserve(range.start as u64..range.end as u64)?;
            }
            if ahead != Ahead::Nothing && !self.larger_than_memory && head >= STEP {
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
            *reserved = PageNo(next);
        }
        Ok(())
    }

    /// Whether the calling thread has asked for all recent pages.
    fn is_alone(&self) -> bool {
        let Demand { thread, streak, .. } = &mut *self.demand.lock();
        *streak = if std::mem::replace(thread, stripe()) == *thread { *streak + 1 } else { 0 };
        *streak > u64::from(STEP)
    }

    fn open_or_create(&self, index: usize) -> Result<Option<File>> {
        let Some(folder) = &self.folder else { return Ok(None) };
        match folder.open_file(name(index), Access::Write) {
            Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => {
                folder.publish(name(index), &[]).map(Some)
            }
            file => file.map(Some),
        }
    }

    /// Gives back the disk space of the pages from `from` on, where the system can. They stay
    /// mapped, and are reserved again before they are used.
    pub(crate) fn release(&self, from: PageNo) {
        let mut reserved = self.reserved.lock();
        *reserved = from.min(*reserved);
        for (index, lane) in self.mapped().enumerate() {
            let first = from.0.saturating_sub(PageNo::head_of(index).0).max(1);
            lane.file
                .as_ref()
                .inspect(|file| file.release(bytes(first) as u64..lane.map.len() as u64));
        }
    }
}

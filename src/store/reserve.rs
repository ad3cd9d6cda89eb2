//! `RESERVE`: disk space that is held back, so that a full disk is a state that one can leave.
//!
//! Deleting appends a tombstone, compacting writes a segment before it frees one, and closing
//! replaces `CURRENT`. They may spend the reserve. A put may not, and fails until it is whole again.
//!
//! While the volume has plenty of room the reserve is small. Once it has not, segments are kept to
//! a sixteenth of the store, and the reserve is large enough to compact any one of them.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::catalog::Catalog;
use super::view::View;
use crate::error::{Error, Result};
use crate::folder::{FileName, Folder, Role};
use crate::sys::Access;

pub(super) const RESERVE: FileName = Role::Reserve.file(0);
/// The first block holds the stamp, and is never given back.
const BLOCK: u64 = 4096;
/// A volume with less room than this and two segments is tight.
const PLENTY: u64 = 1 << 30;
/// Segments are not made smaller than this for the reserve's sake.
const SMALLEST_SEGMENT: u64 = 1 << 20;

/// The sizes of a store that its reserve depends on.
#[derive(Clone, Copy, Debug)]
struct Load {
    live_bytes: u64,
    /// The most live bytes in one segment.
    largest: u64,
    records: u64,
    manifest_len: u64,
}

/// What a store needs, in bytes.
#[derive(Clone, Copy, Debug)]
struct Plan {
    /// To replace `CURRENT` and begin a segment.
    files: u64,
    tombstones: u64,
    compaction: u64,
    /// To compact a segment from a time of more room. It is held if it can be had.
    extra: u64,
    segment_size: u64,
}

impl Plan {
    fn new(load: Load, segment_size: u64, room: Option<u64>) -> Self {
        let live = load.live_bytes + headroom(load);
        // A row of 12 bytes for each record is up to half as much again.
        let with_table = |bytes: u64| {
            let share = (load.records as f64 * 12.0 / load.live_bytes.max(1) as f64).min(0.5);
            bytes + (bytes as f64 * share) as u64
        };
        let mut plan = Self {
            files: 6 * BLOCK + 2 * load.manifest_len,
            tombstones: (live / 128).min(segment_size / 2),
            compaction: (live / 2).min(SMALLEST_SEGMENT).min(segment_size),
            extra: 0,
            segment_size,
        };
        if let Some(room) = room.filter(|room| *room < PLENTY + 2 * segment_size) {
            plan.segment_size = (live / 16).max(SMALLEST_SEGMENT).min(segment_size);
            plan.compaction = with_table(live.min(plan.segment_size));
            let largest = with_table(load.largest.min(segment_size));
            plan.extra =
                if largest <= room / 2 { largest.saturating_sub(plan.compaction) } else { 0 };
        }
        plan
    }

    /// What deletes leave while they can.
    fn floor(self) -> u64 {
        (self.files + self.compaction).next_multiple_of(BLOCK)
    }

    fn needed(self) -> u64 {
        (self.files + self.tombstones + self.compaction).next_multiple_of(BLOCK)
    }
}

/// How much may be put before the reserve is sized again.
fn headroom(load: Load) -> u64 {
    (load.live_bytes / 8).clamp(4 * BLOCK, PLENTY / 8)
}

#[derive(Debug)]
pub(super) struct Reserve {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    /// The size that was asked for, and the size that new segments get for now.
    largest_segment: u64,
    segment_size: AtomicU64,
    /// The bytes that may still be put before the reserve is looked at. Zero while it is not whole.
    credit: AtomicU64,
    /// Held to change the file. It counts the loans.
    loans: Mutex<usize>,
    loans_made: AtomicU64,
    repaid: Condvar,
    /// It is lent, or has less than a compaction needs.
    depleted: AtomicBool,
}

/// How far a delete may dig into the reserve.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// It leaves what a compaction needs.
    Tombstones,
    /// It leaves what a close needs.
    Compaction,
}

impl Reserve {
    pub(super) fn new(view: &Arc<View>, catalog: &Arc<Catalog>, segment_size: u64) -> Self {
        let (view, catalog, credit, loans) =
            (view.clone(), catalog.clone(), 0.into(), Mutex::default());
        Self {
            view,
            catalog,
            largest_segment: segment_size,
            segment_size: segment_size.into(),
            credit,
            loans,
            loans_made: 0.into(),
            repaid: Condvar::new(),
            depleted: false.into(),
        }
    }

    fn folder(&self) -> &Folder {
        self.view.folder()
    }

    fn load(&self) -> Load {
        let ((largest, manifest_len), live_bytes) =
            (self.catalog.sizes(), self.catalog.totals().live.min(1 << 60));
        Load { live_bytes, largest, records: self.view.keys().count_entries(), manifest_len }
    }

    pub(super) fn largest_segment(&self) -> u64 {
        self.largest_segment
    }

    pub(super) fn segment_size(&self) -> u64 {
        self.segment_size.load(Ordering::Relaxed)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.credit.load(Ordering::Relaxed) > 0
    }

    fn held(&self) -> Result<u64> {
        Ok(self.folder().dir().allocated(&RESERVE.to_string())?.saturating_sub(BLOCK))
    }

    fn plan(&self, load: Load, held: u64) -> Plan {
        let room = self.folder().dir().free_space().map(|free| free.saturating_add(held));
        let plan = Plan::new(load, self.largest_segment, room);
        self.segment_size.store(plan.segment_size, Ordering::Relaxed);
        plan
    }

    /// Runs `put`, which holds no lock when it returns. While the reserve is lent a put is refused,
    /// even if the disk will have room again after that. So it waits, and is then tried again.
    #[inline]
    pub(super) fn between_loans<T>(&self, mut put: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let loans_made = self.loans_made.load(Ordering::SeqCst);
            if self.depleted.load(Ordering::SeqCst) {
                drop(self.lock_when_repaid());
            }
            match put() {
                Err(error)
                    if self.would_help(&error)
                        && self.loans_made.load(Ordering::SeqCst) != loans_made => {}
                result => return result,
            }
        }
    }

    fn lock_when_repaid(&self) -> MutexGuard<'_, usize> {
        let mut loans = self.loans.lock();
        self.repaid.wait_while(&mut loans, |loans| *loans > 0);
        loans
    }

    /// Comes before `bytes` are put. It fails if the reserve cannot be whole with them.
    #[inline]
    pub(super) fn admit(&self, bytes: u64) -> Result<()> {
        self.admit_to_batch(bytes, 0, 0)
    }

    /// The same for a batch that has `earlier_bytes` in `records` on disk already.
    pub(super) fn admit_to_batch(
        &self,
        bytes: u64,
        earlier_bytes: u64,
        records: u64,
    ) -> Result<()> {
        let spend = |credit: u64| credit.checked_sub(bytes).filter(|left| *left > 0);
        if self.credit.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_ok() {
            return Ok(());
        }
        let load = self.load();
        self.fill(Load {
            live_bytes: load.live_bytes + earlier_bytes + bytes,
            records: load.records + records,
            ..load
        })
    }

    /// Makes the reserve as large as `load` calls for, and no larger.
    fn fill(&self, load: Load) -> Result<()> {
        let loans = self.loans.lock();
        if *loans > 0 {
            let (path, source) = (self.folder().path_of(RESERVE), ErrorKind::StorageFull.into());
            return Err(Error::Io { action: "reserve space for", path, source });
        }
        self.credit.store(0, Ordering::Relaxed);
        let plan = self.plan(load, self.held()?);
        self.extend(plan, plan.needed(), plan.extra)?;
        self.credit.store(headroom(load), Ordering::Relaxed);
        Ok(())
    }

    /// Makes the reserve `needed` bytes long, and up to `extra` more. The caller holds the lock.
    fn extend(&self, plan: Plan, needed: u64, extra: u64) -> Result<()> {
        let file = match self.folder().open_file(RESERVE, Access::Write) {
            Err(Error::Damaged(_)) => {
                // The header must be the first file in a new format.
                self.folder().save(|_| ())?;
                self.folder().publish(RESERVE, &[])?
            }
            file => file?,
        };
        let (needed, floor) = (BLOCK + needed, BLOCK + plan.floor());
        // Piece by piece if need be: what it does not take, appends would.
        let mut end = 0;
        while end < needed {
            self.depleted.store(end < floor, Ordering::Relaxed);
            let wanted = if end == 0 { needed + extra.next_multiple_of(BLOCK) } else { needed };
            end = file.reserve_ahead(end, end + BLOCK, wanted, BLOCK)?;
        }
        self.depleted.store(false, Ordering::Relaxed);
        if file.len()? > end { file.set_len(end) } else { Ok(()) }
    }

    /// Comes before a delete, which must not use room that a compaction has been given or will need.
    #[inline]
    pub(super) fn guard_from_delete(&self) {
        if self.depleted.load(Ordering::Relaxed) {
            let _no_loan = self.lock_when_repaid();
            if self.depleted.load(Ordering::Relaxed)
                && let Ok(held) = self.held()
            {
                let plan = self.plan(self.load(), held);
                let _ = self.extend(plan, plan.floor(), 0);
            }
        }
    }

    /// At open: gives a store that has data its reserve, if there is room for it.
    pub(super) fn provide(&self) {
        if self.catalog.totals().bytes() > 0 {
            let _ = self.fill(self.load());
        }
    }

    /// Sizes the reserve anew, if there is one: a backup has none until it is opened for writing. If there
    /// is no room for it yet, the next put will say so.
    pub(super) fn refill(&self) {
        if self.folder().dir().file_id(&RESERVE.to_string()).is_ok_and(|id| id.is_some()) {
            let _ = self.fill(self.load());
        }
    }

    /// Whether the store has become so much smaller that [`Self::refill`] would give much back.
    pub(super) fn is_oversized(&self) -> bool {
        let (Ok(held), load) = (self.held(), self.load()) else { return false };
        let plan = self.plan(load, held);
        // On a tight volume, what is held for a large segment could not be had again.
        let is_tight = plan.segment_size < self.largest_segment;
        held > 2 * (plan.needed() + if is_tight { load.largest } else { plan.extra })
    }

    /// Whether all that went wrong is a lack of room. A sync can fail for that too, but is never
    /// tried again.
    pub(super) fn would_help(&self, error: &Error) -> bool {
        error.is_disk_full() && self.folder().check_writable().is_ok()
    }

    /// Gives a little of the reserve back to the volume, and says whether there was any to give.
    /// Another program may take what is given, so it goes step by step.
    pub(super) fn spend(&self, depth: Depth) -> Result<bool> {
        let _no_loan = self.lock_when_repaid();
        let held = self.held()?;
        let plan = self.plan(self.load(), held);
        let floor = match depth {
            Depth::Tombstones => plan.floor(),
            Depth::Compaction => plan.files,
        };
        self.depleted.fetch_or(depth == Depth::Compaction, Ordering::Relaxed);
        let step = (plan.tombstones / 4).max(held / 32).max(4 * BLOCK);
        self.shrink(held.saturating_sub(step).max(floor).next_multiple_of(BLOCK))
    }

    /// Gives the whole reserve back to the volume while `work` runs.
    pub(super) fn lend<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut loans = self.loans.lock();
        // First, so that puts wait already while the space is given back.
        self.depleted.store(true, Ordering::SeqCst);
        self.loans_made.fetch_add(1, Ordering::SeqCst);
        self.shrink(0)?;
        *loans += 1;
        drop(loans);
        let result = work();
        *self.loans.lock() -= 1;
        self.refill();
        self.repaid.notify_all();
        result
    }

    /// Runs `work`, and if the disk is full, once more with the whole reserve.
    pub(super) fn if_need_be<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        match work() {
            Err(error) if self.would_help(&error) => self.lend(work),
            result => result,
        }
    }

    /// Says whether the reserve was larger than `bytes`.
    fn shrink(&self, bytes: u64) -> Result<bool> {
        self.credit.store(0, Ordering::Relaxed);
        let file = match self.folder().dir().open_file(&RESERVE.to_string(), Access::Write) {
            Err(Error::Damaged(_)) => return Ok(false),
            file => file?,
        };
        if file.len()? <= BLOCK + bytes {
            return Ok(false);
        }
        file.set_len(BLOCK + bytes)?;
        // Some file systems hand freed blocks out again only once that is durable.
        file.sync().map(|()| true)
    }

    /// For a repair: removes it if its stamp is damaged.
    pub(super) fn mend(&self) -> Result<()> {
        match self.folder().open_file(RESERVE, Access::Read) {
            Err(Error::Damaged(_)) => self.folder().remove(RESERVE),
            opened => opened.map(drop),
        }
    }
}

//! Deleting, compacting and closing on a full disk, with the help of the reserve.

use super::compact::{Compaction, totals};
use super::engine::{Core, State};
use super::manifest::Part;
use super::reserve::{Depth, Load};
use crate::error::{Error, Result};

impl Core {
    pub(super) fn load(&self, state: &State) -> Load {
        let parts = state.manifest.parts();
        Load {
            live_bytes: totals(parts).0.min(1 << 60),
            largest: parts.iter().map(Part::live).max().unwrap_or(0),
            records: self.len(),
            manifest_len: state.manifest.len(),
        }
    }

    /// A sync can fail for lack of room too, but is never tried again.
    fn lacks_only_room(&self, error: &Error) -> bool {
        error.is_disk_full() && self.folder.check_writable().is_ok()
    }

    /// Sizes the reserve anew. If there is no room for it yet, the next put will say so.
    pub(super) fn refill_reserve(&self) {
        if self.reserve.exists() {
            let load = self.load(&self.state.lock());
            let _ = self.reserve.fill(load);
        }
    }

    /// Runs `delete` again and again while the disk is full and more room can be made: from the
    /// reserve's share for tombstones, then by compacting, then from what else the reserve has.
    pub(super) fn making_room<T>(&self, mut delete: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match delete() {
                Err(error) if self.lacks_only_room(&error) && self.make_room()? => {}
                result => return result,
            }
        }
    }

    fn make_room(&self) -> Result<bool> {
        let load = || self.load(&self.state.lock());
        if self.reserve.spend(load(), Depth::Tombstones)? {
            return Ok(true);
        }
        let bytes = || self.state.lock().manifest.bytes();
        let before = bytes();
        // Whatever stops it, the rest of the reserve may still do.
        let _ = self.compact(None);
        Ok(bytes() < before || self.reserve.spend(load(), Depth::Compaction)?)
    }

    /// Runs `step`, and if the disk is full, once more with the whole reserve.
    pub(super) fn with_reserve<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        match step() {
            Err(error) if self.lacks_only_room(&error) => {
                let loan = self.reserve.lend()?;
                let result = step();
                drop(loan);
                self.refill_reserve();
                result
            }
            result => result,
        }
    }

    /// Compacts `parts` into one segment, or on a full disk, each that there is room for by itself.
    pub(super) fn rewrite_round(&self, parts: &[Part], done: &mut Compaction) -> Result<()> {
        match self.rewrite(parts) {
            Err(error) if self.lacks_only_room(&error) => {}
            result => return result.map(|round| done.add(&round)),
        }
        let (loan, mut result) = (self.reserve.lend()?, Ok(()));
        for part in parts {
            match self.rewrite(std::slice::from_ref(part)) {
                Ok(round) => done.add(&round),
                Err(error) => result = result.and(Err(error)),
            }
        }
        drop(loan);
        self.refill_reserve();
        result
    }
}

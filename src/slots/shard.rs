//! One shard: handing out slots, and knowing when one may be used again.
//!
//! A record is never written over the key's last one, which may be its only synced copy. That one
//! is *retired*, and becomes free after the next sync. A free slot may still hold its old record,
//! which a newer one outranks. So a tombstone has to stay until those are wiped, and that is synced.

use parking_lot::Mutex;

use super::bitmap::{Bitmap, SlotNo};
use super::file::{Head, SlotFile};
use crate::error::Result;
use crate::mapped::Geometry;

#[derive(Debug)]
pub(super) struct Shard<G> {
    pub(super) file: SlotFile<G>,
    /// As last written.
    pub(super) head: Head,
    pub(super) taken: Bitmap,
    /// Free slots that are not wiped.
    stale: Bitmap,
    /// Where the search for a free slot goes on.
    cursor: u32,
    pub(super) retired: Vec<SlotNo>,
    pub(super) tombstones: Vec<SlotNo>,
    pub(super) records: u64,
    pub(super) version: u64,
    pub(super) unsynced: bool,
    /// Slots that the file grows by.
    step: u64,
}

impl<G: Geometry> Shard<G> {
    pub(super) fn new(file: SlotFile<G>, head: Head, growth_step: u64) -> Self {
        Self {
            step: (growth_step / file.slot_size()).max(1),
            file,
            head,
            taken: Bitmap::default(),
            stale: Bitmap::default(),
            cursor: 0,
            retired: Vec::new(),
            tombstones: Vec::new(),
            records: head.records,
            version: head.version,
            unsynced: false,
        }
    }

    pub(super) fn save_head(&mut self, head: Head) -> Result<()> {
        self.file.write_head(head).and_then(|()| self.file.sync())?;
        self.head = head;
        Ok(())
    }

    /// Comes before every change of a slot.
    #[inline]
    pub(super) fn begin_write(&mut self) -> Result<()> {
        if self.head.clean {
            // A copying tool may have made holes of free slots, or shared their blocks.
            self.file.reserve(0, self.file.slots().into())?;
            self.save_head(Head { clean: false, ..self.head })?;
        }
        self.unsynced = true;
        Ok(())
    }

    /// Comes before the write of a new key, which must leave a few slots free. With those, keys
    /// can be overwritten and deleted on a full disk.
    #[inline]
    pub(super) fn admit(&mut self) -> Result<()> {
        self.begin_write()?;
        while self.free_slots() <= u64::from(self.file.slots() / 64).max(2) {
            self.file.grow(self.step)?;
        }
        Ok(())
    }

    fn free_slots(&self) -> u64 {
        u64::from(self.file.slots()).saturating_sub(self.taken.len())
    }

    /// Whether a thorough sync would free any slots.
    pub(super) fn has_waiting(&self) -> bool {
        self.taken.len() > self.records
    }

    /// Writes a record to a free slot.
    #[inline]
    pub(super) fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<SlotNo> {
        self.begin_write()?;
        let mut slot = self.taken.first_absent(self.cursor);
        if slot >= self.file.slots().into() {
            slot = self.wrap_or_grow()?;
        }
        let slot = SlotNo(slot as u32);
        self.cursor = slot.0;
        self.taken.set(slot, true);
        self.stale.set(slot, false);
        self.file.write(slot, self.version, key, value);
        self.version += 1;
        self.file.prefetch(SlotNo(self.taken.first_absent(slot.0) as u32));
        Ok(slot)
    }

    /// The search starts over only when an eighth of the file is free. Slots that are handed out
    /// one after another then share pages, and a sync has far fewer to write.
    #[cold]
    fn wrap_or_grow(&mut self) -> Result<u64> {
        let (slots, free) = (self.file.slots(), self.free_slots());
        if free <= u64::from(slots / 8) {
            match self.file.grow(self.step) {
                Err(error) if free > 0 && error.is_disk_full() => {}
                grown => return grown.map(|()| slots.into()),
            }
        }
        Ok(self.taken.first_absent(0))
    }

    /// Takes back the record that was just written.
    pub(super) fn undo(&mut self, slot: SlotNo) {
        self.file.wipe(slot);
        self.taken.set(slot, false);
    }

    /// How many slots may wait for a sync before one is made for their sake.
    fn slack(&self) -> u64 {
        (self.records / 16).max(self.step / 2).max(16)
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.taken.len().saturating_sub(self.records) > self.slack()
    }

    fn free(&mut self, slots: Vec<SlotNo>) {
        for slot in slots {
            self.taken.set(slot, false);
            self.stale.set(slot, true);
        }
    }

    /// Syncs while writers go on, and frees what that allows. If `thorough`, leaves no tombstone
    /// and no old record. Calls must not overlap.
    pub(super) fn sync(shard: &Mutex<Self>, thorough: bool) -> Result<()> {
        let mut this = shard.lock();
        let retired = std::mem::take(&mut this.retired);
        let many = this.tombstones.len() as u64 > this.slack() / 2;
        let tombstones =
            if many || thorough { std::mem::take(&mut this.tombstones) } else { Vec::new() };
        let sync = |this: &mut parking_lot::MutexGuard<Self>| {
            if !std::mem::take(&mut this.unsynced) {
                return Ok(());
            }
            let file = this.file.clone();
            parking_lot::MutexGuard::unlocked(this, || file.sync())?;
            // It rides on the next sync. One that stays behind only lets a cut file pass.
            let head = Head { slots: file.slots().into(), ..this.head };
            if head != this.head && file.write_head(head).is_ok() {
                this.head = head;
            }
            Ok(())
        };
        let wipe = |this: &mut Self| {
            let stale = std::mem::take(&mut this.stale);
            for slot in stale.iter() {
                this.file.wipe(slot);
            }
            this.unsynced |= stale.len() > 0;
        };
        sync(&mut this)?;
        this.free(retired);
        if thorough || !tombstones.is_empty() {
            // The highest version may be a tombstone's, and must not be forgotten with it.
            let head = Head { version: this.version, ..this.head };
            if head != this.head && this.file.write_head(head).is_ok() {
                (this.head, this.unsynced) = (head, true);
            }
            wipe(&mut this);
            sync(&mut this)?;
            this.free(tombstones);
        }
        if thorough {
            wipe(&mut this);
            sync(&mut this)?;
        }
        Ok(())
    }
}

//! The slot store over bytes: reads, writes and syncs.
//!
//! The slots are the truth. The trie is derived, and holds each key's value beside the number of
//! its slot, so a read never touches a slot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::file::{Head, versions};
use super::held::{Held, WithSlot};
use super::shard::Shard;
use crate::durable::{Durable, SyncGate};
use crate::error::Result;
use crate::folder::{Folder, Intent, Role};
use crate::mapped::{Geometry, TypedTrie};
use crate::options::Options;
use crate::report::Recovery;
use crate::sys::Dir;

/// What a write found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    WasThere,
    WasAbsent,
    /// A value that the caller did not accept. Nothing was written.
    Refused,
}

#[derive(Debug)]
pub(crate) struct Engine<G> {
    pub(super) folder: Arc<Folder>,
    pub(super) mapped: TypedTrie<WithSlot<G>>,
    /// None for a reader.
    pub(super) shards: Vec<CachePadded<Mutex<Shard<G>>>>,
    pub(super) shard_count: u64,
    pub(super) gate: SyncGate,
    /// A write has found the disk full, so the next sync is to free all slots that it can.
    pub(super) short_of_slots: AtomicBool,
    pub(super) options: Options,
    pub(super) recovery: Option<Recovery>,
}

impl<G: Geometry> Engine<G> {
    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.mapped.geometry().0
    }

    #[inline(always)]
    pub(super) fn shard_of(&self, key: &[u8]) -> usize {
        ((u64::from((self.mapped.seeds().hash(key).0 >> 24) as u16) * self.shard_count) >> 16)
            as usize
    }

    #[inline(always)]
    pub(super) fn find(&self, key: &[u8], held: &mut Held<G>) -> Result<bool> {
        let whole = held.whole_mut();
        self.mapped.try_get(key, whole).map_or_else(|| self.mapped.get(key, whole), Ok)
    }

    #[inline(always)]
    pub(crate) fn get<T>(&self, key: &[u8], decode: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut held = Held::empty(self.geometry());
        Ok(self.find(key, &mut held)?.then(|| decode(held.value())))
    }

    /// Gives `key` the value `new`, or none, if `accepts` its present one. `accepts` runs under the shard's lock.
    #[inline(always)]
    pub(crate) fn write(
        &self,
        key: &[u8],
        new: Option<&[u8]>,
        accepts: impl Fn(Option<&[u8]>) -> bool,
    ) -> Result<Written> {
        self.folder.check_writable()?;
        self.mapped.help_out();
        let shard = &self.shards[self.shard_of(key)];
        let (mut old, mut held) = (Held::empty(self.geometry()), Held::empty(self.geometry()));
        loop {
            let mut shard = shard.lock();
            let old = self.find(key, &mut old)?.then_some(&old);
            if !accepts(old.map(Held::value)) {
                return Ok(Written::Refused);
            }
            if old.is_none() && new.is_none() {
                return Ok(Written::WasAbsent);
            }
            self.mapped.begin_change()?;
            let admitted = if old.is_none() { shard.admit() } else { Ok(()) };
            let slot = match admitted.and_then(|()| shard.write(key, new)) {
                Err(error) if error.is_disk_full() && shard.has_waiting() => {
                    self.short_of_slots.store(true, Ordering::Relaxed);
                    drop(shard);
                    self.flush()?;
                    continue;
                }
                slot => slot?,
            };
            let entry = new.map(|value| held.set(value, slot));
            if let Err(error) = self.mapped.replace(key, old.map(Held::whole), entry) {
                shard.undo(slot);
                return Err(error);
            }
            shard.retired.extend(old.map(Held::slot));
            shard.tombstones.extend(new.is_none().then_some(slot));
            shard.records =
                (shard.records + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            if shard.is_overdue() {
                drop(shard);
                self.flush()?;
            }
            return Ok(if old.is_some() { Written::WasThere } else { Written::WasAbsent });
        }
    }

    pub(crate) fn iter<'a, T: 'a>(
        &'a self,
        decode: impl Fn(&[u8], &[u8]) -> T + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let get = move |key: Vec<u8>| self.get(&key, |value| decode(&key, value));
        self.mapped.keys().filter_map(move |key| key.and_then(&get).transpose())
    }

    pub(crate) fn len(&self) -> u64 {
        self.mapped.len()
    }

    pub(crate) fn recovery(&self) -> Option<&Recovery> {
        self.recovery.as_ref()
    }

    /// If there is no room for it, the next open reads the slots.
    pub(super) fn save_bitmap(&self, number: u64, shard: &Shard<G>) -> Result<()> {
        let (name, words) =
            (Role::Bitmap.file(number), [&[shard.version], shard.taken.words()].concat());
        match self.folder.write_whole(name, bytemuck::cast_slice(&words)) {
            Err(error) if error.is_disk_full() => self.folder.remove(name)?,
            bitmap => bitmap?.mark_changed(),
        }
        Ok(())
    }

    pub(super) fn sync(&self, thorough: bool) -> Result<()> {
        self.folder.dir().check_healthy()?;
        self.mapped
            .syncing(|| self.shards.iter().try_for_each(|shard| Shard::sync(shard, thorough)))
    }
}

impl<G: Geometry> Durable for Engine<G> {
    fn folder(&self) -> Option<&Folder> {
        Some(&self.folder)
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        Self::open(dir, self.geometry(), Intent::Read, &self.options)
    }

    fn flush(&self) -> Result<()> {
        let sync = || self.sync(self.short_of_slots.swap(false, Ordering::Relaxed));
        self.written_folder()?.map_or(Ok(()), |_| self.gate.pass(sync))
    }

    fn close(&self) -> Result<()> {
        self.mapped.finish_sweeping();
        let Some(folder) = self.written_folder()? else { return Ok(()) };
        self.mapped.begin_write()?;
        self.sync(true)?;
        for (number, shard) in (0..).zip(&self.shards) {
            let shard = &mut *shard.lock();
            let Shard { records, version, .. } = *shard;
            let head = Head {
                slots: shard.file.slots().into(),
                clean: true,
                records,
                version,
                ..shard.head
            };
            if !shard.head.clean {
                self.save_bitmap(number, shard)?;
                shard.save_head(head)?;
                shard.file.mark_changed();
            }
        }
        let heads: Vec<_> = self.shards.iter().map(|shard| shard.lock().head).collect();
        self.mapped.close(folder, |state| state.versions = Some(versions(&heads)))
    }
}

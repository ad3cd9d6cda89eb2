//! The slot store over bytes: reads, writes, syncs, checks and backups.
//!
//! The slots are the truth. The trie is derived, and holds each key's value beside the number of
//! its slot, so a read never touches a slot.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::SlotStats;
use super::bitmap::SlotNo;
use super::file::{Head, SlotFile};
use super::shard::Shard;
use crate::durable::{Durable, SyncGate, back_up};
use crate::error::{Flaw, Result};
use crate::folder::{Folder, Intent, Role, diverged};
use crate::index::MappedTrie;
use crate::options::Options;
use crate::report::{Backup, Recovery, Report};
use crate::sys::Access;
use crate::trie::{Geometry, MAX_ENTRY_SIZE};

/// The trie's sizes: its values end in a slot's number.
#[derive(Clone, Copy, Debug)]
pub(super) struct WithSlot<G>(pub(super) G);

impl<G: Geometry> Geometry for WithSlot<G> {
    #[inline(always)]
    fn key_size(self) -> usize {
        self.0.key_size()
    }

    #[inline(always)]
    fn value_size(self) -> usize {
        self.0.value_size() + 4
    }
}

/// A value as the trie holds it.
pub(super) struct Held<G> {
    bytes: [u8; MAX_ENTRY_SIZE],
    geometry: G,
}

impl<G: Geometry> Held<G> {
    #[inline(always)]
    pub(super) fn empty(geometry: G) -> Self {
        Self { bytes: [0; _], geometry }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, value: &[u8], slot: SlotNo) -> &[u8] {
        let (start, end) = self.bytes.split_at_mut(self.geometry.value_size());
        start.copy_from_slice(value);
        end[..4].copy_from_slice(&slot.0.to_le_bytes());
        self.whole()
    }

    #[inline(always)]
    pub(super) fn whole(&self) -> &[u8] {
        &self.bytes[..self.geometry.value_size() + 4]
    }

    #[inline(always)]
    pub(super) fn whole_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.geometry.value_size() + 4]
    }

    #[inline(always)]
    pub(super) fn value(&self) -> &[u8] {
        &self.bytes[..self.geometry.value_size()]
    }

    #[inline(always)]
    pub(super) fn slot(&self) -> SlotNo {
        SlotNo(bytemuck::pod_read_unaligned(&self.whole()[self.geometry.value_size()..]))
    }
}

#[derive(Debug)]
pub(crate) struct Engine<G> {
    pub(super) folder: Arc<Folder>,
    pub(super) mapped: MappedTrie<WithSlot<G>>,
    /// None for a reader.
    pub(super) shards: Vec<CachePadded<Mutex<Shard<G>>>>,
    pub(super) shard_count: u64,
    pub(super) gate: SyncGate,
    /// The header says that this is an unchanged backup, which our first write has to deny.
    pub(super) is_backup: AtomicBool,
    pub(super) options: Options,
    pub(super) recovery: Option<Recovery>,
}

impl<G: Geometry> Engine<G> {
    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.mapped.trie().geometry().0
    }

    #[inline(always)]
    pub(super) fn shard_of(&self, key: &[u8]) -> usize {
        ((u64::from((self.mapped.trie().hash(key).0 >> 24) as u16) * self.shard_count) >> 16)
            as usize
    }

    #[inline(always)]
    pub(super) fn find(&self, key: &[u8], held: &mut Held<G>) -> Result<bool> {
        let whole = held.whole_mut();
        self.mapped.glance(key, whole).map_or_else(|| self.mapped.get(key, whole), Ok)
    }

    #[inline(always)]
    pub(crate) fn get<T>(&self, key: &[u8], decode: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut held = Held::empty(self.geometry());
        Ok(self.find(key, &mut held)?.then(|| decode(held.value())))
    }

    /// Gives `key` the value `new`, or none, if `accepts` its present one. Says whether it had one,
    /// or nothing if that was not accepted. `accepts` runs under the shard's lock.
    #[inline(always)]
    pub(crate) fn write(
        &self,
        key: &[u8],
        new: Option<&[u8]>,
        accepts: impl Fn(Option<&[u8]>) -> bool,
    ) -> Result<Option<bool>> {
        self.folder.begin_write()?;
        if self.is_backup.load(Ordering::Acquire) {
            self.folder.save(|state| state.backup = false)?;
            self.is_backup.store(false, Ordering::Release);
        }
        let shard = &self.shards[self.shard_of(key)];
        let (mut old, mut held) = (Held::empty(self.geometry()), Held::empty(self.geometry()));
        let mut may_retry = true;
        loop {
            let mut shard = shard.lock();
            let old = self.find(key, &mut old)?.then_some(&old);
            if !accepts(old.map(Held::value)) {
                return Ok(None);
            }
            if old.is_none() && new.is_none() {
                return Ok(Some(false));
            }
            let slot = match shard.write(key, new) {
                // A sync may free a slot.
                Err(error) if error.is_disk_full() && std::mem::take(&mut may_retry) => {
                    drop(shard);
                    self.flush()?;
                    continue;
                }
                slot => slot?,
            };
            let entry = new.map(|value| held.set(value, slot));
            let trie = self.mapped.trie();
            trie.replace(key, old.map(Held::whole), entry).inspect_err(|_| shard.undo(slot))?;
            shard.retired.extend(old.map(Held::slot));
            shard.tombstones.extend(new.is_none().then_some(slot));
            shard.records =
                (shard.records + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            if shard.is_overdue() {
                drop(shard);
                self.flush()?;
            }
            return Ok(Some(old.is_some()));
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

    fn view(&self, shard: usize) -> Result<(SlotFile<G>, Head)> {
        let name = Role::Shard.file(shard as u64);
        SlotFile::open(&self.folder, name, self.geometry(), self.shard_count, Access::Read)
    }

    pub(crate) fn stats(&self) -> Result<SlotStats> {
        let slots =
            (0..self.shard_count as usize).map(|shard| Ok(u64::from(self.view(shard)?.0.slots())));
        Ok(SlotStats {
            len: self.len(),
            bytes_on_disk: self.folder.allocated()?,
            shards: self.shard_count,
            slots: slots.sum::<Result<_>>()?,
            trie: self.mapped.stats()?,
        })
    }

    /// Checks the trie, and that each key's slot holds what the trie says.
    pub(crate) fn verify(&self) -> Result<Report> {
        let mut report = Report::default();
        self.folder.verify(&mut report)?;
        self.mapped.verify(&mut report)?;
        let mut files = Vec::new();
        for shard in 0..self.shard_count {
            files.push(report.note(self.view(shard as usize))?.map(|(file, _)| file));
            match self.folder.read_whole(Role::Bitmap.file(shard)) {
                Err(crate::Error::Damaged(damage)) if damage.flaw == Flaw::Missing => {}
                bitmap => _ = report.note(bitmap)?,
            }
        }
        for key in self.mapped.keys().flatten() {
            let shard = self.shard_of(&key);
            let Some(file) = &mut files[shard] else { continue };
            let checked = self.check_slot(&key, shard, file);
            report.checked += report.note(checked)?.unwrap_or(0);
        }
        Ok(report)
    }

    /// A slot may be reused while we look, so it has to be wrong three times for the same entry.
    fn check_slot(&self, key: &[u8], shard: usize, file: &mut SlotFile<G>) -> Result<u64> {
        let (mut held, mut wrong) = (Held::empty(self.geometry()), Vec::new());
        while self.find(key, &mut held)? {
            if held.slot().0 >= file.slots() {
                *file = self.view(shard)?.0;
            }
            if file.holds(held.slot(), (key, held.value())) {
                return Ok(1);
            }
            wrong.retain(|earlier| earlier == held.whole());
            wrong.push(held.whole().to_vec());
            if wrong.len() > 2 {
                return Err(file.damage(held.slot(), Flaw::Record));
            }
        }
        Ok(0)
    }

    /// Puts and deletes in `dest` whatever differs.
    pub(crate) fn backup(&self, dest: &Path) -> Result<Backup> {
        let intent = Intent::Backup(self.folder.identity().for_backup()?);
        let options = self.options.clone().shards(self.shard_count as u32);
        let copy = Self::open(dest, self.geometry(), intent, &options)?;
        back_up(self, &copy, || {
            if !copy.folder.state().backup {
                (copy.len() == 0).then_some(()).ok_or_else(|| diverged(dest))?;
                copy.folder.save(|state| state.backup = true)?;
            }
            for key in copy.mapped.keys() {
                let key = key?;
                if self.get(&key, |_| ())?.is_none() {
                    copy.write(&key, None, |_| true)?;
                }
            }
            let put =
                |key: &[u8], value: &[u8]| copy.write(key, Some(value), |old| old != Some(value));
            let size = self.geometry().pair_size() as u64;
            self.iter(put).map(|written| Ok(written??.map_or(0, |_| size))).sum()
        })
    }

    /// The flag tells the next recovery that the system may take unwritten pages for written.
    pub(super) fn sync(&self, thorough: bool) -> Result<()> {
        self.folder.dir().check_healthy()?;
        self.mapped.trie().set_syncing(true);
        self.shards.iter().try_for_each(|shard| Shard::sync(shard, thorough))?;
        self.mapped.trie().set_syncing(false);
        Ok(())
    }
}

impl<G: Geometry> Durable for Engine<G> {
    fn folder(&self) -> Option<&Folder> {
        Some(&self.folder)
    }

    fn flush(&self) -> Result<()> {
        self.written_folder()?.map_or(Ok(()), |_| self.gate.pass(|| self.sync(false)))
    }

    fn close(&self) -> Result<()> {
        let Some(folder) = self.written_folder()? else { return Ok(()) };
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
                let words = [&[version], shard.taken.words()].concat();
                folder.write_whole(Role::Bitmap.file(number), bytemuck::cast_slice(&words))?;
                shard.save_head(head)?;
            }
        }
        folder.save(self.mapped.park()?)
    }
}

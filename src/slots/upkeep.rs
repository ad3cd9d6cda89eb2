//! Measuring, checking and backing up a slot store, while it is written.

use std::path::Path;

use super::SlotStats;
use super::engine::Engine;
use super::file::{Head, SlotFile};
use super::held::Held;
use crate::durable::back_up;
use crate::error::{Error, Flaw, Result};
use crate::folder::{Intent, Role, diverged};
use crate::report::{Backup, Report};
use crate::sys::Access;
use crate::trie::Geometry;

impl<G: Geometry> Engine<G> {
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
                Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => {}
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
}

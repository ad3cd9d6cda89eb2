//! Measuring and backing up a slot store, while it is written.

use std::path::Path;

use super::SlotStats;
use super::audit::Survey;
use super::engine::{Engine, Written};
use super::file::{Head, SlotFile};
use crate::durable::back_up;
use crate::error::Result;
use crate::folder::{Intent, Progress, Role, Update, diverged};
use crate::mapped::Geometry;
use crate::report::Backup;
use crate::sys::Access;

impl<G: Geometry> Engine<G> {
    pub(super) fn view(&self, shard: usize) -> Result<(SlotFile<G>, Head)> {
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

    /// The sum of the shards' next versions, which are made durable that far.
    pub(super) fn synced_progress(&self) -> Result<Progress> {
        let mut sum = 0_u64;
        for shard in 0..self.shard_count as usize {
            let next = match self.shards.get(shard) {
                Some(ours) => ours.lock().version,
                None => Survey::of(&self.view(shard)?.0)?
                    .next_version()
                    .max(self.view(shard)?.1.version),
            };
            self.folder.sync_for_backup(Role::Shard.file(shard as u64))?;
            sum = sum.saturating_add(next);
        }
        Ok(Progress(sum))
    }

    /// Puts and deletes in `dest` whatever differs.
    pub(crate) fn backup(&self, dest: &Path) -> Result<Backup> {
        let intent = Intent::Backup(self.folder.identity().for_backup()?);
        let options = self.options.clone().shards(self.shard_count as u32);
        let copy = Self::open(intent.open_dir(dest)?, self.geometry(), intent, &options)?;
        let check = |update| {
            if !copy.folder.state().backup && copy.len() > 0 {
                return Err(diverged(dest));
            }
            if update == Update::Unproven {
                for is_ours in copy.iter(|key, value| self.get(key, |ours| ours == value)) {
                    if is_ours?? != Some(true) {
                        return Err(copy.folder.ahead_of_source());
                    }
                }
            }
            Ok(())
        };
        let origin = || self.folder.origin(|| self.synced_progress());
        back_up(&copy, &copy.folder, origin, check, || {
            let (size, mut copied) = (self.geometry().pair_size() as u64, 0);
            // The second pass misses a key that is deleted meanwhile, so this one takes values too.
            for key in copy.mapped.keys() {
                let key = key?;
                let ours = self.get(&key, <[u8]>::to_vec)?;
                let written = copy.write(&key, ours.as_deref(), |old| old != ours.as_deref())?;
                copied += if written != Written::Refused && ours.is_some() { size } else { 0 };
            }
            let put =
                |key: &[u8], value: &[u8]| copy.write(key, Some(value), |old| old != Some(value));
            for written in self.iter(put) {
                copied += if written?? == Written::Refused { 0 } else { size };
            }
            Ok(copied)
        })
    }
}

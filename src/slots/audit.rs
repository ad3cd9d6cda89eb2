//! Checking a slot store while it is written: the trie against the slots, the slots against the
//! trie, and both against the count.
//!
//! Writes to one shard follow each other, so only its latest record can be on its way into the
//! trie. What else disagrees is damage, provided that the shard has not changed meanwhile.

use std::collections::HashMap;

use super::bitmap::SlotNo;
use super::engine::Engine;
use super::file::{Content, SlotFile};
use super::held::Held;
use crate::error::{Flaw, Result};
use crate::folder::{Role, checksum};
use crate::mapped::Geometry;
use crate::report::Report;
use crate::sys::Access;

/// What one pass over a shard saw.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Survey {
    /// Changes with every write.
    digest: u64,
    /// The highest version and its key.
    latest: Option<(u64, Vec<u8>)>,
    tombstones: HashMap<Vec<u8>, u64>,
}

impl Survey {
    pub(super) fn of(file: &SlotFile<impl Geometry>) -> Result<Self> {
        let mut survey = Self::default();
        file.scan(|slot, content| {
            let Content::Record { version, key, value } = content else { return Ok(()) };
            survey.digest = checksum(&[survey.digest, slot.0.into(), version]);
            if version >= survey.next_version() {
                survey.latest = Some((version, key.to_vec()));
            }
            if value.is_none() {
                let highest = survey.tombstones.entry(key.to_vec()).or_default();
                *highest = version.max(*highest);
            }
            Ok(())
        })?;
        Ok(survey)
    }

    pub(super) fn next_version(&self) -> u64 {
        self.latest.as_ref().map_or(0, |(version, _)| version + 1)
    }
}

impl<G: Geometry> Engine<G> {
    pub(crate) fn verify(&self) -> Result<Report> {
        let mut report = Report::default();
        self.folder.verify(&mut report)?;
        self.mapped.verify(&mut report)?;
        let header = report.note(self.folder.current_state())?.unwrap_or_default();
        let mut shards = Vec::new();
        for shard in 0..self.shard_count as usize {
            let file = report.note(self.view(shard))?.map(|(file, _)| file);
            shards.push(file.map(|file| Survey::of(&file).map(|it| (file, it))).transpose()?);
            // This waits for the write that the survey may have seen.
            if let Some(shard) = self.shards.get(shard) {
                drop(shard.lock());
            }
            report.note_unless_missing(self.folder.read_whole(Role::Bitmap.file(shard as u64)))?;
        }
        let len = self.len();
        for key in self.mapped.keys() {
            let Some(key) = report.note(key)? else { continue };
            let shard = self.shard_of(&key);
            let Some((file, _)) = &mut shards[shard] else { continue };
            let checked = self.check_slot(&key, shard, file);
            report.checked += report.note(checked)?.unwrap_or(0);
        }
        if !report.is_ok() {
            return Ok(report);
        }

        // A reader cannot wait for another process's writes, and a writer may have come by now.
        let settled = self.folder.access() == Access::Write
            || header.clean && self.folder.read_state()? == header;
        let mut unchanged = true;
        for (shard, (file, survey)) in shards.iter().flatten().enumerate() {
            let stray = self.first_stray(file, survey, settled)?;
            if Survey::of(&self.view(shard)?.0)? != *survey {
                unchanged = false;
            } else if let Some(slot) = stray {
                self.folder.check_recovered()?;
                report.add(file.damage(slot, Flaw::Age))?;
            }
        }
        let under_way = if settled { 0 } else { self.shard_count };
        if unchanged && report.checked.abs_diff(len) > under_way {
            self.folder.check_recovered()?;
            report.add(self.mapped.count_damage())?;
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

    /// A record that is its key's latest, and that the trie knows nothing of.
    fn first_stray(
        &self,
        file: &SlotFile<G>,
        survey: &Survey,
        settled: bool,
    ) -> Result<Option<SlotNo>> {
        let (mut held, mut stray) = (Held::empty(self.geometry()), None);
        let unsettled = survey.latest.as_ref().filter(|_| !settled).map(|(_, key)| &key[..]);
        file.scan(|slot, content| {
            let Content::Record { version, key, .. } = content else { return Ok(()) };
            let known = match self.find(key, &mut held)? {
                true => Some(file.version(held.slot())),
                false => survey.tombstones.get(key).copied(),
            };
            if known < Some(version) && Some(key) != unsettled {
                stray = stray.or(Some(slot));
            }
            Ok(())
        })?;
        Ok(stray)
    }
}

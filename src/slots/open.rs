//! Opening a slot store, and rebuilding its bitmaps and trie from the slots.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bitmap::{Bitmap, SlotNo};
use super::engine::Engine;
use super::file::{Content, Head, SlotFile, buffer, versions};
use super::held::{Held, WithSlot};
use super::shard::Shard;
use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Folder, HEADER, Intent, Kind, Progress, Role, Schema, State};
use crate::mapped::{FLIGHT, Geometry, Reuse, TypedTrie};
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::sys::{Access, Dir};

/// Where the bitmaps of a store that was closed have come from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bitmaps {
    Loaded,
    /// One was lost, or had no room at the close, and was made anew from the slots.
    Scanned,
    /// A shard is not as its last close left it, so the trie cannot be trusted either.
    Disagree,
}

impl<G: Geometry> Engine<G> {
    pub(crate) fn open(dir: Dir, geometry: G, intent: Intent, options: &Options) -> Result<Self> {
        let schema = Schema::sized(Kind::SlotStore, geometry.key_size(), geometry.value_size());
        let folder = Arc::new(Folder::open(dir, schema, intent, options.budget())?);
        let state = if intent == Intent::Read { folder.readable_state()? } else { folder.state() };
        let is_new = state.segment == 0 && intent != Intent::Repair;
        let shard_count = match state.segment {
            0 => found_shard_count(&folder)?.unwrap_or(options.shards.into()),
            count => count,
        };
        if !(1..=Options::MOST_SHARDS.into()).contains(&shard_count) {
            return Err(Flaw::FileHeader.at(folder.path_of(HEADER), 0));
        }
        let mut engine = Self {
            mapped: TypedTrie::new(&folder, WithSlot(geometry), Reuse::AtOnce),
            shards: Vec::new(),
            shard_count,
            gate: Default::default(),
            short_of_slots: false.into(),
            options: options.clone(),
            recovery: None,
            folder: folder.clone(),
        };

        let (mut report, mut heads) = (Report::default(), Vec::new());
        for name in (0..shard_count).map(|number| Role::Shard.file(number)) {
            let mending = (intent == Intent::Repair).then_some(&mut report);
            let (file, head) = engine.open_shard(name, is_new, mending)?;
            heads.push(head);
            if intent != Intent::Read {
                engine.shards.push(Mutex::new(Shard::new(file, head, options.growth_step)).into());
            }
        }

        let mut of_one_age = true;
        if let Some(name) = engine.file_of_other_age(&state, &heads)?.filter(|_| report.is_ok()) {
            match intent {
                Intent::Repair => report.add(folder.other_age(name))?,
                // A writer has come meanwhile.
                Intent::Read if folder.read_state()? != state => {}
                _ => return Err(folder.other_age(name)),
            }
            of_one_age = false;
        }
        if intent == Intent::Read {
            engine.mapped.open(&folder, &state)?;
            return Ok(engine);
        }
        let has_trie = engine.mapped.open_derived(&folder, &state)?;
        if intent == Intent::Repair && has_trie && of_one_age {
            engine.refill_from_trie(&mut report)?;
        }
        let bitmaps = match intent != Intent::Repair && has_trie {
            true => engine.load_bitmaps()?,
            false => Bitmaps::Disagree,
        };
        if bitmaps == Bitmaps::Scanned {
            engine.recovery = Some(Recovery { kept: engine.len(), ..Recovery::default() });
        } else if bitmaps == Bitmaps::Disagree {
            let mut recovery = engine.rebuild(intent == Intent::Repair, &mut report)?;
            recovery.problems = report.problems;
            if state.clean {
                recovery.lost = recovery.lost.max(state.len.saturating_sub(recovery.kept));
            }
            engine.recovery = Some(recovery).filter(|_| !is_new);
        }
        engine.mapped.start_sweeping(None);
        folder.announce()?;
        Ok(engine)
    }

    /// Opens a shard's file. A new store's is created; a damaged one gets a blank head if there is
    /// a report of `mending` to note that in.
    fn open_shard(
        &self,
        name: FileName,
        is_new: bool,
        mending: Option<&mut Report>,
    ) -> Result<(SlotFile<G>, Head)> {
        let (folder, geometry) = (&self.folder, self.geometry());
        let blank = Head::new(geometry, self.shard_count);
        let opened = SlotFile::open(folder, name, geometry, self.shard_count, folder.access());
        let file = match (opened, mending) {
            (Err(Error::Damaged(damage)), _) if is_new && damage.flaw == Flaw::Missing => {
                SlotFile::<G>::create(folder, name, blank)?
            }
            (
                Err(error @ (Error::Damaged(_) | Error::Mismatch { what: "slot count", .. })),
                Some(report),
            ) => {
                report.add(error)?;
                match folder.open_for_repair(name, Access::Write, report) {
                    Err(Error::Damaged(_)) => SlotFile::<G>::create(folder, name, blank)?,
                    file => file?,
                }
            }
            (opened, _) => return opened,
        };
        Ok((SlotFile::map(folder, name, file, geometry, Access::Write)?, blank))
    }

    /// A file that is not of the others' age. Each shard is the only record of its keys, so the
    /// store cannot be opened with one.
    fn file_of_other_age(&self, state: &State, heads: &[Head]) -> Result<Option<FileName>> {
        let (Some(closed), found) = (state.versions, versions(heads)) else { return Ok(None) };
        if state.clean && found == closed && heads.iter().all(|head| head.clean) {
            return Ok(None);
        }
        if !state.clean && self.folder.access() == Access::Read {
            return Ok(None);
        }
        for (number, head) in (0..).zip(heads) {
            let saved = self.read_bitmap(number)?.map_or(head.version, |(version, _)| version);
            if saved > head.version || state.clean && (saved < head.version || !head.clean) {
                return Ok(Some(Role::Shard.file(number)));
            }
        }
        Ok((state.clean || found[0] < closed[0]).then_some(HEADER))
    }

    /// A shard's next version and its occupied slots, as of its last close.
    fn read_bitmap(&self, shard: u64) -> Result<Option<(u64, Bitmap)>> {
        let bytes = match self.folder.read_whole(Role::Bitmap.file(shard)) {
            Err(Error::Damaged(_)) => return Ok(None),
            read => read?,
        };
        let mut words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        Ok(words.next().map(|version| (version, Bitmap::from_words(words.collect()))))
    }

    /// The trie is kept even if a bitmap is gone, as a full disk may have no room for a new one.
    fn load_bitmaps(&self) -> Result<Bitmaps> {
        let mut lost = Vec::new();
        for (number, shard) in (0..).zip(&self.shards) {
            let shard = &mut *shard.lock();
            let mut found = self.read_bitmap(number)?;
            if found.is_none() && shard.head.clean {
                found = Some((shard.version, scan_bitmap(&shard.file, shard.records)?));
                lost.push(number);
            }
            let Some((version, taken)) = found else { return Ok(Bitmaps::Disagree) };
            shard.taken = taken;
            if !shard.head.clean || (version, shard.taken.len()) != (shard.version, shard.records) {
                return Ok(Bitmaps::Disagree);
            }
        }
        if lost.is_empty() {
            return Ok(Bitmaps::Loaded);
        }
        // The header must be the first file in a new format.
        self.folder.save(|_| ())?;
        for number in lost {
            self.save_bitmap(number, &self.shards[number as usize].lock())?;
        }
        Ok(Bitmaps::Scanned)
    }

    /// After a clean close the trie is a second copy of every record. Puts back those whose slots
    /// are damaged. Each is its key's only record, so any version will do.
    fn refill_from_trie(&self, report: &mut Report) -> Result<()> {
        let mut held = Held::empty(self.geometry());
        for key in self.mapped.keys().flatten() {
            let shard = &mut *self.shards[self.shard_of(&key)].lock();
            let found = report.note(self.find(&key, &mut held))? == Some(true);
            if found && !shard.file.holds(held.slot(), (&key, held.value())) {
                report.add(shard.file.damage(held.slot(), Flaw::Record))?;
                shard
                    .file
                    .reserve(held.slot().0.min(shard.file.slots()), u64::from(held.slot().0) + 1)?;
                shard.file.write(held.slot(), 0, &key, Some(held.value()));
            }
        }
        self.shards.iter().try_for_each(|shard| shard.lock().file.sync())
    }

    fn rebuild(&self, accept_loss: bool, report: &mut Report) -> Result<Recovery> {
        let mut recovery = Recovery::default();
        self.folder.begin_write()?;
        self.mapped.start_over(&self.folder)?;
        let slots = self.shards.iter().map(|shard| u64::from(shard.lock().file.slots())).sum();
        let parts = self.mapped.rebuild_parts(&self.folder, slots);
        let mut torn: Vec<_> = self.shards.iter().map(|_| Bitmap::default()).collect();
        for part in 0..parts {
            for (shard, torn) in self.shards.iter().zip(&mut torn) {
                self.scan(&mut shard.lock(), part, parts, torn)?;
            }
        }
        for (shard, torn) in self.shards.iter().zip(torn) {
            let shard = &mut *shard.lock();
            recovery.torn += torn.len();
            if shard.head.clean {
                // Nothing was being written, so this is no crash's doing.
                torn.iter()
                    .try_for_each(|slot| report.add(shard.file.damage(slot, Flaw::Record)))?;
                recovery.lost += shard.head.records.saturating_sub(shard.records);
                if shard.records != shard.head.records && torn.len() == 0 {
                    report.add(shard.file.damage(SlotNo(0), Flaw::Count))?;
                }
                if let Some(first) = report.problems.first().filter(|_| !accept_loss) {
                    return Err(Error::Damaged(first.clone()));
                }
            }
            shard.save_head(Head { clean: false, ..shard.head })?;
            shard.unsynced = true;
            for slot in torn.iter() {
                shard.file.wipe(slot);
            }
            if self.mapped.is_syncing() {
                shard.file.touch_all();
            }
        }
        self.sync(true)?;
        let progress =
            self.shards.iter().fold(0, |sum, shard| shard.lock().version.saturating_add(sum));
        self.folder.end_crashed_session(|| Ok(Progress(progress)))?;
        self.folder.save(|state| {
            state.segment = self.shard_count;
            // A repair takes the shards as they are.
            state.versions = state.versions.filter(|_| !accept_loss);
        })?;
        self.mapped.finish_rebuild();
        Ok(Recovery { kept: self.len(), ..recovery })
    }

    /// Enters each key's latest record in the trie, retires the others, and notes the `torn` slots.
    /// It is called for each of the trie's `parts` in turn, and passes over the keys of the others.
    fn scan(&self, shard: &mut Shard<G>, part: u64, parts: u64, torn: &mut Bitmap) -> Result<()> {
        if part == 0 {
            // Power may have failed before the blocks were given to the file.
            shard.file.reserve(0, shard.file.slots().into())?;
            (shard.taken, shard.records) = (Bitmap::default(), 0);
        }
        let (file, first_tombstone) = (shard.file.clone(), shard.tombstones.len());
        // A torn slot belongs to some part too, whatever is left of its key.
        let is_in_part = |key: &[u8]| self.mapped.part_of(key, parts) == part;
        let mut evicted = 0;
        file.scan_runs(is_in_part, |run| {
            // Else the slots would push out the part, which would be written again and again.
            if let Some((slot, _)) = run.last().filter(|_| parts > 1) {
                file.evict_before(*slot, &mut evicted);
            }
            let mut puts = Vec::with_capacity(run.len());
            for (slot, content) in run {
                match content {
                    Content::Free => {}
                    Content::Torn => torn.set(slot, true),
                    Content::Record { version, key, value } => {
                        shard.taken.set(slot, true);
                        shard.version = shard.version.max(version + 1);
                        shard.tombstones.extend(value.is_none().then_some(slot));
                        puts.extend(value.map(|value| (slot, key, value)));
                    }
                }
            }
            for flight in puts.chunks(FLIGHT) {
                self.mapped.prefetch(flight.iter().map(|(_, key, _)| key));
                for (slot, key, value) in flight {
                    self.contend(shard, *slot, key, Some(value))?;
                }
            }
            Ok(())
        })?;
        for index in first_tombstone..shard.tombstones.len() {
            let slot = shard.tombstones[index];
            if let Content::Record { key, .. } = file.read(slot, &mut buffer()) {
                self.contend(shard, slot, key, None)?;
            }
        }
        Ok(())
    }

    /// Makes the record in `slot` its key's, unless the trie has a later one.
    fn contend(
        &self,
        shard: &mut Shard<G>,
        slot: SlotNo,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let (mut old, mut new) = (Held::empty(self.geometry()), Held::empty(self.geometry()));
        let (trie, file) = (&self.mapped, &shard.file);
        let old = self.find(key, &mut old)?.then_some(&old);
        if old.is_some_and(|old| file.version(old.slot()) > file.version(slot)) {
            shard.retired.extend(value.map(|_| slot));
            return Ok(());
        }
        trie.replace(key, old.map(Held::whole), value.map(|value| new.set(value, slot)))?;
        shard.retired.extend(old.map(Held::slot));
        shard.records =
            (shard.records + u64::from(value.is_some())).saturating_sub(old.is_some().into());
        Ok(())
    }
}

/// The slots that are in use in a shard that was closed with so many `records`. Damage is an error
/// here, before a rebuild could empty the trie from which a repair would mend it.
fn scan_bitmap(file: &SlotFile<impl Geometry>, records: u64) -> Result<Bitmap> {
    let mut taken = Bitmap::default();
    file.scan(|slot, content| {
        match content {
            Content::Free => {}
            Content::Record { .. } => taken.set(slot, true),
            Content::Torn => return Err(file.damage(slot, Flaw::Record)),
        }
        Ok(())
    })?;
    if taken.len() < records { Err(file.damage(SlotNo(0), Flaw::Count)) } else { Ok(taken) }
}

/// The count in the first shard with a sound head, for a header that does not have it.
fn found_shard_count(folder: &Folder) -> Result<Option<u64>> {
    for number in folder.numbers(Role::Shard)? {
        let head =
            folder.open_file(Role::Shard.file(number), Access::Read).and_then(|it| Head::read(&it));
        if let Some(head) = Report::default().note(head)? {
            return Ok(Some(head.shards));
        }
    }
    Ok(None)
}

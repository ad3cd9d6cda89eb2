//! Copying segments between a store and its backups: `backup` one way, `adopt` the other.
//!
//! A segment is known by its identity, and gets a number of the folder that it is copied to. Its
//! frames are checked and written anew, at the same offsets.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::compact::Compaction;
use super::engine::Core;
use super::enter::key_in;
use super::litter::Drafts;
use super::manifest::{Base, LastSegment, Manifest, Part};
use super::table::Table;
use crate::durable::{Durable, back_up};
use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Intent, Kind, Progress, Role, Update, checksum, diverged, same};
use crate::report::{Backup, Report};
use crate::segment::{Found, Position, Record, Segment};
use crate::sys::Access;

/// What a copy has, or has been given so far.
struct Imports<'a> {
    drafts: Drafts<'a>,
    parts: HashMap<u64, Part>,
    blobs: HashSet<u64>,
    bytes: u64,
}

impl Core {
    /// Opens a live segment, and says how far it is committed.
    pub(super) fn committed(&self, part: &Part) -> Result<(Segment, Position)> {
        // Before the mark: if the tail has moved on by now, the mark will say sealed.
        let tail = self.keys.tail();
        let at_rest = self.folder.access() == Access::Read && self.folder.read_state()?.clean;
        let segment = Segment::open(&self.folder, part.name())?.sequential();
        same(segment.path(), "identity", segment.mark.first, part.identity)?;
        let mut end = segment.mark.synced;
        if !segment.mark.sealed && !at_rest && tail.segment == part.number {
            end.offset = end.offset.max(tail.offset.into());
        }
        Ok((segment, end))
    }

    /// A segment is sealed before another follows it. If not, this is an earlier copy of it.
    pub(super) fn check_sealed_or_last(&self, segment: &Segment) -> Result<()> {
        if segment.mark.sealed
            || self.manifest()?.parts().last().is_some_and(|it| it.name() == segment.name)
        {
            return Ok(());
        }
        match Segment::open(&self.folder, segment.name) {
            Ok(now) if !now.mark.sealed => Err(self.folder.other_age(segment.name)),
            _ => Ok(()),
        }
    }

    /// As [`Self::committed`], unless a writer has compacted the segment away.
    pub(super) fn committed_if_live(&self, part: &Part) -> Result<Option<(Segment, Position)>> {
        match self.committed(part) {
            Err(_) if self.manifest().is_ok_and(|now| !now.has(part.number.into())) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// For a reader: the manifest knows only of the ids before the last segment.
    pub(super) fn followed_next_id(&self) -> Result<u64> {
        loop {
            let manifest = self.manifest()?;
            let Some(last) = manifest.parts().last() else { return Ok(manifest.next_id) };
            let Some(table) = self.live_table(last)? else { continue };
            if manifest.last != LastSegment::Unknown {
                return Ok(manifest.next_id.max(table.next_id));
            }
            match self.next_id_by_keys(&manifest, None) {
                Err(_) if self.manifest()? != manifest => {}
                next_id => return Ok(next_id?.max(table.next_id)),
            }
        }
    }

    /// The next id of an object store whose manifest is in format 1. A backup's could be too low,
    /// and stayed so in a store that was restored from it. So the keys are read, this once.
    pub(super) fn next_id_by_keys(
        &self,
        manifest: &Manifest,
        open_end: Option<Position>,
    ) -> Result<u64> {
        let (mut next_id, mut ignored) = (manifest.next_id, Report::default());
        if self.folder.identity().schema.kind != Kind::ObjectStore {
            return Ok(next_id);
        }
        for part in manifest.parts() {
            let Some(segment) = ignored.note(Segment::open(&self.folder, part.name()))? else {
                continue;
            };
            let end = open_end.filter(|_| !segment.mark.sealed).unwrap_or(segment.mark.synced);
            let segment = segment.into();
            for (at, _) in Table::of(&segment, end, &self.folder, &mut ignored)?.rows() {
                let id = |checked| {
                    let (key, _) = key_in(&segment, at.offset.into(), checked).ok()?;
                    Some(u64::from_le_bytes(key[..].try_into().ok()?))
                };
                if id(false) >= Some(next_id)
                    && let Some(id) = id(true)
                {
                    next_id = next_id.max(id.saturating_add(1));
                }
            }
        }
        Ok(next_id)
    }

    /// How far the writer has come, which is made durable.
    fn synced_progress(&self) -> Result<Progress> {
        loop {
            let (manifest, header) = (self.manifest()?, self.folder.current_state()?);
            let Some(last) = manifest.parts().last() else {
                return Ok(manifest.progress(&header, None));
            };
            let Some((segment, end)) = self.committed_if_live(last)? else { continue };
            let synced = match self.folder.access() {
                Access::Write if self.folder.check_writable().is_ok() => self.flush(),
                _ => self.folder.sync_for_backup(last.name()),
            };
            if synced.is_ok() || self.manifest()?.has(last.number.into()) {
                let open_end = (!segment.mark.sealed).then_some(end.offset);
                return synced.map(|()| manifest.progress(&header, open_end));
            }
        }
    }

    pub(super) fn backup(&self, dest: &Path) -> Result<Backup> {
        let (identity, _pin) = (self.folder.identity(), self.litter.pin());
        let intent = Intent::Backup(identity.for_backup()?);
        let copy = Self::open(intent.open_dir(dest)?, identity.schema.kind, intent, &self.options)?;
        let theirs = copy.manifest()?;
        let origin = || {
            let origin = self.folder.origin(|| self.synced_progress())?;
            Ok(origin.of_backup(self.manifest()?.base.is_some()))
        };
        let check = |update| {
            if theirs.base.is_none() && !theirs.parts().is_empty() {
                return Err(diverged(dest));
            }
            let ours: HashSet<_> = self.manifest()?.parts().iter().map(|it| it.identity).collect();
            let is_ours = |part: &Part| ours.contains(&part.identity);
            if update == Update::Unproven && !theirs.parts().iter().all(is_ours) {
                return Err(copy.folder.ahead_of_source());
            }
            Ok(())
        };
        back_up(&copy, &copy.folder, origin, check, || {
            let mut imports = copy.imports(theirs.parts())?;
            let (mut ours, parts) = loop {
                let ours = self.sealed_manifest()?;
                let parts = ours.parts().iter().map(|part| copy.import(self, part, &mut imports));
                match parts.collect::<Result<Vec<_>>>() {
                    // A writer in another process has compacted something away.
                    Err(Error::Damaged(damage))
                        if damage.flaw == Flaw::Missing && !ours.is_within(&self.manifest()?) => {}
                    parts => break (ours.clone(), parts?),
                }
            };
            // A writer in another process may have trained it for records that were just copied.
            ours.dictionary = self.manifest()?.dictionary;
            if ours.last == LastSegment::Unknown {
                ours.next_id = self.next_id_by_keys(&ours, None)?;
            }
            copy.mirror(&ours, parts, &mut imports.drafts)?;
            Ok(imports.bytes)
        })
    }

    /// Writers wait for this seal, and for nothing else in a backup.
    fn sealed_manifest(&self) -> Result<Manifest> {
        if self.folder.check_writable().is_err() {
            return self.manifest();
        }
        let state = &mut *self.state.lock();
        self.seal_active(state)?;
        Ok(state.manifest.clone())
    }

    fn imports(&self, parts: &[Part]) -> Result<Imports<'_>> {
        // What is missing or cut short is copied again.
        let is_whole =
            |part: &&Part| self.committed(part).is_ok_and(|(it, end)| it.len() >= end.offset);
        let parts = parts.iter().filter(is_whole).map(|part| (part.identity, *part)).collect();
        let blobs = self.folder.numbers(Role::Blob)?.into_iter().collect();
        Ok(Imports { drafts: self.litter.drafts(), parts, blobs, bytes: 0 })
    }

    /// Our copy of `source`'s segment, made now with its blobs if there is none.
    fn import(&self, source: &Self, theirs: &Part, imports: &mut Imports) -> Result<Part> {
        if let Some(part) = imports.parts.get(&theirs.identity) {
            return Ok(*part);
        }
        let (segment, end) = source.committed(theirs)?;
        source.check_sealed_or_last(&segment)?;
        // A reader cannot seal. The part that it copies is a segment of its own.
        let so_far = checksum(&[theirs.identity, end.offset]) >> 2;
        let identity = if segment.mark.sealed { theirs.identity } else { so_far };
        if let Some(part) = imports.parts.get(&identity) {
            return Ok(*part);
        }
        let mut part = Part::new(self.state.lock().manifest.take_number(false)?, identity);
        imports.copy(&segment, end, part.name(), identity)?;
        let table = self.table(&part)?;
        part.count_kept(table.rows().map(|(_, row)| row));
        for number in table.rows().filter_map(|(_, row)| row.blob()) {
            if !imports.blobs.contains(&number) {
                let blob = Segment::open(&source.folder, Role::Blob.file(number))?.sequential();
                imports.copy(&blob, blob.mark.synced, blob.name, blob.mark.first)?;
                imports.blobs.insert(number);
            }
        }
        imports.parts.insert(identity, part);
        Ok(part)
    }

    /// Makes this backup consist of `parts`, its copies of those in `source`.
    fn mirror(&self, source: &Manifest, parts: Vec<Part>, drafts: &mut Drafts) -> Result<()> {
        let state = &mut *self.state.lock();
        let old = state.manifest.parts();
        let only_added =
            old.iter().map(Part::name).eq(parts.iter().take(old.len()).map(Part::name));
        let unchanged = if only_added { old.len() } else { 0 };
        self.folder.dir().sync()?;
        // Readers must not pair the new manifest with the old trie.
        self.keys.0.begin_write()?;
        self.keys.0.trie().set_rebuilding(true);
        let saved = self.save(state, |manifest| {
            manifest.next_id = manifest.next_id.max(source.next_id);
            manifest.base = Some(Base::of(&parts));
            manifest.dictionary.clone_from(&source.dictionary);
            manifest.set_parts(parts);
        });
        if let Err(error) = saved {
            self.keys.0.trie().set_rebuilding(false);
            return Err(error);
        }
        drafts.keep();
        self.or_poison(self.rebuild(state, unchanged, &mut Report::default()))
    }

    pub(super) fn adopt(&self, dir: &Path) -> Result<Compaction> {
        self.folder.check_writable()?;
        let identity = self.folder.identity();
        let source = Self::open(
            Intent::Read.open_dir(dir)?,
            identity.schema.kind,
            Intent::Read,
            &self.options,
        )?;
        identity.check_kin(source.folder.identity(), dir)?;
        let _compacting = self.by_hand();
        let (ours, theirs) = (self.manifest()?, source.manifest()?);
        let base = theirs.base.ok_or_else(|| diverged(dir))?;
        if !base.begins(ours.parts()) {
            if Base::of(theirs.parts()).begins(ours.parts()) {
                return Ok(Compaction::default());
            }
            let cause = "it holds segments that this store has compacted since, or had not sealed";
            return Err(Error::Diverged { path: dir.into(), cause });
        }
        let old = &ours.parts()[..base.count];
        let mut imports = self.imports(old)?;
        let new = theirs.parts().iter().map(|part| self.import(&source, part, &mut imports));
        let new = new.collect::<Result<_>>()?;
        self.swap(old, new, imports.drafts)
    }
}

impl Imports<'_> {
    fn copy(&mut self, from: &Segment, end: Position, name: FileName, word: u64) -> Result<()> {
        let (mut appender, mut records, mut held) =
            (self.drafts.create(name, word)?, Vec::new(), 0);
        for found in from.frames(Position::START, end) {
            let Found::Frame(head, payload) = found else {
                return Err(from.damage(found.offset(), Flaw::Record));
            };
            records.push(Record::new(payload));
            held += payload.len() + 16;
            if held >= 1 << 18 || head.end() == end.offset {
                appender.append(&records)?;
                (records, held) = (Vec::new(), 0);
            }
        }
        if appender.end().offset != end.offset {
            return Err(from.damage(from.len(), Flaw::CutShort));
        }
        self.bytes += end.offset;
        appender.seal(from.mark.last != 0)
    }
}

//! Opening a store, and rebuilding its trie from the key tables.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::age;
use super::engine::{Core, State};
use super::keys::{Keys, Location, Phase};
use super::litter::Litter;
use super::manifest::{CURRENT, LastSegment, Manifest, Part, SPARE};
use super::reserve::Reserve;
use super::table::{SegmentWriter, Table};
use crate::error::{Error, Flaw, Result};
use crate::folder::{Folder, Intent, Kind, Role, Schema, same};
use crate::index::MappedTrie;
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Segment};
use crate::sys::{Access, Dir, File};
use crate::trie::{Fixed, Reuse};

/// Whether the last segment is as the close that wrote `manifest` left it.
fn is_as_closed(last: &Segment, file: &File, manifest: &Manifest) -> Result<bool> {
    let age = age::compare_last(manifest, last.mark.sealed, last.mark.synced.offset);
    Ok(age == Ordering::Equal && last.ends_at_mark(file)?)
}

fn tail(state: &State) -> Location {
    let end = |it: &SegmentWriter| Location::new(it.number.into(), it.appender.end().offset);
    state.active.as_ref().map_or(Location::new(0, 0), end)
}

impl Core {
    pub(super) fn open(dir: Dir, kind: Kind, intent: Intent, options: &Options) -> Result<Self> {
        let folder = Arc::new(Folder::open(dir, Schema::sized(kind, 0, 0), intent)?);
        let mut core = Self {
            keys: Keys(MappedTrie::new(&folder, Fixed::new(), Reuse::AtOnce, options)),
            litter: Litter::new(&folder, options.segment_size),
            reserve: Reserve::new(&folder, options.segment_size),
            options: options.clone(),
            state: Mutex::default(),
            compacting: Mutex::default(),
            need: 0.into(),
            gate: Default::default(),
            dictionary: Default::default(),
            #[cfg(feature = "zstd")]
            samples: Mutex::default(),
            batch_open: false.into(),
            repairing: intent == Intent::Repair,
            recovery: None,
            folder,
        };
        core.recovery = match intent {
            Intent::Read => core.follow().map(|()| None)?,
            Intent::Repair => Some(core.repair()?),
            _ => core.with_reserve(|| core.resume())?,
        };
        core.folder.announce()?;
        Ok(core)
    }

    fn follow(&self) -> Result<()> {
        let header = self.folder.readable_state()?;
        self.keys.0.open(&header)?;
        if !header.clean {
            return Ok(());
        }
        let sound = self.manifest().and_then(|manifest| {
            age::check_manifest(&self.folder, &manifest, &header)?;
            self.check_present(&manifest)?;
            if let Some(last) = manifest.parts().last() {
                let file = self.folder.open_file(last.name(), Access::Read)?;
                if !is_as_closed(
                    &Segment::of(&file, &self.folder, last.name(), 0)?,
                    &file,
                    &manifest,
                )? {
                    return Err(self.folder.other_age(last.name()));
                }
            }
            if self.keys.is_at_rest() { Ok(()) } else { Err(self.keys.0.trie().count_damage()) }
        });
        // A writer explains any of that.
        if self.folder.read_state()? == header { sound } else { Ok(()) }
    }

    fn check_present(&self, manifest: &Manifest) -> Result<()> {
        let numbers = self.folder.numbers(Role::Segment)?;
        let missing = |part: &&Part| numbers.binary_search(&part.number.into()).is_err();
        manifest
            .parts()
            .iter()
            .find(missing)
            .map_or(Ok(()), |it| Err(self.folder.missing(it.name())))
    }

    fn resume(&self) -> Result<Option<Recovery>> {
        let (folder, header, state) = (&self.folder, self.folder.state(), &mut *self.state.lock());
        let is_new = header.pages == 0 && folder.numbers(Role::Segment)?.is_empty();
        *state = State::default();
        state.manifest = match Manifest::read(folder, CURRENT) {
            Err(Error::Damaged(damage)) if is_new && damage.flaw == Flaw::Missing => {
                Manifest::default()
            }
            manifest => manifest?,
        };
        age::check_manifest(folder, &state.manifest, &header)?;
        self.check_present(&state.manifest)?;
        self.use_dictionary(&state.manifest.dictionary);
        if state.manifest.base.is_some() {
            folder.assume_backup();
        }

        let mut recovery = Recovery::default();
        let has_trie = self.keys.0.open_derived(&header)? && self.keys.is_at_rest();
        let as_closed = match state.manifest.parts().last().copied() {
            Some(last) => self.resume_segment(state, last, header.clean, &mut recovery)?,
            None => header.clean,
        };
        if !as_closed && age::is_outdated(folder, &state.manifest)? {
            return Err(folder.other_age(CURRENT));
        }
        if state.manifest.last == LastSegment::Unknown {
            let end = state.active.as_ref().map(|active| active.appender.end());
            state.manifest.next_id = self.next_id_by_keys(&state.manifest, end)?;
        }
        if has_trie && as_closed {
            self.remove_unlisted(&state.manifest, None)?;
            if self.keys.tail() != tail(state) || self.keys.entering().is_some() {
                self.keys.0.trie().pages().secure()?;
                self.keys.set_tail(tail(state));
            }
            self.judge(state);
            return Ok(None);
        }
        folder.begin_write()?;
        folder.end_crashed_session(|| Ok(state.manifest.progress(&header, None)))?;

        // Before any file is removed, as the spare could still name it.
        let spare = Report::default().note(Manifest::read(folder, SPARE))?;
        if spare.as_ref() != Some(&state.manifest) {
            self.save(state, |_| ())?;
        }
        let mut report = Report::default();
        self.rebuild(state, 0, &mut report)?;
        if is_new {
            folder.save(|header| header.pages = 1)?;
        }
        recovery.problems.append(&mut report.problems);
        Ok(Some(Recovery { kept: self.len(), ..recovery }).filter(|_| !is_new))
    }

    /// Makes the last segment the active one, unless it is sealed. Says whether it is as a close
    /// left it.
    fn resume_segment(
        &self,
        state: &mut State,
        part: Part,
        clean: bool,
        recovery: &mut Recovery,
    ) -> Result<bool> {
        let file = self.folder.open_file(part.name(), Access::Write)?;
        let segment = Segment::of(&file, &self.folder, part.name(), 0)?;
        let mark = segment.mark;
        same(file.path(), "identity", mark.first, part.identity)?;
        let as_closed = clean && is_as_closed(&segment, &file, &state.manifest)?;
        let mut tail = None;
        if !as_closed && !mark.sealed {
            file.fill_holes(mark.synced.offset.min(segment.len())..segment.len())?;
            tail = Some(segment.tail(recovery));
        }
        if segment.len() < mark.synced.offset || tail.is_some_and(|tail| tail.lost > 0) {
            return Err(segment.damage(segment.len().min(mark.synced.offset), Flaw::CutShort));
        }
        let end = tail.map_or(mark.synced, |tail| tail.end).offset;
        if age::compare_last(&state.manifest, mark.sealed, end) == Ordering::Less {
            return Err(self.folder.other_age(part.name()));
        }
        if !as_closed {
            self.folder.begin_write()?;
            let progress =
                state.manifest.progress(&self.folder.state(), (!mark.sealed).then_some(end));
            self.folder.end_crashed_session(|| Ok(progress))?;
        }
        let appender = match tail {
            Some(tail) => Appender::recover(file, segment.salt, mark, tail)?,
            None if !mark.sealed => Some(Appender::resume(file, segment.salt, mark)),
            None if as_closed => None,
            // The writer may have died between the mark and its sync.
            None => file.sync().map(|()| None)?,
        };
        state.unlisted = appender.as_ref().map(Appender::end);
        state.active = appender.map(|appender| SegmentWriter::new(part.number, appender));
        Ok(as_closed)
    }

    /// Enters all segments but the first `unchanged` in the trie, and counts their garbage.
    pub(super) fn rebuild(
        &self,
        state: &mut State,
        unchanged: usize,
        report: &mut Report,
    ) -> Result<()> {
        let trie = self.keys.0.trie();
        if unchanged == 0 {
            self.keys.0.start_over()?;
        }
        trie.set_rebuilding(true);
        let mut blobs = HashSet::new();
        for index in unchanged..state.manifest.parts().len() {
            let part = state.manifest.parts()[index];
            let segment = Arc::new(Segment::open(&self.folder, part.name())?);
            let active = state.active.as_mut().filter(|active| active.number == part.number);
            if active.is_none() && !segment.mark.sealed {
                return Err(self.folder.other_age(part.name()));
            }
            let end = active.as_ref().map_or(segment.mark.synced, |active| active.appender.end());
            let mut found = Report::default();
            let table = Table::of(&segment, end, &self.folder, &mut found)?;
            if let Some(active) = active.filter(|_| found.is_ok()) {
                (active.rows, state.unlisted) = (table.bytes.to_vec(), None);
            }
            for damage in found.problems {
                // With the table gone too, much may be missing, and older values would show.
                if !self.repairing && (segment.mark.last != 0 || damage.flaw == Flaw::CutShort) {
                    return Err(Error::Damaged(damage));
                }
                report.add(Error::Damaged(damage))?;
            }
            let mut counted = Part::new(part.number, part.identity);
            counted.count(table.rows().map(|(_, row)| row));
            state.manifest.part_mut(part.number).into_iter().for_each(|part| *part = counted);
            state.manifest.next_id = state.manifest.next_id.max(table.next_id);
            blobs.extend(table.rows().filter_map(|(_, row)| row.blob()));
            self.for_rows(table.rows(), |location, row| self.enter(state, location, row))?;
        }
        self.keys.set_tail(tail(state));
        self.keys.turn_to(Phase::Done);
        trie.set_rebuilding(false);
        self.judge(state);
        // A damaged record may be all that leads to a blob.
        let all_known = unchanged == 0 && report.is_ok();
        self.remove_unlisted(&state.manifest, all_known.then_some(&blobs))
    }

    /// Removes what a batch or a compaction has left: other segments, and blobs but `blobs`.
    fn remove_unlisted(&self, manifest: &Manifest, blobs: Option<&HashSet<u64>>) -> Result<()> {
        let mut names = self.folder.files()?;
        names.retain(|name| match name.role {
            Role::Segment => !manifest.has(name.number),
            Role::Blob => blobs.is_some_and(|blobs| !blobs.contains(&name.number)),
            _ => false,
        });
        self.litter.remove(&names)?;
        // One that came back could pass for a sign of a later `CURRENT`.
        if names.is_empty() { Ok(()) } else { self.folder.dir().sync() }
    }
}

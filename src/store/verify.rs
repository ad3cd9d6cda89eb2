//! Checking a store, and mending it.

use super::age;
use super::engine::Core;
use super::keys::{Fingerprint, Location};
use super::manifest::{CURRENT, LastSegment, Manifest, Part, SPARE};
use super::record::Form;
use crate::error::{Error, Flaw, Result};
use crate::folder::{Epoch, Kind, Role};
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Mark, Segment};
use crate::sys::Access;

impl Core {
    pub(super) fn verify(&self) -> Result<Report> {
        let (mut report, _pin) = (Report::default(), self.litter.pin());
        self.folder.verify(&mut report)?;
        match Manifest::read(&self.folder, SPARE) {
            Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => {}
            spare => _ = report.note(spare)?,
        }
        report.note(Manifest::read(&self.folder, CURRENT))?;
        self.reserve.verify(&mut report)?;
        for part in report.note(self.manifest())?.unwrap_or_default().parts() {
            if let Some((segment, end)) = report.note(self.committed_if_live(part))?.flatten() {
                report.note(self.check_sealed_or_last(&segment))?;
                segment.check(end, &mut report, |_, _| Ok(()))?;
            }
        }
        self.keys.0.verify(&mut report)?;
        let (before, len) = (self.keys.version(), self.len());
        for fingerprint in self.fingerprints() {
            let check = |fingerprint| {
                self.with_places(fingerprint, |places| {
                    places.iter().map(|place| self.check_value(fingerprint, *place)).sum()
                })
            };
            report.checked += report.note::<u64>(fingerprint.and_then(check))?.unwrap_or(0);
        }
        if report.is_ok()
            && report.checked != len
            && before.is_some()
            && self.keys.version() == before
        {
            self.folder.check_recovered()?;
            report.add(self.keys.0.trie().count_damage())?;
        }
        if report.is_ok()
            && let Some(stray) = report.note(self.first_stray())?.flatten()
        {
            report.add(stray)?;
        }
        Ok(report)
    }

    /// Reads a whole value, and returns 1, or 0 for a tombstone.
    fn check_value(&self, fingerprint: Fingerprint, location: Location) -> Result<u64> {
        self.at(location, |stored| {
            if self.keys.fingerprint(stored.key) != fingerprint {
                return Err(stored.damage());
            }
            if stored.body.form == Form::Tombstone {
                return Ok(0);
            }
            let by_content = self.folder.identity().schema.kind == Kind::ContentStore;
            let mut hasher = by_content.then(blake3::Hasher::new);
            let hash = |piece: &[u8]| hasher.iter_mut().for_each(|hasher| _ = hasher.update(piece));
            self.reader(&stored)?.for_each_piece(hash)?;
            let is_named_right = hasher.is_none_or(|hasher| hasher.finalize() == *stored.key);
            if is_named_right { Ok(1) } else { Err(stored.damage()) }
        })
    }

    /// Rebuilds the trie with the damaged records in it, so that they still supersede what they
    /// did. Then takes them out, and compacts all segments with garbage or damage, oldest first.
    /// So an older value comes back only if nothing is left that names its key.
    pub(super) fn repair(&self) -> Result<Recovery> {
        let (mut recovery, mut report) = (Recovery::default(), Report::default());
        let header = self.folder.state();
        let mut manifest = self.any_manifest(&mut report)?;
        self.folder.begin_write()?;
        self.reserve.mend()?;
        let (mut parts, mut battered) = (Vec::new(), Vec::new());
        for part in manifest.parts() {
            let Some((part, is_sound)) = self.mend(*part, &mut recovery, &mut report)? else {
                continue;
            };
            parts.push(part);
            battered.extend((!is_sound).then_some(part.number));
        }
        manifest.set_parts(parts);
        manifest.base = manifest.base.filter(|_| report.is_ok());
        self.use_dictionary(&manifest.dictionary);

        self.folder.end_crashed_session(|| Ok(manifest.progress(&header, None)))?;
        if manifest.last == LastSegment::Unknown {
            manifest.next_id = self.next_id_by_keys(&manifest, None)?;
        }
        self.with_reserve(|| {
            self.save(&mut self.state.lock(), |saved| saved.clone_from(&manifest))
        })?;
        let mut state = self.state.lock();
        self.rebuild(&mut state, 0, &mut Report::default())?;
        battered.into_iter().for_each(|number| state.bury(number, 1));
        for fingerprint in self.fingerprints() {
            let fingerprint = fingerprint?;
            for location in self.keys.all(fingerprint)? {
                // Another store's file, or a value that this build cannot read, is not given up.
                let Err(error) = self.check_value(fingerprint, location) else { continue };
                let Error::Damaged(_) = error else { return Err(error) };
                report.add(error)?;
                self.keys.replace(fingerprint, Some(location), None)?;
                state.bury(location.segment, 1);
                state.manifest.base = None;
                recovery.lost += 1;
            }
        }
        drop(state);
        self.compact(None)?;

        recovery.kept = self.len();
        if header.clean {
            recovery.lost = recovery.lost.max(header.len.saturating_sub(recovery.kept));
        }
        recovery.problems.append(&mut report.problems);
        Ok(recovery)
    }

    /// The later of `CURRENT` and its spare. Segments that are later still, or all if both are gone,
    /// are taken in the order of their numbers.
    fn any_manifest(&self, report: &mut Report) -> Result<Manifest> {
        let mut best: Option<Manifest> = None;
        for name in [CURRENT, SPARE] {
            match Manifest::read(&self.folder, name) {
                Err(Error::Damaged(_)) if best.is_some() => {}
                Err(damage @ Error::Damaged(_)) => report.add(damage)?,
                Err(error) => return Err(error),
                Ok(found) if best.as_ref().is_none_or(|best| found.follows(best)) => {
                    best = Some(found)
                }
                Ok(_) => {}
            }
        }
        if let Some(mut manifest) = best {
            let header = self.folder.state();
            // A header that was lost, and has been rebuilt, knows of no epoch.
            let fits = header.epoch == Epoch::default() || age::fits_header(&manifest, &header);
            if !fits || age::is_outdated(&self.folder, &manifest)? {
                report.add(self.folder.other_age(CURRENT))?;
                for segment in age::later_segments(&self.folder, &manifest)? {
                    manifest.extend(&[Part::new(segment.name.number as u32, segment.mark.first)]);
                    manifest.next_file = segment.name.number / 2;
                }
            }
            return Ok(manifest);
        }
        let numbers =
            self.folder.numbers(Role::Segment)?.into_iter().map_while(|n| n.try_into().ok());
        let mut manifest = Manifest::default();
        manifest.set_parts(numbers.map(|number| Part::new(number, 0)).collect());
        manifest.next_file =
            manifest.parts().last().map_or(0, |part| u64::from(part.number) / 2 + 1);
        Ok(manifest)
    }

    /// Gives a segment a sound head, and seals it. Says whether its frames are sound too.
    fn mend(
        &self,
        part: Part,
        recovery: &mut Recovery,
        report: &mut Report,
    ) -> Result<Option<(Part, bool)>> {
        let Some(segment) = Segment::open_battered(&self.folder, part.name(), report)? else {
            return Ok(None);
        };
        let part = Part {
            identity: if segment.has_mark { segment.mark.first } else { part.identity },
            ..part
        };
        let mut end = segment.mark.synced;
        if !segment.mark.sealed || segment.len() < end.offset {
            let (file, tail) =
                (self.folder.open_file(part.name(), Access::Write)?, segment.tail(recovery));
            let mark = Mark { first: part.identity, ..segment.mark };
            Appender::recover(file, segment.salt, Mark { sealed: true, ..mark }, tail)?;
            end = tail.end;
        }
        let (segment, mut found) = (Segment::open(&self.folder, part.name())?, Report::default());
        segment.check(end, &mut found, |_, _| Ok(()))?;
        let is_sound = found.is_ok();
        found.problems.into_iter().try_for_each(|damage| report.add(Error::Damaged(damage)))?;
        Ok(Some((part, is_sound)))
    }
}

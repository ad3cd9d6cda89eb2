//! Replacing some segments by what is live in them.
//!
//! The new segment takes the place of the newest that it replaces. That moves records later in the
//! order, which is harmless for one that has no newer version, and all later writes come later still.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::compact::Compaction;
use super::engine::Core;
use super::enter::key_in;
use super::keys::{Fingerprint, Location};
use super::litter::Drafts;
use super::manifest::Part;
use super::table::{Row, RowKind, SegmentWriter, Table};
use super::write::Changes;
use crate::durable::Durable;
use crate::error::{Error, Result};
use crate::folder::Role;
use crate::report::Report;
use crate::segment::Segment;

/// Writers wait while this many entries are moved.
const STRETCH: usize = 512;

fn bytes(parts: &[Part]) -> u64 {
    parts.iter().fold(0, |sum, part| part.bytes.saturating_add(sum))
}

/// Kept tombstones are spent once the older segments are compacted. So they turn into garbage at the
/// pace at which that happens, and in time are looked at again.
fn age_tombstones(parts: &mut [Part], compacted: u64, outputs: &[Part]) {
    let mut older = compacted.max(1) as f64;
    for part in parts {
        if outputs.iter().all(|output| output.number != part.number) {
            let aged = ((part.tombstones as f64 * compacted as f64 / older).ceil() as u64)
                .min(part.tombstones);
            (part.tombstones, part.dead) = (part.tombstones - aged, part.dead.saturating_add(aged));
        }
        older += part.bytes as f64;
    }
}

impl Core {
    /// The table of a sealed segment. It is an error if a record could be missing from it.
    pub(super) fn table(&self, part: &Part) -> Result<Table> {
        self.table_of(&Segment::open(&self.folder, part.name())?.into())
    }

    fn table_of(&self, segment: &Arc<Segment>) -> Result<Table> {
        if !segment.mark.sealed {
            return Err(self.folder.other_age(segment.name));
        }
        let mut report = Report::default();
        let table = Table::of(segment, segment.mark.synced, &self.folder, &mut report)?;
        match report.problems.pop() {
            Some(damage) if !self.repairing => Err(Error::Damaged(damage)),
            _ => Ok(table),
        }
    }

    /// The caller holds `compacting`.
    pub(super) fn rewrite(&self, chosen: &[Part]) -> Result<Compaction> {
        let numbers: HashSet<_> = chosen.iter().map(|part| part.number).collect();
        let is_chosen = |part: &Part| numbers.contains(&part.number);
        let (mut output, mut older, next_id) = {
            let state = &mut *self.state.lock();
            if state.active.as_ref().is_some_and(|active| numbers.contains(&active.number)) {
                self.seal_active(state)?;
            }
            (self.new_part(state, false)?, state.manifest.parts().to_vec(), state.manifest.next_id)
        };
        older.truncate(older.iter().rposition(is_chosen).map_or(0, |newest| newest + 1));
        let (inputs, others): (Vec<Part>, Vec<Part>) =
            older.iter().partition(|part| is_chosen(part));
        let tables = inputs.iter().map(|part| self.table(part)).collect::<Result<Vec<_>>>()?;
        let shadowed = self.shadowed(&tables, &others)?;

        let mut drafts = self.litter.drafts();
        let mut writer =
            SegmentWriter::new(output.number, drafts.create(output.name(), output.identity)?);
        let mut buffer = Changes::default();
        let mut spill = |buffer: &mut Changes| {
            writer.append(&buffer.records(), &buffer.rows)?;
            output.count_kept(Row::all(&buffer.rows));
            buffer.clear();
            Ok::<_, Error>(())
        };
        self.for_rows(tables.iter().flat_map(Table::rows), |location, row| {
            let needed = match row.kind {
                RowKind::Tombstone => {
                    shadowed.contains(&row.fingerprint)
                        && !self.contains(&self.at(location, |stored| Ok(stored.key.to_vec()))?)?
                }
                _ => self.keys.all(row.fingerprint)?.contains(&location),
            };
            if needed {
                self.at(location, |stored| {
                    buffer.push(self, stored.key, &stored.body);
                    Ok(())
                })?;
            }
            if buffer.len() >= self.blob_size() as u64 { spill(&mut buffer) } else { Ok(()) }
        })?;
        spill(&mut buffer)?;

        let outputs = if output.bytes > 0 { &[output][..] } else { &[] };
        if outputs.is_empty() {
            (_, drafts) = (writer, self.litter.drafts());
        } else {
            writer.seal(next_id)?;
        }
        self.swap(&older, [&others, outputs].concat(), drafts)
    }

    /// The fingerprints of those tombstones in `tables` that may hide a value in `others`. Such a
    /// value is dead, so a segment without garbage has none.
    fn shadowed(&self, tables: &[Table], others: &[Part]) -> Result<HashSet<Fingerprint>> {
        let tombstones = tables.iter().flat_map(Table::rows).filter(|(_, row)| !row.is_put());
        let mut open: HashSet<_> = tombstones.map(|(_, row)| row.fingerprint).collect();
        let mut shadowed = HashSet::new();
        for part in others.iter().filter(|part| part.dead > 0) {
            if !open.is_empty() {
                let table = self.table(part)?;
                let puts = table.rows().filter(|(_, row)| row.is_put());
                shadowed.extend(puts.filter_map(|(_, row)| open.take(&row.fingerprint)));
            }
        }
        Ok(shadowed)
    }

    /// Puts `new` in the place of `old`, the first segments of the store. Those that are only in
    /// `new` are sealed `drafts`, and hold all that was live in those that are only in `old`.
    pub(super) fn swap(
        &self,
        old: &[Part],
        new: Vec<Part>,
        mut drafts: Drafts,
    ) -> Result<Compaction> {
        let only_in = |these: &[Part], those: &[Part]| {
            let those: HashSet<_> = those.iter().map(|part| part.number).collect();
            these.iter().filter(|part| !those.contains(&part.number)).copied().collect::<Vec<_>>()
        };
        let (inputs, outputs) = (only_in(old, &new), only_in(&new, old));
        // All is opened beforehand, as a shortage must not stop what follows the new manifest.
        let (mut segments, mut blobs) = (HashMap::new(), HashSet::new());
        for part in inputs.iter().chain(&outputs) {
            segments.insert(part.number, Arc::new(Segment::open(&self.folder, part.name())?));
        }
        for part in &inputs {
            blobs.extend(
                self.table_of(&segments[&part.number])?.rows().filter_map(|(_, row)| row.blob()),
            );
        }
        let tables = outputs.iter().map(|part| self.table_of(&segments[&part.number]));
        let tables = tables.collect::<Result<Vec<_>>>()?;
        self.keys.0.begin_write()?;
        self.keys.0.trie().spare_a_page()?;
        // A record was dropped because of a later write, which must not be lost after all.
        self.flush()?;
        self.folder.dir().sync()?;
        self.save(&mut self.state.lock(), |manifest| {
            let later = manifest.parts()[old.len()..].to_vec();
            let counted =
                new.iter().map(|part| manifest.part_mut(part.number).map_or(*part, |it| *it));
            let mut parts: Vec<_> = counted.chain(later).collect();
            age_tombstones(&mut parts, bytes(&inputs), &outputs);
            manifest.set_parts(parts);
        })?;
        drafts.keep();

        let moved: HashSet<_> = inputs.iter().map(|part| part.number).collect();
        self.or_poison(
            tables
                .iter()
                .try_for_each(|table| self.move_entries(table, &moved, &segments, &mut blobs)),
        )?;
        drop((tables, segments));
        let blobs = blobs.into_iter().map(|number| Role::Blob.file(number));
        self.litter.retire(inputs.iter().map(Part::name).chain(blobs).collect());
        let freed_bytes = bytes(&inputs).saturating_sub(bytes(&outputs));
        Ok(Compaction { segments: inputs.len() as u64, freed_bytes })
    }

    /// Points entries that lead into `inputs` at their copies in `output`, and takes the blobs of
    /// those copies out of `blobs`. A copy whose key was written meanwhile is dead.
    fn move_entries(
        &self,
        output: &Table,
        inputs: &HashSet<u32>,
        segments: &HashMap<u32, Arc<Segment>>,
        blobs: &mut HashSet<u64>,
    ) -> Result<()> {
        let key_at =
            |at: Location, checked| key_in(&segments[&at.segment], at.offset.into(), checked);
        let mut rows = output.rows().filter(|(_, row)| row.is_put()).peekable();
        while rows.peek().is_some() {
            let mut state = self.state.lock();
            self.for_rows(rows.by_ref().take(STRETCH), |location, row| {
                row.blob().inspect(|number| _ = blobs.remove(number));
                let all = self.keys.all(row.fingerprint)?.into_iter();
                match Self::same_key_by(
                    key_at,
                    location,
                    all.filter(|old| inputs.contains(&old.segment)),
                )? {
                    Some((old, _)) => self.keys.relocate(row.fingerprint, old, location)?,
                    None => state.bury(location.segment, row.weight()),
                }
                Ok(())
            })?;
            parking_lot::MutexGuard::unlock_fair(state);
        }
        Ok(())
    }
}

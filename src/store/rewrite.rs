//! Replacing some segments by what is live in them.
//!
//! The new segment takes the place of the newest that it replaces. That moves records later in the
//! order, which is harmless for one that has no newer version, and all later writes come later still.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::catalog::Catalog;
use super::changes::{Changes, SegmentWriter};
use super::files::{Drafts, Files};
use super::head::Head;
use super::keys::{Fingerprint, Location};
use super::manifest::{Listed, SegmentId};
use super::stored::{key_in, same_key};
use super::table::{OnDamage, Row, RowKind, Table, for_rows};
use super::usage::Usage;
use super::view::View;
use crate::error::{Error, Result};
use crate::folder::Role;
use crate::segment::Segment;

/// Writers wait while this many entries are moved.
const STRETCH: usize = 512;
/// Records are copied in writes of about this size.
const BUFFER: u64 = 1 << 20;

/// What a compaction or an adoption did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compaction {
    /// How many segments were replaced.
    pub segments: u64,
    /// The size of the records and blobs that were dropped.
    pub freed_bytes: u64,
}

#[derive(Debug)]
pub(super) struct Rewriter {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    head: Arc<Head>,
    on_damage: OnDamage,
}

/// Sealed segments that stay mapped, by their numbers.
type Opened = HashMap<u32, Arc<Segment>>;

impl Rewriter {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        files: &Arc<Files>,
        head: &Arc<Head>,
        on_damage: OnDamage,
    ) -> Self {
        Self {
            view: view.clone(),
            catalog: catalog.clone(),
            files: files.clone(),
            head: head.clone(),
            on_damage,
        }
    }

    fn table(&self, id: SegmentId) -> Result<Table> {
        Table::open(self.view.folder(), id.name(), self.on_damage)
    }

    /// Rewrites `round` into one segment, and adds that to `done`.
    pub(super) fn rewrite(&self, round: &[Listed], done: &mut Compaction) -> Result<()> {
        let mut inputs = round.to_vec();
        inputs.sort_unstable_by_key(|it| it.place);
        let mut head = self.head.lock();
        if head.active().is_some_and(|(active, _)| inputs.iter().any(|it| it.id == active)) {
            head.seal()?;
        }
        drop(head);
        let tables = inputs.iter().map(|it| self.table(it.id)).collect::<Result<Vec<_>>>()?;
        let shadowed = self.shadowed(&tables, &inputs)?;

        let (view, id, mut drafts) =
            (&self.view, self.catalog.new_segment(false)?, self.files.drafts());
        let (mut writer, mut usage, mut buffer) = (None, Usage::default(), Changes::default());
        let mut spill = |buffer: &mut Changes| {
            let writer = match &mut writer {
                _ if buffer.count() == 0 => return Ok(()),
                Some(writer) => writer,
                none => none
                    .insert(SegmentWriter::new(id.number, drafts.create(id.name(), id.identity)?)),
            };
            writer.append(buffer)?;
            usage.add_kept(Row::all(buffer.rows()));
            buffer.clear();
            Ok::<_, Error>(())
        };
        for_rows(view.keys(), tables.iter().flat_map(Table::rows), |location, row| {
            let needed = match row.kind {
                RowKind::Tombstone => {
                    shadowed.contains(&row.fingerprint)
                        && !view.contains(&view.at(location, |stored| Ok(stored.key.to_vec()))?)?
                }
                _ => view.keys().all(row.fingerprint)?.contains(&location),
            };
            if needed {
                view.at(location, |stored| {
                    buffer.push(view.keys(), stored.key, &stored.body);
                    Ok(())
                })?;
            }
            if buffer.len() >= BUFFER { spill(&mut buffer) } else { Ok(()) }
        })?;
        spill(&mut buffer)?;
        drop(tables);

        let mut outputs = Vec::new();
        if let Some(mut writer) = writer {
            writer.seal(self.catalog.next_id())?;
            outputs.push((id, usage));
        }
        let inputs: Vec<_> = inputs.iter().map(|it| it.id).collect();
        self.swap(&inputs, &outputs, drafts, done)
    }

    /// The fingerprints of those tombstones in `tables` that may hide a value in an older segment.
    /// Such a value is dead, so a segment without garbage has none.
    fn shadowed(&self, tables: &[Table], inputs: &[Listed]) -> Result<HashSet<Fingerprint>> {
        let tombstones = tables.iter().flat_map(Table::rows).filter(|(_, row)| !row.is_put());
        let mut open: HashSet<_> = tombstones.map(|(_, row)| row.fingerprint).collect();
        let (mut shadowed, newest) = (HashSet::new(), inputs.last().map(|it| it.place));
        for other in self.catalog.listed() {
            let is_older = Some(other.place) < newest && inputs.iter().all(|it| it.id != other.id);
            if is_older && other.usage.dead > 0 && !open.is_empty() {
                let table = self.table(other.id)?;
                let puts = table.rows().filter(|(_, row)| row.is_put());
                shadowed.extend(puts.filter_map(|(_, row)| open.take(&row.fingerprint)));
            }
        }
        Ok(shadowed)
    }

    /// Puts `new` in the place of `old`. Those that are only in `new` are sealed `drafts`, and hold
    /// all that was live in those that are only in `old`.
    pub(super) fn swap(
        &self,
        old: &[SegmentId],
        new: &[(SegmentId, Usage)],
        mut drafts: Drafts,
        done: &mut Compaction,
    ) -> Result<()> {
        let folder = self.view.folder();
        let before: HashSet<_> = old.iter().map(|id| id.number).collect();
        let after: HashSet<_> = new.iter().map(|(id, _)| id.number).collect();
        // All is opened beforehand, as a shortage must not stop what follows the new manifest.
        let open = |number: &u32| {
            Ok((*number, Arc::new(Segment::open(folder, Role::Segment.file((*number).into()))?)))
        };
        let inputs = before.difference(&after).map(open).collect::<Result<Opened>>()?;
        let outputs = after.difference(&before).map(open).collect::<Result<Opened>>()?;
        let mut blobs = HashSet::new();
        for input in inputs.values() {
            blobs.extend(
                Table::of_sealed(input, folder, self.on_damage)?
                    .rows()
                    .filter_map(|(_, row)| row.blob()),
            );
        }
        let tables =
            outputs.values().map(|output| Table::of_sealed(output, folder, self.on_damage));
        let tables = tables.collect::<Result<Vec<_>>>()?;
        self.view.keys().spare_a_page()?;
        let bytes = |segments: &Opened| {
            segments.keys().fold(0, |sum, it| self.catalog.usage(*it).bytes.saturating_add(sum))
        };
        let bytes_before = bytes(&inputs);

        // A record was dropped because of a later write, which must not be lost after all.
        self.head.flush()?;
        folder.dir().sync()?;
        self.catalog.replace(old, new)?;
        self.catalog.age_tombstones(bytes_before, &outputs.keys().copied().collect::<Vec<_>>());
        drafts.keep();
        for table in tables {
            folder.or_poison(self.move_entries(&table, &inputs, &outputs, &mut blobs))?;
        }
        done.segments += inputs.len() as u64;
        done.freed_bytes += bytes_before.saturating_sub(bytes(&outputs));
        let segments = inputs.into_values().map(|segment| segment.name);
        self.files
            .retire(segments.chain(blobs.into_iter().map(|it| Role::Blob.file(it))).collect());
        Ok(())
    }

    /// Points entries that lead into `inputs` at their copies in `table`, and takes the blobs of
    /// those copies out of `blobs`. A copy whose key was written meanwhile is dead.
    fn move_entries(
        &self,
        table: &Table,
        inputs: &Opened,
        outputs: &Opened,
        blobs: &mut HashSet<u64>,
    ) -> Result<()> {
        let key_at = |at: Location, checked| {
            let segment = inputs.get(&at.segment).unwrap_or_else(|| &outputs[&at.segment]);
            key_in(segment, at.offset.into(), checked)
        };
        let (keys, mut head) = (self.view.keys(), self.head.lock());
        let mut rows = table.rows().filter(|(_, row)| row.is_put()).peekable();
        while rows.peek().is_some() {
            for_rows(keys, rows.by_ref().take(STRETCH), |location, row| {
                if let Some(number) = row.blob() {
                    blobs.remove(&number);
                }
                let originals = keys
                    .all(row.fingerprint)?
                    .into_iter()
                    .filter(|old| inputs.contains_key(&old.segment));
                match same_key(key_at, location, originals)? {
                    Some((old, _)) => keys.relocate(row.fingerprint, old, location)?,
                    None => self.catalog.count_dead(location.segment, row.weight()),
                }
                Ok(())
            })?;
            head.yield_turn();
        }
        Ok(())
    }
}

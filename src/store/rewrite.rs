//! Replacing some segments by what is live in them.
//!
//! The new segment takes the place of the newest that it replaces. That moves records later in the
//! order, which is harmless for one that has no newer version, and all later writes come later still.
//!
//! A tombstone is needed while an older segment holds a value of its key. Such a value went out of
//! date no later than the tombstone was written, so each segment's first death rules that out, or
//! not, without reading anything.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::catalog::Catalog;
use super::changes::{Changes, SegmentWriter};
use super::files::{Drafts, Files};
use super::head::{Head, HeadGuard};
use super::location::Location;
use super::manifest::{Listed, SegmentId};
use super::stored::{Stored, key_in, same_key};
use super::table::{OnDamage, Row, RowKind, Table, for_rows};
use super::usage::{Place, Usage};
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
    pub(super) view: Arc<View>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) files: Arc<Files>,
    pub(super) head: Arc<Head>,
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

    /// Rewrites `round` into one segment, and adds that to `done`.
    pub(super) fn rewrite(&self, round: &[Listed], done: &mut Compaction) -> Result<()> {
        let mut inputs = round.to_vec();
        inputs.sort_unstable_by_key(|it| it.place);
        let mut head = self.head.lock();
        if head.active().is_some_and(|(active, _)| inputs.iter().any(|it| it.id == active)) {
            head.seal()?;
        }
        let (present, guarding) = (self.catalog.present(), self.guarding(&inputs));
        drop(head);
        // These mappings read ahead, whatever those for lookups do.
        let (folder, mut opened, mut tables) = (self.view.folder(), Opened::new(), Vec::new());
        for Listed { id, .. } in &inputs {
            let segment = Arc::new(Segment::open(folder, id.name())?.sequential());
            tables.push(Table::of_sealed(&segment, folder, self.on_damage)?);
            opened.insert(id.number, segment);
        }
        let stored = |at: Location| Stored::at(&opened[&at.segment], at.offset.into());
        let (mut kept_tombstones, mut drops_tombstones) = (HashMap::new(), false);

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
            writer.append(buffer, view.symbols())?;
            usage.add_kept(Row::all(buffer.rows()));
            buffer.clear();
            Ok::<_, Error>(())
        };
        for_rows(view.keys(), tables.iter().flat_map(Table::rows), |location, row| {
            let needed = match row.kind {
                RowKind::Tombstone if !guarding.contains(&location.segment) => false,
                RowKind::Tombstone => {
                    let key = stored(location)?.key;
                    // One is enough for a key, as all will lie in one place.
                    let first = *kept_tombstones.entry(row.fingerprint).or_insert(location);
                    let is_twin = first != location && stored(first)?.key == key;
                    !is_twin && view.has_record(key)?.is_none()
                }
                _ => view.keys().has(row.fingerprint, location)?,
            };
            drops_tombstones |= row.kind == RowKind::Tombstone && !needed;
            if needed {
                let Stored { key, body, .. } = stored(location)?;
                buffer.push(view.keys(), key, &body);
            }
            if buffer.len() >= BUFFER { spill(&mut buffer) } else { Ok(()) }
        })?;
        spill(&mut buffer)?;
        // A segment that was sealed on a full disk has no table. Giving it one would eat into the reserve.
        let must_not_grow = self.head.is_short_of_room() && tables.iter().all(|it| it.is_scanned);
        drop((tables, opened));
        if drops_tombstones {
            self.catalog.note_dropped_tombstones();
        }

        let mut outputs = Vec::new();
        if let Some(mut writer) = writer {
            if must_not_grow {
                writer.appender.seal(false)?;
            } else {
                writer.seal(self.catalog.next_id())?;
            }
            outputs.push((id, usage));
        }
        let inputs: Vec<_> = inputs.iter().map(|it| it.id).collect();
        self.swap(&inputs, &outputs, present, drafts, done)
    }

    /// The numbers of those `inputs` whose tombstones may hide a value in an older segment.
    fn guarding(&self, inputs: &[Listed]) -> HashSet<u32> {
        let (mut others, mut older) =
            (self.catalog.with_garbage().into_iter().peekable(), Usage::default());
        let mut guarding = HashSet::new();
        for input in inputs {
            while let Some(other) = others.next_if(|other| other.place <= input.place) {
                if let Some(death) = other.usage.first_death.filter(|_| other.id != input.id) {
                    older.add_dead(0, death);
                }
            }
            if older.needs_tombstones_at(input.place) {
                guarding.insert(input.id.number);
            }
        }
        guarding
    }

    /// Gives back the trie's spare pages, if less than `fill` of its slots is in use.
    pub(super) fn shrink_trie(&self, fill: f64) -> Result<()> {
        match self.view.keys().shrink(fill, || self.head.lock(), HeadGuard::yield_turn) {
            // Nothing is lost, and the next compaction tries again.
            Err(error) if error.is_disk_full() => Ok(()),
            shrunk => shrunk,
        }
    }

    /// Puts `new` in the place of `old`. Those that are only in `new` are sealed `drafts`, and hold
    /// all that was live in those that are only in `old` when writes went to the place `since`.
    pub(super) fn swap(
        &self,
        old: &[SegmentId],
        new: &[(SegmentId, Usage)],
        since: Place,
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
        drafts.keep();
        for table in tables {
            folder.or_poison(self.move_entries(&table, &inputs, &outputs, since, &mut blobs))?;
        }
        self.view.keys().note_removal();
        done.segments += inputs.len() as u64;
        let freed = bytes_before.saturating_sub(bytes(&outputs));
        done.freed_bytes += freed;
        logging::debug!(
            "compacted {} segments of {}: {freed} bytes freed",
            inputs.len(),
            folder.path().display()
        );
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
        since: Place,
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
                    None => self.catalog.count_dead(location.segment, row.weight(), since),
                }
                Ok(())
            })?;
            head.yield_turn();
        }
        Ok(())
    }
}

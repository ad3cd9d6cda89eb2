//! Bringing the trie from its checkpoint up to date, by applying the records that came after it.
//!
//! Those are the rest of the segment that was open, and all segments that the checkpoint does not
//! list, in their order. A compaction may have removed segments that the trie leads into. Each record
//! that still counted has a copy in a new segment, and each that did not has a successor there, so an
//! entry of that kind is dropped when its fingerprint comes up. Only if tombstones were dropped too
//! can one be left over, and then the whole trie is searched.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::apply::apply_one;
use super::checkpoint::{CHECKPOINT, Checkpoint};
use super::manifest::{Listed, SegmentId};
use super::table::{OnDamage, Table, for_rows};
use super::usage::Usage;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::folder::{Folder, Role};
use crate::report::Report;
use crate::segment::{Position, Segment};

/// Gives `segments` with their usage as it is now, and the blobs that they name. Any damage is an
/// error, after which the trie must be rebuilt.
pub(super) fn since_checkpoint(
    writer: &Writer,
    segments: &[Listed],
) -> Result<(Vec<Listed>, HashSet<u64>)> {
    let (Writer { view, catalog, .. }, open) = (writer, writer.head.lock().active());
    let (folder, keys) = (view.folder(), view.keys());
    let Checkpoint { manifest: then, open_end } = Checkpoint::read(folder)?;
    keys.start_at_checkpoint()?;
    let was_open = then.listed.last().map(|it| it.id).zip(open_end);
    let known: BTreeMap<_, _> = then.listed.iter().map(|it| (it.id.number, *it)).collect();
    let known = |id: SegmentId| known.get(&id.number).filter(|it| it.id == id);

    let (mut recounted, mut writes) = (segments.to_vec(), 0);
    let indices: BTreeMap<_, _> = segments.iter().map(|it| it.id.number).zip(0_usize..).collect();
    let any_removed = then.listed.iter().any(|it| !indices.contains_key(&it.id.number));
    for listed in &mut recounted {
        listed.usage = known(listed.id).map_or(Usage::default(), |then| then.usage);
    }
    for (index, &Listed { id, place, .. }) in segments.iter().enumerate() {
        let from = match was_open.filter(|(open, _)| *open == id) {
            Some((_, end)) => end,
            None if known(id).is_some() => continue,
            None => Position::START,
        };
        let table = rows_from(folder, id, from, open)?;
        let rows = || table.rows().filter(|(at, _)| u64::from(at.offset) >= from.offset);
        writes += rows().count() as u64;
        keys.expect_writes(writes)?;
        catalog.raise_next_id(table.next_id);
        recounted[index].usage.add_written(rows().map(|(_, row)| row));
        for_rows(keys, rows(), |location, row| {
            for entry in if any_removed { keys.all(row.fingerprint)? } else { Default::default() } {
                if !indices.contains_key(&entry.segment) {
                    keys.replace(row.fingerprint, Some(entry), None)?;
                }
            }
            if let Some((number, bytes)) = apply_one(view, location, row, None)?
                && let Some(index) = indices.get(&number)
            {
                recounted[*index].usage.add_dead(bytes, place);
            }
            Ok(())
        })?;
    }
    if then.summary.purges != catalog.manifest().summary.purges {
        for entry in keys.entries() {
            let (fingerprint, location) = entry?;
            if !indices.contains_key(&location.segment) {
                keys.replace(fingerprint, Some(location), None)?;
            }
        }
    }
    catalog.raise_next_id(then.summary.next_id);
    Ok((recounted, named_blobs(folder, segments, open)?))
}

/// A table with at least the rows from `from` on. `open` is the segment that is not sealed, and its end.
fn rows_from(
    folder: &Folder,
    id: SegmentId,
    from: Position,
    open: Option<(SegmentId, Position)>,
) -> Result<Table> {
    let segment = Arc::new(Segment::open(folder, id.name())?.sequential());
    let open_end = open.filter(|(open, _)| *open == id).map(|(_, end)| end);
    if open_end.unwrap_or(segment.mark.synced).offset < from.offset {
        return Err(folder.other_age(CHECKPOINT));
    }
    let Some(end) = open_end else { return Table::of_sealed(&segment, folder, OnDamage::Fail) };
    let mut report = Report::default();
    let table = Table::scan(&segment, from, end, folder, &mut report)?;
    report.problems.pop().map_or(Ok(table), |damage| Err(Error::Damaged(damage)))
}

/// A crash may leave blobs that no record names. To tell them takes the tables of all segments, which
/// are read only if the store has any blob.
fn named_blobs(
    folder: &Folder,
    segments: &[Listed],
    open: Option<(SegmentId, Position)>,
) -> Result<HashSet<u64>> {
    let mut blobs = HashSet::new();
    if !folder.numbers(Role::Blob)?.is_empty() {
        for Listed { id, .. } in segments {
            let table = rows_from(folder, *id, Position::START, open)?;
            blobs.extend(table.rows().filter_map(|(_, row)| row.blob()));
        }
    }
    Ok(blobs)
}

//! Opening a store: as it was closed, or after a crash, by bringing its trie up to date from its
//! checkpoint or rebuilding it from the key tables.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::apply::apply_one;
use super::catalog::Catalog;
use super::current::{self, CURRENT};
use super::manifest::{Listed, Manifest, SegmentId};
use super::source::Source;
use super::spaces::{share_registry, shared_words, total_len};
use super::table::{OnDamage, Table, for_rows};
use super::usage::Usage;
use super::view::View;
use super::writer::Writer;
use super::{age, replay};
use crate::error::{Error, Flaw, Result};
use crate::folder::{Folder, Role, same};
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Position, Segment};
use crate::sys::Access;

pub(super) fn open_reader(view: &View) -> Result<()> {
    let (folder, header) = (view.folder(), view.folder().readable_state()?);
    view.keys().open(&header)?;
    let check = || {
        let current = current::read(folder, CURRENT)?;
        age::check_current(folder, &current, &header)?;
        let manifest = current.manifest;
        check_present(folder, &manifest)?;
        if let Some(last) = manifest.last() {
            let file = folder.open_file(last.name(), Access::Read)?;
            if !age::is_as_closed(&Segment::of(&file, folder, last.name(), 0)?, &file, &manifest)? {
                return Err(folder.other_age(last.name()));
            }
        }
        if view.keys().is_at_rest() && has_right_len(view)? {
            Ok(())
        } else {
            Err(view.keys().count_damage())
        }
    };
    match header.clean.then(check) {
        // A writer explains any of that.
        Some(Err(error)) if folder.read_state()? == header => Err(error),
        _ => Ok(()),
    }
}

/// Whether the shared word that `len` relies on fits the counts of the keyspaces.
fn has_right_len(view: &View) -> Result<bool> {
    Ok(!view.folder().state().has_keyspaces
        || shared_words(view)?.1.is_none_or(|others| others == view.keys().others()))
}

fn check_present(folder: &Folder, manifest: &Manifest) -> Result<()> {
    let numbers = folder.numbers(Role::Segment)?;
    let missing = manifest.segments().find(|id| numbers.binary_search(&id.number.into()).is_err());
    missing.map_or(Ok(()), |id| Err(folder.missing(id.name())))
}

pub(super) fn open_writer(
    view: &Arc<View>,
    options: &Options,
) -> Result<(Writer, Option<Recovery>)> {
    let (folder, header) = (view.folder(), view.folder().state());
    let is_new = header.pages == 0 && folder.numbers(Role::Segment)?.is_empty();
    let current = match current::read(folder, CURRENT) {
        Err(Error::Damaged(damage)) if is_new && damage.flaw == Flaw::Missing => Default::default(),
        read => read?,
    };
    age::check_current(folder, &current, &header)?;
    let manifest = &current.manifest;
    check_present(folder, manifest)?;
    view.use_dictionaries(&manifest.dictionaries);
    if manifest.summary.base.is_some() {
        folder.assume_backup();
    }
    let writer = Writer::new(view, Catalog::new(folder, current), options, OnDamage::Fail);
    let recovery = writer.reserve.if_need_be(|| resume(&writer))?;
    if is_new {
        folder.save(|header| header.pages = 1)?;
    }
    Ok((writer, recovery.filter(|_| !is_new)))
}

fn resume(writer: &Writer) -> Result<Option<Recovery>> {
    let (view, manifest) = (&writer.view, writer.catalog.manifest());
    let (folder, keys, header) = (view.folder(), view.keys(), view.folder().state());
    let mut recovery = Recovery::default();
    let has_trie = keys.open_derived(&header)?;
    let (as_closed, last) = match manifest.last() {
        Some(id) => {
            let (as_closed, appender) = resume_segment(folder, &manifest, id, &mut recovery)?;
            (as_closed, appender.map(|appender| (id, appender)))
        }
        None => (header.clean, None),
    };
    if !as_closed && age::is_outdated(folder, &manifest)? {
        return Err(folder.other_age(CURRENT));
    }
    let open_end = last.as_ref().map(|(_, appender)| appender.end());
    writer
        .catalog
        .raise_next_id(Source { view, catalog: None }.listed_next_id(&manifest, open_end)?);
    writer.head.lock().resume(last);
    if has_trie && as_closed && has_right_len(view)? {
        remove_unlisted(writer, &manifest, None)?;
        keys.correct_tail(writer.head.lock().tail())?;
        return Ok(None);
    }

    folder.begin_write()?;
    folder.end_crashed_session(|| Ok(manifest.summary.progress(&header, None)))?;
    // Before any file is removed, as the spare could still name it.
    writer.catalog.save()?;
    let (mut report, mut segments) = (Report::default(), writer.catalog.listed());
    let blobs = match replay::since_checkpoint(writer, &segments) {
        Ok((recounted, blobs)) => {
            segments = recounted;
            Some(blobs)
        }
        Err(error @ Error::Io { .. }) if !error.is_disk_full() => return Err(error),
        // There is no checkpoint, or no sound one, or no room for a young trie.
        Err(_) => rebuild(writer, &mut segments, 0, OnDamage::Fail, &mut report)?,
    };
    finish_rebuild(writer, &segments, blobs)?;
    recovery.problems.append(&mut report.problems);
    let kept = Report::default().note(total_len(view))?.unwrap_or(keys.len());
    Ok(Some(Recovery { kept, ..recovery }))
}

/// Says whether the last segment is as a close left it, and unless it is sealed, gives its appender.
fn resume_segment(
    folder: &Folder,
    manifest: &Manifest,
    id: SegmentId,
    recovery: &mut Recovery,
) -> Result<(bool, Option<Appender>)> {
    let file = folder.open_file(id.name(), Access::Write)?;
    let segment = Segment::of(&file, folder, id.name(), 0)?;
    let mark = segment.mark;
    same(file.path(), "identity", mark.first, id.identity)?;
    let as_closed = folder.state().clean && age::is_as_closed(&segment, &file, manifest)?;
    let mut tail = None;
    if !as_closed && !mark.sealed {
        file.fill_holes(mark.synced.offset.min(segment.len())..segment.len())?;
        tail = Some(segment.tail(recovery));
    }
    if segment.len() < mark.synced.offset || tail.is_some_and(|tail| tail.lost > 0) {
        return Err(segment.damage(segment.len().min(mark.synced.offset), Flaw::CutShort));
    }
    let end = tail.map_or(mark.synced, |tail| tail.end).offset;
    if age::compare_last(manifest, mark.sealed, end) == Ordering::Less {
        return Err(folder.other_age(id.name()));
    }
    if !as_closed {
        folder.begin_write()?;
        let progress = manifest.summary.progress(&folder.state(), (!mark.sealed).then_some(end));
        folder.end_crashed_session(|| Ok(progress))?;
    }
    let appender = match tail {
        Some(tail) => Appender::recover(file, segment.salt, mark, tail)?,
        None if !mark.sealed => Some(Appender::resume(file, segment.salt, mark)),
        None if as_closed => None,
        // The writer may have died between the mark and its sync.
        None => file.sync().map(|()| None)?,
    };
    Ok((as_closed, appender))
}

/// Applies all `segments` but the first `unchanged` to the trie, and counts their usage. Returns
/// the blobs that they name, if those are sure to be all. [`finish_rebuild`] follows.
pub(super) fn rebuild(
    writer: &Writer,
    segments: &mut [Listed],
    unchanged: usize,
    on_damage: OnDamage,
    report: &mut Report,
) -> Result<Option<HashSet<u64>>> {
    let (Writer { view, catalog, .. }, head) = (writer, writer.head.lock());
    let (folder, keys) = (view.folder(), view.keys());
    let indices: BTreeMap<_, _> = segments.iter().map(|it| it.id.number).zip(0_usize..).collect();
    if unchanged == 0 { keys.start_over() } else { keys.begin_rebuild() }?;
    let (mut blobs, mut scanned, mut rows) = (HashSet::new(), BTreeMap::new(), 0);
    for Listed { id, usage, .. } in &mut segments[unchanged..] {
        let open_end = head.active().filter(|(active, _)| active == id).map(|(_, end)| end);
        let table = checked_table(folder, *id, open_end, on_damage, report)?;
        *usage = Usage::default();
        usage.add_written(table.rows().map(|(_, row)| row));
        catalog.raise_next_id(table.next_id);
        for (_, row) in table.rows() {
            rows += 1;
            blobs.extend(row.blob());
        }
        // The others are quickly mapped again, and to keep them all could take too many mappings.
        if table.is_scanned {
            scanned.insert(id.number, table);
        }
    }

    let (parts, count) = (keys.rebuild_parts(rows), segments.len());
    for (part, index) in (0..parts).flat_map(|part| (unchanged..count).map(move |it| (part, it))) {
        let Listed { id, place, .. } = segments[index];
        let table = match scanned.get(&id.number) {
            Some(table) => table,
            None => &Table::open(folder, id.name(), OnDamage::GoOn)?,
        };
        let rows = table.rows().filter(|(_, row)| keys.part_of(row.fingerprint, parts) == part);
        for_rows(keys, rows, |location, row| {
            if let Some((number, bytes)) = apply_one(view, location, row, None)?
                && let Some(index) = indices.get(&number)
            {
                segments[*index].usage.add_dead(bytes, place);
            }
            Ok(())
        })?;
    }
    // A damaged record may be all that leads to a blob.
    Ok((unchanged == 0 && report.is_ok()).then_some(blobs))
}

/// The table of a segment that is sealed, or else ends at `open_end`.
fn checked_table(
    folder: &Folder,
    id: SegmentId,
    open_end: Option<Position>,
    on_damage: OnDamage,
    report: &mut Report,
) -> Result<Table> {
    let segment = Arc::new(Segment::open(folder, id.name())?);
    let end = open_end.or(segment.mark.sealed.then_some(segment.mark.synced));
    let mut found = Report::default();
    let table =
        Table::of(&segment, end.ok_or_else(|| folder.other_age(id.name()))?, folder, &mut found)?;
    for damage in found.problems {
        // With the table gone too, much may be missing, and older values would show.
        if on_damage == OnDamage::Fail && (segment.mark.last != 0 || damage.flaw == Flaw::CutShort)
        {
            return Err(Error::Damaged(damage));
        }
        report.add(Error::Damaged(damage))?;
    }
    Ok(table)
}

/// Lets readers in, once the manifest lists `segments`.
pub(super) fn finish_rebuild(
    writer: &Writer,
    segments: &[Listed],
    blobs: Option<HashSet<u64>>,
) -> Result<()> {
    writer.catalog.recount(segments);
    writer
        .view
        .keys()
        .finish_rebuild(writer.head.lock().tail(), || share_registry(&writer.view))?;
    remove_unlisted(writer, &writer.catalog.manifest(), blobs.as_ref())
}

/// Removes what a batch or a compaction has left: other segments, and blobs but `blobs`.
fn remove_unlisted(
    writer: &Writer,
    manifest: &Manifest,
    blobs: Option<&HashSet<u64>>,
) -> Result<()> {
    let folder = writer.view.folder();
    let mut names = folder.files()?;
    names.retain(|name| match name.role {
        Role::Segment => !manifest.has(name.number),
        Role::Blob => blobs.is_some_and(|blobs| !blobs.contains(&name.number)),
        _ => false,
    });
    writer.files.remove(&names)?;
    // One that came back could pass for a sign of a later `CURRENT`.
    if names.is_empty() { Ok(()) } else { folder.dir().sync() }
}

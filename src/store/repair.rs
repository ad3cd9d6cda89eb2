//! Mending a damaged store.

use std::cmp::Ordering;
use std::sync::Arc;

use super::age;
use super::catalog::Catalog;
use super::changes::symbols_in;
use super::current::{CURRENT, Content, SPARE, read_manifest};
use super::manifest::{Manifest, SegmentId};
use super::recover::{finish_rebuild, rebuild};
use super::scan::Order;
use super::source::Source;
use super::spaces::{Census, total_len};
use super::table::OnDamage;
use super::usage::Place;
use super::verify::check_value;
use super::view::View;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::folder::{Epoch, Folder, Role};
use crate::mapped::Few;
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Mark, Segment};
use crate::sys::Access;

/// Rebuilds the trie with the damaged records in it, so that they still supersede what they did.
/// Then takes them out, and compacts all segments with garbage or damage, oldest first. So an older
/// value comes back only if nothing is left that names its key.
pub(super) fn repair(view: &Arc<View>, options: &Options) -> Result<(Writer, Recovery)> {
    let (mut recovery, mut report) = (Recovery::default(), Report::default());
    let (folder, keys, header) = (view.folder(), view.keys(), view.folder().state());
    let (mut manifest, found) = find_segments(folder, &mut report)?;
    folder.begin_write()?;
    let (mut segments, mut damaged) = (Vec::new(), Vec::new());
    for id in found {
        if let Some((id, is_sound)) = mend(folder, &mut manifest, id, &mut recovery, &mut report)? {
            segments.push(id);
            damaged.extend((!is_sound).then_some(id.number));
        }
    }
    view.use_dictionaries(&manifest.dictionaries);
    folder.end_crashed_session(|| Ok(manifest.summary.progress(&header, None)))?;
    let next_id = Source { view, catalog: None }.listed_next_id(&manifest, None)?;
    let writer = Writer::new(
        view,
        Catalog::new(folder, Content { manifest, ..Content::default() }),
        options,
        OnDamage::GoOn,
    );
    let catalog = &writer.catalog;
    writer.reserve.mend()?;
    catalog.raise_next_id(next_id);
    if !report.is_ok() {
        catalog.forget_base();
    }
    let mut segments = catalog.plan(0, &segments);
    writer.reserve.if_need_be(|| catalog.reset(&segments, None))?;

    let blobs = writer.reserve.if_need_be(|| {
        rebuild(&writer, &mut segments, 0, OnDamage::GoOn, &mut Report::default())
    })?;
    finish_rebuild(&writer, &segments, blobs)?;
    for number in damaged {
        catalog.count_dead(number, 1, Place::default());
    }
    let mut found = Census::new();
    for sighting in view.scan(None, Order::Files, keys.sightings()) {
        let (fingerprint, only) = sighting?;
        for location in
            only.map_or_else(|| keys.all(fingerprint), |it| Ok(Few::from_elem(it, 1)))?
        {
            let error = match check_value(view, fingerprint, location) {
                Ok(space) => {
                    *found.entry(space.unwrap_or_default()).or_default() += 1;
                    continue;
                }
                Err(error @ Error::Damaged(_)) => error,
                // Another store's file, or a value that this build cannot read, is not given up.
                Err(error) => return Err(error),
            };
            report.add(error)?;
            keys.replace(fingerprint, Some(location), None)?;
            catalog.count_dead(location.segment, 1, Place::default());
            catalog.forget_base();
            recovery.lost += 1;
        }
    }
    writer.compactor.compact(None)?;
    if header.clean {
        recovery.lost = recovery.lost.max(header.len.saturating_sub(keys.count_entries()));
    }
    writer.reserve.if_need_be(|| writer.head.lock().mend_registry(&found))?;
    recovery.kept = total_len(view)?;
    recovery.problems.append(&mut report.problems);
    Ok((writer, recovery))
}

/// The later of `CURRENT` and its spare, and the segments in their order. Those that are later
/// still, or all if both are gone, are taken in the order of their numbers.
fn find_segments(folder: &Folder, report: &mut Report) -> Result<(Manifest, Vec<SegmentId>)> {
    let mut best: Option<Manifest> = None;
    for name in [CURRENT, SPARE] {
        match read_manifest(folder, name) {
            Err(Error::Damaged(_)) if best.is_some() => {}
            Err(damage @ Error::Damaged(_)) => report.add(damage)?,
            Err(error) => return Err(error),
            Ok(found)
                if best.as_ref().is_none_or(|best| found.summary.serial > best.summary.serial) =>
            {
                best = Some(found)
            }
            Ok(_) => {}
        }
    }
    let Some(manifest) = best else {
        let numbers = folder.numbers(Role::Segment)?.into_iter().map_while(|n| n.try_into().ok());
        return Ok((
            Manifest::default(),
            numbers.map(|number| SegmentId { number, identity: 0 }).collect(),
        ));
    };
    let (header, mut segments) = (folder.state(), manifest.segments().collect::<Vec<_>>());
    // A header that was lost, and has been rebuilt, knows of no epoch.
    let fits = header.epoch == Epoch::default() || age::fits_header(&manifest, &header);
    if !fits || age::is_outdated(folder, &manifest)? {
        report.add(folder.other_age(CURRENT))?;
        for segment in age::later_segments(folder, &manifest)? {
            segments.push(SegmentId {
                number: segment.name.number as u32,
                identity: segment.mark.first,
            });
        }
    }
    Ok((manifest, segments))
}

/// Gives a segment a sound head, and seals it. Says whether its frames are sound too. A `manifest`
/// that has lost its symbols gets them back.
fn mend(
    folder: &Folder,
    manifest: &mut Manifest,
    id: SegmentId,
    recovery: &mut Recovery,
    report: &mut Report,
) -> Result<Option<(SegmentId, bool)>> {
    let Some(segment) = Segment::open_for_repair(folder, id.name(), report)? else {
        return Ok(None);
    };
    let id = SegmentId {
        identity: if segment.has_mark { segment.mark.first } else { id.identity },
        ..id
    };
    let mut end = segment.mark.synced;
    if !segment.mark.sealed || segment.len() < end.offset {
        let (file, tail) = (folder.open_file(id.name(), Access::Write)?, segment.tail(recovery));
        Appender::recover(
            file,
            segment.salt,
            Mark { first: id.identity, sealed: true, ..segment.mark },
            tail,
        )?;
        end = tail.end;
    }
    let is_older = match manifest.last() {
        Some(last) if last.number == id.number => {
            age::compare_last(manifest, segment.mark.sealed, end.offset) == Ordering::Less
        }
        _ => manifest.has(id.number.into()) && !segment.mark.sealed,
    };
    if is_older && segment.has_mark {
        report.add(folder.other_age(id.name()))?;
    }
    let (segment, mut found) = (Segment::open(folder, id.name())?, Report::default());
    segment.check(end, &mut found, |_, payload| {
        if let Some(symbols) =
            symbols_in(payload).filter(|_| manifest.dictionaries.symbols.is_empty())
        {
            manifest.dictionaries.symbols = symbols.into();
        }
        Ok(())
    })?;
    let is_sound = found.is_ok();
    for damage in found.problems {
        report.add(Error::Damaged(damage))?;
    }
    Ok(Some((id, is_sound)))
}

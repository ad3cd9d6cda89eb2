//! Checking a store while it is written.

use super::audit::first_stray;
use super::current::{self, CURRENT, SPARE, read_manifest};
use super::key::Space;
use super::location::{Fingerprint, Location};
use super::record::Form;
use super::reserve::RESERVE;
use super::scan::Order;
use super::scan::Sighting;
use super::source::Source;
use super::spaces::{Census, fits_registry};
use super::view::View;
use crate::error::{Flaw, Result};
use crate::folder::Kind;
use crate::mapped::Few;
use crate::report::Report;
use crate::sys::Access;

pub(super) fn verify(source: Source) -> Result<Report> {
    let (view, mut report) = (source.view, Report::default());
    let (folder, keys) = (view.folder(), view.keys());
    folder.verify(&mut report)?;
    // The spare is written second, and so is read first.
    let spare = report.note_unless_missing(read_manifest(folder, SPARE))?.unwrap_or_default();
    if let Some(current) = report.note(current::read(folder, CURRENT))?
        && current.manifest.summary.serial < spare.summary.serial
    {
        report.add(Flaw::Record.at(folder.path_of(CURRENT), current.remains.unwrap_or(0)))?;
    }
    report.note_unless_missing(folder.open_file(RESERVE, Access::Read))?;
    for id in report.note(source.manifest())?.unwrap_or_default().segments() {
        if let Some((segment, end)) = report.note(source.committed_if_live(id))?.flatten() {
            report.note(source.check_sealed_or_last(&segment))?;
            segment.check(end, &mut report, |_, _| Ok(()))?;
        }
    }
    keys.verify(&mut report)?;
    let (before, mut found) = (keys.version(), Census::new());
    for sighting in view.scan(None, Order::Files, keys.sightings()) {
        let check = |(fingerprint, location): Sighting| {
            if let Some(Ok(space)) = location.map(|at| check_value(view, fingerprint, at)) {
                return Ok(Few::from_elem(space, 1));
            }
            view.with_locations(fingerprint, |all| {
                all.iter().map(|at| check_value(view, fingerprint, *at)).collect()
            })
        };
        let spaces = report.note(sighting.and_then(check))?.unwrap_or_default();
        for space in spaces.into_iter().flatten() {
            *found.entry(space).or_default() += 1;
        }
    }
    let registry = Report::default().note(view.registry())?.unwrap_or_default();
    report.checked = registry.live().filter_map(|space| found.get(&space)).sum();
    if report.is_ok()
        && before.is_some()
        && report.note(fits_registry(view, &found))? == Some(false)
        && keys.version() == before
    {
        folder.check_recovered()?;
        report.add(keys.count_damage())?;
    }
    if report.is_ok()
        && let Some(stray) = report.note(first_stray(source))?.flatten()
    {
        report.add(stray)?;
    }
    Ok(report)
}

/// Reads a whole value, and returns its space, unless it is a tombstone.
pub(super) fn check_value(
    view: &View,
    fingerprint: Fingerprint,
    location: Location,
) -> Result<Option<Space>> {
    view.at(location, |stored| {
        if view.keys().fingerprint(stored.key) != fingerprint {
            return Err(stored.damage());
        }
        if stored.body.form == Form::Tombstone {
            return Ok(None);
        }
        let by_content = view.folder().identity().schema.kind == Kind::ContentStore;
        let mut hasher = by_content.then(blake3::Hasher::new);
        let hash = |piece: &[u8]| {
            if let Some(hasher) = &mut hasher {
                hasher.update(piece);
            }
        };
        view.reader(&stored)?.for_each_piece(hash)?;
        let is_named_right = hasher.is_none_or(|hasher| hasher.finalize() == *stored.key.bytes);
        if is_named_right { Ok(Some(stored.key.space)) } else { Err(stored.damage()) }
    })
}

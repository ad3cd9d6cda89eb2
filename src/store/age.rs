//! Noticing that `CURRENT`, the header and the segments are of different ages.

use std::cmp::Ordering;

use super::current::{CURRENT, Content, SPARE, read_manifest};
use super::manifest::{LastSegment, Manifest};
use crate::error::{Flaw, Result};
use crate::folder::{Folder, Role, State};
use crate::report::Report;
use crate::segment::{Position, Segment};
use crate::sys::File;

/// Whether `manifest` was written by the header's last close, or in the time since.
pub(super) fn fits_header(manifest: &Manifest, header: &State) -> bool {
    let summary = manifest.summary;
    if summary.epoch == header.epoch {
        summary.closed || summary.last == LastSegment::Unknown
    } else {
        !header.clean && summary.epoch == header.next_epoch
    }
}

/// How the last segment, which ends at `end`, compares with what `manifest` knows of it.
pub(super) fn compare_last(manifest: &Manifest, sealed: bool, end: u64) -> Ordering {
    match (manifest.summary.last, sealed) {
        (LastSegment::Unknown, _) | (LastSegment::Sealed, true) => Ordering::Equal,
        (LastSegment::Sealed, false) => Ordering::Less,
        (LastSegment::Open { .. }, true) => Ordering::Greater,
        (LastSegment::Open { synced }, false) => end.cmp(&synced),
    }
}

/// Whether the last segment is as the close that wrote `manifest` left it.
pub(super) fn is_as_closed(last: &Segment, file: &File, manifest: &Manifest) -> Result<bool> {
    let age = compare_last(manifest, last.mark.sealed, last.mark.synced.offset);
    Ok(age == Ordering::Equal && last.ends_at_mark(file)?)
}

/// The segments with a sound head that were begun after `manifest` was written.
pub(super) fn later_segments(folder: &Folder, manifest: &Manifest) -> Result<Vec<Segment>> {
    let mut later = Vec::new();
    for number in folder.numbers(Role::Segment)? {
        if number / 2 > manifest.summary.next_file && u32::try_from(number).is_ok() {
            later
                .extend(Report::default().note(Segment::open(folder, Role::Segment.file(number)))?);
        }
    }
    Ok(later)
}

/// Whether there are signs of a later `CURRENT` than `manifest`. A crash leaves none: the spare is
/// written second, and a segment is listed before it takes writes.
pub(super) fn is_outdated(folder: &Folder, manifest: &Manifest) -> Result<bool> {
    let spare = Report::default().note(read_manifest(folder, SPARE))?;
    if spare.is_some_and(|spare| spare.summary.serial > manifest.summary.serial) {
        return Ok(true);
    }
    let took_writes = |it: &Segment| !it.mark.sealed && it.head(Position::START.offset).is_some();
    Ok(later_segments(folder, manifest)?.iter().any(took_writes))
}

pub(super) fn check_current(folder: &Folder, current: &Content, header: &State) -> Result<()> {
    match current.remains {
        _ if fits_header(&current.manifest, header) => Ok(()),
        Some(offset) => Err(Flaw::Record.at(folder.path_of(CURRENT), offset)),
        None => Err(folder.other_age(CURRENT)),
    }
}

//! Checking that the trie leads to the records that count, while the store is written.
//!
//! A record is committed only once it is in the trie. So an entry that is older than a committed
//! record of its key is damage. A put that has no entry is damage unless a later record of its key
//! exists, which a second pass looks for among those that were written meanwhile.

use std::collections::HashMap;
use std::time::Duration;

use super::location::{Fingerprint, Location};
use super::manifest::Manifest;
use super::source::Source;
use super::table::for_rows;
use super::usage::Place;
use crate::error::{Error, Flaw, Result};
use crate::folder::Role;

/// Puts that have no entry.
type Unapplied = HashMap<Fingerprint, Location>;

/// A record that counts, and that the trie does not lead to.
pub(super) fn first_stray(source: Source) -> Result<Option<Error>> {
    let manifest = source.manifest()?;
    // A segment that is not listed was written or compacted meanwhile.
    let place =
        |at: Location| (manifest.place_of(at.segment).unwrap_or(Place(u64::MAX)), at.offset);
    let (mut unapplied, mut stray) = (Unapplied::new(), None);
    for id in manifest.segments() {
        let Some(table) = source.live_table(id)? else { return Ok(None) };
        for_rows(source.view.keys(), table.rows(), |location, row| {
            unapplied.remove(&row.fingerprint);
            let entries = source.view.keys().all(row.fingerprint)?;
            if entries.iter().any(|entry| place(*entry) >= place(location)) {
                return Ok(());
            }
            if source.view.same_key(location, entries.into_iter())?.is_some() {
                stray = stray.or(Some(location));
            } else if row.is_put() {
                unapplied.insert(row.fingerprint, location);
            }
            Ok(())
        })?;
    }
    let stray = if stray.is_some() { stray } else { unexplained(source, unapplied, &manifest)? };
    // A key in a file that has gone meanwhile could not be compared.
    let Some(stray) = stray.filter(|_| source.manifest().is_ok_and(|now| manifest.is_within(&now)))
    else {
        return Ok(None);
    };
    source.view.folder().check_recovered()?;
    let path = source.view.folder().path_of(Role::Segment.file(stray.segment.into()));
    Ok(Some(Flaw::Age.at(path, stray.offset.into())))
}

/// One of `unapplied` whose key has not been written since `earlier` was the manifest.
fn unexplained(
    source: Source,
    mut unapplied: Unapplied,
    earlier: &Manifest,
) -> Result<Option<Location>> {
    if unapplied.is_empty() {
        return Ok(None);
    }
    wait_for_commit(source)?;
    let now = source.manifest()?;
    for id in now.segments().skip(earlier.segments().len().saturating_sub(1)) {
        let Some(table) = source.live_table(id)? else { return Ok(None) };
        for (location, row) in table.rows() {
            let is_later =
                |put: &Location| put.segment != id.number || put.offset < location.offset;
            if unapplied.get(&row.fingerprint).is_some_and(is_later) {
                unapplied.remove(&row.fingerprint);
            }
        }
    }
    Ok(unapplied.into_values().next())
}

/// Waits until the write that is being applied now, if any, is committed or taken back.
fn wait_for_commit(source: Source) -> Result<()> {
    let applying = source.view.keys().applying();
    while applying.is_some() && source.view.keys().applying() == applying {
        source.view.folder().check_recovered()?;
        // Nobody is writing, so the word is damaged, or the write has just ended.
        if source.view.folder().current_state()?.clean {
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

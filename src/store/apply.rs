//! Applying records to the trie, in the place of those that they supersede. One thread does so at
//! a time.

use std::collections::BTreeMap;

use super::key::Key;
use super::keys::{Lookup, Phase};
use super::location::Location;
use super::table::{Row, Table, for_rows};
use super::view::View;
use crate::error::Result;
use crate::mapped::FLIGHT;

/// The bytes of values that went out of date, by their segment.
pub(super) type Dead = BTreeMap<u32, u64>;

/// Makes one record count, at once. Returns the segment and the weight of the value before it.
/// Its `key` is read if it is needed and not given.
#[inline]
pub(super) fn apply_one(
    view: &View,
    location: Location,
    row: Row,
    key: Option<Key>,
) -> Result<Option<(u32, u64)>> {
    let keys = view.keys();
    let search = || view.same_key(location, keys.all(row.fingerprint)?.into_iter());
    let old = match (keys.first(row.fingerprint), key) {
        (Lookup::Absent, _) => None,
        (Lookup::At(old), Some(key)) => match view.weight_if_of(old, key) {
            Some(weight) => Some((old, weight)),
            None => search()?,
        },
        _ => search()?,
    };
    keys.replace(row.fingerprint, old.map(|(old, _)| old), row.is_put().then_some(location))?;
    Ok(old.map(|(old, weight)| (old.segment, weight)))
}

/// Makes the records of the batch at `start` count, all at once; see `keys`. `commit` runs when
/// nothing else can fail any more, and before anything is shown. If the batch adds or removes keys
/// outside the unnamed keyspace, `len` is the number that it leaves in that.
pub(super) fn apply_batch(
    view: &View,
    start: Location,
    tables: &[Table],
    len: Option<u64>,
    commit: impl FnOnce() -> Result<()>,
) -> Result<Dead> {
    let (keys, rows) = (view.keys(), || tables.iter().flat_map(Table::rows));
    let remove = |location, row: Row| keys.replace(row.fingerprint, Some(location), None);
    let (mut superseded, mut dead) = (Vec::new(), Dead::new());
    keys.begin_batch(start);
    let hidden = for_rows(keys, rows(), |location, row| {
        let mut all = keys.all(row.fingerprint)?;
        all.sort_by_key(|other| !other.is_in_batch(start));
        let Some((old, weight)) = view.same_key(location, all.into_iter())? else {
            return keys.replace(row.fingerprint, None, Some(location));
        };
        keys.replace(row.fingerprint, old.is_in_batch(start).then_some(old), Some(location))?;
        if !old.is_in_batch(start) {
            superseded.push((row.fingerprint, old));
        }
        if weight > 0 {
            *dead.entry(old.segment).or_default() += weight;
        }
        Ok(())
    });
    if let Err(error) = hidden.and_then(|()| commit()) {
        // A row whose search fails was not applied.
        let _ = for_rows(keys, rows(), |location, row| remove(location, row).or(Ok(())));
        keys.turn_to(Phase::Done);
        return Err(error);
    }

    keys.turn_to(Phase::Shown);
    let removed = superseded.chunks(FLIGHT).try_for_each(|flight| {
        keys.prefetch(flight.iter().map(|(fingerprint, _)| *fingerprint));
        flight.iter().try_for_each(|(key, old)| keys.replace(*key, Some(*old), None))
    });
    // A reader who has met an old entry must learn that it may have missed the tombstone.
    keys.turn_to(Phase::Shown);
    let tombstones = rows().filter(|(_, row)| !row.is_put());
    view.folder().or_poison(removed.and_then(|()| for_rows(keys, tombstones, remove)))?;
    if let Some(len) = len {
        keys.set_others(keys.count_entries().saturating_sub(len));
    }
    keys.turn_to(Phase::Done);
    Ok(dead)
}

//! Entering records in the trie, in the place of those that they supersede.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::engine::{Core, State};
use super::keys::{Fingerprint, Location, Phase};
use super::record::Body;
use super::table::{Row, Table};
use crate::error::{Error, Flaw, Result};
use crate::segment::{HEAD_LEN, Segment, Value};
use crate::trie::FLIGHT;

/// The key at `offset`, and the garbage that its record would become. If not `checked`, no more
/// than the start of the record is read.
pub(super) fn key_in(segment: &Arc<Segment>, offset: u64, checked: bool) -> Result<(Value, u64)> {
    let damage = || segment.damage(offset, Flaw::Record);
    let head = match checked {
        true => segment.frame(offset)?.0,
        false => segment.head(offset).filter(|it| it.end() <= segment.len()).ok_or_else(damage)?,
    };
    let payload = segment.bytes(offset + HEAD_LEN as u64, head.end() - 4);
    let (key, body) = Body::parse(payload).ok_or_else(damage)?;
    let row = Row::new(Fingerprint([0; 8]), &body, head.end() - offset);
    // A tombstone was garbage from the start.
    Ok((Value::mapped(segment, key), if row.is_put() { row.weight() } else { 0 }))
}

impl Core {
    /// Gives `visit` each row, with the trie's cache misses for several rows overlapped.
    pub(super) fn for_rows(
        &self,
        mut rows: impl Iterator<Item = (Location, Row)>,
        mut visit: impl FnMut(Location, Row) -> Result<()>,
    ) -> Result<()> {
        loop {
            let flight: ArrayVec<_, FLIGHT> = rows.by_ref().take(FLIGHT).collect();
            if flight.is_empty() {
                return Ok(());
            }
            self.keys.0.trie().prepare(flight.iter().map(|(_, row)| row.fingerprint.0));
            flight.into_iter().try_for_each(|(location, row)| visit(location, row))?;
        }
    }

    /// Among `candidates` with the fingerprint of the record at `new`, the one with its key, and
    /// that one's weight. Where a key is damaged, the fingerprint is believed.
    pub(super) fn same_key(
        &self,
        new: Location,
        candidates: impl Iterator<Item = Location>,
    ) -> Result<Option<(Location, u64)>> {
        let key_at = |at: Location, checked| {
            self.litter.segments.read(at.segment.into(), |it| key_in(it, at.offset.into(), checked))
        };
        Self::same_key_by(key_at, new, candidates)
    }

    pub(super) fn same_key_by(
        key_at: impl Fn(Location, bool) -> Result<(Value, u64)>,
        new: Location,
        candidates: impl Iterator<Item = Location>,
    ) -> Result<Option<(Location, u64)>> {
        let mut damaged = None;
        for old in candidates {
            for checked in [false, true] {
                match key_at(new, checked).and_then(|new| Ok((new, key_at(old, checked)?))) {
                    Ok(((new, _), (key, weight))) if key == new => return Ok(Some((old, weight))),
                    Ok(_) => {}
                    Err(Error::Damaged(_)) => damaged = damaged.or(Some((old, 1))),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(damaged)
    }

    /// Makes one record count, at once.
    pub(super) fn enter(&self, state: &mut State, location: Location, row: Row) -> Result<()> {
        let old = self.same_key(location, self.keys.all(row.fingerprint)?.into_iter())?;
        let new = row.is_put().then_some(location);
        self.keys.replace(row.fingerprint, old.map(|(old, _)| old), new)?;
        old.inspect(|(old, weight)| state.bury(old.segment, *weight));
        if new.is_none() {
            state.bury(location.segment, row.weight());
        }
        Ok(())
    }

    /// Makes the records of the batch at `start` count, all at once; see `keys`. `commit` runs
    /// when nothing else can fail any more, and before anything is shown.
    pub(super) fn enter_batch(
        &self,
        state: &mut State,
        start: Location,
        tables: &[Table],
        commit: impl FnOnce(&mut State) -> Result<()>,
    ) -> Result<()> {
        let rows = || tables.iter().flat_map(Table::rows);
        let remove = |location, row: Row| self.keys.replace(row.fingerprint, Some(location), None);
        let (mut superseded, mut garbage) = (Vec::new(), BTreeMap::<u32, u64>::new());
        self.keys.begin_batch(start);
        let hidden = self.for_rows(rows(), |location, row| {
            let mut all = self.keys.all(row.fingerprint)?;
            all.sort_by_key(|other| !other.is_in_batch(start));
            let old = self.same_key(location, all.into_iter())?;
            let (own, earlier) = match old {
                Some((old, _)) if old.is_in_batch(start) => (Some(old), None),
                old => (None, old.map(|(old, _)| (row.fingerprint, old))),
            };
            self.keys.replace(row.fingerprint, own, Some(location))?;
            superseded.extend(earlier);
            let tombstone = (!row.is_put()).then(|| (location, row.weight()));
            for (dead, weight) in old.into_iter().chain(tombstone) {
                *garbage.entry(dead.segment).or_default() += weight;
            }
            Ok(())
        });
        if let Err(error) = hidden.and_then(|()| commit(state)) {
            // A row whose search fails was not entered.
            let _ = self.for_rows(rows(), |location, row| remove(location, row).or(Ok(())));
            self.keys.turn_to(Phase::Done);
            return Err(error);
        }

        self.keys.turn_to(Phase::Shown);
        garbage.into_iter().for_each(|(segment, bytes)| state.bury(segment, bytes));
        let removed = superseded.chunks(FLIGHT).try_for_each(|flight| {
            self.keys.0.trie().prepare(flight.iter().map(|(fingerprint, _)| fingerprint.0));
            flight.iter().try_for_each(|(key, old)| self.keys.replace(*key, Some(*old), None))
        });
        // A reader who has met an old entry must learn that it may have missed the tombstone.
        self.keys.turn_to(Phase::Shown);
        let tombstones = rows().filter(|(_, row)| !row.is_put());
        self.or_poison(removed.and_then(|()| self.for_rows(tombstones, remove)))?;
        self.keys.turn_to(Phase::Done);
        Ok(())
    }
}

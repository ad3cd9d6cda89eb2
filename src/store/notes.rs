//! What the open snapshots keep of the trie as it was.
//!
//! Before an entry changes, each snapshot notes where the records of that fingerprint were. A read
//! looks in the trie and then in the notes, so it finds the note of any change that it has seen.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};

use super::location::{Fingerprint, Location};
use crate::error::Result;
use crate::mapped::Few;
use crate::trie::Route;

/// A fingerprint's turn in a scan.
pub(super) type Turn = (Route, Fingerprint);

/// The trie as it is now.
pub(super) trait Entries {
    /// All entries of a fingerprint.
    fn of(&self, fingerprint: Fingerprint) -> Result<Few<Location>>;

    fn turn_of(&self, fingerprint: Fingerprint) -> Turn;

    /// Each fingerprint once, in the order of their turns.
    fn turns(&self) -> impl Iterator<Item = Result<Turn>>;
}

#[derive(Debug)]
pub(super) struct Notes {
    /// No segment had a higher number, and the last one ended at `tail`.
    last_segment: u64,
    tail: Location,
    before: RwLock<BTreeMap<Turn, Few<Location>>>,
}

impl Notes {
    pub(super) fn new(last_segment: u64, tail: Location) -> Self {
        Self { last_segment, tail, before: RwLock::default() }
    }

    /// A record that shows by its location that it came later needs no note. So notes grow with the
    /// keys that the snapshot has, and not with those that come and go after it.
    fn is_later(&self, at: Location) -> bool {
        u64::from(at.segment) > self.last_segment
            || at.segment == self.tail.segment && at.offset >= self.tail.offset
    }

    fn earlier_entries(
        &self,
        keys: &impl Entries,
        fingerprint: Fingerprint,
    ) -> Result<Few<Location>> {
        let mut all = keys.of(fingerprint)?;
        all.retain(|at| !self.is_later(*at));
        Ok(all)
    }

    fn note(&self, keys: &impl Entries, fingerprint: Fingerprint) -> Result<()> {
        let turn = keys.turn_of(fingerprint);
        if !self.before.read().contains_key(&turn) {
            let entries = self.earlier_entries(keys, fingerprint)?;
            self.before.write().insert(turn, entries);
        }
        Ok(())
    }

    /// Where the records of a fingerprint were.
    pub(super) fn locations(
        &self,
        keys: &impl Entries,
        fingerprint: Fingerprint,
    ) -> Result<Few<Location>> {
        let (now, turn) = (self.earlier_entries(keys, fingerprint), keys.turn_of(fingerprint));
        self.before.read().get(&turn).map_or(now, |before| Ok(before.clone()))
    }

    /// Each fingerprint that there was, once, and some that came later. One that the scan of the trie
    /// misses was noted before the scan passed its turn.
    pub(super) fn fingerprints(
        &self,
        keys: &impl Entries,
    ) -> impl Iterator<Item = Result<Fingerprint>> {
        let (mut scan, mut from) = (keys.turns().peekable(), Bound::Unbounded);
        std::iter::from_fn(move || {
            let scanned = match scan.peek() {
                Some(Ok(turn)) => Some(*turn),
                Some(Err(_)) => return scan.next().map(|error| error.map(|(_, it)| it)),
                None => None,
            };
            let noted = self.before.read().range((from, Bound::Unbounded)).next().map(|it| *it.0);
            let next = scanned.into_iter().chain(noted).min()?;
            if scanned == Some(next) {
                scan.next();
            }
            from = Bound::Excluded(next);
            Some(Ok(next.1))
        })
    }
}

/// The notes of all open snapshots.
#[derive(Debug, Default)]
pub(super) struct OpenNotes {
    all: Mutex<Vec<Arc<Notes>>>,
    any: AtomicBool,
}

impl OpenNotes {
    /// The caller holds the head's lock, as does whoever changes the trie.
    pub(super) fn add(&self, notes: &Arc<Notes>) {
        let mut all = self.all.lock();
        all.push(notes.clone());
        self.any.store(true, Ordering::Relaxed);
    }

    pub(super) fn remove(&self, notes: &Arc<Notes>) {
        let mut all = self.all.lock();
        all.retain(|other| !Arc::ptr_eq(other, notes));
        self.any.store(!all.is_empty(), Ordering::Relaxed);
    }

    /// Comes before the entries `changed` of a fingerprint are added or taken away.
    #[inline]
    pub(super) fn before_change(
        &self,
        keys: &impl Entries,
        fingerprint: Fingerprint,
        changed: [Option<Location>; 2],
    ) -> Result<()> {
        if self.any.load(Ordering::Relaxed) {
            for notes in self.all.lock().iter() {
                if changed.into_iter().flatten().any(|at| !notes.is_later(at)) {
                    notes.note(keys, fingerprint)?;
                }
            }
        }
        Ok(())
    }
}

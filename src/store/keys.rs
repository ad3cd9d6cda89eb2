//! The trie from fingerprints to records, and how a batch appears in it all at once.
//!
//! A batch's entries are added beside those they supersede, while a shared word says that they are
//! *hidden*. One store turns that to *shown*: now they win. Then the superseded entries are
//! removed, then those of the tombstones, and the word turns to *done*. A reader looks
//! at the word before and after its search, and searches again if it has changed. It never waits.
//!
//! The batch's entries are told by their locations: they lie at the end of one segment, or in the
//! segments with odd numbers from some number on.

use std::sync::{Arc, Weak};

use super::key::Key;
use super::location::{Fingerprint, Location};
use super::notes::{Entries, OpenNotes, Turn};
use super::registry::Stamp;
use super::scan::Sighting;
use crate::error::{Error, Result};
use crate::folder::{Folder, State};
use crate::mapped::{Few, Fixed, Owner, Reuse, TrieStats, TypedTrie};
use crate::report::Report;

/// The words that are shared with readers.
#[derive(Clone, Copy)]
enum Word {
    /// Four times the number of batches, plus a [`Phase`].
    Turn,
    /// Where the latest batch begins.
    Batch,
    /// The number of keys in the unnamed keyspace before it.
    Len,
    /// Changes when segments have become obsolete.
    Removals = 5,
    /// The registry's [`Stamp`].
    Stamp,
    /// If there is a registry, the number of entries that are not of the unnamed keyspace.
    Others,
    /// The end of the segment that is being appended to. Each write changes this and the next, so they
    /// are not in a cache line that lookups need.
    Tail = 13,
    /// The end of the append that is being applied, or zero.
    Applying,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Done = 0,
    Hidden = 1,
    Shown = 2,
    /// There is no batch, but the words that `len` is worked out from are being set after a rebuild.
    Recounting = 3,
}

/// What the short way of a lookup finds.
#[derive(Clone, Copy)]
pub(super) enum Lookup {
    Absent,
    /// The first of [`Keys::visible`].
    At(Location),
    /// A batch or damage is in the way.
    Unsure,
}

#[derive(Debug)]
pub(super) struct Keys {
    trie: TypedTrie<Fixed<Fingerprint, u64>>,
    folder: Arc<Folder>,
    snapshots: OpenNotes,
}

impl Keys {
    pub(super) fn new(folder: &Arc<Folder>) -> Self {
        let trie = TypedTrie::new(folder, Fixed::new(), Reuse::AtOnce);
        Self { trie, folder: folder.clone(), snapshots: OpenNotes::default() }
    }

    pub(super) fn snapshots(&self) -> &OpenNotes {
        &self.snapshots
    }

    /// For a reader.
    pub(super) fn open(&self, header: &State) -> Result<()> {
        self.trie.open(&self.folder, header)
    }

    /// For a writer. Says whether the trie is as a close left it; if not, it must start over.
    pub(super) fn open_derived(&self, header: &State) -> Result<bool> {
        Ok(self.trie.open_derived(&self.folder, header)? && self.is_at_rest())
    }

    /// Empties the trie, and begins a rebuild.
    pub(super) fn start_over(&self) -> Result<()> {
        self.trie.start_over(&self.folder)
    }

    /// Takes the trie back to its last checkpoint, and begins a rebuild.
    pub(super) fn start_at_checkpoint(&self) -> Result<()> {
        self.trie.start_at_checkpoint(&self.folder)
    }

    /// As the trie's `expect_writes`.
    pub(super) fn expect_writes(&self, writes: u64) -> Result<()> {
        self.trie.expect_writes(&self.folder, writes)
    }

    /// For a change that a recovery could not make again.
    pub(super) fn forget_checkpoint(&self) -> Result<()> {
        self.trie.forget_checkpoint(&self.folder)
    }

    pub(super) fn start_sweeping(&self, owner: Weak<dyn Owner>) {
        self.trie.start_sweeping(Some(owner));
    }

    /// Comes after writes, with no lock held.
    #[inline]
    pub(super) fn help_out(&self) {
        self.trie.help_out();
    }

    pub(super) fn finish_sweeping(&self) {
        self.trie.finish_sweeping();
    }

    pub(super) fn begin_rebuild(&self) -> Result<()> {
        self.trie.begin_rebuild()
    }

    /// Lets readers in, once `recount` has set the words of the keyspaces.
    pub(super) fn finish_rebuild(
        &self,
        tail: Location,
        recount: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if self.is_at_rest() {
            self.store(Word::Len, self.trie.len_outside_rebuild().saturating_sub(self.others()));
        }
        self.turn_to(Phase::Recounting);
        recount()?;
        self.set_tail(tail);
        self.note_removal();
        self.trie.finish_rebuild();
        self.turn_to(Phase::Done);
        Ok(())
    }

    /// Comes before every change.
    #[inline]
    pub(super) fn begin_write(&self) -> Result<()> {
        self.trie.begin_write()
    }

    /// The same for a put or a delete.
    #[inline]
    pub(super) fn begin_change(&self) -> Result<()> {
        self.trie.begin_change()
    }

    /// After this, [`Self::relocate`] works on a full disk.
    pub(super) fn spare_a_page(&self) -> Result<()> {
        self.trie.spare_a_page()
    }

    pub(super) fn close(&self) -> Result<()> {
        self.trie.close(&self.folder, |_| ())
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.trie.used_bytes()
    }

    /// As the trie's `shrink`.
    pub(super) fn shrink<L>(
        &self,
        fill: f64,
        lock: impl FnOnce() -> L,
        pause: impl Fn(&mut L),
    ) -> Result<()> {
        self.trie.shrink(&self.folder, fill, lock, pause)
    }

    /// Tells readers that no entry leads into some segments any more.
    pub(super) fn note_removal(&self) {
        self.store(Word::Removals, self.load(Word::Removals).wrapping_add(1));
    }

    pub(super) fn removals(&self) -> u64 {
        self.load(Word::Removals)
    }

    pub(super) fn verify(&self, report: &mut Report) -> Result<()> {
        self.trie.verify(report).map(drop)
    }

    pub(super) fn stats(&self) -> Result<TrieStats> {
        self.trie.stats()
    }

    pub(super) fn count_damage(&self) -> Error {
        self.trie.count_damage()
    }

    /// In how many parts to rebuild the trie from so many `rows`.
    pub(super) fn rebuild_parts(&self, rows: u64) -> u64 {
        self.trie.rebuild_parts(&self.folder, rows)
    }

    /// Which of `count` equal parts of the trie a fingerprint lies in.
    pub(super) fn part_of(&self, fingerprint: Fingerprint, count: u64) -> u64 {
        self.trie.part_of(&fingerprint.0, count)
    }

    /// Each fingerprint once, in no useful order.
    pub(super) fn sightings(&self) -> impl Iterator<Item = Result<Few<Sighting>>> {
        let typed = |(key, word): (u64, Option<u64>)| {
            (Fingerprint(key.to_le_bytes()), word.map(Location::from_word))
        };
        self.trie
            .sole_words()
            .map(move |found| Ok(Few::from_vec(found?.into_iter().map(typed).collect())))
    }

    /// All entries, in no useful order.
    pub(super) fn entries(&self) -> impl Iterator<Item = Result<(Fingerprint, Location)>> {
        self.trie.iter(|key, word| {
            let fingerprint = Fingerprint(bytemuck::pod_read_unaligned(key));
            (fingerprint, Location::from_word(bytemuck::pod_read_unaligned(word)))
        })
    }

    /// Starts loading what changes under a few fingerprints will touch.
    pub(super) fn prefetch(&self, fingerprints: impl Iterator<Item = Fingerprint>) {
        self.trie.prefetch(fingerprints.map(|fingerprint| fingerprint.0));
    }

    /// The same for one.
    #[inline]
    pub(super) fn start_loading(&self, fingerprint: Fingerprint) {
        self.trie.start_loading(&fingerprint.0);
    }

    #[inline(always)]
    fn load(&self, word: Word) -> u64 {
        self.trie.shared(word as usize)
    }

    fn store(&self, word: Word, value: u64) {
        self.trie.share(word as usize, value);
    }

    #[inline]
    pub(super) fn fingerprint(&self, key: Key) -> Fingerprint {
        Fingerprint::of(key, self.trie.seeds())
    }

    #[inline(always)]
    pub(super) fn first(&self, fingerprint: Fingerprint) -> Lookup {
        let (turn, key, mut word) = (self.load(Word::Turn), &fingerprint.0, [0; 8]);
        match self.trie.try_get(key, &mut word).or_else(|| self.trie.get(key, &mut word).ok()) {
            _ if !turn.is_multiple_of(4) || self.load(Word::Turn) != turn => Lookup::Unsure,
            Some(true) => Lookup::At(Location::from_word(u64::from_le_bytes(word))),
            Some(false) => Lookup::Absent,
            None => Lookup::Unsure,
        }
    }

    #[inline]
    pub(super) fn is_first(&self, fingerprint: Fingerprint, location: Location) -> bool {
        matches!(self.first(fingerprint), Lookup::At(first) if first == location)
    }

    /// Whether there is such an entry, hidden or not.
    #[inline]
    pub(super) fn has(&self, fingerprint: Fingerprint, location: Location) -> Result<bool> {
        Ok(self.is_first(fingerprint, location) || self.all(fingerprint)?.contains(&location))
    }

    /// All entries, hidden or not.
    pub(super) fn all(&self, fingerprint: Fingerprint) -> Result<Few<Location>> {
        let decode = |word: &[u8]| Location::from_word(bytemuck::pod_read_unaligned(word));
        let mut all = Few::new();
        if self.trie.try_get(&fingerprint.0, &mut [0; 8]) != Some(false) {
            self.trie.get_all(&fingerprint.0, &mut all, decode)?;
        }
        Ok(all)
    }

    /// The records that a reader may see. Of those with one key, the first counts.
    pub(super) fn visible(&self, fingerprint: Fingerprint) -> Result<Few<Location>> {
        loop {
            let (turn, start) =
                (self.load(Word::Turn), Location::from_word(self.load(Word::Batch)));
            let mut all = self.all(fingerprint)?;
            if self.load(Word::Turn) != turn {
                continue;
            }
            if turn % 4 == Phase::Hidden as u64 {
                all.retain(|location| !location.is_in_batch(start));
            } else if turn % 4 == Phase::Shown as u64 {
                all.sort_by_key(|location| !location.is_in_batch(start));
            }
            return Ok(all);
        }
    }

    /// Takes the entry `old` away and adds `new`, in one step.
    pub(super) fn replace(
        &self,
        fingerprint: Fingerprint,
        old: Option<Location>,
        new: Option<Location>,
    ) -> Result<()> {
        self.snapshots.before_change(self, fingerprint, [old, new])?;
        let [old, new] = [old, new].map(|location| location.map(|at| at.word().to_le_bytes()));
        let [old, new] = [&old, &new].map(|word| word.as_ref().map(<[u8; 8]>::as_slice));
        self.trie.replace(&fingerprint.0, old, new)
    }

    /// Points an entry at a copy of its record. It needs no disk space.
    pub(super) fn relocate(
        &self,
        fingerprint: Fingerprint,
        from: Location,
        to: Location,
    ) -> Result<()> {
        self.snapshots.before_change(self, fingerprint, [Some(from), Some(to)])?;
        let [from, to] = [from, to].map(|at| at.word().to_le_bytes());
        self.trie.replace_in_place(&fingerprint.0, &from, &to)
    }

    pub(super) fn begin_batch(&self, start: Location) {
        self.store(Word::Len, self.unnamed_entries());
        self.store(Word::Batch, start.word());
        self.turn_to(Phase::Hidden);
    }

    pub(super) fn turn_to(&self, phase: Phase) {
        self.store(Word::Turn, (self.load(Word::Turn) | 3).wrapping_add(1) | phase as u64);
    }

    #[inline]
    pub(super) fn is_at_rest(&self) -> bool {
        self.load(Word::Turn).is_multiple_of(4)
    }

    #[inline(always)]
    pub(super) fn stamp(&self) -> Stamp {
        Stamp(self.load(Word::Stamp))
    }

    pub(super) fn set_stamp(&self, stamp: Stamp) {
        self.store(Word::Stamp, stamp.0);
    }

    pub(super) fn others(&self) -> u64 {
        if self.stamp() == Stamp::NONE { 0 } else { self.load(Word::Others) }
    }

    pub(super) fn set_others(&self, others: u64) {
        self.store(Word::Others, others);
    }

    /// The number of entries in all spaces. A batch that is being applied may add its own.
    pub(super) fn count_entries(&self) -> u64 {
        self.trie.len()
    }

    fn unnamed_entries(&self) -> u64 {
        self.trie.len().saturating_sub(self.others())
    }

    /// The number of keys in the unnamed keyspace.
    pub(super) fn len(&self) -> u64 {
        loop {
            let turn = self.load(Word::Turn);
            let len =
                if turn.is_multiple_of(4) { self.unnamed_entries() } else { self.load(Word::Len) };
            if self.load(Word::Turn) == turn {
                return len;
            }
        }
    }

    #[inline]
    pub(super) fn tail(&self) -> Location {
        Location::from_word(self.load(Word::Tail))
    }

    /// Says that the append before `end` is being applied. [`Self::set_tail`] follows.
    pub(super) fn set_applying(&self, end: Location) {
        self.store(Word::Applying, end.word());
    }

    #[inline]
    pub(super) fn applying(&self) -> Option<Location> {
        Some(self.load(Word::Applying)).filter(|word| *word != 0).map(Location::from_word)
    }

    pub(super) fn set_tail(&self, end: Location) {
        self.store(Word::Tail, end.word());
        self.store(Word::Applying, 0);
    }

    /// For a clean open, which changes nothing unless it has to.
    pub(super) fn correct_tail(&self, end: Location) -> Result<()> {
        if self.tail() != end || self.applying().is_some() {
            self.trie.secure()?;
            self.set_tail(end);
        }
        Ok(())
    }

    /// Something that every write changes, unless one is under way.
    #[inline]
    pub(super) fn version(&self) -> Option<impl PartialEq + use<>> {
        // In this order, or a write that ended in between would show in neither.
        let is_idle = self.is_at_rest() && self.applying().is_none();
        let version = (self.load(Word::Turn), self.tail(), self.trie.era());
        is_idle.then_some(version)
    }
}

impl Entries for Keys {
    fn of(&self, fingerprint: Fingerprint) -> Result<Few<Location>> {
        self.all(fingerprint)
    }

    fn turn_of(&self, fingerprint: Fingerprint) -> Turn {
        (self.trie.seeds().hash(&fingerprint.0).route(), fingerprint)
    }

    fn turns(&self) -> impl Iterator<Item = Result<Turn>> {
        self.trie.keys_as(|key| self.turn_of(Fingerprint(bytemuck::pod_read_unaligned(key))))
    }
}

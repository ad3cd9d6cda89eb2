//! The trie from fingerprints to records, and how a batch appears in it all at once.
//!
//! A batch's entries are added beside those they supersede, while a shared word says that they are
//! *hidden*. One store turns that to *shown*: now they win. Then the superseded entries are
//! removed, then those of the tombstones, and the word turns to *done*. A reader looks
//! at the word before and after its search, and searches again if it has changed. It never waits.
//!
//! The batch's entries are told by their locations: they lie at the end of one segment, or in the
//! segments with odd numbers from some number on.

use crate::error::Result;
use crate::index::MappedTrie;
use crate::lanes::acquire;
use crate::platform::{Ordering, fence};
use crate::trie::{Fixed, Seeds};

/// A key's hash. Keys with the same one are told apart by reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(pub(super) [u8; 8]);

impl Fingerprint {
    #[inline]
    pub(super) fn of(key: &[u8], seeds: Seeds) -> Self {
        Self(seeds.hash(key).0.to_le_bytes())
    }
}

/// Where a frame begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) segment: u32,
    pub(super) offset: u32,
}

impl Location {
    pub(super) fn new(segment: u64, offset: u64) -> Self {
        Self { segment: segment as u32, offset: offset as u32 }
    }

    #[inline]
    fn from_word(word: u64) -> Self {
        Self::new(word >> 32, word)
    }

    fn word(self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.offset)
    }

    /// Whether it belongs to the batch that begins at `start`, whose offset is zero if the batch
    /// has segments of its own.
    pub(super) fn is_in_batch(self, start: Self) -> bool {
        match start.offset {
            0 => self.segment >= start.segment && self.segment % 2 == 1,
            _ => self.segment == start.segment && self.offset >= start.offset,
        }
    }
}

/// The words that are shared with readers.
#[derive(Clone, Copy)]
enum Word {
    /// Four times the number of batches, plus a [`Phase`].
    Turn,
    /// Where the latest batch begins.
    Batch,
    /// The number of keys before it.
    Len,
    /// The end of the segment that is being appended to.
    Tail,
    /// The end of the append that is being entered, or zero.
    Entering,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Done = 0,
    Hidden = 1,
    Shown = 2,
}

#[derive(Debug)]
pub(super) struct Keys(pub(super) MappedTrie<Fixed<Fingerprint, u64>>);

impl Keys {
    /// The first fence keeps the search before it, and the second the one after it.
    #[inline(always)]
    fn load(&self, word: Word) -> u64 {
        fence(Ordering::Acquire);
        self.0.trie().shared(word as usize).map_or(0, acquire)
    }

    /// Whoever sees a later change of the trie sees this too.
    fn store(&self, word: Word, value: u64) {
        self.0.trie().shared(word as usize).inspect(|word| word.store(value, Ordering::Release));
        fence(Ordering::Release);
    }

    #[inline]
    pub(super) fn fingerprint(&self, key: &[u8]) -> Fingerprint {
        Fingerprint::of(key, self.0.trie().seeds())
    }

    /// The first of [`Self::visible`], unless a batch or damage is in the way.
    #[inline(always)]
    pub(super) fn glance(&self, fingerprint: Fingerprint) -> Option<Option<Location>> {
        let (turn, mut word) = (self.load(Word::Turn), [0; 8]);
        let found = self
            .0
            .glance(&fingerprint.0, &mut word)
            .or_else(|| self.0.get(&fingerprint.0, &mut word).ok())?;
        let location = found.then(|| Location::from_word(u64::from_le_bytes(word)));
        (turn.is_multiple_of(4) && self.load(Word::Turn) == turn).then_some(location)
    }

    /// All entries, hidden or not.
    pub(super) fn all(&self, fingerprint: Fingerprint) -> Result<Vec<Location>> {
        let decode = |word: &[u8]| Location::from_word(bytemuck::pod_read_unaligned(word));
        let mut all = Vec::new();
        if self.0.glance(&fingerprint.0, &mut [0; 8]) != Some(false) {
            self.0.read(|trie| trie.get_all(&fingerprint.0, &mut all, decode))?;
        }
        Ok(all)
    }

    /// The records that a reader may see. Of those with one key, the first counts.
    pub(super) fn visible(&self, fingerprint: Fingerprint) -> Result<Vec<Location>> {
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
        let [old, new] = [old, new].map(|location| location.map(|at| at.word().to_le_bytes()));
        let [old, new] = [&old, &new].map(|word| word.as_ref().map(<[u8; 8]>::as_slice));
        self.0.trie().replace(&fingerprint.0, old, new).map(drop)
    }

    /// Points an entry at a copy of its record. It needs no disk space.
    pub(super) fn relocate(
        &self,
        fingerprint: Fingerprint,
        from: Location,
        to: Location,
    ) -> Result<()> {
        let [from, to] = [from, to].map(|at| at.word().to_le_bytes());
        self.0.trie().replace_in_place(&fingerprint.0, &from, &to).map(drop)
    }

    pub(super) fn begin_batch(&self, start: Location) {
        self.store(Word::Len, self.0.len());
        self.store(Word::Batch, start.word());
        self.turn_to(Phase::Hidden);
    }

    pub(super) fn turn_to(&self, phase: Phase) {
        self.store(Word::Turn, (self.load(Word::Turn) | 3).wrapping_add(1) | phase as u64);
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.load(Word::Turn).is_multiple_of(4)
    }

    pub(super) fn len(&self) -> u64 {
        loop {
            let turn = self.load(Word::Turn);
            let len = if turn.is_multiple_of(4) { self.0.len() } else { self.load(Word::Len) };
            if self.load(Word::Turn) == turn {
                return len;
            }
        }
    }

    pub(super) fn tail(&self) -> Location {
        Location::from_word(self.load(Word::Tail))
    }

    /// Says that the append before `end` is being entered. [`Self::set_tail`] follows.
    pub(super) fn set_entering(&self, end: Location) {
        self.store(Word::Entering, end.word());
    }

    pub(super) fn entering(&self) -> Option<Location> {
        Some(self.load(Word::Entering)).filter(|word| *word != 0).map(Location::from_word)
    }

    pub(super) fn set_tail(&self, end: Location) {
        self.store(Word::Tail, end.word());
        self.store(Word::Entering, 0);
    }

    /// Something that every write changes, unless one is under way.
    pub(super) fn version(&self) -> Option<impl PartialEq + use<>> {
        let version = (self.load(Word::Turn), self.tail(), self.0.trie().era());
        (self.is_at_rest() && self.entering().is_none()).then_some(version)
    }
}

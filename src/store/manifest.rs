//! The manifest: which segments are live, and in which order.

use std::collections::BTreeMap;

use super::expiry::Deadline;
use super::usage::{Place, Usage};
use crate::folder::{Epoch, FileName, Progress, Role, State, Version, checksum};

/// A segment of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SegmentId {
    /// Odd for a write batch's, and otherwise even.
    pub(super) number: u32,
    /// Random, and the same in every backup, where the number may differ. It is in the mark too.
    pub(super) identity: u64,
}

impl SegmentId {
    pub(super) fn name(self) -> FileName {
        Role::Segment.file(self.number.into())
    }
}

/// A live segment, with what has been counted of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Listed {
    pub(super) id: SegmentId,
    pub(super) place: Place,
    pub(super) usage: Usage,
}

/// Stands for the segments that a store had when it was backed up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Base {
    pub(super) count: usize,
    sum: u64,
}

impl Base {
    pub(super) fn of(segments: impl Iterator<Item = SegmentId>) -> Self {
        let identities: Vec<_> = segments.map(|id| id.identity).collect();
        Self { count: identities.len(), sum: checksum(&identities) }
    }

    pub(super) fn begins(self, manifest: &Manifest) -> bool {
        Self::of(manifest.segments().take(self.count)) == self
    }
}

/// How far the last segment had come when the manifest was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LastSegment {
    /// The manifest is in format 1.
    #[default]
    Unknown,
    Sealed,
    Open {
        synced: u64,
    },
}

/// All of the manifest that is of a fixed size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Summary {
    pub(super) next_file: u64,
    pub(super) next_id: u64,
    pub(super) next_place: Place,
    /// Set in a backup, until something is put or deleted there.
    pub(super) base: Option<Base>,
    /// The close that it was written for or before, and how many were written for that one.
    pub(super) epoch: Epoch,
    pub(super) saves: u64,
    pub(super) last: LastSegment,
    /// It was written by that close.
    pub(super) closed: bool,
    /// How many were ever written.
    pub(super) serial: u64,
    /// How many compactions have dropped tombstones.
    pub(super) purges: u64,
}

impl Summary {
    /// How often it has been written since the last close.
    pub(super) fn saves_since_close(&self, header: &State) -> u64 {
        if self.epoch == header.next_epoch && !header.clean { self.saves } else { 0 }
    }

    /// How far the store has come, if its last segment is sealed or else ends at `open_end`.
    pub(super) fn progress(&self, header: &State, open_end: Option<u64>) -> Progress {
        let saves = self.saves_since_close(header).min(u64::from(u32::MAX) - 1);
        Progress(saves << 32 | open_end.unwrap_or(u64::MAX).min(u32::MAX.into()))
    }
}

/// What a store has learnt from its small values, to compress them. Each is empty until then.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct StoredDictionaries {
    pub(super) symbols: Vec<u8>,
    pub(super) zstd: Vec<u8>,
}

/// A change of the manifest. The whole of one is the change from none.
#[derive(Clone, Debug, Default)]
pub(super) struct Edit {
    pub(super) summary: Summary,
    pub(super) removed: Vec<u32>,
    /// Segments that are new, or have another place or usage.
    pub(super) listed: Vec<Listed>,
    /// Each is empty unless it changes.
    pub(super) dictionaries: StoredDictionaries,
}

impl Edit {
    pub(super) fn encode(&self) -> Vec<u8> {
        let Summary {
            next_file,
            next_id,
            next_place,
            base,
            epoch,
            saves,
            last,
            closed,
            serial,
            purges,
        } = self.summary;
        let Base { count, sum } = base.unwrap_or_default();
        let last = if let LastSegment::Open { synced } = last { synced } else { 0 };
        let mut words = vec![next_file, next_id, base.is_some().into(), count as u64, sum];
        words.extend([
            epoch.0,
            saves,
            last,
            closed.into(),
            serial,
            purges,
            next_place.0,
            self.removed.len() as u64,
        ]);
        words.extend(self.removed.iter().map(|number| u64::from(*number)));
        words.push(self.listed.len() as u64);
        for Listed { id, place, usage } in &self.listed {
            words.extend([
                id.number.into(),
                id.identity,
                usage.bytes,
                usage.dead,
                usage.tombstones,
            ]);
            words.extend([place.0, usage.first_death.map_or(u64::MAX, |place| place.0)]);
            words.push(usage.first_expiry.map_or(0, Deadline::word));
        }
        let StoredDictionaries { symbols, zstd } = &self.dictionaries;
        words.push(symbols.len() as u64);
        [bytemuck::cast_slice(&words), &symbols[..], zstd].concat()
    }

    pub(super) fn decode(mut bytes: &[u8], version: Version) -> Option<Self> {
        let mut word = || bytes.split_off(..8)?.try_into().ok().map(u64::from_le_bytes);
        let (next_file, next_id, is_backup) = (word()?, word()?, word()? == 1);
        if next_file > u32::MAX.into() {
            return None;
        }
        let base = Some(Base { count: word()? as usize, sum: word()? }).filter(|_| is_backup);
        let summary = Summary { next_file, next_id, base, ..Summary::default() };
        let mut edit = Self { summary, ..Self::default() };
        if version == Version::Two {
            (edit.summary.epoch, edit.summary.saves) = (Epoch(word()?), word()?);
            edit.summary.last = match word()? {
                0 => LastSegment::Sealed,
                synced => LastSegment::Open { synced },
            };
            (edit.summary.closed, edit.summary.serial) = (word()? == 1, word()?);
            (edit.summary.purges, edit.summary.next_place) = (word()?, Place(word()?));
            edit.removed = (0..word()?).map(|_| word()?.try_into().ok()).collect::<Option<_>>()?;
        }
        for index in 0..word()? {
            let id = SegmentId { number: word()?.try_into().ok()?, identity: word()? };
            let (bytes, dead, tombstones) = (word()?, word()?, word()?);
            let (place, first_death) = match version {
                Version::One => (Place(index), (dead > 0).then_some(Place(0))),
                Version::Two => {
                    (Place(word()?), Some(word()?).filter(|it| *it != u64::MAX).map(Place))
                }
            };
            let first_expiry =
                if version == Version::Two { Deadline::from_word(word()?) } else { None };
            let usage = Usage { bytes, dead, tombstones, first_death, first_expiry };
            edit.summary.next_place = edit.summary.next_place.max(Place(place.0.checked_add(1)?));
            edit.listed.push(Listed { id, place, usage });
        }
        let symbols_len = if version == Version::Two { word()? } else { 0 };
        let (symbols, zstd) = bytes.split_at_checked(symbols_len as usize)?;
        Some(Self {
            dictionaries: StoredDictionaries { symbols: symbols.into(), zstd: zstd.into() },
            ..edit
        })
    }
}

/// What is durable of a store, besides its records.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Manifest {
    pub(super) summary: Summary,
    pub(super) dictionaries: StoredDictionaries,
    /// Only the last can be unsealed.
    order: BTreeMap<Place, SegmentId>,
    places: BTreeMap<u32, Place>,
}

/// The usage of each live segment, by its number.
pub(super) type Usages = BTreeMap<u32, Usage>;

impl Manifest {
    /// Oldest first.
    pub(super) fn segments(
        &self,
    ) -> impl DoubleEndedIterator<Item = SegmentId> + ExactSizeIterator {
        self.order.values().copied()
    }

    pub(super) fn last(&self) -> Option<SegmentId> {
        self.segments().next_back()
    }

    pub(super) fn place_of(&self, number: u32) -> Option<Place> {
        self.places.get(&number).copied()
    }

    pub(super) fn find(&self, number: u32, usages: &Usages) -> Option<Listed> {
        let place = self.place_of(number)?;
        Some(Listed { id: *self.order.get(&place)?, place, usage: *usages.get(&number)? })
    }

    pub(super) fn has(&self, number: u64) -> bool {
        u32::try_from(number).is_ok_and(|number| self.places.contains_key(&number))
    }

    /// Whether all its segments are still in `later`.
    pub(super) fn is_within(&self, later: &Self) -> bool {
        self.places.keys().all(|number| later.places.contains_key(number))
    }

    /// Whether it has this very segment, and not another of its number.
    pub(super) fn contains(&self, id: SegmentId) -> bool {
        self.place_of(id.number).and_then(|place| self.order.get(&place)) == Some(&id)
    }

    pub(super) fn listed<'a>(&'a self, usages: &'a Usages) -> impl Iterator<Item = Listed> + 'a {
        let usage = |id: &SegmentId| usages.get(&id.number).copied().unwrap_or_default();
        self.order.iter().map(move |(place, id)| Listed {
            id: *id,
            place: *place,
            usage: usage(id),
        })
    }

    /// About the length of its file.
    pub(super) fn len(&self) -> u64 {
        (200 + 2 * 64 * self.order.len()
            + self.dictionaries.symbols.len()
            + self.dictionaries.zstd.len()) as u64
    }

    pub(super) fn apply(&mut self, edit: &Edit) {
        self.summary = edit.summary;
        for number in edit.removed.iter().chain(edit.listed.iter().map(|it| &it.id.number)) {
            if let Some(place) = self.places.remove(number) {
                self.order.remove(&place);
            }
        }
        for Listed { id, place, .. } in &edit.listed {
            self.order.insert(*place, *id);
            self.places.insert(id.number, *place);
        }
        let StoredDictionaries { symbols, zstd } = &mut self.dictionaries;
        for (old, new) in [(symbols, &edit.dictionaries.symbols), (zstd, &edit.dictionaries.zstd)] {
            if !new.is_empty() {
                old.clone_from(new);
            }
        }
    }
}

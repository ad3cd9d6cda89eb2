//! `CURRENT`: which segments are live, in which order. It is replaced atomically.
//!
//! ```text
//! words:  next file | next object id | is a backup | its base: count, checksum
//!         epoch | saves in it | end of the last segment    (these three not in format 1)
//!         segments
//!         for each segment: number | identity | bytes | dead bytes | bytes of kept tombstones
//! bytes:  the zstd dictionary, if there is one
//! ```
//!
//! The order of segments cannot be told from anything else, so `CURRENT-SPARE` holds it again.

use std::collections::BTreeMap;

use super::table::Row;
use crate::error::{Error, Flaw, Result};
use crate::folder::{Epoch, FileName, Folder, Progress, Role, State, Version, checksum};
use crate::sys::File;

pub(super) const CURRENT: FileName = Role::Current.file(0);
pub(super) const SPARE: FileName = Role::Spare.file(0);

/// A live segment. Its counts are exact in memory, and on disk after a clean close.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Part {
    pub(super) number: u32,
    /// Random, and the same in every backup, where the number may differ. It is in the mark too.
    pub(super) identity: u64,
    /// Its records and their blobs.
    pub(super) bytes: u64,
    /// Those of its bytes that a compaction might drop. Not zero if any value in it is out of date.
    pub(super) dead: u64,
    /// The bytes of tombstones that a compaction had to keep, and that are not counted as dead.
    pub(super) tombstones: u64,
}

impl Part {
    pub(super) fn new(number: u32, identity: u64) -> Self {
        Self { number, identity, ..Self::default() }
    }

    pub(super) fn name(&self) -> FileName {
        Role::Segment.file(self.number.into())
    }

    /// Counts new records, whose tombstones are garbage from the start.
    pub(super) fn count(&mut self, rows: impl Iterator<Item = Row>) {
        self.bytes = rows.fold(self.bytes, |bytes, row| bytes.saturating_add(row.weight()));
    }

    /// Counts records that a compaction has kept.
    pub(super) fn count_kept(&mut self, rows: impl Iterator<Item = Row>) {
        for row in rows {
            self.count([row].into_iter());
            self.tombstones += if row.is_put() { 0 } else { row.weight() };
        }
    }

    pub(super) fn live(&self) -> u64 {
        self.bytes.saturating_sub(self.dead)
    }

    pub(super) fn garbage_share(&self) -> f64 {
        self.dead as f64 / self.bytes.max(1) as f64
    }
}

/// Stands for the segments that a store had when it was backed up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Base {
    pub(super) count: usize,
    sum: u64,
}

impl Base {
    pub(super) fn of(parts: &[Part]) -> Self {
        let identities: Vec<_> = parts.iter().map(|part| part.identity).collect();
        Self { count: parts.len(), sum: checksum(&identities) }
    }

    pub(super) fn begins(self, parts: &[Part]) -> bool {
        parts.get(..self.count).is_some_and(|parts| Self::of(parts) == self)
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Manifest {
    /// The close that it was written for or before, and how many were written for that one.
    pub(super) epoch: Epoch,
    saves: u64,
    pub(super) last: LastSegment,
    pub(super) next_file: u64,
    pub(super) next_id: u64,
    /// Set in a backup, until something is put or deleted there.
    pub(super) base: Option<Base>,
    pub(super) dictionary: Vec<u8>,
    /// Oldest first. Only the last can be unsealed.
    parts: Vec<Part>,
    /// From a segment's number to its place in `parts`.
    places: BTreeMap<u32, usize>,
}

impl Manifest {
    pub(super) fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub(super) fn part_mut(&mut self, number: u32) -> Option<&mut Part> {
        self.parts.get_mut(*self.places.get(&number)?)
    }

    /// The size of all records and blobs.
    pub(super) fn bytes(&self) -> u64 {
        self.parts.iter().fold(0, |sum, part| part.bytes.saturating_add(sum))
    }

    /// The length of its file.
    pub(super) fn len(&self) -> u64 {
        (200 + 40 * self.parts.len() + self.dictionary.len()) as u64
    }

    /// How often it has been written since the last close.
    pub(super) fn saves(&self, header: &State) -> u64 {
        if self.epoch == header.next_epoch && !header.clean { self.saves } else { 0 }
    }

    /// How far the store has come, if its last segment is sealed or else ends at `open_end`.
    pub(super) fn progress(&self, header: &State, open_end: Option<u64>) -> Progress {
        let saves = self.saves(header).min(u64::from(u32::MAX) - 1);
        Progress(saves << 32 | open_end.unwrap_or(u64::MAX).min(u32::MAX.into()))
    }

    /// Whether it was written after `other`, as far as they can tell without the header.
    pub(super) fn follows(&self, other: &Self) -> bool {
        if self.epoch == other.epoch {
            self.saves > other.saves
        } else {
            self.next_file > other.next_file
        }
    }

    pub(super) fn has(&self, number: u64) -> bool {
        u32::try_from(number).is_ok_and(|number| self.places.contains_key(&number))
    }

    /// Whether all its segments are still in `later`.
    pub(super) fn is_within(&self, later: &Self) -> bool {
        self.parts.iter().all(|part| later.has(part.number.into()))
    }

    pub(super) fn set_parts(&mut self, parts: Vec<Part>) {
        self.places = parts.iter().enumerate().map(|(place, part)| (part.number, place)).collect();
        self.parts = parts;
    }

    pub(super) fn extend(&mut self, parts: &[Part]) {
        self.set_parts([&self.parts, parts].concat());
    }

    /// A number for a new segment. Those of write batches are odd, and all others even.
    pub(super) fn take_number(&mut self, for_batch: bool) -> Result<u32> {
        Error::check_size("the count of segment files", self.next_file, (1 << 31) - 2)?;
        self.next_file += 1;
        Ok(self.next_file as u32 * 2 + u32::from(for_batch))
    }

    pub(super) fn read(folder: &Folder, name: FileName) -> Result<Self> {
        let (bytes, version) = folder.read_whole(name)?;
        Self::decode(&bytes, version).ok_or_else(|| Flaw::Record.at(folder.path_of(name), 0))
    }

    fn decode(mut bytes: &[u8], version: Version) -> Option<Self> {
        let mut word = || bytes.split_off(..8)?.try_into().ok().map(u64::from_le_bytes);
        let (next_file, next_id, is_backup) = (word()?, word()?, word()? == 1);
        let base = Some(Base { count: word()? as usize, sum: word()? }).filter(|_| is_backup);
        let (epoch, saves, last) = match version {
            Version::One => (Epoch::default(), 0, LastSegment::Unknown),
            Version::Two => (
                Epoch(word()?),
                word()?,
                match word()? {
                    0 => LastSegment::Sealed,
                    synced => LastSegment::Open { synced },
                },
            ),
        };
        let parts = (0..word()?).map(|_| {
            let (number, identity) = (word()?.try_into().ok()?, word()?);
            Some(Part { number, identity, bytes: word()?, dead: word()?, tombstones: word()? })
        });
        let parts = parts.collect::<Option<_>>()?;
        let mut manifest = Self {
            epoch,
            saves,
            last,
            next_file,
            next_id,
            base,
            dictionary: bytes.into(),
            ..Self::default()
        };
        manifest.set_parts(parts);
        Some(manifest)
    }

    /// The change is made once `CURRENT` is replaced, whatever becomes of the spare.
    pub(super) fn write(&mut self, folder: &Folder) -> Result<Vec<File>> {
        let header = folder.state();
        (self.epoch, self.saves) = (header.next_epoch, self.saves(&header).saturating_add(1));
        let last = if let LastSegment::Open { synced } = self.last { synced } else { 0 };
        let Base { count, sum } = self.base.unwrap_or(Base { count: 0, sum: 0 });
        let mut words = vec![self.next_file, self.next_id, self.base.is_some().into()];
        words.extend([count as u64, sum, self.epoch.0, self.saves, last, self.parts.len() as u64]);
        for part in &self.parts {
            words.extend([
                part.number.into(),
                part.identity,
                part.bytes,
                part.dead,
                part.tombstones,
            ]);
        }
        let bytes = [bytemuck::cast_slice(&words), &self.dictionary[..]].concat();
        let mut files = vec![folder.write_whole(CURRENT, &bytes)?];
        match folder.write_whole(SPARE, &bytes) {
            Ok(spare) => files.push(spare),
            // None is better than one that is out of date.
            Err(_) => _ = folder.remove(SPARE),
        }
        Ok(files)
    }
}

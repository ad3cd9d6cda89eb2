//! A shard's file: a header of 4 KiB, then slots.
//!
//! ```text
//! header:  stamp | slot size | slots | shards | clean | records | next version | checksum
//! slot:    version << 2 | state, u64 | key | value | zeros | checksum u32
//! ```
//!
//! A slot is free if it is all zeros. Its checksum covers the store, the shard and its place.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::bitmap::SlotNo;
use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Folder, STAMP_LEN, checksum, same};
use crate::lanes::{PAGE_BYTES, Words};
use crate::mapped::{Geometry, MAX_PAIR_SIZE};
use crate::platform::{AtomicU64, Ordering};
use crate::sys::{Access, File};

const OCCUPIED: u64 = 1;
const DELETED: u64 = 2;

/// The words after the stamp. They are rewritten in place, and lie in one sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Head {
    pub(super) slot_size: u64,
    /// The file had this many when it was last synced.
    pub(super) slots: u64,
    pub(super) shards: u64,
    /// No slot was written since a close. Then each is free or holds a key's only record.
    pub(super) clean: bool,
    /// This counts only if `clean`.
    pub(super) records: u64,
    /// The next version if `clean`. Otherwise a slot may have a higher one.
    pub(super) version: u64,
}

impl Head {
    pub(super) fn new(geometry: impl Geometry, shards: u64) -> Self {
        let slot_size = slot_words(geometry) as u64 * 8;
        Self { slot_size, slots: 0, shards, clean: false, records: 0, version: 0 }
    }

    pub(super) fn encode(&self) -> [u8; 56] {
        let words = [
            self.slot_size,
            self.slots,
            self.shards,
            self.clean.into(),
            self.records,
            self.version,
        ];
        let mut bytes = [0; 56];
        bytes[..48].copy_from_slice(bytemuck::cast_slice(&words));
        bytes[48..].copy_from_slice(&checksum(&words).to_le_bytes());
        bytes
    }

    pub(super) fn read(file: &File) -> Result<Self> {
        crate::folder::read_checked(
            file,
            |[slot_size, slots, shards, clean, records, version, sum]| {
                let head = Self { slot_size, slots, shards, clean: clean == 1, records, version };
                let plausible = slots <= u32::MAX.into() && version < 1 << 61;
                (plausible && head.encode()[48..] == sum.to_le_bytes()).then_some(head)
            },
        )
    }
}

/// What the store's header keeps of its shards' heads, to tell whether they are of its age.
pub(super) fn versions(heads: &[Head]) -> [u64; 2] {
    let versions: Vec<_> = heads.iter().map(|head| head.version).collect();
    [versions.iter().fold(0, |sum, version| version.wrapping_add(sum)), checksum(&versions) | 1]
}

fn slot_words(geometry: impl Geometry) -> usize {
    1 + (geometry.pair_size() + 4).div_ceil(8)
}

/// Room for a copy of any slot.
pub(super) type Buffer = [u64; MAX_PAIR_SIZE / 8 + 2];

pub(super) fn buffer() -> Buffer {
    [0; _]
}

/// What a slot holds.
pub(super) enum Content<'a> {
    Free,
    Torn,
    /// Without a value it is a tombstone.
    Record {
        version: u64,
        key: &'a [u8],
        value: Option<&'a [u8]>,
    },
}

#[derive(Clone, Debug)]
pub(super) struct SlotFile<G> {
    file: Arc<File>,
    words: Words,
    salt: u64,
    geometry: G,
}

impl<G: Geometry> SlotFile<G> {
    pub(super) fn create(folder: &Folder, name: FileName, head: Head) -> Result<File> {
        let mut content = head.encode().to_vec();
        content.resize(PAGE_BYTES - STAMP_LEN, 0);
        folder.publish(name, &content)
    }

    pub(super) fn map(
        folder: &Folder,
        name: FileName,
        file: File,
        geometry: G,
        access: Access,
    ) -> Result<Self> {
        let [id0, id1] = folder.identity().id;
        let (salt, words) = (checksum(&[id0, id1, name.number]), Words::map(&file, access)?);
        Ok(Self { file: file.into(), words, salt, geometry })
    }

    /// Opens one of `shards` shards, and checks its head against the store and the file.
    pub(super) fn open(
        folder: &Folder,
        name: FileName,
        geometry: G,
        shards: u64,
        access: Access,
    ) -> Result<(Self, Head)> {
        let file = folder.open_file(name, access)?;
        let head = Head::read(&file)?;
        same(file.path(), "slot size", head.slot_size, Head::new(geometry, shards).slot_size)?;
        same(file.path(), "shard count", head.shards, shards)?;
        let this = Self::map(folder, name, file, geometry, access)?;
        same(this.file.path(), "slot count", head.slots.min(this.slots().into()), head.slots)?;
        if this.words.all().len() < PAGE_BYTES / 8 {
            return Err(Flaw::CutShort.at(this.file.path(), this.words.all().len() as u64 * 8));
        }
        Ok((this, head))
    }

    pub(super) fn slot_size(&self) -> u64 {
        slot_words(self.geometry) as u64 * 8
    }

    pub(super) fn slots(&self) -> u32 {
        let slots =
            self.words.all().len().saturating_sub(PAGE_BYTES / 8) / slot_words(self.geometry);
        slots.try_into().unwrap_or(u32::MAX)
    }

    fn offset(&self, slot: u64) -> u64 {
        PAGE_BYTES as u64 + slot * self.slot_size()
    }

    pub(super) fn damage(&self, slot: SlotNo, flaw: Flaw) -> Error {
        flaw.at(self.file.path(), self.offset(slot.0.into()))
    }

    /// Gives the slots from `from` to `to` disk space.
    pub(super) fn reserve(&mut self, from: u32, to: u64) -> Result<()> {
        Error::check_size("a shard", self.offset(to), self.offset(u32::MAX.into()))?;
        let start = if from == 0 { 0 } else { self.offset(from.into()) };
        self.file.reserve(start..self.offset(to))?;
        self.words.follow(&self.file)
    }

    /// Adds `wanted` slots, or on a disk that is nearly full, at least one.
    pub(super) fn grow(&mut self, wanted: u64) -> Result<()> {
        let slots = u64::from(self.slots());
        let [from, needed, wanted] = [0, 1, wanted].map(|more| self.offset(slots + more));
        Error::check_size("a shard", wanted, self.offset(u32::MAX.into()))?;
        self.file.reserve_ahead(from, needed, wanted, self.slot_size())?;
        self.words.follow(&self.file)
    }

    /// Gives `visit` each slot.
    pub(super) fn scan(&self, mut visit: impl FnMut(SlotNo, Content) -> Result<()>) -> Result<()> {
        self.scan_runs(|_| true, |run| run.into_iter().try_for_each(|(slot, it)| visit(slot, it)))
    }

    /// Gives `visit` the slots whose place for a key has `wanted` bytes, a run at a time. They are read
    /// with system calls, to which holes do no harm, and which read ahead even in little memory.
    pub(super) fn scan_runs(
        &self,
        wanted: impl Fn(&[u8]) -> bool,
        mut visit: impl FnMut(Vec<(SlotNo, Content)>) -> Result<()>,
    ) -> Result<()> {
        const RUN: u32 = 1024;
        let (size, key_size) = (slot_words(self.geometry), self.geometry.key_size());
        let mut words = Vec::new();
        for first in (0..self.slots()).step_by(RUN as usize) {
            words.resize(RUN.min(self.slots() - first) as usize * size, 0);
            self.file.read_at(bytemuck::cast_slice_mut(&mut words), self.offset(first.into()))?;
            let slots = (first..self.slots()).map(SlotNo).zip(words.chunks(size));
            let slots = slots.filter(|(_, it)| wanted(&bytemuck::cast_slice(&it[1..])[..key_size]));
            visit(slots.map(|(slot, words)| (slot, self.decode(slot, words))).collect())?;
        }
        Ok(())
    }

    #[inline]
    fn slot(&self, slot: SlotNo) -> &[AtomicU64] {
        let first = self.offset(slot.0.into()) as usize / 8;
        self.words.all().get(first..first + slot_words(self.geometry)).unwrap_or_default()
    }

    pub(super) fn prefetch(&self, slot: SlotNo) {
        let words = self.slot(slot);
        if let [first, .., last] = words {
            crate::lanes::prefetch(first);
            crate::lanes::prefetch(last);
        }
    }

    #[inline]
    fn checksum(&self, slot: SlotNo, bytes: &[u8]) -> [u8; 4] {
        (XxHash3_64::oneshot_with_seed(self.salt ^ u64::from(slot.0), bytes) as u32).to_le_bytes()
    }

    #[inline]
    pub(super) fn write(&self, slot: SlotNo, version: u64, key: &[u8], value: Option<&[u8]>) {
        let (mut buffer, key_size) = (buffer(), self.geometry.key_size());
        let words = &mut buffer[..slot_words(self.geometry)];
        words[0] = version << 2 | if value.is_some() { OCCUPIED } else { DELETED };
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(words);
        bytes[8..][..key_size].copy_from_slice(key);
        if let Some(value) = value {
            bytes[8 + key_size..][..self.geometry.value_size()].copy_from_slice(value);
        }
        let (covered, sum) = bytes.split_at_mut(bytes.len() - 4);
        sum.copy_from_slice(&self.checksum(slot, covered));
        for (to, word) in self.slot(slot).iter().zip(words) {
            to.store(*word, Ordering::Relaxed);
        }
    }

    pub(super) fn wipe(&self, slot: SlotNo) {
        for word in self.slot(slot) {
            word.store(0, Ordering::Relaxed);
        }
    }

    /// Has the next sync write every page, also those that a failed sync left marked as written.
    pub(super) fn touch_all(&self) {
        for word in self.words.all().iter().step_by(PAGE_BYTES / 8).skip(1) {
            crate::lanes::touch(word);
        }
    }

    pub(super) fn version(&self, slot: SlotNo) -> u64 {
        self.slot(slot).first().map_or(0, |word| word.load(Ordering::Relaxed) >> 2)
    }

    pub(super) fn read<'a>(&self, slot: SlotNo, buffer: &'a mut Buffer) -> Content<'a> {
        let words = &mut buffer[..slot_words(self.geometry)];
        words.fill(0);
        for (to, word) in words.iter_mut().zip(self.slot(slot)) {
            *to = word.load(Ordering::Relaxed);
        }
        self.decode(slot, words)
    }

    fn decode<'a>(&self, slot: SlotNo, words: &'a [u64]) -> Content<'a> {
        if words.iter().all(|word| *word == 0) {
            return Content::Free;
        }
        let (version, state, bytes) = (words[0] >> 2, words[0] & 3, bytemuck::cast_slice(words));
        let (covered, sum) = bytes.split_at(bytes.len() - 4);
        if sum != self.checksum(slot, covered)
            || !matches!(state, OCCUPIED | DELETED)
            || version >= 1 << 61
        {
            return Content::Torn;
        }
        let (key, value) =
            covered[8..][..self.geometry.pair_size()].split_at(self.geometry.key_size());
        Content::Record { version, key, value: (state == OCCUPIED).then_some(value) }
    }

    /// Hints that the slots which a scan has passed on its way to `slot` need not stay in memory.
    pub(super) fn evict_before(&self, slot: SlotNo, evicted: &mut u64) {
        const STEP: u64 = 2 << 20;
        let end = self.offset(slot.0.into()) / STEP * STEP;
        self.file.evict(std::mem::replace(evicted, end)..end);
    }

    /// Whether `slot` is a sound record of just this key and value.
    pub(super) fn holds(&self, slot: SlotNo, wanted: (&[u8], &[u8])) -> bool {
        matches!(self.read(slot, &mut buffer()), Content::Record { key, value: Some(value), .. } if (key, value) == wanted)
    }

    pub(super) fn write_head(&self, head: Head) -> Result<()> {
        self.file.write_at(&head.encode(), STAMP_LEN as u64)
    }

    pub(super) fn mark_changed(&self) {
        self.file.mark_changed();
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.words.sync(&self.file)
    }
}

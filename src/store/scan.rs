//! Going through records in the order of their files, which is far faster than that of the trie.
//!
//! The trie still says which records there are: a scan of it meets each fingerprint once, whatever
//! is written or compacted meanwhile. Its entries are gathered in parts, and each part is sorted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::location::{Fingerprint, Location, Tag};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::mapped::Few;
use crate::segment::{Segment, Segments};

/// The first parts are small, for a caller who wants only a few records.
const FIRST_PARTS: [usize; 2] = [64, 4096];
/// The heap that a part may take in a store that fits in memory, where more parts cost little.
const PART_BYTES: u64 = 256 << 20;
/// Records are loaded from memory this many ahead, and from disk this many bytes ahead.
const LEAD: usize = 12;
const DISK_LEAD: u64 = 4 << 20;
/// Records that are closer than this are read from disk together.
const GAP: u32 = 32 << 10;

/// A fingerprint, with the location of its record if it had just one.
pub(super) type Sighting = (Fingerprint, Option<Location>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Files,
    /// Deletes in this order empty one leaf after another. In any other they make the trie grow at first.
    Trie,
}

#[derive(Clone, Copy)]
struct Entry {
    offset: u32,
    fingerprint: Fingerprint,
}

/// The entries of a part that lead into one segment.
#[derive(Default)]
struct Run {
    number: u32,
    /// `None` if it cannot be opened, which a lookup will explain.
    segment: Option<Arc<Segment>>,
    entries: Vec<Entry>,
    next: usize,
    /// The entries before this one have been asked from the disk.
    fetched: usize,
}

pub(super) struct Scan<'a, I> {
    folder: &'a Folder,
    segments: &'a Segments,
    source: std::iter::Fuse<I>,
    /// Only fingerprints with this one are wanted.
    tag: Option<Tag>,
    order: Order,
    parts: usize,
    /// Of this part: what has no one location, and the runs that are still to come.
    others: VecDeque<Result<Fingerprint>>,
    runs: BTreeMap<u32, Vec<Entry>>,
    run: Run,
}

impl<'a, I: Iterator<Item = Result<Few<Sighting>>>> Scan<'a, I> {
    pub(super) fn new(
        folder: &'a Folder,
        segments: &'a Segments,
        tag: Option<Tag>,
        order: Order,
        source: I,
    ) -> Self {
        let (others, runs, run) = Default::default();
        Self { folder, segments, source: source.fuse(), tag, order, parts: 0, others, runs, run }
    }

    /// The segment of the last item that had a location.
    #[inline]
    pub(super) fn segment(&self) -> Option<&Arc<Segment>> {
        self.run.segment.as_ref()
    }

    /// Up to `count` of the fingerprints that come next.
    #[inline]
    pub(super) fn upcoming(&self, count: usize) -> impl Iterator<Item = Fingerprint> {
        self.run.entries[self.run.next..].iter().take(count).map(|entry| entry.fingerprint)
    }

    fn heap_bytes(&self) -> usize {
        let budget = self.folder.budget();
        let most = if budget.segments_fit() { PART_BYTES } else { u64::MAX };
        (budget.working_memory() / 4).min(most) as usize
    }

    /// The entries take three quarters of the heap. The rest is for their lists to grow and be sorted in.
    fn part_len(&self) -> usize {
        let len = self.heap_bytes() / 4 * 3 / size_of::<Entry>();
        let part = if self.order == Order::Trie { 0 } else { self.parts };
        FIRST_PARTS.get(part).map_or(len, |first| len.min(*first)).max(FIRST_PARTS[0])
    }

    /// Says whether there was anything left.
    fn gather(&mut self) -> bool {
        // A cache of the runs, as most stores have few segments.
        const WAYS: usize = 256;
        let mut open: Vec<(u32, Vec<Entry>)> = vec![(0, Vec::new()); WAYS];
        let (len, runs) = (self.part_len(), &mut self.runs);
        let mut close = |(number, entries): &mut (u32, Vec<Entry>)| match runs.get_mut(number) {
            _ if entries.is_empty() => {}
            Some(run) => {
                make_room(run, entries.len());
                run.append(entries);
            }
            None => _ = runs.insert(*number, std::mem::take(entries)),
        };
        let mut taken = 0;
        while taken < len
            && let Some(sightings) = self.source.next()
        {
            let sightings = sightings.unwrap_or_else(|error| {
                self.others.push_back(Err(error));
                taken += 1;
                Few::new()
            });
            for &(fingerprint, location) in
                sightings.iter().filter(|it| self.tag.is_none_or(|tag| it.0.tag() == tag))
            {
                taken += 1;
                let Some(Location { segment, offset }) = location else {
                    self.others.push_back(Ok(fingerprint));
                    continue;
                };
                let way = &mut open[(segment / 2) as usize % WAYS];
                if way.0 != segment {
                    close(way);
                    way.0 = segment;
                }
                make_room(&mut way.1, 1);
                way.1.push(Entry { offset, fingerprint });
            }
        }
        for way in &mut open {
            close(way);
        }
        self.parts += 1;
        !(self.others.is_empty() && self.runs.is_empty())
    }

    #[cold]
    fn next_run(&mut self) -> Option<Result<Sighting>> {
        self.run = Run::default();
        if self.others.is_empty() && self.runs.is_empty() && !self.gather() {
            return None;
        }
        if let Some(other) = self.others.pop_front() {
            return Some(other.map(|fingerprint| (fingerprint, None)));
        }
        let (number, entries) = self.runs.pop_first()?;
        let segment = self.segments.read(number.into(), |it| Ok::<_, Error>(it.clone())).ok();
        let entries = sorted(entries, self.heap_bytes() / 8);
        self.run = Run { number, segment, entries, next: 0, fetched: 0 };
        self.next()
    }
}

impl<I: Iterator<Item = Result<Few<Sighting>>>> Iterator for Scan<'_, I> {
    type Item = Result<Sighting>;

    #[inline(always)]
    fn next(&mut self) -> Option<Result<Sighting>> {
        let Some(&Entry { offset, fingerprint }) = self.run.entries.get(self.run.next) else {
            return self.next_run();
        };
        self.run.look_ahead(offset);
        self.run.next += 1;
        Some(Ok((fingerprint, Some(Location { segment: self.run.number, offset }))))
    }
}

impl Run {
    /// Comes before the record at `offset` is read.
    #[inline]
    fn look_ahead(&mut self, offset: u32) {
        let Some(segment) = &self.segment else { return };
        if let Some(later) = self.entries.get(self.next + LEAD) {
            segment.prefetch_frame(later.offset.into());
        }
        while let Some(first) = self.entries.get(self.fetched).map(|entry| entry.offset)
            && u64::from(first.saturating_sub(offset)) < DISK_LEAD
        {
            let mut last = first;
            while let Some(next) = self.entries.get(self.fetched)
                && next.offset.saturating_sub(last) < GAP
                && next.offset.saturating_sub(first) < 4 * GAP
            {
                (last, self.fetched) = (next.offset, self.fetched + 1);
            }
            segment.fetch(first.into()..u64::from(last) + 512);
        }
    }
}

/// Grows a list by an eighth, where it would double by itself.
#[inline]
fn make_room(entries: &mut Vec<Entry>, more: usize) {
    if entries.capacity() - entries.len() < more {
        entries.reserve_exact(more.max(entries.len() / 8).max(4));
    }
}

/// Sorts by offset, whose lowest bits do not matter. A radix sort is quicker than comparing, but needs a
/// copy, which may take `spare_bytes`.
fn sorted(mut entries: Vec<Entry>, spare_bytes: usize) -> Vec<Entry> {
    const BITS: u32 = 11;
    if entries.len() < 1 << BITS || size_of_val(&*entries) > spare_bytes {
        entries.sort_unstable_by_key(|entry| entry.offset);
        return entries;
    }
    let (highest, mut other) = (entries.iter().fold(1, |all, it| all | it.offset), entries.clone());
    for shift in (5..=highest.ilog2()).step_by(BITS as usize) {
        let digit = |entry: &Entry| (entry.offset >> shift) as usize % (1 << BITS);
        let (mut next, mut start) = ([0_usize; 1 << BITS], 0);
        for entry in &entries {
            next[digit(entry)] += 1;
        }
        for count in &mut next {
            start += std::mem::replace(count, start);
        }
        for entry in &entries {
            other[next[digit(entry)]] = *entry;
            next[digit(entry)] += 1;
        }
        std::mem::swap(&mut entries, &mut other);
    }
    entries
}

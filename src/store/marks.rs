//! Which records of a cache were read lately: a bitmap for each segment, in this process's memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;

use super::location::Location;

/// All bitmaps together have about so many bits at most.
const MOST_BITS: u64 = 1 << 28;

#[derive(Debug)]
pub(super) struct ReadMarks {
    /// Each bit stands for `1 << shift` bytes. In a very large cache small records share one, and so
    /// spare each other.
    shift: u32,
    words: usize,
    /// A segment has a bitmap from its first read on.
    segments: ArcSwap<BTreeMap<u32, Marks>>,
}

/// The marks of one segment.
#[derive(Clone)]
pub(super) struct Marks {
    shift: u32,
    words: Arc<Box<[AtomicU64]>>,
}

impl Marks {
    #[inline]
    fn bit(&self, at: Location) -> (&AtomicU64, u64) {
        let index = (at.offset >> self.shift) as usize;
        (&self.words[(index / 64) & (self.words.len() - 1)], 1 << (index % 64))
    }

    #[inline]
    fn set(&self, at: Location) {
        // Readers of a popular key only load, and so share its cache line.
        if !self.has(at) {
            let (word, bit) = self.bit(at);
            word.fetch_or(bit, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn has(&self, at: Location) -> bool {
        let (word, bit) = self.bit(at);
        word.load(Ordering::Relaxed) & bit != 0
    }
}

impl std::fmt::Debug for Marks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Marks").finish_non_exhaustive()
    }
}

impl ReadMarks {
    pub(super) fn new(cache_size: u64, segment_size: u64) -> Self {
        // No record is shorter than 16 bytes.
        let shift = (cache_size / MOST_BITS).clamp(16, 1 << 20).ilog2();
        let words = ((segment_size >> shift) / 64 + 1).next_power_of_two() as usize;
        Self { shift, words, segments: ArcSwap::default() }
    }

    #[inline]
    pub(super) fn set(&self, at: Location) {
        match self.segments.load().get(&at.segment) {
            Some(marks) => marks.set(at),
            None => self.set_first(at),
        }
    }

    #[cold]
    fn set_first(&self, at: Location) {
        let new = Marks { shift: self.shift, words: bytemuck::zeroed_slice_box(self.words).into() };
        self.segments.rcu(|segments| {
            let mut segments = BTreeMap::clone(segments);
            segments.entry(at.segment).or_insert_with(|| new.clone()).set(at);
            segments
        });
    }

    /// Clears the marks of a segment, and returns them.
    pub(super) fn take(&self, segment: u32) -> Option<Marks> {
        self.retain(|number| number != segment).get(&segment).cloned()
    }

    /// Forgets the segments that are not `wanted`, and returns all that there were.
    pub(super) fn retain(&self, wanted: impl Fn(u32) -> bool) -> Arc<BTreeMap<u32, Marks>> {
        self.segments.rcu(|segments| {
            let kept = segments.iter().filter(|(number, _)| wanted(**number));
            kept.map(|(number, marks)| (*number, marks.clone())).collect::<BTreeMap<_, _>>()
        })
    }
}

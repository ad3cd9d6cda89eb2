//! Many keys at once, arranged so that their cache misses overlap.

use super::Trie;
use super::branch::Place;
use super::geometry::{Geometry, HEADER_WORDS, MAX_ENTRY_SIZE};
use super::hash::Hash;
use super::leaf::{Leaf, Probe};
use super::tags::GROUP;
use crate::error::Result;
use crate::lanes::Pages;

/// Keys between one stage of the pipeline and the next: time enough for a miss.
const GAP: usize = 10;

/// Keys in the pipeline together.
pub(crate) const FLIGHT: usize = (3 * GAP + 1).next_power_of_two();

/// Keys whose leaves are asked from the disk together.
const DISK_RUN: usize = 256;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Calls `finish` for each of `count` keys in turn, when all that it will read is in the
    /// cache. Meanwhile the keys after it are loading their entry, their tags and their cell.
    #[inline(always)]
    fn pipeline<const WRITING: bool>(
        &self,
        count: usize,
        hash: impl Fn(usize) -> Hash,
        mut finish: impl FnMut(usize, Hash) -> Result<()>,
    ) -> Result<()> {
        let (mut hashes, mut leaves) = ([Hash::default(); FLIGHT], [None; FLIGHT]);
        for tick in 0..count + 3 * GAP {
            let stage = |stage: usize| Some(tick.wrapping_sub(stage * GAP)).filter(|n| *n < count);
            if tick % DISK_RUN == 0 && self.core.pages.is_mostly_on_disk() {
                self.fetch_leaves((tick..count.min(tick + DISK_RUN)).map(&hash));
            }
            if let Some(index) = stage(0) {
                hashes[index % FLIGHT] = hash(index);
                if let Some(cell) = self.root_cell(hashes[index % FLIGHT].route()) {
                    P::prefetch(cell.word);
                }
            }
            if let Some(index) = stage(1) {
                leaves[index % FLIGHT] = self.prefetch_tags(hashes[index % FLIGHT]);
            }
            if let Some(index) = stage(2)
                && let Some(leaf) = leaves[index % FLIGHT]
            {
                self.prefetch_entry::<WRITING>(leaf, hashes[index % FLIGHT]);
            }
            if let Some(index) = stage(3) {
                finish(index, hashes[index % FLIGHT])?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn fetch_leaves(&self, hashes: impl Iterator<Item = Hash>) {
        for place in hashes.filter_map(|hash| self.walk(hash.route()).ok()) {
            self.core.pages.read_ahead(place.leaf.number);
        }
    }

    #[inline(always)]
    fn prefetch_tags(&self, hash: Hash) -> Option<Leaf<'_, G>> {
        let leaf = self.walk(hash.route()).ok()?.leaf;
        let group = hash.home(self.geometry.slots()).0 / GROUP;
        P::prefetch(leaf.page.as_ptr().wrapping_add(HEADER_WORDS + group));
        Some(leaf)
    }

    /// Starts loading the entry that the tags point out; or the header, on which a miss rests, and
    /// for a writer the vacant slot.
    #[inline(always)]
    fn prefetch_entry<const WRITING: bool>(&self, leaf: Leaf<'_, G>, hash: Hash) {
        let slot = match leaf.first_candidate(hash) {
            Some(Probe::Found(slot)) => slot,
            other => {
                P::prefetch(leaf.page);
                let Some(Probe::Vacant(vacancy)) = other.filter(|_| WRITING) else { return };
                vacancy.slot(hash.home(self.geometry.slots()))
            }
        };
        let words = leaf.slot(slot);
        P::prefetch(&words[0]);
        P::prefetch(&words[words.len() - 1]);
    }

    /// Starts loading what changes of up to [`FLIGHT`] keys will touch.
    #[inline(never)]
    pub(crate) fn prepare(&self, hashes: &[Hash]) {
        if self.core.pages.is_mostly_on_disk() {
            self.fetch_leaves(hashes.iter().copied());
        }
        self.prepare_cached(hashes);
    }

    /// The same for leaves that are known to be in memory.
    #[inline(never)]
    pub(crate) fn prepare_cached(&self, hashes: &[Hash]) {
        for cell in hashes.iter().filter_map(|hash| self.root_cell(hash.route())) {
            P::prefetch(cell.word);
        }
        let leaves: arrayvec::ArrayVec<_, FLIGHT> =
            hashes.iter().take(FLIGHT).map(|hash| self.prefetch_tags(*hash)).collect();
        for (leaf, hash) in leaves.into_iter().zip(hashes) {
            if let Some(leaf) = leaf {
                self.prefetch_entry::<true>(leaf, *hash);
            }
        }
    }

    /// Starts loading the header, the tags and the home slot for one key.
    #[inline(always)]
    pub(crate) fn start_loading(&self, hash: Hash) {
        if let Some(Place { leaf, .. }) = self.hop(hash.route()) {
            let group = hash.home(self.geometry.slots()).0 / GROUP;
            P::prefetch(leaf.page.as_ptr().wrapping_add(HEADER_WORDS + group));
            P::prefetch(leaf.page);
            leaf.prefetch_home::<P>(hash);
        }
    }

    /// Looks up `count` keys, and gives `answer` the value of each in turn.
    #[inline(always)]
    pub(crate) fn get_many<'a>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'a [u8],
        mut answer: impl FnMut(Option<&[u8]>),
    ) -> Result<()> {
        let mut value = [0; MAX_ENTRY_SIZE];
        let value = &mut value[..self.geometry.value_size()];
        self.pipeline::<false>(
            count,
            #[inline(always)]
            |index| self.hash(key(index)),
            #[inline(always)]
            |index, hash| {
                let quick = self.hop(hash.route()).and_then(
                    #[inline(always)]
                    |at| {
                        at.try_find(
                            hash,
                            key(index),
                            #[inline(always)]
                            |found| value.copy_from_slice(found),
                        )
                    },
                );
                let found = quick.map_or_else(|| self.get(key(index), value), Ok)?;
                answer(found.then_some(value));
                Ok(())
            },
        )
    }

    /// Inserts the pairs at the positions in `order`, and returns how many were new. `written` is
    /// as for [`Self::insert`].
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        order: &[(Hash, usize)],
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
    ) -> Result<u64> {
        let (existing, mut new) = (&mut [0; MAX_ENTRY_SIZE][..self.geometry.value_size()], 0);
        self.pipeline::<true>(
            order.len(),
            #[inline(always)]
            |index| {
                let (key, value) = pair(order[index].1);
                P::prefetch(key.as_ptr());
                P::prefetch(value.as_ptr_range().end.wrapping_sub(1));
                order[index].0
            },
            #[inline(always)]
            |index, hash| {
                let (key, value) = pair(order[index].1);
                new += u64::from(self.insert(hash, key, value, existing, &written)?);
                Ok(())
            },
        )?;
        Ok(new)
    }
}

/// Each hash with its position, in the order of their top bits. The sort is stable.
pub(crate) fn group_by_hash(hashes: Vec<Hash>) -> Vec<(Hash, usize)> {
    let bits = (hashes.len() / 16).clamp(2, 2048).ilog2();
    let bucket = |hash: Hash| (hash.0 >> (64 - bits)) as usize;
    let mut next = vec![0; 1 << bits];
    for hash in &hashes {
        next[bucket(*hash)] += 1;
    }
    let mut start = 0;
    for count in &mut next {
        start += std::mem::replace(count, start);
    }
    let mut order = vec![(Hash::default(), 0); hashes.len()];
    for (position, hash) in hashes.into_iter().enumerate() {
        order[next[bucket(hash)]] = (hash, position);
        next[bucket(hash)] += 1;
    }
    order
}

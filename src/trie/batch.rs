//! Many keys at once, arranged so that their cache misses overlap.

use arrayvec::ArrayVec;

use super::Trie;
use super::branch::{Cell, Place};
use super::geometry::{Geometry, HEADER_WORDS, MAX_ENTRY_SIZE};
use super::hash::{Hash, Route};
use super::leaf::Probe;
use super::tags::GROUP;
use crate::error::Result;
use crate::lanes::Pages;
use crate::platform::LEVELS;

/// Keys in flight together: about as many misses as a core can have under way.
pub(crate) const FLIGHT: usize = 32;

/// Pairs that are grouped by hash together, which takes 24 bytes of heap each.
const ROUND: usize = 1 << 21;

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Walks to the leaves for `hashes` side by side, a level at a time, and starts loading what
    /// searches there will read: first all tags, then the entries that those tags point out.
    #[inline(always)]
    fn warm<'a, const WRITING: bool>(
        &'a self,
        hashes: &[Hash],
        places: &mut ArrayVec<Option<Place<'a, G>>, FLIGHT>,
    ) {
        let mut ways = ArrayVec::<(Route, Cell<'_>), FLIGHT>::new();
        for route in hashes.iter().map(|hash| hash.route()) {
            ways.extend(self.root_cell(route).map(|cell| (route, cell)));
        }
        for level in 1..LEVELS.len() {
            let mut deeper = false;
            for (route, cell) in &mut ways {
                let pointer = cell.load();
                // A cell that became a branch meanwhile is left behind, and costs a second walk.
                if !pointer.is_leaf()
                    && cell.level + 1 == level
                    && let Some(next) = self.cell(pointer, level, *route)
                {
                    P::prefetch(next.word());
                    (*cell, deeper) = (next, true);
                }
            }
            if !deeper {
                break;
            }
        }
        let home = |hash: &Hash| hash.home(self.geometry.slots());
        places.clear();
        for (index, hash) in hashes.iter().enumerate() {
            let place = ways.get(index).and_then(|(_, cell)| self.place(*cell, cell.load()).ok());
            if let Some(Place { leaf, .. }) = place {
                self.pages.read_ahead(leaf.number);
                P::prefetch(leaf.page.as_ptr().wrapping_add(HEADER_WORDS + home(hash).0 / GROUP));
            }
            places.push(place);
        }
        for (hash, place) in hashes.iter().zip(places) {
            let Some(Place { leaf, .. }) = place else { continue };
            let slot = match leaf.first_candidate(*hash) {
                Some(Probe::Found(slot)) => slot,
                other => {
                    P::prefetch(leaf.page);
                    let Some(Probe::Vacant(vacancy)) = other.filter(|_| WRITING) else { continue };
                    vacancy.slot(home(hash))
                }
            };
            let words = leaf.slot(slot);
            P::prefetch(&words[0]);
            P::prefetch(&words[words.len() - 1]);
        }
    }

    /// Starts loading what changes of up to [`FLIGHT`] keys will touch.
    pub(crate) fn prepare<K: AsRef<[u8]>>(&self, keys: impl Iterator<Item = K>) {
        let hashes: ArrayVec<_, FLIGHT> =
            keys.take(FLIGHT).map(|k| self.hash(k.as_ref())).collect();
        self.warm::<true>(&hashes, &mut ArrayVec::new());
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
        let mut places = ArrayVec::new();
        for first in (0..count).step_by(FLIGHT) {
            let flight = first..count.min(first + FLIGHT);
            let hashes: ArrayVec<Hash, FLIGHT> =
                flight.clone().map(|i| self.hash(key(i))).collect();
            self.warm::<false>(&hashes, &mut places);
            for ((index, hash), place) in flight.zip(&hashes).zip(&places) {
                let glance = place.as_ref().and_then(|at| at.glance(*hash, key(index), value));
                let found = glance.map_or_else(|| self.get(key(index), value), Ok)?;
                answer(found.then_some(value));
            }
        }
        Ok(())
    }

    /// Inserts `count` pairs and returns how many were new. Of equal keys the first wins.
    /// `written` is as for [`Self::insert`]; `between` runs now and then with no lock held.
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        count: usize,
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
        between: impl Fn() -> Result<()>,
    ) -> Result<u64> {
        let mut existing = [0; MAX_ENTRY_SIZE];
        let existing = &mut existing[..self.geometry.value_size()];
        let (mut new, mut places) = (0, ArrayVec::new());
        for first in (0..count).step_by(ROUND) {
            let round = first..count.min(first + ROUND);
            let order = group_by_hash(round.map(|index| self.hash(pair(index).0)).collect());
            for flight in order.chunks(FLIGHT) {
                let pair = |offset: usize| pair(first + offset);
                for (_, offset) in flight {
                    let (key, value) = pair(*offset);
                    key.first().into_iter().chain(value.last()).for_each(|at| P::prefetch(at));
                }
                let hashes: ArrayVec<_, FLIGHT> = flight.iter().map(|(hash, _)| *hash).collect();
                self.warm::<true>(&hashes, &mut places);
                for (&(hash, offset), at) in flight.iter().zip(&places) {
                    let (key, value) = pair(offset);
                    new += u64::from(self.insert_at(
                        at.as_ref(),
                        hash,
                        key,
                        value,
                        existing,
                        &written,
                    )?);
                }
                between()?;
            }
        }
        Ok(new)
    }
}

/// Each hash with its position, in the order of their top bits. The sort is stable.
fn group_by_hash(hashes: Vec<Hash>) -> Vec<(Hash, usize)> {
    let bits = (hashes.len() / 16).clamp(2, 2048).ilog2();
    let bucket = |hash: Hash| (hash.0 >> (64 - bits)) as usize;
    let mut next = vec![0; 1 << bits];
    hashes.iter().for_each(|hash| next[bucket(*hash)] += 1);
    next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let mut order = vec![(Hash::default(), 0); hashes.len()];
    for (position, hash) in hashes.into_iter().enumerate() {
        order[next[bucket(hash)]] = (hash, position);
        next[bucket(hash)] += 1;
    }
    order
}

//! The steps of a sweep, and the building of the filter. One thread at a time takes them.
//!
//! Both go through the old trie in the order of its pages, so that the disk sees one pass from front
//! to back. A key can be moved again without harm, so a sweep that failed is simply run again.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::filter::Filter;
use super::young::Items;
use super::{Generations, Side};
use crate::error::Result;
use crate::lanes::{PageNo, Pages};
use crate::trie::{Change, Cursor, FLIGHT, Geometry, Hash, Span};

impl<P: Pages, G: Geometry> Generations<P, G> {
    /// The hashes in a young trie, each with the old page that it belongs in, and in their order.
    /// `reached` is told of each leaf that is read.
    pub(crate) fn plan(
        &self,
        side: Side,
        reached: &mut dyn FnMut(Cursor),
    ) -> Result<Vec<(PageNo, Hash)>> {
        let young = self.young(side);
        let geometry = young.geometry();
        let most = u64::from(young.pages().end().0) * geometry.slots() as u64;
        let (mut plan, mut next) =
            (Vec::with_capacity(young.len().min(most) as usize), Some(Cursor::START));
        while let Some(cursor) = next {
            reached(cursor);
            let mut step = young.scan(cursor, false);
            step.damage.pop().map_or(Ok(()), Err)?;
            for pair in step.pairs.chunks(geometry.pair_size()) {
                let hash = young.hash(&pair[..geometry.key_size()]);
                plan.push((self.old.page_of(hash)?, hash));
            }
            next = step.next;
        }
        plan.sort_unstable();
        plan.dedup();
        Ok(plan)
    }

    /// Gives `visit` each key with one of these hashes in a young trie, and its entries there. It
    /// runs under the lock on `moving`.
    fn each_key(
        &self,
        side: Side,
        jobs: &[(PageNo, Hash)],
        mut visit: impl FnMut(Hash, &[u8], &Items) -> Result<()>,
    ) -> Result<()> {
        let (young, mut found) = (self.young(side), smallvec::SmallVec::<[u8; 64]>::new());
        let geometry = young.geometry();
        let mut items = Items::new(geometry.value_size() - 1);
        for flight in jobs.chunks(FLIGHT) {
            let hashes: ArrayVec<_, FLIGHT> = flight.iter().map(|(_, hash)| *hash).collect();
            young.prepare_cached(&hashes);
            self.old.prepare_cached(&hashes);
            let _alone = self.core.moving.lock();
            for hash in hashes {
                young.gather(hash, &mut found, |pair, found| found.extend_from_slice(pair))?;
                let pairs = || {
                    found.chunks(geometry.pair_size()).map(|it| it.split_at(geometry.key_size()))
                };
                for (index, (key, _)) in pairs().enumerate() {
                    let is_alone = found.len() == geometry.pair_size();
                    if is_alone
                        || young.hash(key) == hash && pairs().take(index).all(|it| it.0 != key)
                    {
                        items.bytes.clear();
                        for (_, marked) in pairs().filter(|(other, _)| is_alone || *other == key) {
                            items.bytes.extend_from_slice(marked);
                        }
                        visit(hash, key, &items)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Makes the old trie say of the keys in this part of a plan what the `frozen` one does.
    pub(crate) fn move_keys(&self, frozen: Side, jobs: &[(PageNo, Hash)]) -> Result<()> {
        let filter = self.core.filter.load_full();
        self.each_key(frozen, jobs, |hash, key, held| {
            let before = self.old_values(hash, key)?;
            let mut gone = before.values().filter(|value| held.hides() && !held.has(value));
            let mut come = held.values().filter(|value| !before.has(value));
            if let Some(filter) = filter.as_ref().filter(|_| before.is_empty()) {
                filter.add(hash);
            }
            loop {
                match (gone.next(), come.next()) {
                    (None, None) => return Ok(()),
                    (old, new) => self
                        .old
                        .change(Change { is_counted: false, ..Change::new(key, old, new) })?,
                };
            }
        })
    }

    /// For a recovery where values never change: how many keys in this part of a plan the young trie at
    /// `side` has, and no generation below it.
    pub(crate) fn count_new(&self, side: Side, jobs: &[(PageNo, Hash)]) -> Result<u64> {
        let (below, mut count) = (self.lineup().frozen().filter(|frozen| *frozen != side), 0);
        self.each_key(side, jobs, |hash, key, _| {
            let below = &mut below.into_iter().map(|side| self.young(side));
            count += u64::from(self.values_in(below, hash, key)?.is_empty());
            Ok(())
        })?;
        Ok(count)
    }

    pub(crate) fn lacks_good_filter(&self) -> bool {
        self.core.filter.load().as_ref().is_none_or(|filter| filter.is_full())
    }

    /// Begins a filter of `bytes`. Until it is installed, no key may come into the old trie.
    pub(crate) fn new_filter(&self, bytes: u64) -> NewFilter<'_, P, G> {
        NewFilter { generations: self, filter: Filter::new(bytes) }
    }
}

/// A filter that has yet to be given each leaf of the old trie.
pub(crate) struct NewFilter<'a, P, G> {
    generations: &'a Generations<P, G>,
    filter: Filter,
}

impl<P: Pages, G: Geometry> NewFilter<'_, P, G> {
    pub(crate) fn add_leaf(&mut self, span: Span) -> Result<()> {
        let (old, mut next) = (&self.generations.old, Some(Cursor::at(span.first)));
        let (key_size, pair_size) = (old.geometry().key_size(), old.geometry().pair_size());
        while let Some(cursor) = next.filter(|cursor| span.contains(cursor.route())) {
            let mut step = old.scan(cursor, false);
            step.damage.pop().map_or(Ok(()), Err)?;
            for index in 0..step.count {
                self.filter.add(old.hash(&step.pairs[index * pair_size..][..key_size]));
            }
            next = step.next;
        }
        Ok(())
    }

    pub(crate) fn install(self) {
        self.generations.core.filter.store(Some(Arc::new(self.filter.finish())));
    }
}

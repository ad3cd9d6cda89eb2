//! Inserts and changes. They go to the active young trie, or if there is none, to the old one.
//!
//! Inserts may race for a key. Of changes, the caller lets only one be made to a key at a time.

use super::young::{Answer, Items, Mark, Young};
use super::{Generations, Lineup};
use crate::error::Result;
use crate::lanes::Pages;
use crate::trie::{Change, FLIGHT, Geometry, Hash, MAX_ENTRY_SIZE};

impl<P: Pages, G: Geometry> Generations<P, G> {
    /// As [`Trie::insert`](crate::trie::Trie::insert).
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        let (hash, _gate) = (self.old.hash(key), self.enter());
        let lineup = self.lineup();
        if lineup.has_young()
            && let Some(new) = self.insert_young(lineup, hash, (key, value), existing, &written)?
        {
            return Ok(new);
        }
        self.old.insert(hash, key, value, existing, written)
    }

    /// Gives `None` if the key is for the old trie.
    #[inline(never)]
    fn insert_young(
        &self,
        lineup: Lineup,
        hash: Hash,
        (key, value): (&[u8], &[u8]),
        existing: &mut [u8],
        written: &dyn Fn(&[u8]),
    ) -> Result<Option<bool>> {
        for young in self.young_in(lineup) {
            young.start_loading(hash);
        }
        let asks_old = lineup.active().is_some() && self.old_may_have(hash);
        if asks_old {
            self.old.start_loading(hash);
        }
        for young in self.young_in(lineup) {
            if young.has_first(hash, key, existing)? {
                return Ok(Some(false));
            }
        }
        let Some(active) = lineup.active() else { return Ok(None) };
        if asks_old
            && self
                .old
                .try_get(hash, key, existing)
                .map_or_else(|| self.old.get(key, existing), Ok)?
        {
            return Ok(Some(false));
        }
        let counted = |pair: &[u8]| {
            self.old.count_insert();
            written(pair);
        };
        self.young(active).insert_unmarked(hash, (key, value), existing, &counted).map(Some)
    }

    /// Inserts the pairs at the positions in `order`, and returns how many were new.
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        order: &[(Hash, usize)],
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
    ) -> Result<u64> {
        let gate = self.enter();
        if !self.lineup().has_young() {
            return self.old.insert_many(order, pair, written);
        }
        drop(gate);
        let (existing, mut new) = (&mut [0; MAX_ENTRY_SIZE][..self.old.geometry().value_size()], 0);
        for flight in order.chunks(FLIGHT) {
            self.prepare(&flight.iter().map(|it| it.0).collect::<arrayvec::ArrayVec<_, FLIGHT>>());
            for (key, value) in flight.iter().map(|(_, position)| pair(*position)) {
                new += u64::from(self.insert(key, value, existing, &written)?);
            }
        }
        Ok(new)
    }

    /// For a recovery where values never change: gives a young trie those of `pairs` that no
    /// generation has, and does not count them. If it `avoids_old`, the old trie is not asked.
    pub(crate) fn restore(
        &self,
        pairs: &mut dyn Iterator<Item = (&[u8], &[u8])>,
        avoids_old: bool,
    ) -> Result<()> {
        let (lineup, mut buffer) = (self.lineup(), [0; MAX_ENTRY_SIZE]);
        let Some(newest) = self.young_in(lineup).next() else { return Ok(()) };
        for (key, value) in pairs {
            let (hash, existing) = (self.old.hash(key), &mut buffer[..value.len()]);
            let mut is_known = false;
            for young in self.young_in(lineup) {
                is_known = is_known || young.has_first(hash, key, existing)?;
            }
            if !is_known && (avoids_old || !self.old.get(key, existing)?) {
                newest.insert_unmarked(hash, (key, value), existing, &|_| ())?;
            }
        }
        Ok(())
    }

    /// As [`Trie::change`](crate::trie::Trie::change). After an error nothing has changed.
    pub(crate) fn change(&self, change: Change) -> Result<bool> {
        let _gate = self.enter();
        let lineup = self.lineup();
        match lineup.active() {
            Some(active) => {
                self.counting(change, || self.stage(self.young(active), lineup, change))
            }
            None => self.change_older(lineup, change),
        }
    }

    /// Replaces or removes a value where it lies, unless that is the active trie. So this works
    /// when that trie cannot grow.
    pub(crate) fn change_in_place(&self, change: Change) -> Result<bool> {
        let _gate = self.enter();
        let (lineup, hash) = (self.lineup(), self.old.hash(change.key));
        if let Some(active) = lineup.active() {
            let held = self.young(active).items(hash, change.key)?;
            if held.hides() || change.old.is_none_or(|old| held.has(old)) {
                return Ok(false);
            }
        }
        self.change_older(lineup, Change { may_split: false, ..change })
    }

    /// Counts what `make` adds before it can be seen, and what it removes once it is gone.
    fn counting(&self, change: Change, make: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let growth = i64::from(change.new.is_some()) - i64::from(change.old.is_some());
        let early = growth.max(0);
        if early != 0 {
            self.old.count_change(early);
        }
        let made = make();
        let late = if matches!(made, Ok(true)) { growth - early } else { -early };
        if late != 0 {
            self.old.count_change(late);
        }
        made
    }

    fn stage(&self, active: &Young<P>, lineup: Lineup, change: Change) -> Result<bool> {
        let (key, hash) = (change.key, self.old.hash(change.key));
        let held = active.items(hash, key)?;
        let Some(old) = change.old.filter(|old| !held.has(old)) else {
            return active.change_held(&held, change).map(|()| true);
        };
        if held.hides() {
            return Ok(false);
        }
        let frozen = lineup.frozen().map(|side| self.young(side));
        let below = self.values_in(&mut frozen.into_iter(), hash, key)?;
        if !below.has(old) {
            return Ok(false);
        }
        active.hide_below(&held, &below, old, change).map(|()| true)
    }

    /// Changes the old trie, and the frozen one if that has a say. The sweep may or may not have
    /// moved the key, and either way it leaves the old trie as the frozen one has it.
    fn change_older(&self, lineup: Lineup, change: Change) -> Result<bool> {
        let Some(frozen) = lineup.frozen().map(|side| self.young(side)) else {
            return self.old.change(change);
        };
        let held = frozen.items(self.old.hash(change.key), change.key)?;
        if held.is_empty() {
            return self.old.change(change);
        }
        let _alone = self.core.moving.lock();
        if !change.old.map_or(held.hides(), |old| held.has(old)) {
            return if held.hides() { Ok(false) } else { self.old.change(change) };
        }
        frozen.spare_a_page()?;
        self.counting(change, || {
            let change = Change { is_counted: false, ..change };
            let was_moved = self.old.change(change)?;
            let changed = frozen.change_held(&held, change);
            if changed.is_err() && was_moved {
                self.old.change(Change { old: change.new, new: change.old, ..change })?;
            }
            changed.map(|()| true)
        })
    }
}

impl<P: Pages> Young<P> {
    /// Copies the key's first value, if it has one.
    fn has_first(&self, hash: Hash, key: &[u8], value: &mut [u8]) -> Result<bool> {
        if let Some(answer) = self.try_first(hash, key, value) {
            return Ok(answer == Answer::Value);
        }
        let items = self.items(hash, key)?;
        let Some(first) = items.values().next() else { return Ok(false) };
        value.copy_from_slice(first);
        Ok(true)
    }

    /// Replaces or removes `old`, which is one of the values `below`. The others are copied up,
    /// which changes nothing for a reader, and then one last step hides all that lies below.
    fn hide_below(&self, held: &Items, below: &Items, old: &[u8], change: Change) -> Result<()> {
        let key = change.key;
        let others = || below.values().filter(|value| *value != old && !held.has(value));
        let copied = others().try_for_each(|value| self.swap(key, None, Some((value, Mark::Adds))));
        let hidden =
            copied.and_then(|()| match (change.new, held.values().chain(others()).next()) {
                (Some(new), _) => self.swap(key, None, Some((new, Mark::Hides))),
                (None, Some(heir)) => self.make_hide(key, heir),
                (None, None) => self.swap(key, None, Some((old, Mark::Removed))),
            });
        if hidden.is_err() {
            others().try_for_each(|value| self.swap(key, Some((value, Mark::Adds)), None))?;
        }
        hidden
    }
}

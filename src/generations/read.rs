//! Lookups through all generations. They take no lock.

use super::young::{Answer, Items, Mark, Young};
use super::{Generations, Lineup};
use crate::error::Result;
use crate::lanes::Pages;
use crate::trie::{FLIGHT, Few, Geometry, Hash, MAX_ENTRY_SIZE};

impl<P: Pages, G: Geometry> Generations<P, G> {
    /// As [`Trie::try_get`](crate::trie::Trie::try_get).
    #[inline(always)]
    pub(crate) fn try_get(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        let (lineup, hash) = (self.lineup(), self.old.hash(key));
        if lineup.has_young() {
            if !self.old_may_have(hash) {
                return Some(self.try_young(lineup, hash, key, value)? == Answer::Value);
            }
            self.old.start_loading(hash);
            match self.try_young(lineup, hash, key, value)? {
                Answer::Nothing => {}
                answer => return Some(answer == Answer::Value),
            }
        }
        self.old.try_get(hash, key, value)
    }

    /// The same where values never change, so that the old trie can be asked first, and a hit there
    /// is all that it takes. A miss counts only if there has never been a young trie.
    #[inline(always)]
    pub(crate) fn try_get_final(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        let found = self.old.try_get(self.old.hash(key), key, value)?;
        (found || self.still_has(Lineup::OLD_ALONE)).then_some(found)
    }

    #[inline(never)]
    fn try_young(
        &self,
        lineup: Lineup,
        hash: Hash,
        key: &[u8],
        value: &mut [u8],
    ) -> Option<Answer> {
        let mut answer = Answer::Nothing;
        for young in self.young_in(lineup) {
            young.start_loading(hash);
        }
        for young in self.young_in(lineup) {
            answer = young.try_first(hash, key, value)?;
            if answer != Answer::Nothing {
                break;
            }
        }
        self.still_has(lineup).then_some(answer)
    }

    /// Whether the old trie has to be asked. The filter pays only where that may take a disk read.
    #[inline(always)]
    pub(super) fn old_may_have(&self, hash: Hash) -> bool {
        !self.old.pages().is_mostly_on_disk() || self.passes_filter(hash)
    }

    #[inline(never)]
    fn passes_filter(&self, hash: Hash) -> bool {
        self.core.filter.load().as_ref().is_none_or(|filter| filter.may_have(hash))
    }

    /// Looks `key` up, and if it is there, copies its first value into `value`.
    #[inline(never)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        if !self.lineup().has_young() {
            return self.old.get(key, value);
        }
        if let Some(found) = self.try_get(key, value) {
            return Ok(found);
        }
        let all = self.values(key)?;
        let Some(first) = all.values().next() else { return Ok(false) };
        value[..first.len()].copy_from_slice(first);
        Ok(true)
    }

    /// Makes `values` all values under `key`, the newer generations' first.
    pub(crate) fn get_all<T>(
        &self,
        key: &[u8],
        values: &mut Few<T>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        if !self.lineup().has_young() {
            return self.old.gather(self.old.hash(key), values, |pair, values| {
                values.extend(pair.strip_prefix(key).map(&decode));
            });
        }
        values.clear();
        values.extend(self.values(key)?.values().map(decode));
        Ok(())
    }

    fn values(&self, key: &[u8]) -> Result<Items> {
        let hash = self.old.hash(key);
        self.with_lineup(|lineup| self.values_in(&mut self.young_in(lineup), hash, key))
    }

    /// The values that `key` has in some young tries and the old one, each once.
    pub(super) fn values_in(
        &self,
        young: &mut dyn Iterator<Item = &Young<P>>,
        hash: Hash,
        key: &[u8],
    ) -> Result<Items> {
        let mut all = Items::new(self.old.geometry().value_size());
        for young in young {
            let items = young.items(hash, key)?;
            all.merge(&items);
            if items.hides() {
                return Ok(all);
            }
        }
        if self.old_may_have(hash) {
            match self.old_values(hash, key)? {
                old if all.is_empty() => return Ok(old),
                old => all.merge(&old),
            }
        }
        Ok(all)
    }

    #[inline(never)]
    pub(super) fn old_values(&self, hash: Hash, key: &[u8]) -> Result<Items> {
        let mut items = Items::new(self.old.geometry().value_size());
        if self.old.try_find(hash, key, |_| ()) == Some(false) {
            return Ok(items);
        }
        self.old.gather(hash, &mut items.bytes, |pair, bytes| {
            if let Some(value) = pair.strip_prefix(key) {
                bytes.extend_from_slice(value);
                bytes.push(Mark::Adds as u8);
            }
        })?;
        Ok(items)
    }

    /// Where values never change: looks up `count` keys, and appends their values to `values`.
    #[inline(always)]
    pub(crate) fn get_many<'a, T>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'a [u8],
        values: &mut Vec<Option<T>>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        let (lineup, first) = (self.lineup(), values.len());
        self.old.get_many(count, &key, |value| values.push(value.map(&decode)))?;
        if !lineup.has_young() {
            return Ok(());
        }
        let missing: Vec<_> = (0..count).filter(|index| values[first + index].is_none()).collect();
        let value = &mut [0; MAX_ENTRY_SIZE][..self.old.geometry().value_size()];
        for flight in missing.chunks(FLIGHT) {
            let hashes: arrayvec::ArrayVec<_, FLIGHT> =
                flight.iter().map(|index| self.old.hash(key(*index))).collect();
            for young in self.young_in(lineup) {
                young.prepare(&hashes);
            }
            for (&index, hash) in flight.iter().zip(hashes) {
                let found = match self.try_young(lineup, hash, key(index), value) {
                    Some(answer) => answer == Answer::Value,
                    None => self.get(key(index), value)?,
                };
                values[first + index] = found.then(|| decode(value));
            }
        }
        Ok(())
    }

    /// Starts loading the leaves for one key.
    #[inline]
    pub(crate) fn start_loading(&self, hash: Hash) {
        for young in self.young_in(self.lineup()) {
            young.start_loading(hash);
        }
        self.old.start_loading(hash);
    }

    /// Starts loading what changes of up to [`FLIGHT`] keys will touch.
    #[inline(never)]
    pub(crate) fn prepare(&self, hashes: &[Hash]) {
        let lineup = self.lineup();
        if !lineup.has_young() {
            // A rebuild fills no more at a time than stays in memory.
            let is_cached = self.old.era().is_rebuilding();
            return if is_cached {
                self.old.prepare_cached(hashes)
            } else {
                self.old.prepare(hashes)
            };
        }
        for young in self.young_in(lineup) {
            young.prepare(hashes);
        }
        let hashes = hashes.iter().copied().filter(|hash| self.old_may_have(*hash));
        self.old.prepare(&hashes.take(FLIGHT).collect::<arrayvec::ArrayVec<_, FLIGHT>>());
    }
}

//! Going through the whole trie: to list it, to check it, and to measure it.

use super::trie::MappedTrie;
use crate::error::Result;
use crate::generations::{Ahead, Side, Young};
use crate::lanes::{Lanes, PageNo, Pages};
use crate::report::Report;
use crate::trie::{Cursor, Geometry, Step, Survey, Trie};

/// The size and shape of a trie.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TrieStats {
    /// Pages of 4 KiB in all lanes, those reserved ahead included.
    pub pages: u64,
    /// Pages that hold entries.
    pub leaves: u64,
    /// The most hash bits that it takes to find a leaf.
    pub depth: u32,
    /// The share of the leaves' slots that is taken, from 0 to 1.
    pub fill: f64,
    /// How many leaves are 0 to 10% full, 10 to 20%, and so on, in a sample of a few thousand.
    pub histogram: [u64; 10],
}

impl MappedTrie {
    /// The trie a leaf at a time.
    fn steps(&self, thorough: bool) -> impl Iterator<Item = Step> + '_ {
        let (mut next, mut lead, mut ahead) =
            (Some(Cursor::START), Some(Cursor::START), Ahead::default());
        (0..=u32::MAX).map_while(move |taken| {
            let cursor = next?;
            let step = self
                .read_until(
                    || {
                        self.read_ahead(taken, &mut lead);
                        self.generations.scan(cursor, &mut ahead, thorough)
                    },
                    |step| step.damage.is_empty(),
                )
                .unwrap_or_else(|error| Step { damage: vec![error], ..Step::default() });
            next = step.next;
            Some(step)
        })
    }

    /// Comes before a step of a walk. The young tries are read from front to back. Of an old one that
    /// does not fit in memory, the leaves from `lead` on are asked for, so that the disk reads many at once.
    fn read_ahead(&self, taken: u32, lead: &mut Option<Cursor>) {
        const RUN: u32 = 128;
        let lanes = self.old().pages();
        for young in self.generations.young_in(self.generations.lineup()) {
            young.pages().fetch_for_walk(taken);
        }
        if taken.is_multiple_of(RUN) && lanes.is_mostly_on_disk() {
            for _ in 0..if taken == 0 { 2 * RUN } else { RUN } {
                let leaf = lead.take().and_then(|cursor| self.old().survey(cursor, false).ok());
                let Some(leaf) = leaf else { return };
                lanes.read_ahead(leaf.page);
                *lead = leaf.next;
            }
        }
    }

    /// As [`Self::iter`], for a trie in which a key may have several entries. Gives each key once.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Result<Vec<u8>>> + '_ {
        self.keys_as(<[u8]>::to_vec)
    }

    /// Each key as `decode` makes it. Those of one leaf are sorted, and the leaves come in the order
    /// of routes.
    pub(crate) fn keys_as<T: Ord>(
        &self,
        decode: impl Fn(&[u8]) -> T,
    ) -> impl Iterator<Item = Result<T>> {
        let key_size = self.sizes().key_size();
        self.sorted_by_leaf(move |pair| decode(&pair[..key_size]))
    }

    /// Each pair with its route, in the order of those and of the keys.
    #[cfg(feature = "s3")]
    pub(crate) fn pairs_by_route(&self) -> impl Iterator<Item = Result<(u64, Vec<u8>)>> {
        let key_size = self.sizes().key_size();
        self.sorted_by_leaf(move |pair| {
            (self.old().hash(&pair[..key_size]).route().0, pair.to_vec())
        })
    }

    fn sorted_by_leaf<T: Ord>(
        &self,
        decode: impl Fn(&[u8]) -> T,
    ) -> impl Iterator<Item = Result<T>> {
        let size = self.sizes().pair_size();
        self.steps(false).flat_map(move |Step { pairs, count, damage, .. }| {
            let mut keys: Vec<_> =
                (0..count).map(|index| decode(&pairs[index * size..][..size])).collect();
            keys.sort_unstable();
            keys.dedup();
            keys.into_iter().map(Ok).chain(damage.into_iter().map(Err))
        })
    }

    /// For keys and values of one word: each key once, with its value unless it has several, a leaf at a time.
    #[cfg(feature = "stores")]
    pub(crate) fn sole_words(&self) -> impl Iterator<Item = Result<Vec<(u64, Option<u64>)>>> {
        const SLOTS: usize = 1024;
        self.steps(false).flat_map(|Step { pairs, count, damage, .. }| {
            // For each slot of a hash table, a place in `found` plus one.
            let (mut found, mut places) = (Vec::with_capacity(count), [0_u16; SLOTS]);
            let mut crowded = Vec::new();
            for pair in pairs.as_chunks::<16>().0 {
                let [key, value]: [u64; 2] = bytemuck::cast(*pair);
                let place = &mut places[(key >> 32) as usize % SLOTS];
                if *place == 0 && found.len() < usize::from(u16::MAX) {
                    found.push((key, Some(value)));
                    *place = found.len() as u16;
                } else {
                    crowded.push((key, value, usize::from(*place)));
                }
            }
            let first_crowded = found.len();
            for (key, value, place) in crowded {
                let mut rivals = place.checked_sub(1).into_iter().chain(first_crowded..found.len());
                match rivals.find(|at| found[*at].0 == key) {
                    Some(at) => found[at].1 = None,
                    None => found.push((key, Some(value))),
                }
            }
            std::iter::once(Ok(found)).chain(damage.into_iter().map(Err))
        })
    }

    /// Each key and value as `decode` makes it of their bytes, and an error for each damaged place.
    pub(crate) fn iter<'a, T: 'a>(
        &'a self,
        decode: impl Fn(&[u8], &[u8]) -> T + Copy + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let (key_size, size) = (self.sizes().key_size(), self.sizes().pair_size());
        self.steps(false).flat_map(move |Step { pairs, count, damage, .. }| {
            let pair = move |index| {
                let (key, value) = pairs[index * size..][..size].split_at(key_size);
                Ok(decode(key, value))
            };
            (0..count).map(pair).chain(damage.into_iter().map(Err))
        })
    }

    /// Checks every lane's stamp, every pointer and every entry. Returns the entries found.
    pub(crate) fn verify(&self, report: &mut Report) -> Result<u64> {
        self.old().pages().verify(report)?;
        report.note(self.read(|| self.old().check_root()))?;
        report.note(self.generations.shared_lineup())?;
        for side in self.generations.lineup().sides() {
            self.generations.young(side).pages().verify(report)?;
            report.note(self.read(|| self.with_young(side, Trie::check_root).transpose()))?;
        }
        let mut count = 0;
        for step in self.steps(true) {
            count += step.count as u64;
            step.damage.into_iter().try_for_each(|error| report.add(error))?;
        }
        Ok(count)
    }

    pub(crate) fn stats(&self) -> Result<TrieStats> {
        const SAMPLE: u64 = 2048;
        let (len, mut stats, mut all_slots) = (self.len(), TrieStats::default(), 0);
        let stride = len / self.sizes().slots() as u64 / SAMPLE + 1;
        for side in [None, Some(Side::A), Some(Side::B)] {
            let (lanes, slots) = match side.map(|side| self.generations.young(side)) {
                Some(young) => (young.pages(), young.geometry().slots() as u64),
                None => (self.old().pages(), self.sizes().slots() as u64),
            };
            let (mut leaves, mut pages, mut next) = (0, 0, Some(Cursor::START));
            while let Some(cursor) = next {
                let Some(leaf) = self.survey(side, cursor, leaves % stride == 0)? else { break };
                if let Some(entries) = leaf.entries {
                    stats.histogram[(entries * 10 / slots).min(9) as usize] += 1;
                }
                (stats.depth, next) = (stats.depth.max(leaf.depth), leaf.next);
                (leaves, pages) = (leaves + 1, (lanes.end().0 - PageNo::head_of(0).0).into());
                // This ends a walk through damaged pointers.
                if leaves > pages {
                    return Err(self.count_damage());
                }
            }
            (stats.leaves, stats.pages) = (stats.leaves + leaves, stats.pages + pages);
            all_slots += leaves * slots;
        }
        Ok(TrieStats { fill: (len as f64 / all_slots as f64).min(1.0), ..stats })
    }

    /// Looks at a leaf of the old trie, or of the young one at `side` if that is in use.
    fn survey(&self, side: Option<Side>, cursor: Cursor, count: bool) -> Result<Option<Survey>> {
        self.read(|| match side {
            Some(side) => self.with_young(side, |it| it.survey(cursor, count)).transpose(),
            None => self.old().survey(cursor, count).map(Some),
        })
    }

    /// What `read` makes of the young trie at `side`, if that is in use.
    fn with_young<T>(&self, side: Side, read: impl Fn(&Young<Lanes>) -> T) -> Option<T> {
        self.generations.with_lineup(|lineup| {
            lineup.sides().any(|it| it == side).then(|| read(self.generations.young(side)))
        })
    }
}

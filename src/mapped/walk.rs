//! Going through the whole trie: to list it, to check it, and to measure it.

use super::trie::MappedTrie;
use crate::error::Result;
use crate::lanes::{PageNo, Pages};
use crate::report::Report;
use crate::trie::{Cursor, Geometry, Step, Trie};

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

impl<G: Geometry> MappedTrie<G> {
    /// The trie a leaf at a time.
    fn steps(&self, thorough: bool) -> impl Iterator<Item = Step> + '_ {
        let mut next = Some(Cursor::START);
        (0..=u32::MAX).map_while(move |taken| {
            let cursor = next?;
            self.trie.pages().fetch_for_walk(taken);
            let step = self
                .read_until(|trie| trie.scan(cursor, thorough), |step| step.damage.is_empty())
                .unwrap_or_else(|error| Step { damage: vec![error], ..Step::default() });
            next = step.next;
            Some(step)
        })
    }

    /// As [`Self::iter`], for a trie in which a key may have several entries. Gives each key once.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Result<Vec<u8>>> + '_ {
        let (key_size, size) = (self.trie.geometry().key_size(), self.trie.geometry().pair_size());
        self.steps(false).flat_map(move |Step { pairs, damage, .. }| {
            let mut keys: Vec<_> =
                pairs.chunks(size).map(|pair| pair[..key_size].to_vec()).collect();
            keys.sort_unstable();
            keys.dedup();
            keys.into_iter().map(Ok).chain(damage.into_iter().map(Err))
        })
    }

    /// Each key and value as `decode` makes it of their bytes, and an error for each damaged place.
    pub(crate) fn iter<'a, T: 'a>(
        &'a self,
        decode: impl Fn(&[u8], &[u8]) -> T + Copy + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let (key_size, size) = (self.trie.geometry().key_size(), self.trie.geometry().pair_size());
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
        self.trie.pages().verify(report)?;
        report.note(self.read(Trie::check_root))?;
        let mut count = 0;
        for step in self.steps(true) {
            count += step.count as u64;
            step.damage.into_iter().try_for_each(|error| report.add(error))?;
        }
        Ok(count)
    }

    pub(crate) fn stats(&self) -> Result<TrieStats> {
        const SAMPLE: u64 = 2048;
        let (len, slots) = (self.len(), self.trie.geometry().slots() as u64);
        let stride = len / slots / SAMPLE + 1;
        let (mut stats, mut next) = (TrieStats::default(), Some(Cursor::START));
        while let Some(cursor) = next {
            let leaf = self.read(|trie| trie.survey(cursor, stats.leaves % stride == 0))?;
            if let Some(entries) = leaf.entries {
                stats.histogram[(entries * 10 / slots).min(9) as usize] += 1;
            }
            (stats.depth, next) = (stats.depth.max(leaf.depth), leaf.next);
            stats.leaves += 1;
            stats.pages = (self.trie.pages().end().0 - PageNo::head_of(0).0).into();
            // This ends a walk through damaged pointers.
            if stats.leaves > stats.pages {
                return Err(self.trie.count_damage());
            }
        }
        Ok(TrieStats { fill: (len as f64 / (stats.leaves * slots) as f64).min(1.0), ..stats })
    }
}

//! A trie on lanes: opened, synced, closed, and read from other processes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::folder::{Folder, State};
use crate::lanes::{Lanes, PageNo, Pages};
use crate::options::Options;
use crate::report::Report;
use crate::sys::{self, Access};
use crate::trie::{Cursor, Era, Geometry, Reuse, Saved, Seeds, Step, Trie};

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

#[derive(Debug)]
pub(crate) struct MappedTrie<G> {
    trie: Trie<Lanes, G>,
    /// Set where another process may be writing.
    followed: Option<Followed>,
}

#[derive(Debug)]
struct Followed {
    folder: Arc<Folder>,
    /// The settled era whose root this handle has adopted. Odd while it has none.
    era: AtomicU64,
    /// Keeps one thread's root from being paired with another's era.
    adopting: Mutex<()>,
}

impl Followed {
    /// Pairs with the store in `catch_up`, and so shows that era's root or a later one.
    #[inline(always)]
    fn era(&self) -> Era {
        Era(self.era.load(Ordering::Acquire))
    }
}

impl<G: Geometry> MappedTrie<G> {
    pub(crate) fn in_memory(geometry: G) -> Result<Self> {
        let trie =
            Trie::new(Lanes::new(None, false), geometry, Seeds(sys::random()?), Reuse::AtOnce);
        trie.clear()?;
        trie.set_rebuilding(false);
        Ok(Self { trie, followed: None })
    }

    /// Maps nothing yet: [`Self::open`] or a rebuild follows.
    pub(crate) fn new(folder: &Arc<Folder>, geometry: G, reuse: Reuse, options: &Options) -> Self {
        let lanes = Lanes::new(Some(folder.clone()), options.larger_than_memory);
        let trie = Trie::new(lanes, geometry, Seeds(folder.identity().seeds), reuse);
        let follow =
            || Followed { folder: folder.clone(), era: 1.into(), adopting: Mutex::new(()) };
        Self { trie, followed: (folder.access() == Access::Read).then(follow) }
    }

    /// Opens the trie as a clean close, or a live writer, has left it.
    pub(crate) fn open(&self, state: &State) -> Result<()> {
        let (lanes, end) = (self.trie.pages(), PageNo(state.pages as u32));
        lanes.open(end)?;
        let of_one_age = if state.clean { lanes.check_age(state) } else { Ok(()) };
        let miscounted = state.clean && self.trie.len() != state.len;
        if let Some(Followed { folder, .. }) = &self.followed {
            // A writer who came meanwhile explains both.
            if (miscounted || of_one_age.is_err()) && folder.read_state()? == *state {
                return of_one_age.and(Err(self.trie.count_damage()));
            }
            return Ok(());
        }
        of_one_age?;
        self.trie.resume(Saved { end, words: state.allocator })?;
        if miscounted || self.trie.era().is_rebuilding() {
            lanes.secure()?;
            self.trie.set_len(state.len);
            self.trie.set_rebuilding(false);
        }
        Ok(())
    }

    /// Comes before every change of the trie.
    #[inline(always)]
    pub(crate) fn begin_write(&self) -> Result<()> {
        self.trie.pages().begin_write()
    }

    /// For a trie that is derived data: opens it as a clean close has left it, and says whether
    /// that worked. If not, [`Self::start_over`] follows.
    pub(crate) fn open_derived(&self, state: &State) -> Result<bool> {
        match state.clean.then(|| self.open(state)) {
            None | Some(Err(Error::Damaged(_))) => Ok(false),
            Some(opened) => opened.map(|()| true),
        }
    }

    /// Empties the trie, and keeps readers out until `set_rebuilding` lets them in.
    pub(crate) fn start_over(&self) -> Result<()> {
        self.trie.pages().open_to_overwrite()?;
        self.begin_write()?;
        self.trie.clear()
    }

    /// Whether the trie is large, and rebuilding it would free most of it. Leaves never merge.
    pub(crate) fn is_sparse(&self) -> bool {
        let (pages, slots) = (self.trie.usage().live, self.trie.geometry().slots() as u64);
        pages > 256 && self.len() < pages * slots / 4
    }

    /// For writing. Reads go through [`Self::read`].
    #[inline(always)]
    pub(crate) fn trie(&self) -> &Trie<Lanes, G> {
        &self.trie
    }

    /// Tries the short way of a lookup. If it gives nothing, [`Self::get`] has the answer.
    #[inline(always)]
    pub(crate) fn glance(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        let era = self.followed.as_ref().map(Followed::era);
        let lasts = || era.is_none_or(|era| self.has_lasted(era));
        lasts().then(|| self.trie.glance(key, value))?.filter(|_| lasts())
    }

    /// Whether a read that began with the root of `era` met no rebuild and no other root. It is
    /// asked beforehand too: an old root may lie in a hole, which a full tmpfs cannot even read.
    #[inline(always)]
    fn has_lasted(&self, era: Era) -> bool {
        !era.is_rebuilding() && self.trie.era() == era
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn get(&self, key: &[u8], value: &mut [u8]) -> Result<bool> {
        self.read(|trie| trie.get(key, value))
    }

    /// Looks up `count` keys, in chunks: a reader in another
    /// process may have to repeat one, and a long one could never keep up with the writer.
    #[inline(always)]
    pub(crate) fn get_many<'a, T>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'a [u8],
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<Vec<Option<T>>> {
        const CHUNK: usize = 1024;
        let mut values = Vec::with_capacity(count);
        for first in (0..count).step_by(CHUNK) {
            self.read(|trie| {
                values.truncate(first);
                let answer = |value: Option<&[u8]>| values.push(value.map(&decode));
                trie.get_many(CHUNK.min(count - first), |index| key(first + index), answer)
            })?;
        }
        Ok(values)
    }

    /// Runs a read. Beside another process's writer it may have to run again: after mapping new
    /// lanes, or because the root moved or the trie was rebuilt under it.
    #[inline(always)]
    pub(crate) fn read<T>(&self, read: impl FnMut(&Trie<Lanes, G>) -> Result<T>) -> Result<T> {
        self.read_until(read, Result::is_ok)?
    }

    #[inline(always)]
    fn read_until<T>(
        &self,
        mut read: impl FnMut(&Trie<Lanes, G>) -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        loop {
            if let Some(behind) = self.followed.as_ref().filter(|f| !self.has_lasted(f.era())) {
                self.catch_up(behind)?;
            }
            let before = self.followed.as_ref().map(|f| (f, f.era(), self.trie.pages().end()));
            let result = read(&self.trie);
            let Some((followed, era, end)) = before else { return Ok(result) };
            if self.has_lasted(era) && is_sound(&result) || self.catch_up(followed)? == (era, end) {
                return Ok(result);
            }
        }
    }

    /// Takes in the writer's new lanes and root, and returns the era and the end that hold now.
    #[cold]
    fn catch_up(&self, followed: &Followed) -> Result<(Era, PageNo)> {
        let _alone = followed.adopting.lock();
        loop {
            // A writer who is past its recovery rebuilds only to shrink the trie, or to update a backup.
            let era = self.trie.era();
            if era.is_rebuilding() {
                if !followed.folder.has_writer()? && self.trie.era() == era {
                    return Err(followed.folder.needs_recovery());
                }
                std::thread::sleep(std::time::Duration::from_millis(1));
                continue;
            }
            self.trie.pages().follow()?;
            match self.trie.adopt_root() {
                Ok(()) => followed.era.store(era.0, Ordering::Release),
                // The root may have moved into pages that are newer still.
                Err(_) if self.trie.pages().follow()? || self.trie.era() != era => continue,
                Err(error) => return Err(error),
            }
            return Ok((era, self.trie.pages().end()));
        }
    }

    pub(crate) fn len(&self) -> u64 {
        if self.followed.is_some() { self.trie.followed_len() } else { self.trie.len() }
    }

    /// The trie a leaf at a time.
    pub(crate) fn steps(&self, thorough: bool) -> impl Iterator<Item = Step> + '_ {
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

    /// Makes every page durable, as the next epoch. After a failure the system takes pages for written that never
    /// reached the disk, and could drop them. So they are touched, here or by the next recovery.
    pub(crate) fn sync(&self) -> Result<()> {
        self.trie.set_syncing(true);
        self.trie.pages().mark_next_epoch();
        self.trie.pages().sync().inspect_err(|_| self.trie.pages().touch_all())?;
        self.trie.set_syncing(false);
        Ok(())
    }

    /// Syncs for a close, and returns what puts the trie's part into the header.
    pub(crate) fn park(&self) -> Result<impl FnOnce(&mut State) + use<G>> {
        self.begin_write()?;
        let (saved, len) = (self.trie.park(), self.trie.len());
        if self.trie.pages().end().0 / 2 > saved.end.0 {
            self.trie.pages().release(saved.end);
        }
        self.sync()?;
        self.trie.pages().mark_changed();
        Ok(move |state: &mut State| {
            state.len = len;
            (state.pages, state.allocator) = (saved.end.0.into(), saved.words);
        })
    }
}

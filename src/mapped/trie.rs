//! [`MappedTrie`]: opening it, reading and writing single keys, and making it durable.

use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use super::follower::{Follower, has_lasted};
use crate::error::{Error, Result};
use crate::folder::{Folder, State};
use crate::lanes::{Lanes, PageNo, Pages, acquire};
use crate::report::Report;
use crate::sys::{self, Access};
use crate::trie::{Geometry, Reuse, Salvage, Saved, Seeds, Trie};

#[derive(Debug)]
pub(crate) struct MappedTrie<G> {
    pub(super) trie: Trie<Lanes, G>,
    /// Set where another process may be writing.
    follower: Option<Follower>,
}

impl<G: Geometry> MappedTrie<G> {
    pub(crate) fn in_memory(geometry: G) -> Result<Self> {
        let trie = Trie::new(Lanes::new(None), geometry, Seeds(sys::random()?), Reuse::AtOnce);
        trie.clear()?;
        trie.set_rebuilding(false);
        Ok(Self { trie, follower: None })
    }

    /// Maps nothing yet: [`Self::open`] or a rebuild follows.
    pub(crate) fn new(folder: &Arc<Folder>, geometry: G, reuse: Reuse) -> Self {
        let lanes = Lanes::new(Some(folder.clone()));
        let trie = Trie::new(lanes, geometry, Seeds(folder.identity().seeds), reuse);
        Self { trie, follower: (folder.access() == Access::Read).then(|| Follower::new(folder)) }
    }

    /// Opens the trie as a clean close, or a live writer, has left it.
    pub(crate) fn open(&self, state: &State) -> Result<()> {
        let (lanes, end) = (self.trie.pages(), PageNo(state.pages as u32));
        lanes.open(end)?;
        let of_one_age = if state.clean { lanes.check_age(state) } else { Ok(()) };
        let miscounted = state.clean && self.trie.len() != state.len;
        if let Some(Follower { folder, .. }) = &self.follower {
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

    /// Empties the trie, and keeps readers out until [`Self::finish_rebuild`].
    pub(crate) fn start_over(&self) -> Result<()> {
        self.trie.pages().open_to_overwrite()?;
        self.begin_write()?;
        self.trie.clear()
    }

    /// Gives back the pages that removals have emptied, if less than `fill` of all slots is in use.
    /// The caller keeps writers out, except during `pause`.
    pub(crate) fn shrink(&self, fill: f64, pause: impl FnMut()) -> Result<()> {
        let slots = |pages: u64| (pages.saturating_sub(16) * self.geometry().slots() as u64) as f64;
        if self.len() as f64 >= slots(self.trie.usage().spanned) * fill {
            return Ok(());
        }
        self.begin_write()?;
        self.trie.pages().release(self.trie.shrink(pause)?);
        Ok(())
    }

    /// Keeps readers out while the trie is changed in ways that they must not see.
    pub(crate) fn begin_rebuild(&self) -> Result<()> {
        self.begin_write()?;
        self.trie.set_rebuilding(true);
        Ok(())
    }

    pub(crate) fn finish_rebuild(&self) {
        self.trie.set_rebuilding(false);
    }

    /// Fails unless the lanes are as a crash can have left them.
    pub(crate) fn check_after_crash(&self, state: &State) -> Result<()> {
        self.trie.pages().open(PageNo(state.pages as u32))?;
        self.trie.pages().check_age(state)
    }

    /// Rebuilds a trie whose values never change from whatever its pages hold.
    /// [`Self::finish_salvage`] follows, and then a checkpoint.
    pub(crate) fn salvage(&self, report: &mut Report) -> Result<Salvage> {
        self.trie.pages().open_all(report)?;
        self.begin_write()?;
        if self.is_syncing() {
            self.trie.pages().touch_all();
        }
        self.trie.salvage()
    }

    pub(crate) fn finish_salvage(&self) {
        self.trie.scrub();
        self.finish_rebuild();
    }

    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.trie.geometry()
    }

    #[inline(always)]
    pub(crate) fn seeds(&self) -> Seeds {
        self.trie.seeds()
    }

    /// Tries the short way of a lookup. If it gives nothing, [`Self::get`] has the answer.
    #[inline(always)]
    pub(crate) fn try_get(&self, key: &[u8], value: &mut [u8]) -> Option<bool> {
        let era = self.follower.as_ref().map(Follower::era);
        let lasts = || era.is_none_or(|era| has_lasted(&self.trie, era));
        lasts().then(|| self.trie.try_get(key, value))?.filter(|_| lasts())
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

    #[inline(always)]
    pub(super) fn read<T>(&self, read: impl FnMut(&Trie<Lanes, G>) -> Result<T>) -> Result<T> {
        self.read_until(read, Result::is_ok)?
    }

    /// Makes `values` all values under `key`, in the order of the search.
    pub(crate) fn get_all<T>(
        &self,
        key: &[u8],
        values: &mut Vec<T>,
        decode: impl Fn(&[u8]) -> T,
    ) -> Result<()> {
        self.read(|trie| trie.get_all(key, values, &decode))
    }

    /// Starts loading what changes of up to [`FLIGHT`](super::FLIGHT) keys will touch.
    pub(crate) fn prefetch<K: AsRef<[u8]>>(&self, keys: impl Iterator<Item = K>) {
        self.trie.prepare(keys);
    }

    /// As [`Trie::insert`].
    #[inline(always)]
    pub(crate) fn insert(
        &self,
        key: &[u8],
        value: &[u8],
        existing: &mut [u8],
        written: impl Fn(&[u8]),
    ) -> Result<bool> {
        self.trie.insert(key, value, existing, written)
    }

    /// As [`Trie::insert_many`].
    #[inline(always)]
    pub(crate) fn insert_many<'a>(
        &self,
        count: usize,
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
        written: impl Fn(&[u8]),
        between: impl Fn() -> Result<()>,
    ) -> Result<u64> {
        self.trie.insert_many(count, pair, written, between)
    }

    /// Under `key`, takes the value `old` away and adds `new`, in one step.
    #[inline]
    pub(crate) fn replace(&self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) -> Result<()> {
        self.trie.replace(key, old, new).map(drop)
    }

    /// As [`Self::replace`]. It cannot fail for lack of disk after [`Self::spare_a_page`].
    pub(crate) fn replace_in_place(&self, key: &[u8], old: &[u8], new: &[u8]) -> Result<()> {
        self.trie.replace_in_place(key, old, new).map(drop)
    }

    pub(crate) fn spare_a_page(&self) -> Result<()> {
        self.begin_write()?;
        self.trie.spare_a_page()
    }

    /// One of the words that the trie's owner shares with its readers. The first fence keeps a
    /// search before it, and the second a search after it.
    #[inline(always)]
    pub(crate) fn shared(&self, index: usize) -> u64 {
        fence(Ordering::Acquire);
        self.trie.shared(index).map_or(0, acquire)
    }

    /// Whoever sees a later change of the trie sees this too. It follows [`Self::begin_write`] or
    /// [`Self::secure`].
    pub(crate) fn share(&self, index: usize, value: u64) {
        if let Some(word) = self.trie.shared(index) {
            word.store(value, Ordering::Release);
        }
        fence(Ordering::Release);
    }

    /// Makes the pages safe to store to, and leaves the store clean.
    pub(crate) fn secure(&self) -> Result<()> {
        self.trie.pages().secure()
    }

    /// Differs after each rebuild, and whenever the root has moved.
    pub(crate) fn era(&self) -> u64 {
        self.trie.era().0
    }

    /// A number of entries that are all in their pages.
    pub(crate) fn settled_len(&self) -> u64 {
        self.trie.settled_len()
    }

    /// The error for a count that cannot be right.
    pub(crate) fn count_damage(&self) -> Error {
        self.trie.count_damage()
    }

    #[inline(always)]
    pub(super) fn read_until<T>(
        &self,
        mut read: impl FnMut(&Trie<Lanes, G>) -> T,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        match &self.follower {
            Some(follower) => follower.read(&self.trie, read, is_sound),
            None => Ok(read(&self.trie)),
        }
    }

    pub(crate) fn len(&self) -> u64 {
        if self.follower.is_some() { self.trie.followed_len() } else { self.trie.len() }
    }

    /// Whether retired pages alone call for a checkpoint. It is one load.
    #[inline(always)]
    pub(crate) fn needs_checkpoint(&self) -> bool {
        self.trie.is_overdue()
    }

    /// Whether a checkpoint is worth its cost if it also frees `other_bytes`.
    pub(crate) fn checkpoint_pays(&self, other_bytes: u64) -> bool {
        self.trie.usage().is_overdue(other_bytes)
    }

    /// Syncs all entries, says so in the header with the owner's `change`, and frees retired pages.
    pub(crate) fn checkpoint(
        &self,
        folder: &Folder,
        change: impl FnOnce(&mut State),
    ) -> Result<()> {
        // In this order: what was counted lies in leaves that now become old.
        let len = self.trie.settled_len();
        let end = self.trie.begin_checkpoint();
        self.sync()?;
        folder.save(|state| {
            (state.len, state.pages, state.epoch) = (len, end.0.into(), state.next_epoch);
            change(state);
        })?;
        self.trie.pages().mark_in_use();
        self.trie.finish_checkpoint();
        Ok(())
    }

    /// Whether a sync began and was not seen to succeed. After a failure the system takes pages
    /// for written that never reached the disk, so a recovery has to touch them.
    pub(crate) fn is_syncing(&self) -> bool {
        self.trie.is_syncing()
    }

    /// Runs a sync of mapped files under that flag.
    pub(crate) fn syncing(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        self.trie.set_syncing(true);
        sync()?;
        self.trie.set_syncing(false);
        Ok(())
    }

    /// Makes every page durable, as the next epoch.
    fn sync(&self) -> Result<()> {
        let lanes = self.trie.pages();
        lanes.mark_next_epoch();
        let synced = self.syncing(|| lanes.sync());
        if synced.is_err() {
            lanes.touch_all();
        }
        synced
    }

    /// Syncs the trie, and marks the store clean with the owner's `change` of the header.
    pub(crate) fn close(&self, folder: &Folder, change: impl FnOnce(&mut State)) -> Result<()> {
        self.begin_write()?;
        let (saved, len) = (self.trie.save_allocator(), self.trie.len());
        if self.trie.pages().end().0 / 2 > saved.end.0 {
            self.trie.pages().release(saved.end);
        }
        self.sync()?;
        self.trie.pages().mark_changed();
        folder.close(|state| {
            (state.len, state.pages, state.allocator) = (len, saved.end.0.into(), saved.words);
            change(state);
        })
    }
}

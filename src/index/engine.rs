//! The index over bytes: inserts, flushes and checkpoints.
//!
//! An insert is durable once it is in the synced journal, or in the synced lanes. A flush does
//! the first, at a cost that follows what was inserted. A checkpoint does the second, and so frees
//! the journal and the retired leaves. That of a large index is made by its sweeper.

use std::sync::Arc;
use std::time::Duration;

use super::journal::{self, Journal, Journals};
use super::pending::Pending;
use crate::durable::{Durable, SyncGate};
use crate::error::Result;
use crate::folder::{Folder, Intent, Role};
use crate::lanes::PAGE_BYTES;
use crate::mapped::{Geometry, MAX_PAIR_SIZE, TrieStats, TypedTrie};
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::sys::{Access, Dir};

/// A longer journal brings on a checkpoint however large the index is, to keep recovery short.
const LONGEST_JOURNAL: u64 = 4 << 30;

/// The size and shape of an [`Index`](crate::Index).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct IndexStats {
    /// The number of keys.
    pub len: u64,
    /// The space that all its files take, or its pages if it is in memory.
    pub bytes_on_disk: u64,
    /// Pages, depth and fill.
    pub trie: TrieStats,
}

#[derive(Debug)]
pub(crate) struct Engine<G> {
    pub(crate) mapped: TypedTrie<G>,
    /// `None` in memory.
    pub(super) folder: Option<Arc<Folder>>,
    pending: Pending,
    pub(super) journal: Arc<Journals>,
    gate: SyncGate,
    pub(super) options: Options,
    pub(super) recovery: Option<Recovery>,
}

impl<G: Geometry> Engine<G> {
    pub(super) fn new(
        mapped: TypedTrie<G>,
        folder: Option<Arc<Folder>>,
        options: &Options,
    ) -> Self {
        let (pending, journal, gate) = (
            Pending::new(options.pending_limit),
            Journals::new(folder.clone()).into(),
            SyncGate::default(),
        );
        Self { mapped, folder, pending, journal, gate, options: options.clone(), recovery: None }
    }

    /// A pair becomes pending under its shard, so a checkpoint that forgets it can wait for it;
    /// and before it can be found, so a flush by whoever finds it covers it.
    #[inline(always)]
    pub(crate) fn insert(&self, key: &[u8], value: &[u8], existing: &mut [u8]) -> Result<bool> {
        self.before_insert()?;
        self.mapped.insert(
            key,
            value,
            existing,
            #[inline(always)]
            |pair| self.pending.push(pair),
        )
    }

    #[inline(always)]
    pub(super) fn insert_many<'a>(
        &self,
        count: usize,
        pair: impl Fn(usize) -> (&'a [u8], &'a [u8]),
    ) -> Result<u64> {
        self.before_insert()?;
        let written = |pair: &[u8]| self.pending.push(pair);
        self.mapped.insert_many(count, pair, written, || self.before_insert())
    }

    #[inline(always)]
    fn before_insert(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        self.mapped.begin_write()?;
        self.mapped.help_out();
        if self.mapped.needs_sync() { self.free_retired(folder) } else { Ok(()) }
    }

    /// One inserting thread makes the checkpoint, and the others go on.
    #[cold]
    fn free_retired(&self, folder: &Folder) -> Result<()> {
        match self.journal.try_lock() {
            Some(mut journal) if self.mapped.needs_sync() => self.checkpoint(folder, &mut journal),
            _ => Ok(()),
        }
    }

    fn flush_pending(&self, folder: &Folder) -> Result<()> {
        let mut journal = self.journal.lock();
        folder.dir().check_healthy()?;
        let pending = self.pending.drain();
        if pending.chunks.is_empty() && !pending.overflowed && !journal.has_gap {
            return Ok(());
        }
        let added: usize = pending.chunks.iter().map(Vec::len).sum();
        let len = journal.end().map_or(0, |end| end.offset) + added as u64;
        let overdue = len > LONGEST_JOURNAL || self.mapped.needs_sync_with_journal(len);
        if !(overdue || pending.overflowed || journal.has_gap) {
            let result = journal.write(folder, &pending.chunks);
            journal.has_gap = result.is_err();
            // A checkpoint needs no free disk.
            if !result.as_ref().is_err_and(crate::Error::is_disk_full) {
                return result;
            }
        }
        drop(pending);
        self.checkpoint(folder, &mut journal)
    }

    pub(super) fn checkpoint(&self, folder: &Folder, journal: &mut Journal) -> Result<()> {
        journal.has_gap = true;
        // First, so that the checkpoint waits for the inserts that are forgotten here.
        drop(self.pending.drain());
        self.mapped.sync_all(folder, |state| state.segment = 0)?;
        journal.discard(folder)
    }

    pub(crate) fn verify(&self) -> Result<Report> {
        let mut report = Report::default();
        let mut at_least = self.mapped.settled_len();
        if let Some(folder) = &self.folder {
            folder.verify(&mut report)?;
            let (state, end) = match folder.access() {
                Access::Write => {
                    let journal = self.journal.lock();
                    (folder.state(), journal.end())
                }
                Access::Read => {
                    let state = report.note(folder.read_state())?.unwrap_or_default();
                    at_least = state.len;
                    (state, None)
                }
            };
            if state.segment != 0 {
                let mut is_entered = true;
                journal::verify(folder, state.segment, end, &mut report, |pairs| {
                    is_entered = is_entered && self.has_all(folder, pairs)?;
                    Ok(())
                })?;
                if !is_entered {
                    report.add(folder.other_age(Role::Journal.file(state.segment)))?;
                }
            }
        }
        report.checked = self.mapped.verify(&mut report)?;
        if report.is_ok() && !(at_least..=self.mapped.len()).contains(&report.checked) {
            report.add(self.mapped.count_damage())?;
        }
        Ok(report)
    }

    /// Whether the trie has each of the journal's `pairs`, or is seen to be damaged there.
    fn has_all(&self, folder: &Folder, pairs: &[u8]) -> Result<bool> {
        let (geometry, found) = (self.geometry(), &mut [0; MAX_PAIR_SIZE]);
        for pair in pairs.chunks_exact(geometry.pair_size().max(1)) {
            let (key, value) = pair[..geometry.pair_size()].split_at(geometry.key_size());
            let found = &mut found[..value.len()];
            // A pair is pending, and so may be flushed, a moment before it can be found.
            let mut waits = 0..1_000;
            while Report::default().note(self.mapped.get(key, found))? == Some(false) {
                folder.check_recovered()?;
                if waits.next().is_none() {
                    return Ok(false);
                }
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        Ok(true)
    }

    pub(crate) fn stats(&self) -> Result<IndexStats> {
        let trie = self.mapped.stats()?;
        let in_memory = Ok(trie.pages * PAGE_BYTES as u64);
        let bytes_on_disk = self.folder.as_deref().map_or(in_memory, Folder::allocated)?;
        Ok(IndexStats { len: self.mapped.len(), bytes_on_disk, trie })
    }

    pub(crate) fn geometry(&self) -> G {
        self.mapped.geometry()
    }

    pub(crate) fn len(&self) -> u64 {
        self.mapped.len()
    }

    pub(crate) fn recovery(&self) -> Option<&Recovery> {
        self.recovery.as_ref()
    }
}

impl<G: Geometry> Durable for Engine<G> {
    fn folder(&self) -> Option<&Folder> {
        self.folder.as_deref()
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        Self::open(dir, self.geometry(), Intent::Read, &self.options)
    }

    fn flush(&self) -> Result<()> {
        let Some(folder) = self.written_folder()? else { return Ok(()) };
        self.gate.pass(|| self.flush_pending(folder))
    }

    fn close(&self) -> Result<()> {
        self.mapped.finish_sweeping();
        let Some(folder) = self.written_folder()? else { return Ok(()) };
        self.mapped.close(folder, |state| state.segment = 0)?;
        self.journal.lock().discard(folder)
    }
}

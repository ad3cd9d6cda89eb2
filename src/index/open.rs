//! Opening an index: as it was closed, after a crash, for repair, or as a backup.

use std::path::Path;
use std::sync::Arc;

use super::engine::Engine;
use super::journal;
use crate::durable::back_up;
use crate::error::{Error, Flaw, Result};
use crate::folder::{Folder, HEADER, Identity, Intent, Kind, Origin, Progress, Schema, diverged};
use crate::mapped::{Geometry, MAX_PAIR_SIZE, Reuse, TypedTrie};
use crate::options::Options;
use crate::report::{Backup, Recovery, Report};
use crate::sys::{Access, Dir};

impl<G: Geometry> Engine<G> {
    pub(super) fn in_memory(geometry: G) -> Result<Self> {
        Ok(Self::new(TypedTrie::in_memory(geometry)?, None, &Options::new().pending_limit(0)))
    }

    pub(crate) fn open(dir: Dir, geometry: G, intent: Intent, options: &Options) -> Result<Self> {
        let folder = Arc::new(Folder::open(
            dir,
            Schema::sized(Kind::Index, geometry.key_size(), geometry.value_size()),
            intent,
            options.budget(),
        )?);
        let mapped = TypedTrie::new(&folder, geometry, Reuse::AfterCheckpoint);
        let mut engine = Self::new(mapped, Some(folder.clone()), options);
        let state = folder.state();
        if folder.access() == Access::Read {
            engine.mapped.open(&folder, &folder.readable_state()?)?;
        } else if intent == Intent::Repair {
            engine.recovery = Some(engine.recover(&folder, true)?);
        } else if state.clean {
            engine.mapped.open(&folder, &state)?;
        } else {
            // Creating an index is recovering one that has nothing yet.
            engine.mapped.check_after_crash(&state)?;
            engine.recovery = Some(engine.recover(&folder, false)?).filter(|_| state.pages > 0);
        }
        if folder.access() == Access::Write {
            engine.mapped.start_sweeping(Some(Arc::downgrade(&engine.journal) as _));
        }
        folder.announce()?;
        Ok(engine)
    }

    /// Rebuilds the trie from its pages and the journal. Unless `accept_loss`, it stops short of
    /// the checkpoint if synced entries are gone, so that no loss passes in silence.
    fn recover(&self, folder: &Folder, accept_loss: bool) -> Result<Recovery> {
        let trie = &self.mapped;
        let synced = folder.state();
        let (mut recovery, mut report) = (Recovery::default(), Report::default());
        folder.begin_write()?;
        let salvage = trie.salvage(folder, accept_loss, &mut report)?;
        recovery.torn = salvage.torn;

        journal::replay(folder, &mut recovery, &mut report, |it| trie.salvage_pairs(folder, it))?;
        trie.count_salvaged(folder)?;

        recovery.kept = trie.len();
        recovery.lost = synced.len.saturating_sub(recovery.kept);
        if recovery.lost > 0 || accept_loss {
            salvage.damage.into_iter().try_for_each(|damage| report.add(damage))?;
        }
        if recovery.lost > 0 && report.is_ok() {
            report.add(Flaw::Count.at(folder.path_of(HEADER), 0))?;
        }
        if let Some(first) = report.problems.first().filter(|_| !accept_loss) {
            return Err(Error::Damaged(first.clone()));
        }
        recovery.problems.append(&mut report.problems);
        trie.finish_salvage(folder);
        self.checkpoint(folder, &mut self.journal.lock())?;
        Ok(recovery)
    }

    /// What its backups are known by. One in memory has no id.
    pub(super) fn identity(&self) -> Identity {
        let (geometry, seeds) = (self.geometry(), self.mapped.seeds());
        let schema = Schema::sized(Kind::Index, geometry.key_size(), geometry.value_size());
        let id = self.folder.as_ref().map_or([0; 2], |folder| folder.identity().id);
        Identity { schema, id, seeds: seeds.words, is_seahash: seeds.is_seahash }
    }

    /// An index has no sessions: its backup loses no key, whatever it is updated from.
    pub(super) fn origin(&self) -> Result<Origin> {
        match &self.folder {
            Some(ours) => ours.origin(|| Ok(Progress::default())),
            None => Ok(Origin::default()),
        }
    }

    /// Inserts every pair into the index at `dest`. That one has our seeds, which mark it as our
    /// backup and let it fill in the order in which we are read.
    pub(crate) fn backup(&self, dest: &Path) -> Result<Backup> {
        let geometry = self.geometry();
        let options = self.options.clone().pending_limit(0);
        let intent = Intent::Backup(self.identity().for_backup()?);
        let copy = Self::open(intent.open_dir(dest)?, geometry, intent, &options)?;
        let Some(folder) = copy.folder.as_deref() else { return Ok(Backup::default()) };
        back_up(
            &copy,
            folder,
            || self.origin(),
            |_| Ok(()),
            || {
                let copied = self.mapped.iter(|key, value| copy.insert_same(dest, key, value));
                copied.map(|new| Ok(u64::from(new??) * geometry.pair_size() as u64)).sum()
            },
        )
    }

    /// Inserts a pair, which may be there already, but not with another value.
    fn insert_same(&self, path: &Path, key: &[u8], value: &[u8]) -> Result<bool> {
        let existing = &mut [0; MAX_PAIR_SIZE][..value.len()];
        let new = self.insert(key, value, existing)?;
        if new || existing == value {
            return Ok(new);
        }
        Err(diverged(path))
    }
}

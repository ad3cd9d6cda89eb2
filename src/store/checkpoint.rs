//! The file `CHECKPOINT`, which says what the old trie holds: the segments as they were when its last
//! sweep began, and how far the last of them had come.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::catalog::Catalog;
use super::compactor::Compactor;
use super::head::Head;
use super::manifest::Edit;
use crate::error::{Flaw, Result};
use crate::folder::{Epoch, FileName, Folder, Role, STAMP_LEN, Version};
use crate::mapped::Owner;
use crate::segment::{Position, Syncing};

pub(super) const CHECKPOINT: FileName = Role::Checkpoint.file(0);

/// How long the sweeper waits for a compaction or a batch, before it looks at its trie again.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Checkpoint {
    pub(super) manifest: Edit,
    /// Where the last segment ended, unless it was sealed.
    pub(super) open_end: Option<Position>,
}

impl Checkpoint {
    fn encode(&self, epoch: Epoch) -> Vec<u8> {
        let (offset, count) = self.open_end.map_or((0, 0), |end| (end.offset, end.count.into()));
        [bytemuck::cast_slice(&[epoch.0, offset, count]), &self.manifest.encode()[..]].concat()
    }

    fn decode(bytes: &[u8]) -> Option<(Epoch, Self)> {
        let (words, manifest) = bytes.split_at_checked(24)?;
        let [epoch, offset, count]: [u64; 3] = bytemuck::pod_read_unaligned(words);
        let open_end =
            Some(Position { offset, count: count.try_into().ok()? }).filter(|_| offset > 0);
        Some((Epoch(epoch), Self { manifest: Edit::decode(manifest, Version::Two)?, open_end }))
    }

    /// Fails unless the file belongs to the old trie that the header names.
    pub(super) fn read(folder: &Folder) -> Result<Self> {
        match Self::decode(&folder.read_whole(CHECKPOINT)?) {
            Some((epoch, checkpoint)) if epoch == folder.state().lanes_epoch => Ok(checkpoint),
            Some(_) => Err(folder.other_age(CHECKPOINT)),
            None => Err(Flaw::Record.at(folder.path_of(CHECKPOINT), STAMP_LEN as u64)),
        }
    }
}

/// Takes and writes checkpoints for the trie's sweeper.
#[derive(Debug)]
pub(super) struct Checkpointer {
    folder: Arc<Folder>,
    catalog: Arc<Catalog>,
    head: Arc<Head>,
    compactor: Arc<Compactor>,
    /// With the sync that makes its records durable.
    noted: Mutex<Option<(Checkpoint, Option<Syncing>)>>,
}

impl Checkpointer {
    pub(super) fn new(
        folder: &Arc<Folder>,
        catalog: &Arc<Catalog>,
        head: &Arc<Head>,
        compactor: &Arc<Compactor>,
    ) -> Self {
        let (folder, catalog, head, compactor) =
            (folder.clone(), catalog.clone(), head.clone(), compactor.clone());
        Self { folder, catalog, head, compactor, noted: Mutex::default() }
    }
}

impl Owner for Checkpointer {
    /// No compaction is under way. So each record of a segment that a later one makes was its key's
    /// latest at some time after the checkpoint.
    fn begin_checkpoint(&self, freeze: &mut dyn FnMut() -> Result<()>) -> Result<bool> {
        let Some(_no_compaction) = self.compactor.try_hold(PATIENCE) else { return Ok(false) };
        let Some(mut head) = self.head.try_lock(PATIENCE) else { return Ok(false) };
        let open_end = head.active().map(|(_, end)| end);
        *self.noted.lock() =
            Some((Checkpoint { manifest: self.catalog.snapshot(), open_end }, head.begin_sync()));
        freeze().map(|()| true)
    }

    fn save_checkpoint(&self, epoch: Epoch) -> Result<()> {
        let Some((checkpoint, sync)) = self.noted.lock().take() else { return Ok(()) };
        // The trie must not outlast the records that it leads to. A flush would have to wait for the
        // head, which a large batch holds while it waits for this sweep.
        sync.map_or(Ok(()), |sync| sync.run())?;
        self.folder.write_whole(CHECKPOINT, &checkpoint.encode(epoch)).map(drop)
    }
}

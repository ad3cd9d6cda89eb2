//! What the inside of every type can do, and the steps of a backup that are the same for all.

use crate::error::Result;
use crate::folder::{Folder, Origin, Update};
use crate::report::Backup;
use crate::sys::Dir;

/// The inside of a store.
pub(crate) trait Durable: Sized + Send + Sync + 'static {
    /// `None` in memory.
    fn folder(&self) -> Option<&Folder>;

    /// The folder, if anything has been written to it. Fails if a sync has failed.
    fn written_folder(&self) -> Result<Option<&Folder>> {
        let Some(folder) = self.folder() else { return Ok(None) };
        folder.dir().check_healthy()?;
        Ok(folder.is_writing().then_some(folder))
    }

    /// Opens a store like this one in `dir`, for reading.
    fn open_read_only(&self, dir: Dir) -> Result<Self>;

    /// For a reader, now and then: lets go of what the writer has removed.
    fn tidy(&self) {}

    /// Makes all writes that have returned durable.
    fn flush(&self) -> Result<()>;

    /// Flushes and marks the store clean. No write is under way, and none follows.
    fn close(&self) -> Result<()>;
}

/// Brings the backup `copy` up to date, and closes it.
///
/// `origin` says where the source stands. `check` may refuse the update, before anything is
/// changed. `fill` does the copying, and says how many bytes that took.
pub(crate) fn back_up(
    copy: &impl Durable,
    folder: &Folder,
    origin: impl Fn() -> Result<Origin>,
    check: impl FnOnce(Update) -> Result<()>,
    fill: impl FnOnce() -> Result<u64>,
) -> Result<Backup> {
    let update = || {
        let start = origin()?;
        check(folder.check_update(&start)?)?;
        folder.begin_update(&start)?;
        // Asked again, as the copy may have caught writes that came meanwhile.
        Ok((fill()?, origin()?))
    };
    // Also after an error, so that an earlier backup does not need recovery.
    let (updated, closed): (Result<_>, _) = (update(), copy.close());
    let (copied_bytes, end) = updated?;
    closed?;
    folder.finish_update(&end)?;
    Ok(Backup { copied_bytes })
}

/// Makes `copy`, which must be new, the backup that `fill` fetches, and closes it.
#[cfg(feature = "s3")]
pub(crate) fn restore_into(
    copy: &impl Durable,
    folder: &Folder,
    origin: Origin,
    fill: impl FnOnce() -> Result<()>,
) -> Result<()> {
    back_up(copy, folder, || Ok(origin), |_| folder.check_unfinished(), || fill().map(|()| 0))
        .map(drop)
}

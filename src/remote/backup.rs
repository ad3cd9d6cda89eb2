//! Making a backup, and removing what the kept ones do not need.
//!
//! No lock is taken. A backup aims at the number after the latest, and only one can create that manifest.
//! The removal that follows takes only chunks of that generation and earlier ones. Whoever relied on any of
//! those aimed at a number that is taken, and starts again.

use std::collections::HashSet;
use std::io;
use std::time::SystemTime;

use crate::archive::{Bucket, Chunk, Export, Manifest, Upload};
use crate::durable::Store;
use crate::error::{Error, Flaw, Result};
use crate::report::{Backup, Report};
use crate::sys;

/// How often a backup starts again for others that finish first.
const TRIES: usize = 8;

/// The manifest with the highest number, if there is any.
pub(super) fn latest(bucket: &Bucket) -> Result<Option<Manifest>> {
    let mut tried = None;
    loop {
        let Some(&number) = Manifest::list(bucket)?.last() else {
            // Only a first backup that is unfinished leaves chunks and no manifest.
            return match Chunk::list(bucket)?.iter().map(|chunk| chunk.generation).max() {
                Some(2..) if !Manifest::list(bucket)?.is_empty() => continue,
                Some(number @ 2..) => {
                    Err(Flaw::Missing.at(bucket.path_of(&Manifest::name(number)), 0))
                }
                _ => Ok(None),
            };
        };
        match Manifest::read(bucket, number) {
            // A later backup may have removed it.
            Err(Error::Damaged(damage))
                if damage.flaw == Flaw::Missing && tried != Some(number) =>
            {
                tried = Some(number)
            }
            read => return read.map(Some),
        }
    }
}

pub(super) fn back_up(bucket: &Bucket, keep: usize, store: &dyn Store) -> Result<Backup> {
    let mut copied_bytes = 0;
    for _ in 0..TRIES {
        let last = latest(bucket)?;
        let number = last.as_ref().map_or(1, |last| last.number + 1);
        match try_backup(bucket, keep, store, last, &mut copied_bytes) {
            Ok(true) => return Ok(Backup { copied_bytes }),
            Ok(false) => {}
            // What was missing may have been removed after another backup.
            Err(Error::Damaged(_)) if Manifest::list(bucket)?.last() >= Some(&number) => {}
            Err(error) => return Err(error),
        }
    }
    let source = io::Error::new(io::ErrorKind::ResourceBusy, "other backups kept finishing first");
    Err(Error::Io { action: "back up to", path: bucket.path(), source })
}

/// Says whether it came to be the backup after `last`.
fn try_backup(
    bucket: &Bucket,
    keep: usize,
    store: &dyn Store,
    last: Option<Manifest>,
    copied_bytes: &mut u64,
) -> Result<bool> {
    let source: &dyn Export = store.as_source()?.0;
    let (identity, start) = (source.identity(), source.origin()?);
    let (mut number, mut kept, mut catalog, mut catalog_chunks) =
        (1, Vec::new(), Vec::new(), Vec::new());
    if let Some(last) = last {
        last.identity.schema.check(identity.schema, &bucket.path())?;
        identity.check_related(&last.identity, &bucket.path())?;
        start.check_follows(&last.origin, &bucket.path())?;
        // Without its catalog, all is uploaded again.
        if let Some(entries) = Report::default().note(last.read_catalog(bucket))? {
            (catalog, catalog_chunks) = (entries, last.catalog);
        }
        let numbers = Manifest::list(bucket)?;
        (number, kept) = (last.number + 1, last.kept);
        kept.retain(|number| numbers.contains(number));
    }
    let mut present = Chunk::list(bucket)?;
    let mut upload = Upload::new(bucket, number, &catalog, &catalog_chunks, &present);
    drop(catalog);
    let streams = source.export(&mut upload)?;
    // Asked again, as the backup may have caught writes that came meanwhile.
    let (origin, len) = (source.origin()?, store.len());
    let (entries, catalog, sent) = upload.finish(&streams)?;
    *copied_bytes += sent.iter().map(|chunk| chunk.len).sum::<u64>();

    kept.push(number);
    kept.drain(..kept.len().saturating_sub(keep));
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let (bytes, [nonce]) = (entries.iter().map(|entry| entry.chunk.len).sum(), sys::random()?);
    let manifest = Manifest { identity, number, time, len, bytes, nonce, origin, kept, catalog };
    if !manifest.create(bucket)? {
        return Ok(false);
    }
    let numbers = Manifest::list(bucket)?;
    if numbers.last() != Some(&number) {
        // The number may have been free again only because its first backup had been removed.
        return Ok(latest(bucket)?.is_some_and(|latest| latest.kept.contains(&number)));
    }
    logging::debug!("made backup {number} in {}", bucket.path().display());
    present.extend(sent);
    // The backup stands, and the next one removes what is left.
    if let Err(error) = remove_needless(bucket, &manifest, &numbers, present) {
        logging::warn!("cannot remove old backups: {error}");
    }
    Ok(true)
}

/// Removes those of the manifests with `numbers`, and of the chunks that are `present`, that `latest` does not keep.
fn remove_needless(
    bucket: &Bucket,
    latest: &Manifest,
    numbers: &[u64],
    present: HashSet<Chunk>,
) -> Result<()> {
    bucket.remove(
        numbers.iter().copied().filter(|it| !latest.kept.contains(it)).map(Manifest::name),
    )?;
    // By name, as one that was cut and stored again is there with two lengths.
    let unsized_chunk = |chunk: &Chunk| chunk.with_len(0);
    let mut needless: HashSet<_> =
        present.iter().filter(|it| it.generation <= latest.number).map(unsized_chunk).collect();
    for number in latest.kept.iter().rev() {
        if needless.is_empty() {
            break;
        }
        let manifest = Manifest::read(bucket, *number)?;
        let entries = manifest.read_catalog(bucket)?;
        for chunk in entries.iter().map(|entry| &entry.chunk).chain(&manifest.catalog) {
            needless.remove(&unsized_chunk(chunk));
        }
    }
    bucket.remove(needless.iter().map(Chunk::name))
}

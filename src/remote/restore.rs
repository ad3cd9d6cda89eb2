//! Reading backups: into a folder, or only to check them.

use std::collections::BTreeSet;
use std::path::Path;

use super::backup::latest;
use crate::archive::{Bucket, Download, Manifest};
use crate::error::{Error, Result};
use crate::folder::{Folder, Kind};
use crate::mapped::{MAX_PAIR_SIZE, Sizes};
use crate::report::Report;
use crate::sys::Dir;

pub(super) fn restore(bucket: &Bucket, number: Option<u64>, dir: &Path) -> Result<()> {
    let manifest = match number {
        Some(number) if !Manifest::list(bucket)?.contains(&number) => {
            return Err(Error::NoStore { path: bucket.path_of(&Manifest::name(number)) });
        }
        Some(number) => Manifest::read(bucket, number)?,
        None => latest(bucket)?.ok_or_else(|| Error::NoStore { path: bucket.path() })?,
    };
    let (catalog, schema) = (manifest.read_catalog(bucket)?, manifest.identity.schema);
    let (key, value) = (usize::from(schema.key_size), usize::from(schema.value_size));
    Error::check_size("a key and value", (key + value) as u64, MAX_PAIR_SIZE as u64)?;
    let (dir, sizes) = (Dir::open(dir, true)?, Sizes::new(key, value));
    Folder::make_way_for_restore(&dir)?;
    let (identity, origin) = (manifest.identity.for_backup()?, manifest.origin);
    let download = &mut Download::new(bucket, &catalog);
    #[allow(unreachable_patterns, reason = "which types there are depends on the features")]
    match schema.kind {
        Kind::Index => crate::index::Engine::restore(dir, sizes, identity, origin, download),
        #[cfg(feature = "slots")]
        Kind::SlotStore => crate::slots::Engine::restore(dir, sizes, identity, origin, download),
        #[cfg(feature = "log")]
        Kind::Log => crate::log::restore(dir, identity, origin, download),
        #[cfg(feature = "stores")]
        Kind::KvStore | Kind::ObjectStore | Kind::ContentStore => {
            crate::store::restore(dir, identity, origin, download)
        }
        kind => Err(Error::Unsupported {
            path: bucket.path(),
            what: "store type",
            found: kind.to_string(),
            supported: "only the types whose features are on".into(),
        }),
    }
}

pub(super) fn verify(bucket: &Bucket) -> Result<Report> {
    loop {
        let (mut report, numbers) = (Report::default(), Manifest::list(bucket)?);
        let kept = match report.note(latest(bucket))? {
            Some(latest) => latest.ok_or_else(|| Error::NoStore { path: bucket.path() })?.kept,
            None => numbers.clone(),
        };
        let (mut chunks, mut catalogs) = (BTreeSet::new(), BTreeSet::new());
        for number in kept {
            let Some(manifest) = report.note(Manifest::read(bucket, number))? else { continue };
            report.checked += 1;
            if let Some(entries) = report.note(manifest.read_catalog(bucket))? {
                catalogs.extend(manifest.catalog);
                chunks.extend(entries.iter().map(|entry| entry.chunk));
            }
        }
        report.checked += catalogs.len() as u64;
        for bytes in Download::chunks(bucket, chunks.into_iter().collect()) {
            report.checked += u64::from(report.note(bytes)?.is_some());
        }
        // A backup that finished meanwhile may have removed what seems to be missing.
        if report.is_ok() || Manifest::list(bucket)?.last() == numbers.last() {
            return Ok(report);
        }
    }
}

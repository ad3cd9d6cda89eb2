//! Copying segments between a store and its backups: `backup` one way, `adopt` the other.
//!
//! A segment is known by its identity, and gets a number of the folder that it is copied to. Its
//! frames are checked and written anew, at the same offsets.

use std::collections::{HashMap, HashSet};

use super::files::Drafts;
use super::manifest::{Base, Manifest, SegmentId};
use super::recover::{finish_rebuild, rebuild};
use super::rewrite::Compaction;
use super::source::Source;
use super::table::{OnDamage, Table};
use super::usage::{Place, Usage};
use super::writer::Writer;
use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Origin, Role, Update, checksum, diverged};
use crate::report::Report;
use crate::segment::{Position, Record, Segment};

/// Where `source` stands.
pub(super) fn origin(source: Source) -> Result<Origin> {
    let origin = source.view.folder().origin(|| source.synced_progress())?;
    Ok(origin.of_backup(source.manifest()?.summary.base.is_some()))
}

/// Refuses to update a `copy` that has something of its own.
pub(super) fn check_update(source: Source, copy: &Writer, update: Update) -> Result<()> {
    let (folder, theirs) = (copy.view.folder(), copy.catalog.manifest());
    if theirs.summary.base.is_none() && theirs.last().is_some() {
        return Err(diverged(folder.path()));
    }
    let ours: HashSet<_> = source.manifest()?.segments().map(|id| id.identity).collect();
    if update == Update::Unproven && !theirs.segments().all(|id| ours.contains(&id.identity)) {
        return Err(folder.ahead_of_source());
    }
    Ok(())
}

/// Gives `copy` what it lacks of `source`, and says how many bytes that took. `writer` is the
/// source's, if it may still write.
pub(super) fn update(source: Source, writer: Option<&Writer>, copy: &Writer) -> Result<u64> {
    let mut imports = Imports::new(copy, copy.catalog.manifest().segments())?;
    let (manifest, segments) =
        with_segments(source, writer, true, |id| Ok(imports.import(source, id)?.0))?;
    mirror(copy, &manifest, &segments, imports.drafts)?;
    Ok(imports.bytes)
}

/// What `copy` makes of each segment that `source` has at one moment, and the manifest that goes with
/// those. The source's `writer` keeps their files meanwhile, and first ends the last one if it `seals`.
pub(super) fn with_segments<T>(
    source: Source,
    writer: Option<&Writer>,
    seals: bool,
    mut copy: impl FnMut(SegmentId) -> Result<T>,
) -> Result<(Manifest, Vec<T>)> {
    let (mut manifest, segments) = loop {
        // Writers wait for this seal, and for nothing else in a backup.
        let mut head = writer.map(|writer| writer.head.lock());
        if let Some(head) = head.as_mut().filter(|_| seals) {
            head.seal()?;
        }
        let mut pinned = None;
        let _pin = writer.map(|writer| {
            writer.files.pin(|| pinned.insert(writer.catalog.manifest()).summary.next_file * 2 + 1)
        });
        let manifest = pinned.map_or_else(|| source.manifest(), Ok)?;
        drop(head);
        match manifest.segments().map(&mut copy).collect::<Result<Vec<_>>>() {
            // A writer in another process has compacted something away.
            Err(Error::Damaged(damage))
                if damage.flaw == Flaw::Missing && !manifest.is_within(&source.manifest()?) => {}
            segments => break (manifest, segments?),
        }
    };
    // A writer in another process may have trained them for records that were just copied.
    manifest.dictionaries = source.manifest()?.dictionaries;
    manifest.summary.next_id = source.listed_next_id(&manifest, None)?;
    Ok((manifest, segments))
}

/// The part of a segment that a backup gets before that is sealed is a segment of its own.
pub(super) fn identity_so_far(identity: u64, end: u64) -> u64 {
    checksum(&[identity, end]) >> 2
}

/// Makes `copy` consist of `segments`, its copies of those in `source`.
pub(super) fn mirror(
    copy: &Writer,
    source: &Manifest,
    segments: &[SegmentId],
    mut drafts: Drafts,
) -> Result<()> {
    let (folder, old) = (copy.view.folder(), copy.catalog.manifest());
    let count = old.segments().len();
    let unchanged = if old.segments().eq(segments.iter().copied().take(count)) { count } else { 0 };
    folder.dir().sync()?;
    // The trie comes first, so that the old backup stands if the disk has no room for the new one.
    let rebuild = |segments: &mut [_], unchanged| {
        rebuild(copy, segments, unchanged, OnDamage::Fail, &mut Report::default())
    };
    let mut segments = copy.catalog.plan(unchanged, segments);
    match rebuild(&mut segments, unchanged)
        .and_then(|blobs| copy.catalog.reset(&segments, Some(source)).map(|()| blobs))
    {
        Ok(blobs) => {
            drafts.keep();
            finish_rebuild(copy, &segments, blobs)
        }
        Err(error) => {
            drop(drafts);
            let mut old = copy.catalog.listed();
            let _ = folder.or_poison(
                rebuild(&mut old, 0).and_then(|blobs| finish_rebuild(copy, &old, blobs)),
            );
            Err(error)
        }
    }
}

/// Takes over the segments that the backup `source` has compacted.
pub(super) fn adopt(writer: &Writer, source: Source) -> Result<Compaction> {
    let (dir, mut done) = (source.view.folder().path(), Compaction::default());
    writer.view.folder().identity().check_related(source.view.folder().identity(), dir)?;
    let manual = writer.compactor.take_over();
    let (ours, theirs) = (writer.catalog.manifest(), source.manifest()?);
    let base = theirs.summary.base.ok_or_else(|| diverged(dir))?;
    if !base.begins(&ours) || theirs.segments().len() > base.count {
        if Base::of(theirs.segments()).begins(&ours) {
            return Ok(done);
        }
        let cause = "it holds segments that this store has compacted since, or had not sealed";
        return Err(Error::Diverged { path: dir.into(), cause });
    }
    let old: Vec<_> = ours.segments().take(base.count).collect();
    let mut imports = Imports::new(writer, old.iter().copied())?;
    let new = theirs.segments().map(|id| imports.import(source, id)).collect::<Result<Vec<_>>>()?;
    // A replay takes what a new segment holds for later than the checkpoint.
    writer.view.keys().forget_checkpoint()?;
    manual.rewriter.swap(&old, &new, Place::default(), imports.drafts, &mut done)?;
    Ok(done)
}

/// What a store has of another's files, or has been given so far.
struct Imports<'a> {
    to: &'a Writer,
    drafts: Drafts<'a>,
    segments: HashMap<u64, (SegmentId, Usage)>,
    blobs: HashSet<u64>,
    bytes: u64,
}

impl<'a> Imports<'a> {
    fn new(to: &'a Writer, present: impl Iterator<Item = SegmentId>) -> Result<Self> {
        let (ours, mut segments) =
            (Source { view: &to.view, catalog: Some(&to.catalog) }, HashMap::new());
        for id in present {
            // What is missing or cut short is copied again.
            let opened = Report::default().note(ours.committed(id))?;
            if opened.is_some_and(|(segment, end)| segment.len() >= end.offset) {
                segments.insert(id.identity, (id, Usage::default()));
            }
        }
        let blobs = to.view.folder().numbers(Role::Blob)?.into_iter().collect();
        Ok(Self { to, drafts: to.files.drafts(), segments, blobs, bytes: 0 })
    }

    /// Our copy of `source`'s segment, made now with its blobs if there is none.
    fn import(&mut self, source: Source, theirs: SegmentId) -> Result<(SegmentId, Usage)> {
        if let Some(ours) = self.segments.get(&theirs.identity) {
            return Ok(*ours);
        }
        let (segment, end) = source.committed(theirs)?;
        source.check_sealed_or_last(&segment)?;
        let so_far = identity_so_far(theirs.identity, end.offset);
        let identity = if segment.mark.sealed { theirs.identity } else { so_far };
        if let Some(ours) = self.segments.get(&identity) {
            return Ok(*ours);
        }
        let (id, mut usage) =
            (SegmentId { identity, ..self.to.catalog.new_segment(false)? }, Usage::default());
        self.copy(&segment, end, id.name(), identity)?;
        let table = Table::open(self.to.view.folder(), id.name(), OnDamage::Fail)?;
        usage.add_kept(table.rows().map(|(_, row)| row));
        for number in table.rows().filter_map(|(_, row)| row.blob()) {
            if !self.blobs.contains(&number) {
                let blob =
                    Segment::open(source.view.folder(), Role::Blob.file(number))?.sequential();
                self.copy(&blob, blob.mark.synced, blob.name, blob.mark.first)?;
                self.blobs.insert(number);
            }
        }
        self.segments.insert(identity, (id, usage));
        Ok((id, usage))
    }

    fn copy(&mut self, from: &Segment, end: Position, name: FileName, word: u64) -> Result<()> {
        let (mut appender, mut records, mut held) =
            (self.drafts.create(name, word)?, Vec::new(), 0);
        from.each_frame(Position::START, end, |head, payload| {
            records.push(Record::new(payload));
            held += payload.len() + 16;
            if held >= 1 << 18 || head.end() == end.offset {
                appender.append(&records)?;
                (records, held) = (Vec::new(), 0);
            }
            Ok(())
        })?;
        self.bytes += end.offset;
        appender.seal(from.mark.last != 0)
    }
}

//! A store in a bucket: a stream for each segment and each blob. As in a backup to a folder, a segment is known
//! by its identity, and its frames are checked and written anew.

use std::collections::HashSet;

use super::backup::{self, identity_so_far, mirror, with_segments};
use super::engine::Engine;
use super::manifest::{Manifest, SegmentId, StoredDictionaries};
use super::table::Table;
use crate::archive::{Download, Entry, Export, Stream, Upload};
use crate::durable::restore_into;
use crate::error::Result;
use crate::folder::{Identity, Intent, Origin, Role};
use crate::options::Options;
use crate::report::Report;
use crate::segment::{Position, Segment};
use crate::sys::Dir;

/// In the word of a segment's stream.
const SEALED: u64 = 1;
const ENDS_IN_TABLE: u64 = 2;

fn upload_file(
    upload: &mut Upload,
    stream: Stream,
    word: u64,
    file: &Segment,
    end: Position,
) -> Result<()> {
    upload.records(stream, word, Position::START.offset..end.offset, |offset, records| {
        let head = file.frame(offset)?.0;
        let from = Position { offset, count: head.ordinal };
        file.each_frame(from, end, |head, payload| records.push(Some(payload), head.end()))
    })
}

impl Export for Engine {
    fn identity(&self) -> Identity {
        *self.source().view.folder().identity()
    }

    fn origin(&self) -> Result<Origin> {
        backup::origin(self.source())
    }

    fn export(&self, upload: &mut Upload) -> Result<Vec<Stream>> {
        let (source, folder) = (self.source(), self.source().view.folder());
        // Nothing is sealed, or frequent backups would leave many small segments.
        let (manifest, streams) = with_segments(source, self.healthy_writer(), false, |id| {
            let (segment, end) = source.committed(id)?;
            source.check_sealed_or_last(&segment)?;
            let stream = Stream { kind: Stream::SEGMENT, id: id.identity };
            let word = u64::from(segment.mark.sealed) * SEALED
                + u64::from(segment.mark.last != 0) * ENDS_IN_TABLE;
            upload_file(upload, stream, word, &segment, end)?;
            let mut streams = vec![stream];
            let table = Table::of(&segment.into(), end, folder, &mut Report::default())?;
            for number in table.rows().filter_map(|(_, row)| row.blob()) {
                let stream = Stream { kind: Stream::BLOB, id: number };
                if !upload.has_whole(stream) {
                    let blob = Segment::open(folder, Role::Blob.file(number))?.sequential();
                    upload_file(upload, stream, blob.mark.first, &blob, blob.mark.synced)?;
                }
                streams.push(stream);
            }
            Ok(streams)
        })?;
        let StoredDictionaries { symbols, zstd } = manifest.dictionaries;
        let words = [manifest.summary.next_id, symbols.len() as u64];
        let note = upload.note(&words, &[symbols, zstd].concat())?;
        Ok([note].into_iter().chain(streams.into_iter().flatten()).collect())
    }
}

pub(crate) fn restore(
    dir: Dir,
    identity: Identity,
    origin: Origin,
    download: &mut Download,
) -> Result<()> {
    let copy = Engine::open(dir, identity.schema.kind, Intent::Backup(identity), &Options::new())?;
    let (writer, folder) = (copy.writer()?, copy.source().view.folder());
    restore_into(&copy, folder, origin, || {
        let (([next_id, symbols_len], bytes), mut manifest) =
            (download.note()?, Manifest::default());
        let (symbols, zstd) =
            bytes.split_at_checked(symbols_len as usize).ok_or_else(|| download.damage())?;
        manifest.dictionaries = StoredDictionaries { symbols: symbols.into(), zstd: zstd.into() };
        manifest.summary.next_id = next_id;
        let (mut drafts, mut segments, mut seen) =
            (writer.files.drafts(), Vec::new(), HashSet::new());
        while let Some(Entry { stream, word, .. }) = download.peek() {
            let (name, first, ends_in_table) = match stream.kind {
                _ if !seen.insert((stream.kind, stream.id)) => return Err(download.damage()),
                Stream::BLOB => (Role::Blob.file(stream.id), word, true),
                Stream::SEGMENT => {
                    let end = download.end_of_next();
                    let identity = if word & SEALED != 0 {
                        stream.id
                    } else {
                        identity_so_far(stream.id, end)
                    };
                    let id = SegmentId { identity, ..writer.catalog.new_segment(false)? };
                    segments.push(id);
                    (id.name(), identity, word & ENDS_IN_TABLE != 0)
                }
                _ => return Err(download.damage()),
            };
            let mut appender = drafts.create(name, first)?;
            download.records(stream, |records| appender.append(records))?;
            appender.seal(ends_in_table)?;
        }
        mirror(writer, &manifest, &segments, drafts)
    })
}

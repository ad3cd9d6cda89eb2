//! A log in a bucket: one stream, whose positions are the numbers of the records.

use super::disk::Disk;
use super::engine::Engine;
use crate::archive::{Download, Export, Stream, Upload};
use crate::durable::restore_into;
use crate::error::Result;
use crate::folder::{Identity, Intent, Origin};
use crate::memory::Budget;
use crate::options::Options;
use crate::sys::Dir;

impl Export for Engine {
    fn identity(&self) -> Identity {
        self.identity()
    }

    fn origin(&self) -> Result<Origin> {
        self.origin()
    }

    fn export(&self, upload: &mut Upload) -> Result<Vec<Stream>> {
        // The history does not tell of an end that was cut off.
        upload.last_records(Stream::LOG, |first, records| {
            for (seq, record) in (first..).zip(records).skip(records.len().saturating_sub(16)) {
                let ours = self.get(seq)?.map(|stored| stored.value);
                let is_same = ours.is_some_and(|ours| {
                    ours.as_deref() == (!record.lost).then_some(record.payload)
                });
                if !is_same && seq >= self.first() {
                    return Err(upload.diverged("it ends in records that this log does not have"));
                }
            }
            Ok(())
        })?;
        let end = self.synced_len()?;
        // If a trim overtakes it, it follows.
        loop {
            let left = self.records_to_copy(end)?;
            let (first, end, mut is_whole) = (left.numbers.start, left.numbers.end, true);
            upload.records(Stream::LOG, 0, first..end, |from, records| {
                for seq in from..end {
                    let Some(stored) = left.get(seq)? else {
                        is_whole = false;
                        break;
                    };
                    stored.read_on();
                    records.push(stored.value.as_deref(), seq + 1)?;
                }
                Ok(())
            })?;
            if is_whole || self.first() == first {
                return Ok(vec![upload.note(&[first], &[])?, Stream::LOG]);
            }
        }
    }
}

pub(crate) fn restore(
    dir: Dir,
    identity: Identity,
    origin: Origin,
    download: &mut Download,
) -> Result<()> {
    let size = Options::new().segment_size;
    let copy = Disk::open(dir, Intent::Backup(identity), size, false, Budget::new(None))?;
    restore_into(&copy, &copy.folder, origin, || {
        let ([first], _) = download.note()?;
        copy.trim(first)?;
        // The first chunk may begin with records that have been trimmed since it was stored.
        let mut trimmed =
            download.peek().map_or(0, |entry| first.saturating_sub(entry.from) as usize);
        download.records(Stream::LOG, |records| {
            let kept = records.get(trimmed..).unwrap_or_default();
            trimmed -= records.len() - kept.len();
            if kept.is_empty() { Ok(()) } else { copy.append(kept).map(drop) }
        })
    })
}

//! The files `CURRENT` and `CURRENT-SPARE`, which are alike: the whole manifest, then edits of it.
//!
//! A change is appended, so that it costs the same in a store of any size. When the edits outgrow
//! the whole, both files are replaced atomically. An edit that a crash has torn is the last, and is
//! ignored. The spare is written second, so if it has that edit, `CURRENT` is damaged and not torn.

use twox_hash::XxHash3_64;

use super::manifest::{Edit, Manifest, Usages};
use crate::error::{Flaw, Result};
use crate::folder::{FileName, Folder, Role, STAMP_LEN, Version};
use crate::report::Report;
use crate::sys::{Access, File};

pub(super) const CURRENT: FileName = Role::Current.file(0);
pub(super) const SPARE: FileName = Role::Spare.file(0);

/// A record's length and checksum.
const HEAD: usize = 16;
/// Files are not rewritten for the sake of less than this.
const BLOCK: u64 = 4096;

/// Where a file's records end.
#[derive(Clone, Copy, Debug)]
pub(super) struct End {
    /// After the whole manifest.
    whole: u64,
    /// Where the last record begins, and its head. Its checksum seeds that of the next.
    last: u64,
    head: [u64; 2],
}

impl End {
    fn offset(self) -> u64 {
        self.last + HEAD as u64 + self.head[0]
    }

    /// Whether `file` ends just here.
    fn fits(self, file: &File) -> Result<bool> {
        let mut head = [0_u64; 2];
        file.read_up_to(bytemuck::cast_slice_mut(&mut head), self.last)?;
        Ok(head == self.head && file.len()? == self.offset())
    }
}

/// What one of the files says.
#[derive(Debug, Default)]
pub(super) struct Content {
    pub(super) manifest: Manifest,
    pub(super) usages: Usages,
    /// `None` if nothing may be appended.
    pub(super) end: Option<End>,
    /// The offset of bytes that are no sound record.
    pub(super) remains: Option<u64>,
}

pub(super) fn read_manifest(folder: &Folder, name: FileName) -> Result<Manifest> {
    Ok(read(folder, name)?.manifest)
}

pub(super) fn read(folder: &Folder, name: FileName) -> Result<Content> {
    let (bytes, version) = folder.read_after_stamp(name)?;
    let (mut content, mut rest) = (Content::default(), &bytes[..]);
    while !rest.is_empty() {
        let offset = (STAMP_LEN + bytes.len() - rest.len()) as u64;
        let seed = content.end.map_or(0, |end| end.head[1]);
        let Some((head, edit)) = take_record(&mut rest, seed, version) else {
            content.remains = Some(offset);
            break;
        };
        content.manifest.apply(&edit);
        content.usages.extend(edit.listed.iter().map(|it| (it.id.number, it.usage)));
        let whole = content.end.map_or(offset + HEAD as u64 + head[0], |end| end.whole);
        content.end = Some(End { whole, last: offset, head });
    }
    if content.end.is_none() {
        return Err(Flaw::Record.at(folder.path_of(name), STAMP_LEN as u64));
    }
    Ok(Content { end: content.end.filter(|_| version == Version::Two), ..content })
}

fn take_record(bytes: &mut &[u8], seed: u64, version: Version) -> Option<([u64; 2], Edit)> {
    let [len, sum]: [u64; 2] = bytemuck::pod_read_unaligned(bytes.split_off(..HEAD)?);
    let record = bytes
        .split_off(..len as usize)
        .filter(|it| XxHash3_64::oneshot_with_seed(seed, it) == sum)?;
    Some(([len, sum], Edit::decode(record, version)?))
}

/// Makes `edit` durable in files that have this `end`, or else has them hold `whole`. The change is
/// made once `CURRENT` has it, whatever becomes of the spare.
pub(super) fn write(
    folder: &Folder,
    end: &mut Option<End>,
    edit: &Edit,
    whole: impl FnOnce() -> Edit,
) -> Result<()> {
    let record = edit.encode();
    if let Some(old) = end.filter(|it| it.offset() + record.len() as u64 <= BLOCK.max(2 * it.whole))
        && let Some([current, spare]) = open_both(folder, old)?
    {
        let head = [record.len() as u64, XxHash3_64::oneshot_with_seed(old.head[1], &record)];
        let bytes = [bytemuck::cast_slice(&head), &record[..]].concat();
        let append = |file: &File| file.write_at(&bytes, old.offset()).and_then(|()| file.sync());
        append(&current)?;
        *end = Some(End { last: old.offset(), head, ..old });
        return keep_or_drop_spare(folder, append(&spare));
    }
    let record = whole().encode();
    folder.write_whole(CURRENT, &record)?;
    let head = [record.len() as u64, XxHash3_64::oneshot(&record)];
    *end =
        Some(End { whole: (STAMP_LEN + HEAD + record.len()) as u64, last: STAMP_LEN as u64, head });
    keep_or_drop_spare(folder, folder.write_whole(SPARE, &record).map(drop))
}

/// Both files, unless one is missing or does not have this end, as after a write that failed.
fn open_both(folder: &Folder, end: End) -> Result<Option<[File; 2]>> {
    let open = |name| Report::default().note(folder.open_file(name, Access::Write));
    let (Some(current), Some(spare)) = (open(CURRENT)?, open(SPARE)?) else { return Ok(None) };
    Ok((end.fits(&current)? && end.fits(&spare)?).then_some([current, spare]))
}

/// No spare is better than one that is out of date. Only a failed sync is an error.
fn keep_or_drop_spare(folder: &Folder, written: Result<()>) -> Result<()> {
    if written.is_ok() || folder.check_writable().is_err() {
        return written;
    }
    let _ = folder.remove(SPARE);
    Ok(())
}

//! A mapping of a file, or of anonymous memory.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

use memmap2::{MmapOptions, MmapRaw};

use super::file::{Access, File};
use super::seam::{Op, call};
use crate::error::Result;

/// Hints about a mapping. A system that does not know one works without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    /// Use huge pages, so that random reads miss the TLB less.
    Huge,
    /// Do not, although that was advised before.
    Small,
    /// Read ahead as usual.
    Normal,
    /// Do not read ahead.
    Random,
    /// Read far ahead.
    Sequential,
    /// Start reading the range from disk, without waiting for it.
    WillNeed,
    /// Fault the range in for writing, in one call.
    Populate,
}

static GIVE_UP_MAPPINGS: OnceLock<fn()> = OnceLock::new();

/// Has `give_up` called when the system refuses a mapping, which is then tried once more.
pub(crate) fn on_refused_mapping(give_up: fn()) {
    GIVE_UP_MAPPINGS.get_or_init(|| give_up);
}

fn map(path: &Path, make: impl Fn() -> io::Result<Map>) -> Result<Map> {
    call(Op::Map, path, || match (make(), GIVE_UP_MAPPINGS.get()) {
        (Err(error), Some(give_up)) if error.kind() == io::ErrorKind::OutOfMemory => {
            give_up();
            make()
        }
        (made, _) => made,
    })
}

#[derive(Debug)]
pub(crate) struct Map(MmapRaw);

impl Map {
    /// Maps `len` bytes of `file`, which may still be shorter. Touching the mapping beyond the
    /// end of the file is a signal, so callers keep track of that end. On Windows a writer's file
    /// is lengthened instead, and a reader's mapping is shortened.
    pub(crate) fn file(file: &File, len: usize, access: Access) -> Result<Self> {
        map(file.path(), || {
            let mut options = MmapOptions::new();
            // Windows refuses a mapping that is longer than its file.
            let held = if cfg!(windows) { file.inner.metadata()?.len() as usize } else { len };
            if access == Access::Write && held < len {
                file.inner.set_len(len as u64)?;
            }
            options.len(if access == Access::Write { len } else { len.min(held) });
            match access {
                Access::Read => options.map_raw_read_only(&file.inner).map(Self),
                Access::Write => options.map_raw(&file.inner).map(Self),
            }
        })
    }

    /// Maps `range` of `file`, which begins on a page and has disk space, to be written from `offset` on.
    pub(crate) fn window(file: &File, range: Range<u64>, offset: u64) -> Result<Self> {
        let len = (range.end - range.start) as usize;
        let mut options = MmapOptions::new();
        options.offset(range.start).len(len);
        let window = map(file.path(), || options.map_raw(&file.inner).map(Self))?;
        window.advise(Advice::Populate, (offset - range.start) as usize..len);
        Ok(window)
    }

    /// Copies `bytes` into a window on `file`, their last four after all others. No frame there is
    /// committed, so nobody has borrowed those bytes.
    #[inline]
    pub(crate) fn store(&mut self, file: &File, bytes: &[u8], at: usize) -> Result<()> {
        call(Op::Write, file.path(), || {
            if at.checked_add(bytes.len()).is_none_or(|end| end > self.len()) {
                return Err(io::ErrorKind::WriteZero.into());
            }
            let (first, last) = bytes.split_at(bytes.len().saturating_sub(4));
            // SAFETY: both parts lie in this mapping, which is writable, and `bytes` do not.
            unsafe {
                self.base().add(at).copy_from_nonoverlapping(first.as_ptr(), first.len());
                std::sync::atomic::fence(std::sync::atomic::Ordering::Release);
                self.base()
                    .add(at + first.len())
                    .copy_from_nonoverlapping(last.as_ptr(), last.len());
            }
            Ok(())
        })
    }

    /// Zeroed memory that no file backs.
    pub(crate) fn anonymous(len: usize) -> Result<Self> {
        map("memory".as_ref(), || Ok(Self(MmapOptions::new().len(len).map_anon()?.into())))
    }

    /// The start of the mapping, aligned to the system's page size.
    #[inline]
    pub(crate) fn base(&self) -> *mut u8 {
        self.0.as_mut_ptr()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Bytes that the file has, and that nothing will change while they are borrowed. The
    /// `segment` module is the only caller, and sees to that: it asks for committed frames, or
    /// for a file that its own thread is recovering.
    #[inline]
    pub(crate) fn settled(&self, range: Range<usize>) -> Option<&[u8]> {
        // SAFETY: the range lies in the mapping, which lives as long as the borrow. No write
        // reaches it, by the rule above and because other writers are locked out.
        (range.start <= range.end && range.end <= self.len()).then(|| unsafe {
            std::slice::from_raw_parts(self.base().add(range.start), range.len())
        })
    }

    pub(crate) fn advise(&self, advice: Advice, range: Range<usize>) {
        #[cfg(unix)]
        {
            let advice = match advice {
                Advice::Normal => memmap2::Advice::Normal,
                Advice::Random => memmap2::Advice::Random,
                Advice::Sequential => memmap2::Advice::Sequential,
                Advice::WillNeed => memmap2::Advice::WillNeed,
                #[cfg(target_os = "linux")]
                Advice::Huge => memmap2::Advice::HugePage,
                #[cfg(target_os = "linux")]
                Advice::Small => memmap2::Advice::NoHugePage,
                #[cfg(target_os = "linux")]
                Advice::Populate => memmap2::Advice::PopulateWrite,
                #[cfg(not(target_os = "linux"))]
                Advice::Huge | Advice::Small | Advice::Populate => return,
            };
            let range = aligned(range, rustix::param::page_size(), self.len());
            let _ = self.0.advise_range(advice, range.start, range.len());
        }
        #[cfg(not(unix))]
        let _ = (advice, range);
    }

    /// Takes `range` of a mapping of `file` out of the page tables, all at once. The system would
    /// otherwise interrupt the other cores for each page that it writes back or evicts.
    pub(crate) fn unmap_pages(&self, _file: &File, range: Range<usize>) {
        #[cfg(target_os = "linux")]
        {
            let (advice, range) = (
                memmap2::UncheckedAdvice::DontNeed,
                aligned(range, rustix::param::page_size(), self.len()),
            );
            // SAFETY: the mapping is a shared one of a file, so its pages keep what they hold.
            let _ = unsafe { self.0.unchecked_advise_range(advice, range.start, range.len()) };
        }
        #[cfg(not(target_os = "linux"))]
        let _ = range;
    }

    /// Makes what was stored through this mapping of `file` durable.
    pub(crate) fn sync(&self, file: &File) -> Result<()> {
        // On Linux `fdatasync` covers mapped pages. Elsewhere they must be flushed first, and
        // flushing alone leaves them in the drive's cache.
        file.sync_after(|| if cfg!(target_os = "linux") { Ok(()) } else { self.flush() })
    }

    /// Windows refuses while it is writing some of the pages back by itself. That loses nothing, so
    /// it is the one failure that is tried again.
    fn flush(&self) -> io::Result<()> {
        #[cfg(windows)]
        return super::windows::while_busy(&[super::windows::LOCK_VIOLATION], 12, || {
            self.0.flush()
        });
        #[cfg(not(windows))]
        return self.0.flush();
    }
}

/// Widens `range` to whole pages of the system, within a mapping of `len` bytes.
#[cfg(unix)]
fn aligned(range: Range<usize>, page_size: usize, len: usize) -> Range<usize> {
    let end = range.end.next_multiple_of(page_size).min(len);
    (range.start / page_size * page_size).min(end)..end
}

#[cfg(all(test, unix))]
mod tests {
    use super::aligned;

    #[test]
    fn ranges_are_aligned_to_large_system_pages() {
        assert_eq!(aligned(4096..8192, 4096, 1 << 17), 4096..8192);
        assert_eq!(aligned(20480..24576, 16384, 1 << 17), 16384..32768);
        assert_eq!(aligned(69632..73728, 65536, 1 << 17), 65536..131072);
        assert_eq!(aligned(0..100, 65536, 5000), 0..5000);
    }
}

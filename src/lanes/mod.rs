//! Pages in lanes: mapped files of 32, 64, 128, ... pages.
//!
//! A lane is mapped once, at its full length, and never moves. Its file grows behind the mapping
//! in steps, and only pages that the file has are handed out.
#![allow(unsafe_code)]

mod age;
mod grow;
mod page;
mod pages;
mod paging;
mod ranges;
mod root;
mod table;
mod words;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use age::Age;
use grow::{Ahead, Demand};
pub(crate) use page::{Address, PAGE_BYTES, Page, PageNo, acquire};
pub(crate) use pages::Pages;
use paging::LanePaging;
use root::Anchor;
pub(crate) use root::Root;
use table::{LANES, Table};
pub(crate) use words::Words;

use crate::error::{Error, Flaw, Result};
use crate::folder::{FileName, Folder, Role};
use crate::memory::{Charge, Part};
use crate::platform::{AtomicU64, Ordering};
use crate::report::Report;
use crate::sys::{Access, File, Map};

/// Disk space is reserved this many pages ahead: one huge page.
const STEP: u32 = 512;

#[derive(Debug)]
pub(crate) struct Lanes {
    table: Table,
    anchor: Anchor,
    /// `None` in memory.
    folder: Option<Arc<Folder>>,
    /// What the files are: those of an old trie or a log's table, or those of a young trie.
    role: Role,
    /// What the lanes take of the folder's memory.
    charge: Option<Charge>,
    /// Owns what the table and the anchor point into.
    maps: [OnceLock<Lane>; LANES],
    /// Held while lanes are added or grown. Pages below this one are known to have disk space.
    reserved: Mutex<PageNo>,
    demand: Mutex<Demand>,
    /// The pages that were there at open have been given disk space again.
    secured: AtomicBool,
}

#[derive(Debug)]
struct Lane {
    map: Arc<Map>,
    file: Option<File>,
    _paging: Arc<LanePaging>,
}

impl Lane {
    fn sync(&self) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| self.map.sync(file))
    }
}

fn bytes(pages: u32) -> usize {
    pages as usize * PAGE_BYTES
}

impl Lanes {
    /// Lanes in `folder`, or in memory. None is mapped yet.
    pub(crate) fn new(folder: Option<Arc<Folder>>, role: Role) -> Self {
        let (maps, reserved) = (Default::default(), Mutex::new(PageNo::head_of(0)));
        Self {
            table: Table::new(),
            anchor: Anchor::new(),
            charge: folder.as_ref().map(|folder| folder.budget().charge(Part::Lanes)),
            folder,
            maps,
            reserved,
            demand: Mutex::default(),
            secured: false.into(),
            role,
        }
    }

    fn name(&self, lane: usize) -> FileName {
        self.role.file(lane as u64)
    }

    fn is_young(&self) -> bool {
        self.role != Role::Lane
    }

    /// Whether the folder has any of the files.
    pub(crate) fn exist(&self) -> Result<bool> {
        self.folder.as_ref().map_or(Ok(false), |it| Ok(!it.numbers(self.role)?.is_empty()))
    }

    /// Maps the lanes as they are, and fails unless they hold all pages below `synced`.
    pub(crate) fn open(&self, synced: PageNo) -> Result<()> {
        self.follow()?;
        *self.reserved.lock() = synced.max(PageNo::head_of(0));
        let end = self.end();
        if end >= synced {
            return Ok(());
        }
        let present = self.maps[end.locate().0].get().is_some();
        Err(self.damage(end.word(0), if present { Flaw::CutShort } else { Flaw::Missing }))
    }

    /// Maps whatever the files have gained, and says whether they had.
    pub(crate) fn follow(&self) -> Result<bool> {
        let Some(folder) = &self.folder else { return Ok(false) };
        let before = self.end();
        let _growing = self.reserved.lock();
        for index in self.end().locate().0..LANES {
            let (lane, len) = match self.maps[index].get() {
                Some(lane) => (lane, lane.file.as_ref().map_or(Ok(0), File::len)?),
                None => {
                    let file = match folder.open_file(self.name(index), folder.access()) {
                        Err(Error::Damaged(damage)) if damage.flaw == Flaw::Missing => break,
                        file => file?,
                    };
                    // On Windows a writer's mapping makes the file whole, which would hide a cut;
                    // and a reader's cannot grow, so it waits until that has happened.
                    let len = file.len()?;
                    if cfg!(windows) && len < PAGE_BYTES as u64 {
                        break;
                    }
                    if cfg!(windows) && len < bytes(PageNo::head_of(index).0) as u64 {
                        folder.dir().note_short_lane(folder.access());
                    }
                    (self.add(index, Some(file))?, len)
                }
            };
            let pages = (len.min(lane.map.len() as u64) / PAGE_BYTES as u64) as u32;
            self.publish(index, lane, pages);
            if pages < PageNo::head_of(index).0 {
                break;
            }
        }
        Ok(self.end() > before)
    }

    /// After a crash or damage: maps every lane file there is, and fills the gaps between them
    /// with zeros. A file whose stamp is unsound is noted in `report`, and stamped again.
    pub(crate) fn open_all(&self, report: &mut Report) -> Result<()> {
        self.mend_stamps(report)?.map_or(Ok(()), |last| self.grow(last, Ahead::Nothing))
    }

    /// For lanes whose content is of no use: maps them, and reserves their pages only as needed.
    pub(crate) fn open_to_overwrite(&self) -> Result<()> {
        self.mend_stamps(&mut Report::default())?;
        self.follow().map(drop)
    }

    /// Forgets what was reserved, and returns the last page that the files have.
    fn mend_stamps(&self, report: &mut Report) -> Result<Option<PageNo>> {
        let Some(folder) = &self.folder else { return Ok(None) };
        *self.reserved.lock() = PageNo::head_of(0);
        let (mut last, mut next) = (None, 0);
        for number in folder.numbers(self.role)? {
            let index = number as usize;
            // Beyond a gap only a sound stamp counts, or a stray name could reserve terabytes.
            let follows = index == next;
            let stamped =
                || Report::default().note(folder.open_file(self.name(index), Access::Read));
            if index >= LANES || !follows && stamped()?.is_none() {
                continue;
            }
            let file = folder.open_for_repair(self.name(index), Access::Write, report)?;
            // A young trie's files keep the length of its largest life.
            let len = if self.is_young() {
                file.data_end()?.next_multiple_of(PAGE_BYTES as u64)
            } else {
                file.len()?
            };
            if !self.is_young() || len > PAGE_BYTES as u64 {
                last = Some((index, len));
            }
            next = index + 1;
        }
        Ok(last.map(|(index, len)| {
            let head = PageNo::head_of(index).0;
            PageNo(head - 1 + (len / PAGE_BYTES as u64).min(head.into()) as u32)
        }))
    }

    fn add(&self, index: usize, file: Option<File>) -> Result<&Lane> {
        let len = bytes(PageNo::head_of(index).0);
        let map = match (&file, &self.folder) {
            (Some(file), Some(folder)) => Map::file(file, len, folder.access())?,
            _ => Map::anonymous(len)?,
        };
        let map = Arc::new(map);
        let _paging = self.choose_paging(&map);
        Ok(self.maps[index].get_or_init(|| Lane { map, file, _paging }))
    }

    /// Call with `reserved` locked, and only for the lane of `end()` or an earlier one.
    fn publish(&self, index: usize, lane: &Lane, pages: u32) {
        let (head, end) = (PageNo::head_of(index), self.end());
        assert!(head <= end && bytes(pages) <= lane.map.len());
        if head.0.saturating_add(pages) > end.0 {
            // SAFETY: the mapping is page-aligned, holds `pages` pages, and stays in `maps` for
            // as long as the table lives. Any bits are a valid atomic. The assertion shows the
            // earlier lanes whole, and the lock keeps calls apart.
            unsafe { self.table.publish(index, lane.map.base().cast(), pages) }
            if let Some(charge) = &self.charge {
                charge.set(bytes(self.end().0) as u64);
            }
        }
    }

    fn mapped(&self) -> impl Iterator<Item = &Lane> {
        self.maps.iter().map_while(OnceLock::get)
    }

    /// Makes every page durable. Writers may go on meanwhile.
    pub(crate) fn sync(&self) -> Result<()> {
        // All at once, so that the disk does not rest between lanes.
        for lane in self.mapped() {
            if let Some(file) = &lane.file {
                file.start_writing(0..lane.map.len() as u64);
            }
        }
        self.mapped().try_for_each(Lane::sync)
    }

    /// The same for the first lane, which has the control page.
    pub(crate) fn sync_first(&self) -> Result<()> {
        self.mapped().take(1).try_for_each(Lane::sync)
    }

    /// Has the next sync write every page, also those that a failed sync left marked as written.
    pub(crate) fn touch_all(&self) {
        let end = *self.reserved.lock();
        for number in (PageNo::head_of(0).0..end.0).map(PageNo) {
            self.scanning(number);
            if let Some(page) = self.page(number) {
                touch(&page[0]);
            }
        }
    }

    /// Checks the stamps of the files as they are on disk now.
    pub(crate) fn verify(&self, report: &mut Report) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        (0..self.mapped().count()).try_for_each(|index| {
            report.note(folder.open_file(self.name(index), Access::Read)).map(drop)
        })
    }
}

impl Pages for Lanes {
    #[inline(always)]
    fn page(&self, page: PageNo) -> Option<&Page> {
        self.table.get(page)
    }

    fn run(&self, first: PageNo, count: u32) -> Option<&[Page]> {
        self.table.run(first, count)
    }

    fn address_of(&self, word: *const AtomicU64) -> Option<Address> {
        self.table.address_of(word)
    }

    #[inline(always)]
    fn root(&self) -> Option<Root<'_>> {
        self.anchor.get()
    }

    fn set_root(&self, first: PageNo, count: u32) {
        if let Some(pages) = self.run(first, count) {
            // SAFETY: the pages stay in `maps` for as long as the anchor lives.
            unsafe { self.anchor.set(pages) }
        }
    }

    fn end(&self) -> PageNo {
        self.table.end()
    }

    fn reserve(&self, page: PageNo) -> Result<()> {
        self.grow_ahead(page)
    }

    fn finish_reserving(&self) {
        self.fault_in();
    }

    #[cold]
    fn damage(&self, at: Address, flaw: Flaw) -> Error {
        let (lane, index) = at.page.locate();
        let path = self.folder.as_ref().map_or("memory".into(), |f| f.path_of(self.name(lane)));
        flaw.at(path, (index * PAGE_BYTES) as u64 + u64::from(at.word) * 8)
    }

    #[inline(always)]
    fn prefetch<T>(address: *const T) {
        prefetch(address);
    }

    #[inline(always)]
    fn is_mostly_on_disk(&self) -> bool {
        !self.is_young() && self.folder.as_ref().is_some_and(|folder| !folder.budget().lanes_fit())
    }

    fn read_ahead(&self, page: PageNo) {
        self.fetch(page, 1);
    }

    fn scanning(&self, page: PageNo) {
        self.fetch_for_scan(page);
    }

    #[cfg(test)]
    fn step(&self) {
        let hook = self.folder.as_ref().and_then(|f| crate::sys::seam::hooks::find(f.path()));
        if let Some(hook) = hook {
            hook.step();
        }
    }
}

/// Marks the page of a mapped `word` as changed, without changing it.
pub(crate) fn touch(word: &AtomicU64) {
    word.fetch_add(std::hint::black_box(0), Ordering::Relaxed);
}

/// Starts loading the cache line at `address`.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    let address = address.cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing and cannot fault, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes nothing and cannot fault.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_that_returns_to_its_place_is_another_root() {
        let pages: [Page; 2] = std::array::from_fn(|_| std::array::from_fn(|_| AtomicU64::new(0)));
        let anchor = Anchor::new();
        // SAFETY: the pages outlive the anchor.
        let set = |page: usize| unsafe { anchor.set(&pages[page..=page]) };
        set(0);
        let first = anchor.get().unwrap();
        set(0);
        assert!(first.is_current());
        for _ in 0..100 {
            set(1);
            set(0);
            assert!(!first.is_current());
            assert!(std::ptr::eq(anchor.get().unwrap().cells(), first.cells()));
        }
    }
}

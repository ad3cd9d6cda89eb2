//! Making a trie that has lost many entries as small as a new one, beside readers.
//!
//! First all leaves that fit together are merged. Then those in high pages are copied to low ones.
//! Last, a root of the right width and new branches are built in low pages, and take the place of
//! the old ones as a widened root does. All pages from there on are then unused.
//!
//! Writers must be kept out, except in the pauses. The trie must be one that is not salvaged.

use std::iter::Peekable;
use std::ops::Range;

use super::branch::point;
use super::geometry::Geometry;
use super::hash::Route;
use super::leaf::before_overwriting;
use super::pointer::{Pointer, Span, depth_below};
use super::root::Site;
use super::{FIRST_FREE, FIRST_ROOT, Trie};
use crate::error::Result;
use crate::lanes::{PageNo, Pages};
use crate::platform::{AtomicU64, Ordering};

/// Writers get a turn after this many leaves.
const STRETCH: u32 = 64;

/// Where everything lies.
struct Layout {
    /// In the order of routes.
    leaves: Vec<(Span, Pointer)>,
    /// The pages of the root and the branches, in order.
    pointers: Vec<PageNo>,
}

impl Layout {
    /// The pages from the first to `end` that are in use, as flags.
    fn used(&self, end: PageNo) -> Vec<bool> {
        let mut used: Vec<_> =
            (0..end.0).map(|page| page < FIRST_FREE.0 || PageNo(page).is_head()).collect();
        for page in
            self.leaves.iter().map(|(_, leaf)| leaf.page()).chain(self.pointers.iter().copied())
        {
            if let Some(flag) = used.get_mut(page.0 as usize) {
                *flag = true;
            }
        }
        used
    }

    /// The lowest pages for a new root, which may hold leaves but no pointers.
    fn site(&self) -> Site {
        let mut site = Site::fitting(self.leaves.len() as u64);
        if site.pages() == 1 && !self.pointers.contains(&FIRST_ROOT) {
            return site;
        }
        site.first = FIRST_FREE;
        let is_in_the_way = |page: &u32| {
            PageNo(*page).is_head() || self.pointers.binary_search(&PageNo(*page)).is_ok()
        };
        while let Some(obstacle) = site.range().rfind(is_in_the_way) {
            site.first = PageNo(obstacle + 1);
        }
        site
    }

    /// A page below which all leaves and a few new branches have room, beside a root at `site`.
    fn limit(&self, site: &Range<u32>) -> u32 {
        let is_taken = |page: u32| {
            PageNo(page).is_head()
                || site.contains(&page)
                || self.pointers.binary_search(&PageNo(page)).is_ok()
        };
        let wanted = self.leaves.len() + self.leaves.len() / 1024;
        (FIRST_FREE.0..u32::MAX).filter(|page| !is_taken(*page)).nth(wanted).unwrap_or(u32::MAX)
    }
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Shrinks the trie, so that its last pages are no longer used.
    pub(crate) fn shrink(&self, mut pause: impl FnMut()) -> Result<()> {
        self.each_leaf(&mut pause, |route, _| self.merge(route, self.geometry.slots(), 0))?;
        // The first round cannot use the pages of the old root and branches.
        self.move_down(&mut pause)?;
        let usage = self.usage();
        if usage.spanned > usage.live + usage.live / 32 + 2 {
            self.move_down(&mut pause)?;
        }
        Ok(())
    }

    /// Frees every page that the root does not lead to. No leaf may be changed meanwhile.
    pub(crate) fn find_free_pages(&self) -> Result<()> {
        let layout = self.layout()?;
        let allocator = &mut *self.core.allocator.lock();
        let (end, used) = (allocator.end(), layout.used(allocator.end()));
        allocator
            .reset(end, (0..end.0).rev().filter(|it| !used[*it as usize]).map(PageNo).collect());
        Ok(())
    }

    fn each_leaf(
        &self,
        pause: &mut impl FnMut(),
        mut visit: impl FnMut(Route, Pointer) -> Result<()>,
    ) -> Result<()> {
        let leaf =
            |route| self.walk(route).map(|place| place.pointer).map_err(|fault| self.error(fault));
        let (mut next, mut visited) = (Some(Route(0)), 0_u32);
        while let Some(route) = next {
            visit(route, leaf(route)?)?;
            (next, visited) = (Span::around(route, leaf(route)?.depth()).end(), visited + 1);
            if visited > self.core.pages.end().0 {
                return Err(self.count_damage());
            }
            if visited.is_multiple_of(STRETCH) {
                pause();
            }
        }
        Ok(())
    }

    fn layout(&self) -> Result<Layout> {
        let (mut leaves, mut pointers) =
            (Vec::new(), self.site()?.range().map(PageNo).collect::<Vec<_>>());
        self.each_leaf(&mut || (), |route, leaf| {
            let span = Span::around(route, leaf.depth());
            leaves.push((span, leaf));
            let note_branches = |route| {
                self.descend(route, |_, pointer| {
                    pointers.extend((!pointer.is_leaf()).then(|| pointer.page()));
                    pointer.is_leaf()
                })
            };
            self.check_cells(span, leaf, note_branches).map_err(|fault| self.error(fault))
        })?;
        pointers.sort_unstable();
        pointers.dedup();
        // If a damaged pointer leads to a page that is in use, its own leaf would pass for a free page.
        let mut pages: Vec<_> = leaves.iter().map(|(_, leaf)| leaf.page()).collect();
        pages.extend(&pointers);
        pages.sort_unstable();
        if pages.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(self.root_damage());
        }
        Ok(Layout { leaves, pointers })
    }

    fn move_down(&self, pause: &mut impl FnMut()) -> Result<()> {
        let (layout, end) = (self.layout()?, self.core.allocator.lock().end());
        let site = layout.site();
        let limit = layout.limit(&site.range());
        if site.range().end > end.0 {
            return Ok(());
        }
        let used = layout.used(end);
        let free =
            (0..end.0).rev().filter(|page| !used[*page as usize] && !site.range().contains(page));
        self.core.allocator.lock().reset(end, free.map(PageNo).collect());
        self.core.allocator.lock().keep_clear = [site.range(), limit..u32::MAX];
        let moved = self.each_leaf(pause, |route, leaf| {
            if self.core.allocator.lock().is_kept_clear(leaf.page()) {
                self.copy(self.walk(route).map_err(|fault| self.error(fault))?, route, None)?;
            }
            Ok(())
        });
        let replaced = moved.and_then(|()| self.replace_pointers(site));
        // Also after an error, so that the pages that were kept clear are not lost.
        let end = self.core.allocator.lock().end();
        let used = self.layout()?.used(end);
        let end = used
            .iter()
            .enumerate()
            .rposition(|(page, used)| *used && !PageNo(page as u32).is_head())
            .map_or(0, |last| last as u32 + 1);
        let free = (0..end).rev().filter(|page| !used[*page as usize]);
        self.core.allocator.lock().reset(PageNo(end), free.map(PageNo).collect());
        replaced
    }

    /// The last step alone, for the models.
    #[cfg(test)]
    #[allow(dead_code)]
    pub(crate) fn rebuild_root(&self) -> Result<()> {
        let first = self.allocating(|allocator| allocator.take_run(1))?;
        self.replace_pointers(Site { first, ..Site::fitting(0) })
    }

    /// Builds a root at `site` and its branches, and lets readers begin there.
    fn replace_pointers(&self, site: Site) -> Result<()> {
        let old = self.layout()?;
        self.core.allocator.lock().close_branch_page();
        before_overwriting();
        self.fill(self.cells_at(site)?, site.bits, &mut old.leaves.iter().copied().peekable())?;
        self.move_root(site);
        // A reader who is still in an old branch must not find its pointer standing.
        before_overwriting();
        for page in old.pointers.iter().filter_map(|page| self.core.pages.page(*page)) {
            point(page, Pointer(0));
        }
        Ok(())
    }

    /// Points `cells`, which are at `depth`, at the next of `leaves`.
    fn fill(
        &self,
        mut cells: &[AtomicU64],
        depth: u32,
        leaves: &mut Peekable<impl Iterator<Item = (Span, Pointer)>>,
    ) -> Result<()> {
        while let Some(&(span, leaf)) = leaves.peek().filter(|_| !cells.is_empty()) {
            if let Some(spare_bits) = depth.checked_sub(span.depth) {
                point(cells.split_off(..1 << spare_bits).ok_or_else(|| self.root_damage())?, leaf);
                leaves.next();
                continue;
            }
            let (at, branch) = self.new_branch(1 << (depth_below(depth) - depth))?;
            self.fill(branch, depth_below(depth), leaves)?;
            cells[0].store(Pointer::branch(at).0, Ordering::Relaxed);
            cells = &cells[1..];
        }
        Ok(())
    }
}

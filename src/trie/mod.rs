//! The hash trie: branches of pointers above leaves of entries. It knows nothing of files.
//!
//! Read it in this order: `geometry`, `hash`, `entry`, `tags`, `leaf`, `pointer` and `branch` say
//! what lies in a page; `read`, `insert`, `split`, `root` and `alloc` are the protocol; the rest
//! builds on those.
//!
//! Readers take no lock. They load a pointer, copy from its leaf, and load the pointer again; if
//! it has changed, the leaf may have been reused, and whatever was copied is thrown away.
//! Writers hold the leaf's shard. The lock order is shard, then allocator, and no system call is
//! made under either.

mod alloc;
mod batch;
mod branch;
mod control;
mod entry;
mod geometry;
mod hash;
mod insert;
mod leaf;
mod merge;
mod pointer;
mod read;
mod recover;
mod replace;
mod root;
mod scan;
mod shrink;
mod split;
mod tags;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use alloc::Allocator;
pub(crate) use alloc::{Reuse, Saved};
pub(crate) use batch::{FLIGHT, group_by_hash};
pub(crate) use control::Era;
use crossbeam_utils::CachePadded;
pub(crate) use geometry::{Fixed, Geometry, MAX_ENTRY_SIZE, MAX_PAIR_SIZE, Sizes};
pub(crate) use hash::{Hash, Route, Seeds};
pub(crate) use pointer::Span;
pub(crate) use read::Few;
pub(crate) use recover::Salvage;
pub(crate) use replace::Change;
pub(crate) use scan::{Cursor, Step, Survey};

use crate::error::{Error, Flaw};
use crate::lanes::{PageNo, Pages};
use crate::platform::{AtomicU64, FIRST_LANE_PAGES, Mutex};

/// Counters and flags; see `control`.
const CONTROL: PageNo = PageNo(FIRST_LANE_PAGES + 1);
/// The root, while it fits in a page.
const FIRST_ROOT: PageNo = PageNo(FIRST_LANE_PAGES + 2);
/// The first page that is handed out for leaves and branches.
pub(crate) const FIRST_FREE: PageNo = PageNo(FIRST_LANE_PAGES + 3);

/// One trie can be used with two types of geometry: with sizes known at compile time where speed
/// counts, and with [`Sizes`] for all else, whose code is then compiled only once.
#[derive(Debug)]
pub(crate) struct Trie<P, G> {
    core: Arc<Core<P>>,
    geometry: G,
}

#[derive(Debug)]
struct Core<P> {
    pages: P,
    seeds: Seeds,
    /// A hint that many retired pages wait for a checkpoint.
    overdue: AtomicBool,
    allocator: CachePadded<Mutex<Allocator>>,
}

/// Damage, in a form that costs nothing to carry through the hot paths.
#[derive(Clone, Copy, Debug)]
struct Fault {
    /// Only its address is used.
    word: *const AtomicU64,
    flaw: Flaw,
}

impl Fault {
    const NO_ROOT: Self = Self { word: std::ptr::null(), flaw: Flaw::Pointer };
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// A trie over `pages` as they are. A writer goes on with [`Self::resume`], [`Self::clear`]
    /// or [`Self::salvage`].
    pub(crate) fn new(pages: P, geometry: G, seeds: Seeds, reuse: Reuse) -> Self {
        let allocator = CachePadded::new(Mutex::new(Allocator::new(reuse)));
        Self {
            core: Core { pages, seeds, overdue: AtomicBool::new(false), allocator }.into(),
            geometry,
        }
    }

    /// The same trie. `geometry` has the same sizes as this one's.
    pub(crate) fn with_geometry<H>(&self, geometry: H) -> Trie<P, H> {
        Trie { core: self.core.clone(), geometry }
    }

    pub(crate) fn pages(&self) -> &P {
        &self.core.pages
    }

    #[inline(always)]
    pub(crate) fn geometry(&self) -> G {
        self.geometry
    }

    pub(crate) fn seeds(&self) -> Seeds {
        self.core.seeds
    }

    #[cold]
    fn error(&self, fault: Fault) -> Error {
        let at = self.core.pages.address_of(fault.word);
        at.map_or_else(|| self.root_damage(), |at| self.core.pages.damage(at, fault.flaw))
    }
}

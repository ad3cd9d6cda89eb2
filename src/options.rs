//! How a store is opened.

use std::sync::Arc;
use std::time::Duration;

use crate::folder::Intent;
use crate::memory::Budget;

/// When writes are synced to disk.
///
/// A write that has returned survives the death of the process in every mode. Only one that was
/// synced also survives a power loss. `flush` and `close` always sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Before each write returns. Threads that write at the same time share their syncs.
    EveryWrite,
    /// After so many writes or so much time, whichever comes first. A background thread keeps
    /// the time, so the last writes are synced even if no more follow.
    Periodic {
        /// The write that reaches this count waits for a sync.
        writes: u64,
        /// The longest that a write waits for its sync to begin.
        interval: Duration,
    },
    /// Only on `flush` and `close`. A write may still wait for a sync that the store needs for its
    /// own sake, as when it begins a new file or frees space.
    OnFlush,
}

/// How the stores compress values. A value is stored as it is unless it shrinks by an eighth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    None,
    /// Fast, and good for values of a few hundred bytes and more.
    Lz4,
    /// Smaller and slower. Once a handle has written 256 KiB of small values, a dictionary is
    /// trained on them and kept in the store, so that small similar values shrink too. Reading
    /// such values needs the `zstd` feature as well.
    #[cfg(feature = "zstd")]
    Zstd {
        /// From 1, the fastest, to 22. Zero is zstd's default.
        level: i32,
    },
    /// The default, which is LZ4 with help for small values. Once a handle has written 128 KiB of those, a
    /// table of their most frequent strings is kept in the store, so that similar values shrink too. That
    /// table never changes, and a store with segments under 64 KiB gets none.
    Fast,
}

/// Settings for `open_with`. Each open may choose anew, except for `shards`. A type ignores
/// those that do not concern it.
///
/// ```
/// use lanetrie::{Durability, Index, Options};
///
/// # let dir = tempfile::tempdir()?;
/// let options = Options::new().durability(Durability::EveryWrite);
/// let index = Index::<u64, u64>::open_with(&dir, options)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    durability: Option<Durability>,
    read_only: bool,
    create: bool,
    larger_than_memory: bool,
    memory_limit: Option<u64>,
    pub(crate) lock_timeout: Duration,
    pub(crate) max_bytes: Option<u64>,
    pub(crate) pending_limit: usize,
    pub(crate) segment_size: u64,
    pub(crate) compression: Compression,
    pub(crate) garbage_share: f64,
    pub(crate) shards: u32,
    pub(crate) growth_step: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            durability: None,
            read_only: false,
            create: true,
            larger_than_memory: false,
            memory_limit: None,
            lock_timeout: Duration::ZERO,
            max_bytes: None,
            pending_limit: 32 << 20,
            segment_size: 128 << 20,
            compression: Compression::Fast,
            garbage_share: 0.3,
            shards: 8,
            growth_step: 256 << 10,
        }
    }
}

impl Options {
    /// Each takes a file descriptor.
    pub(crate) const MOST_SHARDS: u32 = 256;

    /// The settings that `open` uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// When writes are synced. Each type names its own default.
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability: Some(durability), ..self }
    }

    /// Opens as `open_read_only` does. Off by default.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether a missing store is created, as it is by default, or is an error.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// How long an open for writing waits while another handle has the store, before it gives
    /// [`Locked`](crate::Error::Locked). The default is not to wait.
    ///
    /// With this, processes can share a store by opening, writing and closing in turn. On Linux those
    /// that wait get their turns in the order in which they came.
    pub fn lock_timeout(self, wait: Duration) -> Self {
        Self { lock_timeout: wait, ..self }
    }

    /// The memory, in bytes, that this store may count on for its files' pages. By default the open
    /// stores share the machine's memory or the limit of the process's cgroup, whichever is less.
    /// Outside Linux that is not known, and a store is taken to fit unless this is set.
    ///
    /// It does not cap what the system caches. It decides when the store stops reading ahead and
    /// using huge pages, which pay only while its files fit in three quarters of this. It also bounds
    /// how many writes are gathered before they are moved into the trie.
    pub fn memory_limit(self, bytes: u64) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// Treats the store as too large for its memory, whatever its size: a lookup that goes to disk
    /// reads single pages, and `get_many` overlaps its disk reads. This slows a store that does fit.
    /// Off by default, as on Linux a store finds that out by itself.
    pub fn larger_than_memory(self, larger_than_memory: bool) -> Self {
        Self { larger_than_memory, ..self }
    }

    /// Makes a `KvStore` or `ContentStore` a cache of this size on disk. A size below 1 MiB counts as
    /// that. Other types ignore it. It is not stored: a handle without it never evicts.
    ///
    /// A write first evicts what it needs room for, so the whole folder stays within 1.1 times the
    /// size. The oldest keys are evicted first, but one that was read through this handle gets a
    /// second chance. Reads by other handles do not count, and a close forgets all reads. A store
    /// that is too large is cut down when it is opened.
    ///
    /// A value or batch that is larger than the cache fails with
    /// [`TooLarge`](crate::Error::TooLarge). Each key of a batch counts about 100 bytes more, and a
    /// cache of under 3 MiB keeps up to 128 KiB for itself. A `WriteBatch`, or a stream of over 32
    /// MiB, may already have evicted other keys when it fails.
    ///
    /// The folder can be larger while a snapshot or a backup keeps old files, while the writes that
    /// are under way together exceed the size, and while a large segment is evicted. Such a segment
    /// is from before the store was a cache, or holds a batch of over a twentieth of the size: a
    /// `put_batch`, or a `Batch` that was applied beside another large one. Outside Linux the trie's files never
    /// shrink, so a store that once had many more keys is larger by what those needed.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes.max(1 << 20)), ..self }
    }

    /// The most memory, in bytes, that an `Index` spends on remembering inserts for the next
    /// `flush`. Beyond it they are forgotten, and that flush syncs all pages that have changed.
    /// The default is 32 MiB.
    pub fn pending_limit(self, pending_limit: usize) -> Self {
        Self { pending_limit, ..self }
    }

    /// The size in bytes at which a `Log`, `KvStore`, `ObjectStore` or `ContentStore` begins a new
    /// segment file. The default is 128 MiB. A size below 4 KiB or above 1 GiB counts as that
    /// bound. With [`max_bytes`](Self::max_bytes) it is at most a fortieth of that, and at most 32
    /// MiB.
    ///
    /// In a `KvStore`, `ObjectStore` or `ContentStore`, a value of at least 1 MiB, or of about a
    /// quarter of this size if that is less, gets a file of its own.
    /// On a volume with less than about 1 GiB free, segments are kept to a
    /// sixteenth of the store, but at least 1 MiB, so that they can be compacted when it is full.
    pub fn segment_size(self, segment_size: u64) -> Self {
        Self { segment_size: segment_size.clamp(4 << 10, 1 << 30), ..self }
    }

    /// How a `KvStore`, `ObjectStore` or `ContentStore` compresses new values. The default is [`Compression::Fast`].
    pub fn compression(self, compression: Compression) -> Self {
        Self { compression, ..self }
    }

    /// The share of the bytes of a `KvStore`, `ObjectStore` or `ContentStore`, from 0 to 1, that
    /// must be garbage, which is deleted or overwritten values, before a background thread compacts
    /// it. The default is 0.3. With 1 it is compacted only when asked, or when a delete finds the
    /// disk full. Garbage is left alone until it passes 512 KiB or an eighth of a segment,
    /// whichever is less.
    pub fn garbage_share(self, share: f64) -> Self {
        Self { garbage_share: if share < 1.0 { share.max(0.0) } else { 1.0 }, ..self }
    }

    /// The number of shards of a new `SlotStore`, from 1 to 256. More let more threads write at
    /// once, and make a sync take longer. The default is 8. An existing store keeps its own.
    pub fn shards(self, shards: u32) -> Self {
        Self { shards: shards.clamp(1, Self::MOST_SHARDS), ..self }
    }

    /// The bytes by which a `SlotStore`'s shard grows, from one slot to 1 GiB. The default is 256 KiB.
    pub fn growth_step(self, bytes: u64) -> Self {
        Self { growth_step: bytes.min(1 << 30), ..self }
    }

    /// The settings as a store goes by them. A cache evicts a segment at a time, so those are small.
    #[cfg(feature = "stores")]
    pub(crate) fn for_store(&self, may_evict: bool) -> Self {
        let max_bytes = self.max_bytes.filter(|_| may_evict);
        let largest = max_bytes.map_or(u64::MAX, |bytes| (bytes / 40).min(32 << 20));
        Self { max_bytes, segment_size: self.segment_size.min(largest), ..self.clone() }
    }

    /// A reader has nothing to sync.
    pub(crate) fn durability_or(&self, default: Durability) -> Durability {
        if self.read_only { Durability::OnFlush } else { self.durability.unwrap_or(default) }
    }

    pub(crate) fn budget(&self) -> Arc<Budget> {
        Budget::new(if self.larger_than_memory { Some(0) } else { self.memory_limit })
    }

    pub(crate) fn intent(&self) -> Intent {
        match (self.read_only, self.create) {
            (true, _) => Intent::Read,
            (false, true) => Intent::Create,
            (false, false) => Intent::Write,
        }
    }
}

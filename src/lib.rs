//! A persistent concurrent hash trie on memory-mapped pages, and the append-only stores that find
//! their keys through it. Reads take no lock, many threads write at once, and all that is read is
//! checked against a checksum.
//!
//! ```
//! use lanetrie::{Index, Inserted};
//!
//! # let dir = tempfile::tempdir()?;
//! let index = Index::<[u8; 32], u64>::open(&dir)?;
//! assert_eq!(index.insert([7; 32], 42)?, Inserted::New);
//! assert_eq!(index.get(&[7; 32])?, Some(42));
//! index.flush()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Which type
//!
//! | You have | Take | Synced by default | Feature |
//! |---|---|---|---|
//! | Fixed-size keys whose values never change: hash to offset, a set of ids | [`Index`] | On `flush` | |
//! | Fixed-size records that change often: counters, balances | [`SlotStore`] | Every 100 ms | `slots` |
//! | Keys and values of varying size, with keyspaces, atomic batches, snapshots and expiry | [`KvStore`] | Each write | `stores` |
//! | Records in order, read back by number | [`Log`] | Each write | `log` |
//! | Objects up to terabytes, by number | [`ObjectStore`] | Each write | `stores` |
//! | The same, by their hash, each stored once | [`ContentStore`] | Each write | `stores` |
//!
//! Those three features are on by default, and so is `derive`, which gives `#[derive(Pod, Zeroable)]`.
//! `zstd` adds a second compression, `s3` backups in object
//! storage (the module `remote`), `serde` support for `Digest`, and `cli` the `lanetrie` command.
//!
//! A store is a folder. Each type is `Send + Sync`, so share one handle among threads, by reference
//! or in an `Arc`. One process writes, and any number of others can `open_read_only` and see its
//! writes. All types have `open`, `open_with`, `len`, `flush`, `close`, `verify`, `repair`,
//! `recovery` and `backup`, and the trait [`Store`] lets one piece of code use them on any type.
//!
//! A handle belongs to the folder that it opened, even if that is moved, and to the process that
//! opened it. A forked child can read through a handle that it inherited, but not write.
//!
//! # What is durable when
//!
//! A write that has returned survives the death of the process. One that was synced survives power
//! loss, and an unsynced one is there whole or not at all. [`Durability`] says when syncs happen.
//! After a crash `open` recovers by itself. After a failed sync the handle refuses writes until it
//! is reopened. Damage is an [`Error`] that names the file and the place. A read never returns
//! bytes that were not written under its key.
//!
//! # Checking and mending
//!
//! `verify` reads everything, beside writers and from any process. `repair` needs the store for
//! itself, keeps all that is intact, and says what it had to give up.
//!
//! ```
//! # type Index = lanetrie::Index<u64, u64>;
//! # let dir = tempfile::tempdir()?;
//! # Index::open(&dir)?.insert(1, 2)?;
//! let report = Index::open_read_only(&dir)?.verify()?;
//! if !report.is_ok() {
//!     let recovery = Index::repair(&dir)?;
//!     eprintln!("{report}\nkept {}, lost {}", recovery.kept, recovery.lost);
//! }
//! # assert_eq!(report.checked, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # A log with an index
//!
//! A [`Log`] numbers its records, and an [`Index`] can find them by hash. The two writes are not
//! atomic: a crash can come between them, and a power loss can take any of the index's unsynced
//! inserts. So append first, and let the index catch up with the log on open. That reads the log
//! backwards as far as the oldest missing key, and flushing the index now and then keeps this short.
//!
//! If the log has a gap, or has a block twice because a call of `Blocks::put` below failed and was
//! repeated, all is still found, but each open reads the whole log. After a `repair` of the log,
//! remove the index's folder, and the next open rebuilds it. This is `examples/blocks.rs`, which
//! needs the `log` feature:
//!
#![cfg_attr(feature = "log", doc = concat!("```no_run\n", include_str!("../examples/blocks.rs"), "```"))]
//!
//! # Keys and values
//!
//! Each `put` of a [`KvStore`] waits for a sync. To load much, fill one [`WriteBatch`], from as many
//! threads as you like. For small atomic changes from many threads, give each its own [`Batch`]. The space of old values is freed in the background.
//!
//! ```
//! # #[cfg(feature = "stores")] {
//! # let dir = tempfile::tempdir()?;
//! let cache = lanetrie::KvStore::open(&dir)?;
//! let batch = cache.write_batch()?;
//! for n in 0..1000_u32 {
//!     batch.put(&n.to_le_bytes(), b"result")?;
//! }
//! batch.commit()?;
//! assert_eq!(cache.len(), 1000);
//! # }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Large objects
//!
//! [`ObjectStore`] and [`ContentStore`] take any `Read`, and give a [`Reader`] that can seek. Their
//! compaction can be moved off a busy machine: make a backup, compact it elsewhere, and call `adopt`, which
//! copies the compacted files back. With `garbage_share(1.0)` the store does not compact by itself meanwhile.
//!
//! ```
//! # #[cfg(feature = "stores")] {
//! # use lanetrie::{ObjectStore, Options};
//! # let (dir, backup) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! let store = ObjectStore::open_with(&dir, Options::new().garbage_share(1.0))?;
//! let ids = store.put_batch(&["kept", "deleted"])?;
//! store.delete(ids.end - 1)?;
//!
//! store.backup(&backup)?;
//! ObjectStore::open(&backup)?.compact()?;
//! assert!(store.adopt(&backup)?.freed_bytes > 0);
//! # }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Records that change
//!
//! A [`SlotStore`] overwrites and deletes without ever needing a compaction. `update` is atomic.
//!
//! ```
//! # #[cfg(feature = "slots")] {
//! # let dir = tempfile::tempdir()?;
//! let visits = lanetrie::SlotStore::<u32, u64>::open(&dir)?;
//! let visit = || visits.update(7, |count| Some(count.unwrap_or(0) + 1));
//! std::thread::scope(|scope| {
//!     let other = scope.spawn(visit);
//!     visit().and(other.join().unwrap())
//! })?;
//! assert_eq!(visits.get(&7)?, Some(2));
//! # }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # From async code
//!
//! All calls block. Through a writer's handle, reading a small value that is in memory takes about a
//! microsecond or less, so it can be done straight from a task; only the first read of a segment
//! opens a file. Run all else through your runtime's `spawn_blocking`, with the handle in an `Arc`:
//!
//! - writes, which may sync, and `open`, `close` and drop;
//! - reads of large values, or of a store that is larger than memory;
//! - reads through a read-only handle, which may have to catch up with the writer.
//!
//! A [`Value`] and a [`Reader`] borrow nothing, and may be held across an `await`.
//!
//! # Limits
//!
//! | What | Limit |
//! |---|---|
//! | Key and value of an `Index` or a `SlotStore` | 512 bytes together |
//! | Key of a `KvStore` | 64 KiB |
//! | Value of a `KvStore`, record of a `Log` | 2 GiB |
//! | Object | The disk; writing one takes 16 bytes of memory for each 256 KiB |
//! | One `append_batch`; one `Batch` or `put_batch` of small values | 32 GiB; 1.5 GiB |
//! | Keyspaces of a `KvStore` | 4,096, with names of up to 255 bytes |
//! | Open `WriteBatch`es | One for a store, which many threads may fill |
//! | Trie | 16 TiB |
//! | Open files | About 30 for a store, 50 for a large one, and one for each shard of a `SlotStore` |
//! | Target | 64-bit, little-endian. `docs/platforms.md` says what is tested on Linux, Windows and macOS. |
//!
//! A store keeps its files in the system's page cache. On Linux it finds the memory limit of the
//! machine or container by itself. When the open stores outgrow three quarters of that, lookups read
//! single pages from disk, while `verify`, `backup`, compaction and `iter_from` still read ahead.
//! Elsewhere, set [`Options::memory_limit`], which is a hint and not a cap. The heap comes on top: up
//! to an eighth of the memory for a filter of keys, 16 bytes for each write that is being swept, and
//! [`Options::pending_limit`] for an `Index`. An iteration or a `verify` of a `KvStore` or an object store takes
//! 14 to 26 bytes for each key, within a quarter of the memory.
//!
//! Writes to a large store gather in a small young trie, and a background thread moves them into
//! the large one from time to time, in a *sweep*. So the trie costs the disk at most about one page
//! for each write, unless the volume is nearly full. Writers that outrun the disk are slowed
//! evenly, and `close` waits until a sweep is over. While there is a young trie, a lookup of an
//! absent key takes up to twice as long.
//!
//! Keys are hashed with four secret seeds. That spreads any ordinary keys, but it
//! is not a cryptographic hash, and a determined attacker who chooses keys may find many that
//! collide. Answers stay right. But once a page is full of keys with one hash, each further key
//! with that hash is refused with [`Error::Collisions`], and in a `KvStore` a lookup of one of them
//! reads them all. If keys come from people you do not trust, store a keyed hash of them instead.
//!
//! # When not to use it
//!
//! - You need range scans or keys in order. A hash trie has no order.
//! - You need transactions that read several keys and then write, or snapshots of anything but a
//!   `KvStore`.
//! - You need to delete from an `Index`, or from the middle of a `Log`. The other four types delete.
//! - Several processes must write to one store at the same time. They can take turns, with
//!   [`Options::lock_timeout`].
//! - The folder is on a network file system, where mappings and locks are not coherent.
//! - A `SIGBUS` is never acceptable. As with any mapped store, one comes if another program
//!   truncates a file, if the disk fails to read, or if a copy-on-write file system fills up.

// The shared layers have parts that only some of the types use.
#![cfg_attr(
    not(all(feature = "log", feature = "stores", feature = "slots")),
    allow(dead_code, unused_imports)
)]

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("lanetrie needs a 64-bit little-endian target");

#[cfg(feature = "s3")]
mod archive;
mod durable;
mod error;
mod folder;
mod generations;
mod index;
mod lanes;
#[cfg(feature = "log")]
mod log;
mod mapped;
mod memory;
mod options;
mod platform;
pub mod raw;
#[cfg(feature = "s3")]
pub mod remote;
mod report;
mod segment;
#[cfg(feature = "slots")]
mod slots;
#[cfg(feature = "stores")]
mod store;
mod sys;
#[cfg(test)]
mod tests;
mod trie;

pub use bytemuck::{self, Pod, Zeroable};

pub use durable::Store;
pub use error::{Damage, Error, Flaw, Result};
pub use index::{Index, IndexStats, Inserted};
#[cfg(feature = "log")]
pub use log::{Log, LogStats};
pub use mapped::TrieStats;
pub use options::{Compression, Durability, Options};
pub use report::{Backup, Recovery, Report};
#[cfg(any(feature = "log", feature = "stores"))]
pub use segment::Value;
#[cfg(feature = "slots")]
pub use slots::{SlotStats, SlotStore};
#[cfg(feature = "stores")]
pub use store::{
    Batch, Compaction, ContentStore, Digest, KeptPuts, Keyspace, KvStore, ObjectStore,
    ParseDigestError, Reader, Snapshot, StoreStats, WriteBatch,
};

/// The README's example is tested too.
#[cfg(all(doctest, feature = "stores"))]
#[doc = include_str!("../README.md")]
struct Readme;

/// So are the recipes.
#[cfg(all(doctest, feature = "log", feature = "stores"))]
#[doc = include_str!("../docs/recipes.md")]
struct Recipes;

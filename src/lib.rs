//! A persistent concurrent hash trie on memory-mapped pages.

// The shared layers have parts that only some of the types use.
#![cfg_attr(
    not(all(feature = "log", feature = "stores", feature = "slots")),
    allow(dead_code, unused_imports)
)]

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("lanetrie needs a 64-bit little-endian target");

mod durable;
mod error;
mod folder;
mod index;
mod lanes;
#[cfg(feature = "log")]
mod log;
mod options;
mod platform;
pub mod raw;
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

pub use bytemuck::Pod;

pub use error::{Damage, Error, Flaw, Result};
pub use index::{Index, IndexStats, Inserted, TrieStats};
#[cfg(feature = "log")]
pub use log::{Log, LogStats};
pub use options::{Compression, Durability, Options};
pub use report::{Backup, Recovery, Report};
#[cfg(any(feature = "log", feature = "stores"))]
pub use segment::Value;
#[cfg(feature = "slots")]
pub use slots::{SlotStats, SlotStore};
#[cfg(feature = "stores")]
pub use store::{
    Compaction, ContentStore, Digest, KvStore, ObjectStore, ParseDigestError, Reader, StoreStats,
    WriteBatch,
};

//! A persistent concurrent hash trie on memory-mapped pages.

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("lanetrie needs a 64-bit little-endian target");

mod durable;
mod error;
mod folder;
mod index;
mod lanes;
mod options;
mod platform;
mod report;
mod segment;
mod sys;
#[cfg(test)]
mod tests;
mod trie;

pub use bytemuck::Pod;

pub use error::{Damage, Error, Flaw, Result};
pub use index::{Index, IndexStats, Inserted, TrieStats};
pub use options::{Durability, Options};
pub use report::{Backup, Recovery, Report};

//! The trie on lanes, as the engines use it: opened, written, synced, rebuilt, and read from other
//! processes. The engines know nothing else of the trie or of its pages.

mod follower;
mod trie;
mod walk;

pub(crate) use trie::MappedTrie;
pub use walk::TrieStats;

pub(crate) use crate::trie::{
    FLIGHT, Fixed, Geometry, MAX_ENTRY_SIZE, MAX_PAIR_SIZE, Reuse, Seeds,
};

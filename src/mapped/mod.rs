//! The trie's generations on lanes, as the engines use them: opened, written, swept, synced,
//! rebuilt, and read from other processes. The engines know nothing else of the trie or its pages.
//!
//! | Modules | Job |
//! |---|---|
//! | `trie`, `typed`, `follower`, `walk` | The types, their reads, and reading beside another process |
//! | `open`, `young`, `sync` | The files: after a close or a crash, and for the next of those |
//! | `policy`, `round`, `pass`, `schedule`, `sweeper`, `write` | When a sweep is due, what it does, who runs it, and the writes that cause it |
//!
//! The lock order is `rounds`, the owner's locks, `old`, and then those of the generations.

mod follower;
mod open;
mod pass;
mod policy;
mod round;
mod schedule;
mod sweeper;
mod sync;
mod trie;
mod typed;
mod walk;
mod write;
mod young;

pub(crate) use schedule::Owner;
pub(crate) use typed::{TypedTrie, seeds_of};
pub use walk::TrieStats;

pub(crate) use crate::trie::{
    FLIGHT, Few, Fixed, Geometry, MAX_ENTRY_SIZE, MAX_PAIR_SIZE, Reuse, Seeds, Sizes,
};

//! Models of the trie under loom, which runs every interleaving and every stale read that the
//! memory model allows.
//!
//! The trie, its generations, the page table, the log's positions and the error type are the crate's own source files. Only `platform`
//! differs, and the pages lie on the heap.
#![cfg(test)]
#![allow(dead_code, unused_imports, reason = "the models use only part of the shared files")]

#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/generations/mod.rs"]
mod generations;
#[path = "../../src/log/positions.rs"]
mod positions;
#[path = "../../src/trie/mod.rs"]
mod trie;

mod fixture;
mod lanes;
mod models;
mod platform;
mod sweeps;

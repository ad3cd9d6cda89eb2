//! [`KvStore`], [`ObjectStore`] and [`ContentStore`]: three faces on one engine.
//!
//! Segments are the truth. `CURRENT` lists the live ones, oldest first, and of a key's records the
//! last counts. The trie leads from a key's fingerprint to that record, and is rebuilt after a crash.
//!
//! `record`, `codec`, `table`, `blob` and `manifest` say what lies in the files. `keys` is the trie.
//! `read`, `write`, `enter`, `compact`, `rewrite`, `transfer`, `open` and `verify` are the methods of `Core`.

mod age;
mod audit;
mod batch;
mod blob;
mod codec;
mod compact;
mod content;
mod engine;
mod enter;
mod full;
mod keys;
mod kv;
mod litter;
mod manifest;
mod objects;
mod open;
mod read;
mod reader;
mod record;
mod reserve;
mod rewrite;
mod table;
mod transfer;
mod verify;
mod write;

pub use batch::WriteBatch;
pub use compact::Compaction;
pub use content::{ContentStore, Digest, ParseDigestError};
pub use engine::StoreStats;
pub use kv::KvStore;
pub use objects::ObjectStore;
pub use reader::Reader;

//! [`KvStore`], [`ObjectStore`] and [`ContentStore`]: three faces on one engine.
//!
//! Segments are the truth. `CURRENT` lists the live ones, oldest first, and of a key's records the
//! last counts. The trie leads from a key's fingerprint to that record, and after a crash is brought
//! up to date from its checkpoint, or rebuilt.
//!
//! | Modules | Job |
//! |---|---|
//! | `key`, `record`, `codec`, `symbols`, `table`, `blob`, `manifest`, `usage`, `current` | What lies in the files |
//! | `location`, `keys`, `view`, `scan`, `each`, `source` | Reading. A read-only handle has nothing else. |
//! | `catalog`, `files`, `reserve`, `head`, `encoder`, `trainer` | The parts of a `writer`, each with its own lock |
//! | `policy`, `rewrite`, `compactor` | Compaction: which segments, how, and when |
//! | `expiry`, `marks`, `cache`, `purge`, `cull` | Dropping keys that have expired or were cleared, or for which there is no room |
//! | `registry`, `tally`, `spaces`, `scope` | Keyspaces: their list, their counts, changes of the list, and the calls on one |
//! | `snapshot`, `notes` | The store as it was |
//! | `checkpoint`, `replay`, `recover`, `repair`, `verify`, `backup` | Work on a whole store |
//!
//! Locks are taken in the order cache, compactor, head, reserve, catalog.

mod age;
mod apply;
#[cfg(feature = "s3")]
mod archive;
mod atomic;
mod audit;
mod backup;
mod batch;
mod blob;
mod cache;
mod catalog;
mod changes;
mod checkpoint;
mod codec;
mod compactor;
mod content;
mod cull;
mod current;
mod each;
mod encoder;
mod engine;
mod expiry;
mod files;
mod head;
mod key;
mod keys;
mod keyspace;
mod kv;
mod location;
mod manifest;
mod marks;
mod notes;
mod objects;
mod policy;
mod purge;
mod reader;
mod recent;
mod record;
mod recover;
mod registry;
mod removal;
mod repair;
mod replay;
mod reserve;
mod rewrite;
mod scan;
mod scope;
mod snapshot;
mod source;
mod spaces;
mod spill;
mod stored;
mod symbols;
mod table;
mod tally;
mod trainer;
mod usage;
mod verify;
mod view;
mod writer;

#[cfg(feature = "s3")]
pub(crate) use archive::restore;
pub use atomic::Batch;
pub use batch::WriteBatch;
pub use content::{ContentStore, Digest, ParseDigestError};
pub use engine::StoreStats;
pub use keyspace::Keyspace;
pub use kv::KvStore;
pub use objects::ObjectStore;
pub use reader::Reader;
pub use recent::KeptPuts;
pub use rewrite::Compaction;
pub use snapshot::Snapshot;

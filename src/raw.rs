//! For tools that learn what a folder holds only when they run, such as the `lanetrie` command.
//!
//! The types here open the same files as [`Index`](crate::Index) and `SlotStore`, take the key and
//! value sizes from them, and deal in bytes. They are slower. As they cannot know the sizes of a new
//! store, `open` does not make one; `create` does.
//!
//! ```
//! use lanetrie::raw::{Kind, RawIndex, inspect};
//!
//! # let dir = tempfile::tempdir()?;
//! lanetrie::Index::<[u8; 2], u8>::open(&dir)?.insert([1, 2], 3)?;
//! let schema = inspect(&dir)?;
//! assert_eq!((schema.kind, schema.key_size, schema.value_size), (Kind::Index, 2, 1));
//! assert_eq!(RawIndex::open_read_only(&dir)?.get(&[1, 2])?, Some(vec![3]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::path::Path;

use crate::durable::{Durable, Handle, common_methods, impl_store};
use crate::error::{Error, Result};
use crate::folder::{Folder, Intent, same};
pub use crate::folder::{Kind, Schema};
use crate::index::{self, IndexStats, Inserted};
use crate::mapped::{Geometry, MAX_PAIR_SIZE, Sizes};
use crate::options::{Durability, Options};
#[cfg(feature = "slots")]
use crate::slots::{self, SlotStats};
use crate::sys::Dir;

/// Says what the folder `dir` holds. It reads one file's first bytes, takes no lock, and also
/// works on a store that is damaged or needs recovery.
///
/// # Errors
///
/// [`NoStore`](Error::NoStore) if it holds no store.
pub fn inspect(dir: impl AsRef<Path>) -> Result<Schema> {
    Folder::schema_in(&Dir::open(dir.as_ref(), false)?)
}

/// For the command, and no part of the API. Removes the files of a store that the caller has just
/// made, if its header says that it was closed empty, and says whether it has. It holds the writer's
/// lock, so it never removes what another process has stored meanwhile.
#[doc(hidden)]
#[cfg(feature = "cli")]
pub fn remove_if_empty(dir: impl AsRef<Path>) -> Result<bool> {
    Folder::remove_if_empty(&Dir::open(dir.as_ref(), false)?)
}

fn checked_sizes(key: usize, value: usize) -> Result<Sizes> {
    Error::check_size("a key and value", key.saturating_add(value) as u64, MAX_PAIR_SIZE as u64)?;
    Ok(Sizes::new(key, value))
}

fn sizes_in(dir: &Dir) -> Result<Sizes> {
    let schema = Folder::schema_in(dir)?;
    checked_sizes(schema.key_size.into(), schema.value_size.into())
}

fn check_pair(sizes: Sizes, store: &impl Durable, key: &[u8], value: Option<&[u8]>) -> Result<()> {
    let path = store.folder().map_or("memory".as_ref(), Folder::path);
    same(path, "key size", sizes.key_size(), key.len())?;
    value.map_or(Ok(()), |value| same(path, "value size", sizes.value_size(), value.len()))
}

macro_rules! raw_methods {
    ($engine:ty) => {
        const CREATES: bool = false;

        fn start(dir: Dir, intent: Intent, options: &Options) -> Result<$engine> {
            let sizes = sizes_in(&dir)?;
            <$engine>::open(dir, sizes, intent, options)
        }

        /// Opens for writing a store with these sizes in bytes, and creates it if there is none,
        /// unless the `options` say otherwise.
        pub fn create(
            dir: impl AsRef<Path>,
            key_size: usize,
            value_size: usize,
            options: Options,
        ) -> Result<Self> {
            let sizes = checked_sizes(key_size, value_size)?;
            let intent = options.intent();
            let dir = intent.open_dir(dir.as_ref())?.with_lock_timeout(options.lock_timeout);
            let engine = <$engine>::open(dir, sizes, intent, &options)?;
            if let Some((recovery, folder)) = engine.recovery().zip(engine.folder()) {
                recovery.log(folder.path());
            }
            Ok(Self { engine: Handle::new(engine, options.durability_or(Self::DURABILITY))? })
        }

        common_methods!();

        fn check(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
            check_pair(self.engine.opened().geometry(), self.engine.opened(), key, value)
        }
    };
}

/// An [`Index`](crate::Index) of bytes. A key or value of the wrong size is a
/// [`Mismatch`](Error::Mismatch).
pub struct RawIndex {
    engine: Handle<index::Engine<Sizes>>,
}

impl RawIndex {
    const DURABILITY: Durability = Durability::OnFlush;

    raw_methods!(index::Engine<Sizes>);

    /// As [`Index::insert`](crate::Index::insert).
    pub fn insert(&self, key: &[u8], value: &[u8]) -> Result<Inserted<Vec<u8>>> {
        self.check(key, Some(value))?;
        let mut existing = vec![0; value.len()];
        let new = self.engine.writing()?.insert(key, value, &mut existing)?;
        self.engine.wrote(1)?;
        Ok(if new { Inserted::New } else { Inserted::Existing(existing) })
    }

    /// As [`Index::get`](crate::Index::get).
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.check(key, None)?;
        let mut value = vec![0; self.engine.opened().geometry().value_size()];
        Ok(self.engine.reading()?.mapped.get(key, &mut value)?.then_some(value))
    }

    /// As [`Index::iter`](crate::Index::iter).
    pub fn iter(&self) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + '_ {
        self.engine
            .iterate(|engine| engine.mapped.iter(|key, value| (key.to_vec(), value.to_vec())))
    }

    /// As [`Index::stats`](crate::Index::stats).
    pub fn stats(&self) -> Result<IndexStats> {
        self.engine.reading()?.stats()
    }
}

impl_store!(RawIndex);

/// A [`SlotStore`](crate::SlotStore) of bytes. A key or value of the wrong size is a
/// [`Mismatch`](Error::Mismatch).
#[cfg(feature = "slots")]
pub struct RawSlotStore {
    engine: Handle<slots::Engine<Sizes>>,
}

#[cfg(feature = "slots")]
impl RawSlotStore {
    const DURABILITY: Durability = slots::DURABILITY;

    raw_methods!(slots::Engine<Sizes>);

    /// As [`SlotStore::put`](crate::SlotStore::put).
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(key, Some(value)).map(drop)
    }

    /// As [`SlotStore::delete`](crate::SlotStore::delete).
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.write(key, None)
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.check(key, value)?;
        let found = self.engine.writing()?.write(key, value, |_| true)? == slots::Written::WasThere;
        self.engine.wrote(1).map(|()| found)
    }

    /// As [`SlotStore::get`](crate::SlotStore::get).
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.check(key, None)?;
        self.engine.reading()?.get(key, <[u8]>::to_vec)
    }

    /// As [`SlotStore::iter`](crate::SlotStore::iter).
    pub fn iter(&self) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + '_ {
        self.engine.iterate(|engine| engine.iter(|key, value| (key.to_vec(), value.to_vec())))
    }

    /// As [`SlotStore::stats`](crate::SlotStore::stats).
    pub fn stats(&self) -> Result<SlotStats> {
        self.engine.reading()?.stats()
    }
}

#[cfg(feature = "slots")]
impl_store!(RawSlotStore);

/// Drops the records of `log` below `first`, as [`Log::trim`](crate::Log::trim) does. If that is beyond
/// its end, the next record gets the number `first`. This is for copying a log that was trimmed.
///
/// # Errors
///
/// Those of a trim, and [`TooLarge`](Error::TooLarge) beyond 2⁶².
#[cfg(feature = "log")]
pub fn start_log_at(log: &crate::Log, first: u64) -> Result<()> {
    log.start_at(first)
}

/// Each key and value of `space`, as its `iter` gives them, with the time at which the value expires.
#[cfg(feature = "stores")]
pub fn iter_with_deadlines(
    space: &crate::Keyspace,
) -> impl Iterator<Item = Result<((crate::Value, crate::Value), Option<std::time::SystemTime>)>> {
    space.iter_with_deadlines()
}

/// As [`KvStore::put_expiring`](crate::KvStore::put_expiring), with a deadline that another store gave.
///
/// # Errors
///
/// Those of a put.
#[cfg(feature = "stores")]
pub fn put_until(
    space: &crate::Keyspace,
    key: &[u8],
    value: &[u8],
    deadline: std::time::SystemTime,
) -> Result<()> {
    space.put_until(key, value, deadline)
}

//! [`Store`]: the methods that all types have, as a trait.

use std::fmt::Debug;
use std::path::Path;

use crate::error::Result;
use crate::options::Options;
use crate::report::{Backup, Recovery, Report};

/// Keeps [`Store`] to this crate's types, so that it can gain methods.
pub trait Sealed {
    #[cfg(feature = "s3")]
    #[doc(hidden)]
    fn as_source(&self) -> Result<crate::archive::Source<'_>>;
}

/// What all six types, and those in [`raw`](crate::raw), can do. Each method is the type's own
/// method of that name, which has the details.
///
/// It serves for generic code, and as `dyn Store`:
///
/// ```
/// use lanetrie::{Index, Store};
///
/// # let dir = tempfile::tempdir()?;
/// let stores: Vec<Box<dyn Store>> = vec![
///     Box::new(Index::<u64, u64>::open(dir.path().join("offsets"))?),
///     Box::new(Index::<[u8; 32], ()>::open(dir.path().join("seen"))?),
/// ];
/// for store in stores {
///     assert!(store.verify()?.is_ok());
///     store.close_boxed()?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It cannot be implemented outside this crate.
pub trait Store: Sealed + Debug + Send + Sync + 'static {
    /// Opens the store in `dir` for writing.
    fn open(dir: impl AsRef<Path>) -> Result<Self>
    where
        Self: Sized,
    {
        Self::open_with(dir, Options::new())
    }

    /// Opens the store in `dir` for reading.
    fn open_read_only(dir: impl AsRef<Path>) -> Result<Self>
    where
        Self: Sized,
    {
        Self::open_with(dir, Options::new().read_only(true))
    }

    /// Opens the store in `dir` with other than the default options.
    fn open_with(dir: impl AsRef<Path>, options: Options) -> Result<Self>
    where
        Self: Sized;

    /// Mends a damaged store in place.
    fn repair(dir: impl AsRef<Path>) -> Result<Recovery>
    where
        Self: Sized;

    /// What recovery did, if this handle's open had to recover the store.
    fn recovery(&self) -> Option<&Recovery>;

    /// The number of keys, records or objects.
    fn len(&self) -> u64;

    /// Whether [`len`](Self::len) is zero.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Makes every write that has returned durable.
    fn flush(&self) -> Result<()>;

    /// Reads and checks all live data.
    fn verify(&self) -> Result<Report>;

    /// Makes the folder `dest` a backup of this store, or brings it up to date.
    fn backup(&self, dest: &Path) -> Result<Backup>;

    /// Syncs everything and marks the store clean.
    fn close(self) -> Result<()>
    where
        Self: Sized;

    /// As [`close`](Self::close), for a `Box<dyn Store>`.
    fn close_boxed(self: Box<Self>) -> Result<()>;
}

/// Implements `Store` and `Debug` for a type that has the common methods.
macro_rules! impl_store {
    ($name:ident $(<$($param:ident),*>)?) => {
        impl$(<$($param: crate::Pod),*>)? crate::durable::Sealed for $name$(<$($param),*>)? {
            #[cfg(feature = "s3")]
            fn as_source(&self) -> crate::Result<crate::archive::Source<'_>> {
                Ok(crate::archive::Source(self.engine.reading()?))
            }
        }

        impl$(<$($param: crate::Pod),*>)? crate::Store for $name$(<$($param),*>)? {
            fn open_with(dir: impl AsRef<std::path::Path>, options: crate::Options) -> crate::Result<Self> {
                Self::open_with(dir, options)
            }

            fn repair(dir: impl AsRef<std::path::Path>) -> crate::Result<crate::Recovery> {
                Self::repair(dir)
            }

            fn recovery(&self) -> Option<&crate::Recovery> {
                self.recovery()
            }

            fn len(&self) -> u64 {
                self.len()
            }

            fn flush(&self) -> crate::Result<()> {
                self.flush()
            }

            fn verify(&self) -> crate::Result<crate::Report> {
                self.verify()
            }

            fn backup(&self, dest: &std::path::Path) -> crate::Result<crate::Backup> {
                self.backup(dest)
            }

            fn close(self) -> crate::Result<()> {
                self.close()
            }

            fn close_boxed(self: Box<Self>) -> crate::Result<()> {
                self.close()
            }
        }

        impl$(<$($param: crate::Pod),*>)? std::fmt::Debug for $name$(<$($param),*>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let path = crate::durable::Durable::folder(self.engine.opened()).map(|it| it.path());
                f.debug_struct(stringify!($name)).field("path", &path).field("len", &self.len()).finish()
            }
        }
    };
}
pub(crate) use impl_store;

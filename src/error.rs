//! The one error type, and the description of damage that it shares with `verify`.

use std::path::PathBuf;
use std::{fmt, io};

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the file, the place and what to do.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a call. A full disk arrives here, as
    /// [`io::ErrorKind::StorageFull`]; writing works again once there is room.
    #[non_exhaustive]
    Io {
        /// What was tried, as a verb: "sync", "create", ...
        action: &'static str,
        /// The file or folder it was tried on.
        path: PathBuf,
        /// The system's answer.
        source: io::Error,
    },
    /// The reader that was given to a `put` failed. Nothing was stored.
    #[non_exhaustive]
    Source {
        /// The reader's error.
        source: io::Error,
    },
    /// The folder holds no store, and this call does not create one.
    #[non_exhaustive]
    NoStore {
        /// The folder.
        path: PathBuf,
    },
    /// Another handle, in this process or another, has the store open for writing.
    #[non_exhaustive]
    Locked {
        /// The store's folder.
        path: PathBuf,
    },
    /// A file is sound, but is not what was asked for. Nothing was changed.
    #[non_exhaustive]
    Mismatch {
        /// The file.
        path: PathBuf,
        /// What differs: "type", "key size", "store id", ...
        what: &'static str,
        /// What the file says.
        found: String,
        /// What the caller, or the rest of the store, says.
        expected: String,
    },
    /// A file is sound, but needs a later version of this crate, or a feature that is off. It is
    /// not damage, and `repair` stops at it.
    #[non_exhaustive]
    Unsupported {
        /// The file.
        path: PathBuf,
        /// What cannot be read: "format version", "compression", ...
        what: &'static str,
        /// What the file says.
        found: String,
        /// What this build reads.
        supported: String,
    },
    /// A store and its backup have gone separate ways, and bringing one in line with the other
    /// could lose data. Back up to a new folder.
    #[non_exhaustive]
    Diverged {
        /// The backup's folder.
        path: PathBuf,
        /// What happened, as a clause: "it has writes of its own", ...
        cause: &'static str,
    },
    /// Stored data is not as it was written.
    Damaged(Damage),
    /// The last writer stopped without closing, and a read-only handle cannot recover.
    #[non_exhaustive]
    NeedsRecovery {
        /// The store's folder.
        path: PathBuf,
    },
    /// The folder holds a first backup that failed or was interrupted.
    #[non_exhaustive]
    UnfinishedBackup {
        /// The backup's folder.
        path: PathBuf,
    },
    /// A write was asked of a read-only handle.
    ReadOnly,
    /// A write was asked of a handle that a forked child inherited. It belongs to the parent, and
    /// the child may only read through it.
    #[non_exhaustive]
    Forked {
        /// The store's folder.
        path: PathBuf,
    },
    /// An earlier sync failed, or a write could be neither finished nor undone. The handle refuses
    /// writes until the store is reopened.
    #[non_exhaustive]
    Poisoned {
        /// The message of that failure.
        cause: String,
    },
    /// A `WriteBatch` is open, and the call was for another one or for a `clear`.
    BatchOpen,
    /// A `KvStore` has no keyspace of this name. It was removed, or the handle is read-only and so
    /// cannot create it.
    #[non_exhaustive]
    NoKeyspace {
        /// The store's folder.
        path: PathBuf,
        /// The name that was asked for.
        name: String,
    },
    /// A `Keyspace` was used after the `close` of its store.
    #[non_exhaustive]
    Closed {
        /// The store's folder.
        path: PathBuf,
    },
    /// More keys share one hash than a page holds. The write was not made.
    #[non_exhaustive]
    Collisions {
        /// How many keys with one hash can be stored.
        limit: usize,
    },
    /// Something is beyond a documented limit. The write was not made.
    #[non_exhaustive]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its size in bytes, or if it is a number, that number.
        size: u64,
        /// The largest size allowed.
        limit: u64,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io { action, path, source } => {
                write!(f, "cannot {action} {}: {source}", path.display())
            }
            Self::Source { source } => write!(f, "cannot read the data to store: {source}"),
            Self::NoStore { path } => write!(f, "there is no store in {}", path.display()),
            Self::Locked { path } => write!(
                f,
                "{} is locked by another writer; close that one, or open read-only",
                path.display()
            ),
            Self::Mismatch { path, what, found, expected } => {
                write!(f, "{} has {what} {found}, but {expected} was expected", path.display())
            }
            Self::Unsupported { path, what, found, supported } => write!(
                f,
                "{} has {what} {found}, but this build of lanetrie reads {supported}",
                path.display()
            ),
            Self::Diverged { path, cause } => write!(
                f,
                "the backup in {} no longer matches this store, as {cause}; back up to a new folder",
                path.display()
            ),
            Self::Damaged(damage) => write!(f, "{damage}; repair the store or restore a backup"),
            Self::NeedsRecovery { path } => write!(
                f,
                "{} needs recovery, as its last writer stopped without closing; opening it for writing recovers it",
                path.display()
            ),
            Self::UnfinishedBackup { path } => write!(
                f,
                "{} is a backup that failed or was interrupted; run the backup or the restore again",
                path.display()
            ),
            Self::ReadOnly => f.write_str("the store was opened read-only"),
            Self::Forked { path } => write!(
                f,
                "{} was opened before a fork, and only the parent may write through that handle; open the store after forking",
                path.display()
            ),
            Self::Poisoned { cause } => write!(
                f,
                "writes are refused until the store is reopened, because of an earlier failure: {cause}"
            ),
            Self::BatchOpen => f.write_str("another write batch is open; commit or drop it first"),
            Self::NoKeyspace { path, name } => {
                write!(f, "{} has no keyspace named {name:?}", path.display())
            }
            Self::Closed { path } => write!(
                f,
                "{} has been closed; open it again, and take the keyspace from the new handle",
                path.display()
            ),
            Self::Collisions { limit } => {
                write!(f, "more than {limit} keys have the same hash")
            }
            Self::TooLarge { what, size, limit } => {
                write!(f, "{what} is too large: {size}, where the limit is {limit}")
            }
        }
    }
}

impl std::error::Error for Error {
    /// The message has the system's answer in it already, so the chain goes on behind that.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Io { source, .. } | Self::Source { source } => source.source(),
            _ => None,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Io { source, .. } | Error::Source { source } => source.kind(),
            Error::Unsupported { .. } => io::ErrorKind::Unsupported,
            Error::Locked { .. } => io::ErrorKind::WouldBlock,
            Error::NoStore { .. } | Error::NoKeyspace { .. } => io::ErrorKind::NotFound,
            Error::Damaged(_) | Error::Mismatch { .. } => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl Error {
    pub(crate) fn check_size(what: &'static str, size: u64, limit: u64) -> Result<()> {
        if size <= limit { Ok(()) } else { Err(Self::TooLarge { what, size, limit }) }
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        matches!(self.io_kind(), Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded))
    }

    /// The kind of the system's error, if this is one.
    pub(crate) fn io_kind(&self) -> Option<io::ErrorKind> {
        match self {
            Self::Io { source, .. } => Some(source.kind()),
            _ => None,
        }
    }
}

/// One damaged place in a store.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// The byte offset in the file.
    pub offset: u64,
    /// What is wrong there.
    pub flaw: Flaw,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        match self.flaw {
            Flaw::Missing => write!(f, "{path} is missing"),
            Flaw::Age => write!(
                f,
                "{path} is older or newer than the store's other files, as in a copy that is incomplete"
            ),
            flaw => write!(f, "{path} is damaged at byte {}: {flaw}", self.offset),
        }
    }
}

/// What is wrong at a damaged place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// The file is not there.
    Missing,
    /// The file ends before data that was synced.
    CutShort,
    /// The file does not begin with a sound header.
    FileHeader,
    /// A trie pointer leads nowhere, in a circle, or to a page that does not answer to it.
    Pointer,
    /// The header or the tags of a trie page fail their check.
    Page,
    /// A key and value fail their checksum, or are not where their hash puts them.
    Entry,
    /// A record fails its checksum.
    Record,
    /// Fewer entries are found than were stored.
    Count,
    /// The file is older or newer than the rest of the store, as in a copy that was made while the
    /// store was being written, or that skipped some files.
    Age,
}

impl Flaw {
    /// This flaw as an error at `offset` in the file `path`.
    pub(crate) fn at(self, path: impl Into<PathBuf>, offset: u64) -> Error {
        Error::Damaged(Damage { path: path.into(), offset, flaw: self })
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "the file is missing",
            Self::CutShort => "the file is cut short",
            Self::FileHeader => "the file's header is not sound",
            Self::Pointer => "a pointer does not lead to its page",
            Self::Page => "a page's header or tags fail their check",
            Self::Entry => "an entry fails its check",
            Self::Record => "a record fails its checksum",
            Self::Count => "the entries found do not match the number stored",
            Self::Age => "it is older or newer than the store's other files",
        })
    }
}

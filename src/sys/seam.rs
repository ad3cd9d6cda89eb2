//! The one door to the operating system. It adds the path to errors, and in tests it first asks
//! the hook that watches that path.

use std::io;
use std::path::Path;

use crate::error::{Error, Result};

/// The kinds of system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Create,
    Open,
    List,
    Lock,
    Read,
    Write,
    Reserve,
    Map,
    Sync,
    SyncDir,
    Rename,
    Remove,
}

impl Op {
    fn verb(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Open => "open",
            Self::List => "list",
            Self::Lock => "lock",
            Self::Read => "read",
            Self::Write => "write",
            Self::Reserve => "reserve space for",
            Self::Map => "map",
            Self::Sync | Self::SyncDir => "sync",
            Self::Rename => "rename",
            Self::Remove => "remove",
        }
    }
}

/// Makes a system call on `path`.
pub(crate) fn call<T>(op: Op, path: &Path, run: impl FnOnce() -> io::Result<T>) -> Result<T> {
    #[cfg(test)]
    let run = || {
        hooks::find(path).map_or(Ok(()), |hook| hook.before(op, path))?;
        run()
    };
    run().map_err(|source| Error::Io { action: op.verb(), path: path.to_owned(), source })
}

#[cfg(test)]
pub(crate) mod hooks {
    use std::path::PathBuf;
    use std::sync::Arc;

    use parking_lot::RwLock;

    use super::{Op, Path, io};

    /// Watches everything below one folder.
    pub(crate) trait Hook: Send + Sync {
        /// Runs before each system call. An error takes the call's place.
        fn before(&self, op: Op, path: &Path) -> io::Result<()>;

        /// Runs between the steps of a change to mapped pages.
        fn step(&self) {}
    }

    static HOOKS: RwLock<Vec<(PathBuf, Arc<dyn Hook>)>> = RwLock::new(Vec::new());

    /// Takes its hook away when dropped.
    pub(crate) struct Installed(PathBuf);

    pub(crate) fn install(root: &Path, hook: Arc<dyn Hook>) -> Installed {
        HOOKS.write().push((root.to_owned(), hook));
        Installed(root.to_owned())
    }

    pub(crate) fn find(path: &Path) -> Option<Arc<dyn Hook>> {
        let hooks = HOOKS.read();
        let (_, hook) = hooks.iter().find(|(root, _)| path.starts_with(root))?;
        Some(hook.clone())
    }

    impl Drop for Installed {
        fn drop(&mut self) {
            HOOKS.write().retain(|(root, _)| *root != self.0);
        }
    }
}

//! What each system call that matters passes through. It adds the path to errors, and in tests it first asks
//! the hook that watches that path.

use std::io;
use std::path::Path;
use std::time::Duration;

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
    Spawn,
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
            Self::Spawn => "start a thread for",
        }
    }
}

/// Makes a system call on `path`.
pub(crate) fn call<T>(op: Op, path: &Path, run: impl FnOnce() -> io::Result<T>) -> Result<T> {
    #[cfg(test)]
    let run = || {
        if op == Op::Spawn && hooks::is_seeded() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        hooks::find(path).map_or(Ok(()), |hook| hook.before(op, path))?;
        run()
    };
    run().map_err(|source| Error::Io { action: op.verb(), path: path.to_owned(), source })
}

/// Waits for another thread or process to finish a write.
pub(crate) fn pause(time: Duration) {
    #[cfg(test)]
    if hooks::IS_ALONE.get() {
        return;
    }
    std::thread::sleep(time);
}

#[cfg(test)]
pub(crate) mod hooks {
    use std::cell::{Cell, RefCell};
    use std::path::PathBuf;
    use std::sync::Arc;

    use fastrand::Rng;
    use parking_lot::RwLock;

    use super::{Op, Path, io};

    thread_local!(static RANDOM: RefCell<Option<Rng>> = const { RefCell::new(None) });

    thread_local! {
        /// Nobody writes the files that this thread reads, so to wait for that would only cost time.
        pub(crate) static IS_ALONE: Cell<bool> = const { Cell::new(false) };
    }

    /// Settles the ids and hash seeds of the stores that this thread creates. It also gets no
    /// more threads, so that it does their work itself, and the seed settles all that happens.
    pub(crate) fn seed(seed: u64) {
        RANDOM.set(Some(Rng::with_seed(seed)));
    }

    pub(super) fn is_seeded() -> bool {
        RANDOM.try_with(|rng| rng.borrow().is_some()).unwrap_or(false)
    }

    pub(in crate::sys) fn seeded_words<const N: usize>() -> Option<[u64; N]> {
        RANDOM.with_borrow_mut(|rng| rng.as_mut().map(|rng| std::array::from_fn(|_| rng.u64(..))))
    }

    /// Watches everything below one folder.
    pub(crate) trait Hook: Send + Sync {
        /// Runs before each system call. An error takes the call's place.
        fn before(&self, op: Op, path: &Path) -> io::Result<()>;

        /// Runs between the steps of a change to mapped pages.
        fn step(&self) {}
    }

    static HOOKS: RwLock<Vec<(PathBuf, Arc<dyn Hook>)>> = RwLock::new(Vec::new());

    /// Takes its hook away when dropped.
    pub(crate) struct Installed(Arc<dyn Hook>);

    pub(crate) fn install(root: &Path, hook: Arc<dyn Hook>) -> Installed {
        HOOKS.write().push((root.to_owned(), hook.clone()));
        Installed(hook)
    }

    pub(crate) fn find(path: &Path) -> Option<Arc<dyn Hook>> {
        let hooks = HOOKS.read();
        let (_, hook) = hooks.iter().rfind(|(root, _)| path.starts_with(root))?;
        Some(hook.clone())
    }

    impl Drop for Installed {
        fn drop(&mut self) {
            HOOKS.write().retain(|(_, hook)| !Arc::ptr_eq(hook, &self.0));
        }
    }
}

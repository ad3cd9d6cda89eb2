//! Opening a store again, behind its handle, when the handle can no longer see what is written.
//!
//! That happens in two ways. A forked child has its parent's handle, which believes itself the only
//! writer. And a writer may have to put copies in the place of files that a reader has mapped: an
//! overlay does that to the files of its lower layer, and we do it to files with hard links.
//!
//! Nothing in the old files tells of the copies. So a reader looks at its folder whenever its last
//! look is older than [`LOOK_INTERVAL`], and a writer that has made copies waits for longer than that.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::engine::Durable;
use crate::error::Result;
use crate::folder::LOOK_INTERVAL;
use crate::sys::coarse_millis;

/// What leads from one engine to the read-only one that has taken its place, if any has. The old
/// one stays until the handle is dropped, as calls may still be using it.
#[derive(Debug)]
pub(super) struct Successor<S> {
    next_look: AtomicU64,
    next: OnceLock<Box<(S, Self)>>,
}

impl<S: Durable> Successor<S> {
    pub(super) fn none() -> Self {
        Self { next_look: 0.into(), next: OnceLock::new() }
    }

    /// `engine`, or the last of its successors.
    #[inline]
    pub(super) fn last<'a>(&'a self, engine: &'a S) -> (&'a S, &'a Self) {
        let mut last = (engine, self);
        while let Some(next) = last.1.next.get() {
            last = (&next.0, &next.1);
        }
        last
    }

    /// The engine that sees all that has been written.
    #[inline]
    pub(super) fn current<'a>(&'a self, engine: &'a S) -> Result<&'a S> {
        let (engine, this) = self.last(engine);
        let is_own = engine.folder().is_none_or(|folder| folder.dir().is_in_own_process());
        if is_own && coarse_millis() < this.next_look.load(Ordering::Relaxed) {
            return Ok(engine);
        }
        this.look(engine)
    }

    #[cold]
    fn look<'a>(&'a self, engine: &'a S) -> Result<&'a S> {
        let Some(folder) = engine.folder() else { return Ok(engine) };
        let (now, inherited) = (coarse_millis(), !folder.dir().is_in_own_process());
        if inherited || folder.is_replaced()? {
            let next = engine.open_read_only(folder.dir().open_again(!inherited)?)?;
            return Ok(&self.next.get_or_init(|| Box::new((next, Self::none()))).0);
        }
        engine.tidy();
        self.next_look.store(now + LOOK_INTERVAL.as_millis() as u64, Ordering::Relaxed);
        Ok(engine)
    }
}

//! The objects that were put while a caller looks for those to delete.

use std::collections::HashSet;

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(super) struct RecentPuts(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    guards: usize,
    digests: HashSet<[u8; 32]>,
}

/// While it is held, [`ContentStore::retain`](crate::ContentStore::retain) deletes nothing that has been
/// put since it was made. It comes from [`ContentStore::keep_puts`](crate::ContentStore::keep_puts).
#[derive(Debug)]
#[must_use = "puts are kept only while this is held"]
pub struct KeptPuts<'a>(&'a RecentPuts);

impl RecentPuts {
    pub(super) fn keep(&self) -> KeptPuts<'_> {
        self.0.lock().guards += 1;
        KeptPuts(self)
    }

    /// It is called under the head's lock, as is [`Self::has`].
    pub(super) fn note(&self, digests: impl Iterator<Item = [u8; 32]>) {
        let state = &mut *self.0.lock();
        if state.guards > 0 {
            state.digests.extend(digests);
        }
    }

    pub(super) fn has(&self, digest: &[u8; 32]) -> bool {
        self.0.lock().digests.contains(digest)
    }
}

impl Drop for KeptPuts<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0.0.lock();
        state.guards -= 1;
        if state.guards == 0 {
            state.digests = HashSet::new();
        }
    }
}

//! Deleting keys, one or many at a time. Deletes may spend the reserve of disk space.

use std::collections::HashSet;

use super::changes::Changes;
use super::engine::Engine;
use super::head::HeadGuard;
use super::key::Key;
use super::record::Body;
use super::registry::UNNAMED;
use super::writer::Writer;
use crate::durable::Handle;
use crate::error::Result;
use crate::report::Report;

/// With so many cleared spaces waiting, a `clear` deletes their records itself, so that the registry
/// stays small.
const MOST_CLEARED: usize = 1024;

impl Writer {
    /// Deletes those of `keys` that are there and that `may_go` accepts by their position, all or
    /// none, and says how many that was. `may_go` runs under the head's lock.
    pub(super) fn delete(
        &self,
        keyspace: &str,
        keys: &[&[u8]],
        may_go: impl Fn(usize) -> Result<bool>,
    ) -> Result<u64> {
        self.view.folder().check_writable()?;
        let mut drafts = self.files.drafts();
        self.encoder.make_room_to_delete(keys, &mut drafts);
        if let ([key], Ok(space)) = (keys, self.view.space(keyspace)) {
            self.view.prepare_write(self.view.keys().fingerprint(Key::new(space, key)));
        }
        self.compactor.making_room(|| {
            let (mut head, mut changes, mut seen, mut found) =
                (self.head.lock(), Changes::default(), HashSet::new(), 0);
            let space = self.view.space(keyspace)?;
            for (index, key) in keys.iter().map(|key| Key::new(space, key)).enumerate() {
                // A damaged record can be deleted too. One that has expired must not outlast its
                // delete, as a clock that is set back would show it again.
                let record = Report::default().note(self.view.has_record(key))?;
                if let Some(is_fresh) = record.unwrap_or(Some(true))
                    && (keys.len() == 1 || seen.insert(key))
                    && may_go(index)?
                {
                    changes.push(self.view.keys(), key, &Body::TOMBSTONE);
                    found += u64::from(is_fresh);
                }
            }
            head.commit(&changes, &mut drafts).map(|()| found)
        })
    }
}

impl Handle<Engine> {
    /// Runs `change`, which clears or removes a keyspace, and has its records deleted afterwards.
    pub(super) fn drop_keys<T>(&self, change: impl Fn(&mut HeadGuard) -> Result<T>) -> Result<T> {
        let writer = self.writer()?;
        if writer.view.registry()?.cleared().len() >= MOST_CLEARED {
            writer.drop_unwanted()?;
        }
        let outcome = writer.change_registry(true, change)?;
        writer.compactor.watch_deadlines();
        self.after_writing(1).map(|()| outcome)
    }

    /// Deletes those of `keys` that are there, all or none, and says how many that was.
    pub(super) fn delete(&self, keyspace: &str, keys: &[&[u8]]) -> Result<u64> {
        let found = self.writer()?.delete(keyspace, keys, |_| Ok(true))?;
        // Also if none was there: the thread that deleted them may not have synced that yet.
        self.after_writing(keys.len() as u64).map(|()| found)
    }

    /// Deletes the keys that `unwanted` gives, as far as `may_go` still accepts them under the head's
    /// lock, and then syncs once if a sync is due. Says how many went.
    pub(super) fn delete_all<K: AsRef<[u8]>, T>(
        &self,
        keyspace: &str,
        mut unwanted: impl Iterator<Item = Result<(K, T)>>,
        may_go: impl Fn(&K, &T) -> Result<bool>,
    ) -> Result<u64> {
        let (writer, mut deleted) = (self.writer()?, 0);
        writer.view.folder().check_writable()?;
        let mut delete_group = || {
            let len = writer.head.group_len(keyspace != UNNAMED);
            let group = unwanted.by_ref().take(len).collect::<Result<Vec<_>>>()?;
            let _open = self.keep_open()?;
            let keys: Vec<_> = group.iter().map(|(key, _)| key.as_ref()).collect();
            deleted +=
                writer.delete(keyspace, &keys, |index| may_go(&group[index].0, &group[index].1))?;
            writer.keep_up(0);
            Ok(group.len() == len)
        };
        let outcome = loop {
            match delete_group() {
                Ok(true) => {}
                last => break last.map(drop),
            }
        };
        // Also after an error, as readers may already have seen that some keys are gone.
        outcome
            .and(self.keep_open().and_then(|_open| self.after_writing(deleted)))
            .map(|()| deleted)
    }
}

//! Backups are restored, and backed up again. A backup never holds less than it did.
//!
//! Release 0.1.0 wrote `tests/fixtures/v1-backups`, which is never written again:
//!
//! - `objects` is a backup of 100 objects, made twice through a reader while the writer was open.
//! - `kv` and `slots` each have a `source` and its backups `monday` and `tuesday`. Their writes
//!   are those of `released_days`.

use std::path::{Path, PathBuf};

use lanetrie::{Backup, Error, ObjectStore, Result};

use crate::files::{Files, begin_case};
use crate::process::isolated;
use crate::store::{Change, Item, Model, Store};

test_types!(all:
    a_restored_earlier_backup_cannot_overwrite_a_later_one,
    a_source_that_was_rolled_back_cannot_overwrite_its_backup,
    many_opens_neither_hide_nor_feign_divergence,
    the_restored_latest_backup_can_be_backed_up_again
);
#[cfg(unix)]
test_types!(all: backups_go_on_after_a_killed_writer);
test_types!([kv, slots]:
    a_released_earlier_backup_cannot_overwrite_a_later_one,
    a_released_source_can_update_its_backups
);

/// The handle that makes a backup.
#[derive(Clone, Copy, Debug)]
enum Through {
    Writer,
    ReaderBesideWriter,
    /// The writer is closed before the backup, and another is opened after it.
    ReaderAlone,
}

const EVERY_HANDLE: [Through; 3] =
    [Through::Writer, Through::ReaderBesideWriter, Through::ReaderAlone];

/// A store that is open for writing, with what it should hold.
struct Source<S> {
    path: PathBuf,
    writer: Option<S>,
    model: Model,
}

impl<S: Store> Source<S> {
    fn new(dir: &Path) -> Self {
        let path = dir.join("source");
        Self { writer: Some(S::writer(&path)), path, model: Model::default() }
    }

    fn write(&mut self, version: u32, new_keys: u64) {
        self.writer.as_ref().unwrap().write(&mut self.model, version, new_keys);
    }

    fn while_closed<T>(&mut self, work: impl FnOnce(&Path) -> T) -> T {
        self.writer.take().unwrap().close().unwrap();
        let result = work(&self.path);
        self.writer = Some(S::writer(&self.path));
        result
    }

    fn reopen(&mut self) {
        self.while_closed(|_| ());
    }

    fn restore(&mut self, files: &Files, model: &Model) {
        self.while_closed(|path| files.restore(path));
        self.model = model.clone();
    }

    fn try_backup(&mut self, dest: &Path, through: Through) -> Result<Backup> {
        match through {
            Through::Writer => self.writer.as_ref().unwrap().backup(dest),
            Through::ReaderBesideWriter => S::reader(&self.path).backup(dest),
            Through::ReaderAlone => self.while_closed(|path| S::reader(path).backup(dest)),
        }
    }

    /// Makes a backup that must succeed, and returns what it holds.
    #[track_caller]
    fn backup(&mut self, dest: &Path, through: Through) -> Model {
        self.try_backup(dest, through).unwrap();
        S::reader(dest).assert_holds(&self.model);
        self.model.clone()
    }

    /// Tries a backup into `dest`, which holds `theirs`, and from which the source does not descend.
    #[track_caller]
    fn assert_diverged(&mut self, dest: &Path, through: Through, theirs: &Model) {
        let mut expected = theirs.clone();
        match self.try_backup(dest, through) {
            // An index refuses a key with two values, and may have taken other keys by then.
            Err(Error::Diverged { .. }) if S::MERGES_BACKUPS => {
                for item in S::reader(dest).items().unwrap() {
                    if self.model.live.get(&item.key) == Some(&item) {
                        expected.live.entry(item.key).or_insert(item);
                    }
                }
            }
            Err(Error::Diverged { .. }) => {}
            Ok(_) if S::MERGES_BACKUPS => {
                for (&key, &item) in &self.model.live {
                    expected.live.entry(key).or_insert(item);
                }
            }
            other => panic!("the backup gave {other:?}, and not `Diverged`"),
        }
        S::reader(dest).assert_holds(&expected);
    }

    /// Two histories that differ only in `version` end with the same 20 keys and values, so that
    /// the newest records alone cannot tell them apart.
    fn write_a_day(&mut self, version: u32) {
        self.write(version, 3);
        self.write(9, 20);
    }
}

fn a_restored_earlier_backup_cannot_overwrite_a_later_one<S: Store>(dir: &Path) {
    let (monday, tuesday) = (dir.join("monday"), dir.join("tuesday"));
    for through in EVERY_HANDLE {
        for (reopens, writes_on) in [(false, false), (false, true), (true, false), (true, true)] {
            begin_case(dir, (through, reopens, writes_on));
            let mut source = Source::<S>::new(dir);
            source.write(0, 100);
            let on_monday = source.backup(&monday, through);
            if reopens {
                source.reopen();
            }
            source.write_a_day(1);
            let on_tuesday = source.backup(&tuesday, through);

            source.restore(&Files::of(&monday), &on_monday);
            if writes_on {
                source.write_a_day(2);
                source.write(3, 200);
            }
            source.assert_diverged(&tuesday, through, &on_tuesday);
        }
    }
}

fn a_source_that_was_rolled_back_cannot_overwrite_its_backup<S: Store>(dir: &Path) {
    let dest = dir.join("backup");
    for through in EVERY_HANDLE {
        for (live, writes_on) in [(false, false), (false, true), (true, false), (true, true)] {
            begin_case(dir, (through, live, writes_on));
            let mut source = Source::<S>::new(dir);
            source.write(0, 100);
            let copied = source.backup(&dest, through);
            let copy = if live {
                source.writer.as_ref().unwrap().flush().unwrap();
                Files::of(&source.path)
            } else {
                source.while_closed(Files::of)
            };
            source.write_a_day(1);
            let backed_up = source.backup(&dest, through);

            source.restore(&copy, &copied);
            if writes_on {
                source.write_a_day(2);
                source.write(3, 200);
            }
            source.assert_diverged(&dest, through, &backed_up);
        }
    }
}

fn many_opens_neither_hide_nor_feign_divergence<S: Store>(dir: &Path) {
    let [monday, tuesday, old] = ["monday", "tuesday", "old"].map(|name| dir.join(name));
    for keys_per_open in [0, 1] {
        begin_case(dir, keys_per_open);
        let open_often = |source: &mut Source<S>, version| {
            for _ in 0..100 {
                source.reopen();
                source.write(version, keys_per_open);
            }
        };
        let mut source = Source::<S>::new(dir);
        source.write(0, 100);
        source.backup(&old, Through::Writer);
        let on_monday = source.backup(&monday, Through::Writer);
        open_often(&mut source, 1);
        source.write_a_day(2);
        let on_tuesday = source.backup(&tuesday, Through::Writer);

        source.restore(&Files::of(&monday), &on_monday);
        source.assert_diverged(&tuesday, Through::Writer, &on_tuesday);
        open_often(&mut source, 3);
        source.assert_diverged(&tuesday, Through::Writer, &on_tuesday);
        source.backup(&old, Through::Writer);
    }
}

fn the_restored_latest_backup_can_be_backed_up_again<S: Store>(dir: &Path) {
    let (monday, tuesday) = (dir.join("monday"), dir.join("tuesday"));
    for through in EVERY_HANDLE {
        for new_keys in [0, 200] {
            begin_case(dir, (through, new_keys));
            let mut source = Source::<S>::new(dir);
            source.write(0, 100);
            source.backup(&monday, through);
            source.write(1, 50);
            let mut latest = source.backup(&tuesday, through);
            for version in [2, 4] {
                // These writes are lost with the source, and no backup has them.
                source.write(version, 10);
                source.restore(&Files::of(&tuesday), &latest);
                source.write(version + 1, new_keys);
                source.writer.as_ref().unwrap().compact().unwrap();
                source.backup(&monday, through);
                latest = source.backup(&tuesday, through);
            }
        }
    }
}

#[cfg(unix)]
fn backups_go_on_after_a_killed_writer<S: Store>(dir: &Path) {
    let dest = dir.join("backup");
    for through in EVERY_HANDLE {
        for later_keys in [0, 30] {
            begin_case(dir, (through, later_keys));
            crate::process::killed_after(|| {
                let mut source = Source::<S>::new(dir);
                source.write(0, 100);
                source.backup(&dest, through);
                source.write(1, later_keys);
                source
            });
            let mut source = Source::<S>::new(dir);
            source.model = Model::default().after::<S>(0, 100).after::<S>(1, later_keys);
            source.backup(&dest, through);
            source.write(2, 30);
            source.backup(&dest, through);
        }
    }
}

/// Checks that the store in `dir`, which has given the ids below 100, goes on from there.
#[track_caller]
fn assert_next_id_is_100(dir: &Path, model: &Model) {
    assert_eq!(ObjectStore::reader(dir).next_id().unwrap(), 100);
    let (store, mut model, item) = (ObjectStore::writer(dir), model.clone(), Item::tiny(100, 0));
    assert_eq!(store.put(&item.bytes()[..]).unwrap(), 100);
    model.apply(Change::Put(item));
    store.assert_holds(&model);
}

#[test]
fn a_restored_backup_gives_no_id_twice() {
    isolated(|dir| {
        let dest = dir.join("backup");
        for through in EVERY_HANDLE {
            for (backups, kept) in [(1, 100), (2, 100), (3, 100), (1, 90), (2, 90), (2, 0)] {
                begin_case(dir, (through, backups, kept));
                let mut source = Source::<ObjectStore>::new(dir);
                let store = source.writer.as_ref().unwrap();
                for item in (0..100).map(|id| Item::tiny(id, 0)) {
                    assert_eq!(store.put(&item.bytes()[..]).unwrap(), item.key);
                    source.model.apply(Change::Put(item));
                }
                for id in kept..100 {
                    assert!(store.delete(id).unwrap());
                    source.model.apply(Change::Delete(Item::tiny(id, 0)));
                }
                for _ in 0..backups {
                    source.backup(&dest, through);
                }
                if kept < 100 {
                    // Now no record is left to tell of the highest ids.
                    ObjectStore::writer(&dest).compact().unwrap();
                }
                assert_next_id_is_100(&dest, &source.model);
            }
        }
    });
}

#[test]
fn a_released_backup_gives_no_id_twice() {
    isolated(|dir| {
        Files::released("objects").restore(dir);
        let mut model = Model::default();
        for id in 0..100 {
            model.apply(Change::Put(Item::tiny(id, 0)));
        }
        assert_next_id_is_100(dir, &model);
    });
}

/// What the fixtures hold on Monday and on Tuesday, when one key was added, one overwritten and one
/// deleted.
fn released_days() -> [Model; 2] {
    let mut monday = Model::default();
    for key in 0..10 {
        monday.apply(Change::Put(Item::tiny(key, 0)));
    }
    let mut tuesday = monday.clone();
    tuesday.apply(Change::Put(Item::tiny(10, 1)));
    tuesday.apply(Change::Put(Item::tiny(0, 1)));
    tuesday.apply(Change::Delete(Item::tiny(1, 0)));
    [monday, tuesday]
}

fn released_of<S: Store>(name: &str) -> Files {
    Files::released(&format!("{}/{name}", if S::COMPACTS { "kv" } else { "slots" }))
}

fn a_released_earlier_backup_cannot_overwrite_a_later_one<S: Store>(dir: &Path) {
    let ([on_monday, on_tuesday], tuesday) = (released_days(), dir.join("tuesday"));
    for through in EVERY_HANDLE {
        for new_keys in [0, 30] {
            begin_case(dir, (through, new_keys));
            released_of::<S>("tuesday").restore(&tuesday);
            let mut source = Source::<S>::new(dir);
            source.restore(&released_of::<S>("monday"), &on_monday);
            source.write(2, new_keys);
            source.assert_diverged(&tuesday, through, &on_tuesday);
        }
    }
}

fn a_released_source_can_update_its_backups<S: Store>(dir: &Path) {
    let [_, on_tuesday] = released_days();
    for through in EVERY_HANDLE {
        for new_keys in [0, 30] {
            begin_case(dir, (through, new_keys));
            let mut source = Source::<S>::new(dir);
            source.restore(&released_of::<S>("source"), &on_tuesday);
            source.write(2, new_keys);
            for day in ["monday", "tuesday"] {
                released_of::<S>(day).restore(&dir.join(day));
                source.backup(&dir.join(day), through);
            }
        }
    }
}

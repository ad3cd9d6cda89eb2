//! Backups in a bucket, against a server that each test starts for itself.

#[cfg(feature = "cli")]
mod command;
mod faults;
mod server;
mod sizes;

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use lanetrie::remote::Remote;
use lanetrie::remote::object_store::memory::InMemory;
use lanetrie::{Error, KvStore, Log, ObjectStore};
use server::Server;

use crate::files::{Files, remove};
use crate::process::isolated;
use crate::store::{Item, Model, Store, create, small_files};

test_types!(all:
    each_kept_backup_restores_what_the_store_held,
    a_backup_beside_a_writer_has_all_that_came_before,
    other_stores_and_older_copies_are_refused_and_no_store_is_overwritten
);

fn serve(dir: &Path) -> (Server, Remote) {
    let server = Server::start(&dir.join("server"));
    let remote = Remote::new(server.client(0), "place").unwrap();
    (server, remote)
}

/// The latest backup, restored into a new folder.
#[track_caller]
fn restored<S: Store>(remote: &Remote, dir: &Path) -> S {
    remove(&dir.join("restored"));
    remote.restore(dir.join("restored")).unwrap();
    S::reader(&dir.join("restored"))
}

fn each_kept_backup_restores_what_the_store_held<S: Store>(dir: &Path) {
    let ((server, remote), source) = (serve(dir), dir.join("source"));
    let (remote, store, mut models) = (remote.keep(3), S::writer(&source), vec![Model::default()]);
    assert!(matches!(remote.restore(dir.join("none")), Err(Error::NoStore { .. })));
    remote.backup(&store).unwrap();
    restored::<S>(&remote, dir).assert_holds(&models[0]);
    for round in 1..6 {
        let mut model = models[round - 1].clone();
        store.write(&mut model, round as u32, 150);
        if round == 3 {
            store.compact().unwrap();
        }
        if round % 2 == 0 { remote.backup(&store) } else { remote.backup(&S::reader(&source)) }
            .unwrap();
        models.push(model);
    }
    let backups = remote.backups().unwrap();
    assert!(backups.iter().map(|it| it.number).eq(4..=6));
    assert_eq!(server.objects("place/manifests").len(), 3);
    for (backup, model) in backups.iter().zip(&models[3..]) {
        let copy = dir.join(backup.number.to_string());
        remote.restore_number(backup.number, &copy).unwrap();
        S::reader(&copy).assert_holds(model);
        assert_eq!(backup.len, model.live.len() as u64);
    }
    assert!(matches!(remote.restore_number(3, dir.join("3")), Err(Error::NoStore { .. })));

    // The restored store takes the place of the lost one.
    let (heir, mut model) = (S::writer(&dir.join("6")), models.remove(5));
    heir.write(&mut model, 9, 60);
    remote.backup(&heir).unwrap();
    restored::<S>(&remote, dir).assert_holds(&model);
    assert_has_only_what_is_needed(&server, &remote);
}

#[track_caller]
fn assert_has_only_what_is_needed(server: &Server, remote: &Remote) {
    let report = remote.verify().unwrap();
    assert!(report.is_ok(), "{report}");
    assert_eq!(server.objects("place").len() as u64, report.checked);
}

fn a_backup_beside_a_writer_has_all_that_came_before<S: Store>(dir: &Path) {
    let ((_server, remote), source) = (serve(dir), dir.join("source"));
    let (store, written, is_done) = (S::writer(&source), AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for key in (0..4_000).take_while(|_| !is_done.load(SeqCst)) {
                store.put(Item::new(key, 0)).unwrap();
                if S::OVERWRITES {
                    store.put(Item::new(key / 2, 0)).unwrap();
                }
                written.store(key + 1, SeqCst);
                if key % 200 == 199 {
                    store.compact().unwrap();
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
        });
        let reader = S::reader(&source);
        for handle in [&store, &reader, &store, &reader] {
            let before = written.load(SeqCst);
            remote.backup(handle).unwrap();
            let copy = restored::<S>(&remote, dir);
            let mut items = copy.items().unwrap();
            items.sort();
            assert!(
                items
                    .into_iter()
                    .take(before as usize)
                    .eq((0..before).map(|key| Item::new(key, 0)))
            );
            assert!(copy.verify().unwrap().is_ok());
        }
        is_done.store(true, SeqCst);
    });
}

fn other_stores_and_older_copies_are_refused_and_no_store_is_overwritten<S: Store>(dir: &Path) {
    let ((server, remote), source) = (serve(dir), dir.join("source"));
    let mut model = create::<S>(&source, 0, 100);
    Files::of(&source).restore(&dir.join("older"));
    let store = S::writer(&source);
    store.write(&mut model, 1, 50);
    remote.backup(&store).unwrap();
    let objects = server.objects("");

    create::<S>(&dir.join("other"), 0, 10);
    let error = remote.backup(&S::reader(&dir.join("other"))).unwrap_err();
    assert!(matches!(error, Error::Mismatch { .. }), "{error}");
    assert_eq!(server.objects(""), objects);
    match remote.backup(&S::reader(&dir.join("older"))) {
        Ok(_) => assert!(S::MERGES_BACKUPS),
        Err(error) => assert!(matches!(error, Error::Diverged { .. }), "{error}"),
    }
    restored::<S>(&remote, dir).assert_holds(&model);

    for taken in ["other", "older", "restored"].map(|name| dir.join(name)) {
        let (before, error) = (Files::of(&taken), remote.restore(&taken).unwrap_err());
        assert!(
            matches!(&error, Error::Io { source, .. } if source.kind() == ErrorKind::AlreadyExists),
            "{error}"
        );
        before.assert_same(&taken);
    }
}

#[test]
fn keyspaces_deadlines_dictionaries_ids_and_trims_come_back() {
    isolated(|dir| {
        let remote = || Remote::new(Arc::new(InMemory::new()), "").unwrap();
        let (store, place) = (
            KvStore::open_with(dir.join("kv"), small_files().segment_size(1 << 20)).unwrap(),
            remote(),
        );
        let (named, value) = (store.keyspace("named").unwrap(), |n| {
            format!(r#"{{"state":"finished","cached":true,"id":{n}}}"#)
        });
        (0..6_000_u32).for_each(|n| named.put(&n.to_le_bytes(), value(n).as_bytes()).unwrap());
        store.put_expiring(b"gone", b"", Duration::ZERO).unwrap();
        place.backup(&store).unwrap();
        let copy = restored::<KvStore>(&place, dir);
        let named = copy.keyspace("named").unwrap();
        assert!(
            (0..6_000_u32)
                .all(|n| named.get(&n.to_le_bytes()).unwrap().unwrap() == value(n).as_bytes())
        );
        assert!(named.len() == 6_000 && copy.get(b"gone").unwrap().is_none());
        drop((named, copy));

        let (store, place) = (ObjectStore::open(dir.join("objects")).unwrap(), remote());
        let id = store.put(&b"deleted"[..]).unwrap();
        store.delete(id).and_then(|_| store.compact()).and_then(|_| place.backup(&store)).unwrap();
        drop(restored::<ObjectStore>(&place, dir));
        assert!(ObjectStore::open(dir.join("restored")).unwrap().put(&b""[..]).unwrap() > id);

        let (log, place) = (Log::open(dir.join("log")).unwrap(), remote());
        let record =
            |seq: u64| vec![seq as u8; if seq % 10 == 5 { 9 << 20 } else { seq as usize % 3 }];
        for first in [0, 3, 16, 40] {
            (log.len()..log.len() + 10).for_each(|seq| _ = log.append(&record(seq)).unwrap());
            log.trim(first).and_then(|()| place.backup(&log)).unwrap();
            let copy = restored::<Log>(&place, dir);
            assert_eq!((copy.first(), copy.len()), (first, log.len()));
            assert!((first..log.len()).all(|seq| copy.get(seq).unwrap().unwrap() == record(seq)));
        }
    });
}

#[test]
fn a_store_of_the_first_release_is_backed_up_unchanged() {
    isolated(|dir| {
        let (remote, files) =
            (Remote::new(Arc::new(InMemory::new()), "").unwrap(), Files::released("objects"));
        files.restore(&dir.join("old"));
        let old = ObjectStore::open_read_only(dir.join("old")).unwrap();
        remote.backup(&old).unwrap();
        let copy = restored::<ObjectStore>(&remote, dir);
        let list = |it: &ObjectStore| {
            it.list().map(Result::unwrap).collect::<std::collections::BTreeSet<_>>()
        };
        assert!(!old.is_empty() && list(&copy) == list(&old) && copy.verify().unwrap().is_ok());
        files.assert_same(&dir.join("old"));
    });
}

#[test]
fn calls_work_inside_a_runtime() {
    isolated(|dir| {
        let (_server, remote) = serve(dir);
        let model = create::<KvStore>(&dir.join("source"), 0, 10);
        for mut builder in
            [tokio::runtime::Builder::new_current_thread, tokio::runtime::Builder::new_multi_thread]
                .map(|new| new())
        {
            builder.build().unwrap().block_on(async {
                remote.backup(&KvStore::reader(&dir.join("source"))).unwrap();
                restored::<KvStore>(&remote, dir).assert_holds(&model);
            });
        }
    });
}

#[test]
fn a_listing_of_several_pages_is_read_whole_and_foreign_objects_stay() {
    isolated(|dir| {
        let (server, remote) = serve(dir);
        create::<Log>(&dir.join("source"), 0, 10);
        let log = Log::reader(&dir.join("source"));
        let first = remote.backup(&log).unwrap().copied_bytes;
        let chunks = server.objects("place/chunks");
        // These sort before the chunks, and fill the first page.
        (0..1_050).for_each(|n| fs::write(chunks[0].with_file_name(format!("0-{n}")), "").unwrap());
        assert!(first > 1_000 && remote.keep(1).backup(&log).unwrap().copied_bytes == 0);
        assert_eq!(server.objects("place/chunks").len(), chunks.len() + 1_050);
    });
}

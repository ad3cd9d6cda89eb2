//! The folder of an open store is moved, removed or refilled, as when a backup is restored.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use lanetrie::Durability;

use crate::files::{Files, begin_case};
use crate::store::{Item, Model, Store, create, small_files};

test_types!(all:
    a_handle_follows_its_moved_folder,
    a_handle_follows_its_moved_parent_folder,
    a_handle_ignores_a_switched_symlink,
    a_sync_into_a_removed_folder_fails,
    a_sync_into_a_replaced_folder_fails,
    a_sync_into_removed_files_fails,
    a_sync_into_replaced_files_fails
);

/// What takes the place of the open store.
#[derive(Clone, Copy, Debug)]
enum Newcomer {
    OtherStore,
    Backup,
}

impl Newcomer {
    fn make<S: Store>(self, dir: &Path, store: &S, model: &Model) -> (Files, Model) {
        let path = dir.join("newcomer");
        let model = match self {
            Self::OtherStore => create::<S>(&path, 100, 400),
            Self::Backup => {
                store.backup(&path).unwrap();
                model.clone()
            }
        };
        (Files::of(&path), model)
    }
}

/// Opens a store as `name`, and has `displace` make that name lead elsewhere. The store's files are
/// then in the folder `new_name`.
fn goes_on_in_its_folder<S: Store>(
    dir: &Path,
    [name, new_name]: [&str; 2],
    prepare: impl Fn(),
    displace: impl Fn(),
) {
    let path = dir.join(name);
    for new_keys in [0, 2000] {
        for newcomer in [Newcomer::OtherStore, Newcomer::Backup] {
            begin_case(dir, (new_keys, newcomer));
            prepare();
            let mut model = create::<S>(&path, 0, 200);
            let (store, reader) = (S::writer(&path), S::reader(&path));
            let (files, other_model) = newcomer.make(dir, &store, &model);
            store.write(&mut model, 1, 20);
            displace();
            files.write_into(&path);

            if new_keys > 0 {
                store.write(&mut model, 2, new_keys);
                store.flush().unwrap();
                store.compact().unwrap();
                store.assert_holds(&model);
                reader.backup(&dir.join("backup")).unwrap();
                S::reader(&dir.join("backup")).assert_holds(&model);
            }
            store.close().unwrap();
            files.assert_same(&path);
            reader.assert_holds(&model);
            S::writer(&path).assert_holds(&other_model);
            let reopened = S::writer(&dir.join(new_name));
            assert!(reopened.recovery().is_none());
            reopened.assert_holds(&model);
        }
    }
}

fn a_handle_follows_its_moved_folder<S: Store>(dir: &Path) {
    let displace = || {
        fs::rename(dir.join("store"), dir.join("moved")).unwrap();
        fs::create_dir(dir.join("store")).unwrap();
    };
    goes_on_in_its_folder::<S>(dir, ["store", "moved"], || (), displace);
}

fn a_handle_follows_its_moved_parent_folder<S: Store>(dir: &Path) {
    let displace = || {
        fs::rename(dir.join("parent"), dir.join("moved")).unwrap();
        fs::create_dir_all(dir.join("parent/store")).unwrap();
    };
    goes_on_in_its_folder::<S>(dir, ["parent/store", "moved/store"], || (), displace);
}

fn a_handle_ignores_a_switched_symlink<S: Store>(dir: &Path) {
    let point_to = |name| {
        fs::create_dir(dir.join(name)).unwrap();
        symlink(name, dir.join("link")).unwrap();
        fs::rename(dir.join("link"), dir.join("current")).unwrap();
    };
    let (prepare, displace) = (|| point_to("first"), || point_to("second"));
    goes_on_in_its_folder::<S>(dir, ["current", "first"], prepare, displace);
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Flush,
    Close,
    SyncedPut,
    FlushAfterManyPuts,
}

/// Has `clear` take the files of an open store away, and puts each of `newcomers` in their place.
fn a_sync_fails<S: Store>(dir: &Path, clear: fn(&Path), newcomers: &[Option<Newcomer>]) {
    let path = dir.join("store");
    for &newcomer in newcomers {
        for call in [Call::Flush, Call::Close, Call::SyncedPut, Call::FlushAfterManyPuts] {
            begin_case(dir, (newcomer, call));
            let mut model = create::<S>(&path, 0, 200);
            let options = match call {
                Call::SyncedPut => small_files().durability(Durability::EveryWrite),
                _ => small_files(),
            };
            let store = S::open_with(&path, options).unwrap();
            let other = newcomer.map(|newcomer| newcomer.make(dir, &store, &model));
            store.write(&mut model, 1, 20);
            clear(&path);
            if let Some((files, _)) = &other {
                fs::create_dir_all(&path).unwrap();
                files.write_into(&path);
            }

            match call {
                Call::Flush => assert!(store.flush().is_err(), "the flush succeeded"),
                Call::Close => {}
                Call::SyncedPut => {
                    assert!(store.put(Item::new(model.next_key, 2)).is_err(), "the put succeeded");
                }
                Call::FlushAfterManyPuts => {
                    // These promise no sync, so they may succeed, but they need new files.
                    let mut changes = model.plan::<S>(2, 2000).into_iter();
                    let _ = changes.try_for_each(|change| store.apply(change));
                    let _ = store.compact();
                    assert!(store.flush().is_err(), "the flush succeeded");
                }
            }
            assert!(store.close().is_err(), "the close succeeded");
            if let Some((files, other_model)) = &other {
                files.assert_same(&path);
                S::writer(&path).assert_holds(other_model);
            }
        }
    }
}

const REPLACED: &[Option<Newcomer>] = &[Some(Newcomer::OtherStore), Some(Newcomer::Backup)];

fn remove_files(dir: &Path) {
    for entry in fs::read_dir(dir).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
}

fn a_sync_into_a_removed_folder_fails<S: Store>(dir: &Path) {
    a_sync_fails::<S>(dir, crate::files::remove, &[None]);
    assert!(!dir.join("store").exists(), "the folder was made again");
}

fn a_sync_into_a_replaced_folder_fails<S: Store>(dir: &Path) {
    a_sync_fails::<S>(dir, crate::files::remove, REPLACED);
}

fn a_sync_into_removed_files_fails<S: Store>(dir: &Path) {
    a_sync_fails::<S>(dir, remove_files, &[None]);
}

fn a_sync_into_replaced_files_fails<S: Store>(dir: &Path) {
    a_sync_fails::<S>(dir, remove_files, REPLACED);
}

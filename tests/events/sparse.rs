//! A copy takes away the disk space that a store had reserved, and then the disk fills. A write
//! through a mapping into space that is not there would end the process with a signal.

use std::path::Path;
use std::process::Command;

use lanetrie::{Durability, Options};

use crate::files::remove;
use crate::process::run;
use crate::store::{Change, Model, Store};
use crate::volume::{Volume, assert_storage_full};

test_types!(all: a_sparse_copy_meets_a_full_disk, shared_blocks_meet_a_full_disk);

fn options() -> Options {
    Options::new().durability(Durability::OnFlush)
}

/// Makes a store in `path`, and copies it to `copy` while it is open or once it is closed.
fn create_and_copy<S: Store>(path: &Path, copy: &Path, flag: &str, live: bool) -> Model {
    remove(path);
    remove(copy);
    let (store, mut model) = (S::open_with(path, options()).unwrap(), Model::default());
    store.write(&mut model, 0, 8000);
    store.flush().unwrap();
    if !live {
        store.close().unwrap();
    }
    run(Command::new("cp").args(["-r", flag]).args([path, copy])).unwrap();
    model
}

/// Writes until the store refuses, and checks that all is there and works once there is room.
fn write_on_a_full_disk<S: Store>(volume: &Volume, path: &Path, mut model: Model, early: bool) {
    if early {
        volume.fill();
    }
    match S::open_with(path, options()) {
        Ok(store) => {
            if !early {
                // A handle's first write changes the header. A refusal there would hide the rest.
                store.write(&mut model, 3, 1);
                volume.fill();
            }
            for change in model.plan::<S>(1, 20_000) {
                let Err(error) = store.apply(change) else {
                    model.apply(change);
                    continue;
                };
                assert_storage_full(&error);
                // After a refusal, a write to another old key may still reach another page.
                if matches!(change, Change::Put(item) if item.key == model.next_key) {
                    break;
                }
            }
            volume.make_room();
            store.write(&mut model, 2, 20);
            store.close().unwrap();
        }
        Err(error) if early => assert_storage_full(&error),
        Err(error) => panic!("{error}"),
    }
    volume.make_room();
    S::writer(path).assert_holds(&model);
}

fn a_sparse_copy_meets_a_full_disk<S: Store>(dir: &Path) {
    let Some(volume) = Volume::tmpfs(&dir.join("volume"), 20 << 20) else { return };
    let copy = volume.join("copy");
    for (live, full_before_open) in [(false, false), (false, true), (true, false), (true, true)] {
        println!("case: {:?}", (live, full_before_open));
        let model = create_and_copy::<S>(&dir.join("store"), &copy, "--sparse=always", live);
        write_on_a_full_disk::<S>(&volume, &copy, model, full_before_open);
    }
}

fn shared_blocks_meet_a_full_disk<S: Store>(dir: &Path) {
    let Some(volume) = Volume::xfs(&dir.join("volume")) else { return };
    let (original, copy) = (volume.join("original"), volume.join("copy"));
    for (used, full_before_open) in [(&original, false), (&original, true), (&copy, false)] {
        println!("case: {:?}", (used, full_before_open));
        let model = create_and_copy::<S>(&original, &copy, "--reflink=always", false);
        write_on_a_full_disk::<S>(&volume, used, model, full_before_open);
    }
}

//! An earlier backup is updated when that is safe, and keeps what it has when it is not.

use std::path::Path;

use lanetrie::Error;

use crate::files::Files;
use crate::store::{Item, Model, Store, create};

test_types!([kv, slots]:
    a_repaired_mix_of_ages_takes_nothing_from_a_backup,
    a_backup_in_which_nothing_was_changed_is_updated
);

/// Some files of a store are from Monday, and the others from Tuesday. The repair must tell if it
/// lacks something of Tuesday, and Tuesday's backup must not lose that.
fn a_repaired_mix_of_ages_takes_nothing_from_a_backup<S: Store>(dir: &Path) {
    let [path, mix, backup] = ["store", "mix", "backup"].map(|name| dir.join(name));
    let mut model = Model::default();
    // Tuesday overwrites each key, so the two days have the same files and the same length.
    let [monday, tuesday] = [0, 1].map(|version| {
        let store = S::writer(&path);
        for item in (0..50).map(|key| Item::tiny(key, version)) {
            store.put(item).unwrap();
            model.live.insert(item.key, item);
        }
        store.close().unwrap();
        Files::of(&path)
    });
    S::reader(&path).backup(&backup).unwrap();
    let backed_up = Files::of(&backup);

    let names: Vec<_> = monday.0.keys().filter(|name| *name != "RESERVE").collect();
    for subset in 1..(1 << names.len()) - 1 {
        let old = names.iter().enumerate().filter(|(bit, _)| subset >> bit & 1 == 1);
        let old = Files(old.map(|(_, &name)| (name.clone(), monday.0[name].clone())).collect());
        println!("from Monday: {:?}", old.0.keys());
        tuesday.restore(&mix);
        old.write_into(&mix);
        backed_up.restore(&backup);

        let recovery = S::repair(&mix).unwrap();
        let repaired = S::reader(&mix);
        let report = repaired.verify().unwrap();
        assert!(report.is_ok(), "{report}");
        // With Monday's header, the repair may see nothing but a sound store of Monday.
        let must_tell = !old.0.contains_key("HEADER") || old.0.len() == 1;
        if must_tell && recovery.lost == 0 && recovery.problems.is_empty() {
            repaired.assert_holds(&model);
        }
        if let Err(error) = repaired.backup(&backup) {
            assert!(matches!(error, Error::Diverged { .. }), "{error}");
        }
        S::reader(&backup).assert_holds(&model);
    }
}

fn a_backup_in_which_nothing_was_changed_is_updated<S: Store>(dir: &Path) {
    let (path, backup) = (dir.join("store"), dir.join("backup"));
    let mut model = create::<S>(&path, 0, 10);
    let store = S::writer(&path);
    store.backup(&backup).unwrap();
    let absent = Item::tiny(1000, 0);
    assert!(!S::writer(&backup).delete(absent).unwrap());

    store.write(&mut model, 1, 10);
    store.backup(&backup).unwrap();
    S::reader(&backup).assert_holds(&model);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_backup_volume_leaves_the_earlier_backup_usable() {
    use lanetrie::{Durability, KvStore, Options};

    use crate::volume::{Volume, assert_storage_full};

    crate::process::isolated(|dir| {
        // The room runs out in the segments, in the trie, or not at all.
        for mib in 3..9 {
            crate::files::begin_case(dir, mib);
            let Some(volume) = Volume::tmpfs(&dir.join("volume"), mib << 20) else { return };
            let (backup, options) =
                (volume.join("backup"), Options::new().durability(Durability::OnFlush));
            let store = KvStore::open_with(dir.join("store"), options).unwrap();
            store.put(b"monday", b"1").unwrap();
            store.backup(&backup).unwrap();
            for key in 0..80_000_u64 {
                store.put(&key.to_le_bytes(), b"12345678").unwrap();
            }
            let updated = store.backup(&backup).inspect_err(assert_storage_full).is_ok();

            let copy = KvStore::open(&backup).unwrap();
            assert_eq!(copy.get(b"monday").unwrap().unwrap(), b"1");
            assert_eq!(copy.len(), if updated { store.len() } else { 1 });
        }
    });
}

//! Folders as users really have them.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use super::{Context, Subject, read_files, scratch, write_files};
use crate::{Error, Index};

pub(in crate::tests) fn a_second_writer_is_locked_out<S: Subject>() {
    let root = scratch();
    let dir = root.path().join("store");
    let store = S::open(&dir).unwrap();
    let items = store.fill(0..10);
    #[cfg_attr(not(unix), allow(unused_mut))]
    let mut spellings = vec![dir.clone(), dir.join("."), dir.join("../store")];
    #[cfg(unix)]
    {
        spellings.push(root.path().join("link"));
        std::os::unix::fs::symlink(&dir, &spellings[3]).unwrap();
    }
    for spelling in spellings {
        assert!(matches!(S::open(&spelling), Err(Error::Locked { .. })));
        assert!(matches!(S::repair(&spelling), Err(Error::Locked { .. })));
        assert!(store.backup(&spelling).is_err());
    }
    store.assert_has(&store.fill(10..20));
    store.close().unwrap();
    S::open(&dir).unwrap().assert_has(&items);
}

pub(in crate::tests) fn another_type_or_version_is_refused<S: Subject>() {
    let (dir, other) = (scratch(), scratch());
    S::open(dir.path()).unwrap().fill(0..10);
    Index::<[u8; 3], u8>::open(&other).unwrap();
    let (files, others) = (read_files(dir.path()), read_files(other.path()));
    let errors = [Index::<[u8; 3], u8>::open(&dir).err(), S::open(other.path()).err()];
    let [Some(Error::Mismatch { found, expected, .. }), Some(swapped)] = errors else {
        panic!("{errors:?}");
    };
    assert!(swapped.to_string().contains(&format!("{expected}, but {found} was expected")));
    assert!(read_files(dir.path()) == files && read_files(other.path()) == others);

    let refuses = |name: &Path, at: usize, message: &str, lose_header: bool| {
        let mut newer = files.clone();
        let stamp = newer.get_mut(name).unwrap();
        stamp[at] = 9;
        let sum = twox_hash::XxHash3_64::oneshot(&stamp[..72]);
        stamp[72..80].copy_from_slice(&sum.to_le_bytes());
        newer.retain(|name, _| !lose_header || name != Path::new("HEADER"));
        write_files(dir.path(), &newer);
        let opened = S::open(dir.path()).err().filter(|_| !lose_header);
        for error in opened.into_iter().chain([S::repair(dir.path()).unwrap_err()]) {
            assert!(matches!(error, Error::Unsupported { .. }), "{error}");
            assert!(error.to_string().contains(message), "{error}");
        }
        assert!(S::open(dir.path()).is_err() && read_files(dir.path()) == newer);
    };
    let version = "format version 9, but this build of lanetrie reads 1";
    refuses("HEADER".as_ref(), 8, version, false);
    refuses("HEADER".as_ref(), 10, "store type 9", false);
    refuses(files.keys().last().unwrap(), 8, version, true);
}

pub(in crate::tests) fn files_of_another_store_are_refused<S: Subject>() {
    let (dir, other) = (scratch(), scratch());
    let items = S::open(dir.path()).unwrap().fill(0..100);
    S::open(other.path()).unwrap().fill(100..200);
    let (ours, theirs) = (read_files(dir.path()), read_files(other.path()));
    for (name, content) in theirs.into_iter().filter(|(name, _)| ours.contains_key(name)) {
        let _context = Context(format!("{name:?}"));
        write_files(dir.path(), &ours);
        fs::write(dir.path().join(&name), content).unwrap();
        let read = S::open(dir.path()).and_then(|store| {
            assert!(!store.verify()?.is_ok());
            items.iter().try_for_each(|(at, item)| {
                store.get(*at).map(|found| assert_eq!(found, Some(*item)))
            })
        });
        assert!(matches!(read, Ok(()) | Err(Error::Mismatch { what: "store id", .. })), "{read:?}");
    }

    write_files(dir.path(), &ours);
    let refused = S::open(other.path()).unwrap().backup(dir.path());
    assert!(matches!(refused, Err(Error::Mismatch { what: "store id", .. })), "{refused:?}");
    assert!(read_files(dir.path()) == ours);
}

pub(in crate::tests) fn stray_files_are_ignored_and_kept<S: Subject>() {
    let dir = scratch();
    let strays = [".DS_Store", "._0001", "._HEADER", "Thumbs.db", "lane-0", "notes.tmp"];
    strays.iter().for_each(|name| fs::write(dir.path().join(name), name).unwrap());
    fs::create_dir(dir.path().join("lost+found")).unwrap();
    let items = S::open(dir.path()).unwrap().fill(0..100);
    S::repair(dir.path()).unwrap();
    let store = S::open(dir.path()).unwrap();
    store.compact().unwrap();
    store.assert_has(&items);
    store.assert_sound();
    assert!(strays.iter().all(|name| fs::read_to_string(dir.path().join(name)).unwrap() == *name));
    assert!(dir.path().join("lost+found").is_dir());
}

pub(in crate::tests) fn odd_paths_work<S: Subject>() {
    let root = scratch();
    let names: &[OsString] = &[
        "with spaces/and ünïcode".into(),
        "missing/parents/store".into(),
        #[cfg(target_os = "linux")]
        std::os::unix::ffi::OsStringExt::from_vec(b"not \xff\xfe utf-8".to_vec()),
    ];
    for dir in names.iter().map(|name| root.path().join(name)) {
        let items = S::open(&dir).unwrap().fill(0..10);
        S::open_read_only(&dir).unwrap().assert_has(&items);
    }
    let file = root.path().join("a file");
    fs::write(&file, "kept").unwrap();
    assert!(S::open(&file).err().unwrap().to_string().contains("a file"));
    assert_eq!(fs::read(&file).unwrap(), b"kept");
}

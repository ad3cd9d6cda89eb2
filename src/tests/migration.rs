//! Stores in format 1 while they become stores in format 2.

use std::collections::BTreeSet;
use std::path::Path;

use super::rig::power::images_of;
use super::rig::{Context, read_files, scratch, write_files};
use crate::raw::{Kind, RawIndex, RawSlotStore, inspect};
use crate::{ContentStore, KvStore, Log, ObjectStore, Options, Result};

/// Opens a store, checks it, adds to it if `writing`, and returns what it held before that.
fn visit(dir: &Path, options: Options, writing: bool) -> Result<BTreeSet<String>> {
    macro_rules! visit {
        ($type:ty, $store:ident, $items:expr, $write:expr) => {{
            let $store = <$type>::open_with(dir, options)?;
            let items = $items.map(|item| item.map(|item| format!("{item:?}"))).collect();
            assert_eq!($store.verify()?.problems, []);
            if writing {
                $write?;
            }
            $store.close().and(items)
        }};
    }
    let schema = inspect(dir)?;
    let (key, value) = (&[0xff; 8], &vec![1; schema.value_size.max(1).into()]);
    match schema.kind {
        Kind::Index => visit!(RawIndex, it, it.iter(), it.insert(key, value)),
        Kind::Log => visit!(Log, it, it.iter_from(0), it.append(value)),
        Kind::KvStore => visit!(KvStore, it, it.iter(), it.put(key, value)),
        Kind::ObjectStore => visit!(ObjectStore, it, it.list(), it.put(&value[..])),
        Kind::ContentStore => visit!(ContentStore, it, it.list(), it.put(&value[..])),
        Kind::SlotStore => visit!(RawSlotStore, it, it.iter(), it.put(key, value)),
    }
}

fn fixtures() -> impl Iterator<Item = std::path::PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let entries = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(|it| it.unwrap());
    let headers = entries.filter(|entry| entry.file_name() == "HEADER");
    let folders = headers.map(|header| header.path().parent().unwrap().to_owned());
    folders.filter(|folder| read_files(folder)[Path::new("HEADER")][8] == 1)
}

#[test]
fn a_closed_store_is_read_unchanged() {
    let closed: Vec<_> =
        fixtures().filter(|it| !it.to_string_lossy().ends_with("crashed")).collect();
    for fixture in &closed {
        let (dir, files) = (scratch(), read_files(fixture));
        write_files(dir.path(), &files);
        assert!(!visit(dir.path(), Options::new().read_only(true), false).unwrap().is_empty());
        assert!(read_files(dir.path()) == files, "{fixture:?}");
    }
    assert!(closed.len() > 7);
}

#[test]
fn power_may_fail_at_any_moment_of_a_migration() {
    let mut checked = 0;
    // The header grows at one moment only, which few of the images fall on.
    for (seed, fixture) in (0..).zip((0..8).flat_map(|_| fixtures())) {
        let (dir, _context) = (scratch(), Context(format!("{fixture:?}")));
        write_files(dir.path(), &read_files(&fixture));
        let mut before = BTreeSet::new();
        let images = images_of(dir.path(), seed, || {
            before = visit(dir.path(), Options::new(), true).unwrap();
        });
        assert_eq!(read_files(dir.path())[Path::new("HEADER")][8], 2);
        for image in images {
            let after = visit(image.path(), Options::new(), true).unwrap();
            assert!(after.is_superset(&before) && after.len() <= before.len() + 1);
            checked += 1;
        }
    }
    assert!(checked > 1_600, "{checked}");
}

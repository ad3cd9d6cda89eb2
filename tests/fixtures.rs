//! Stores that released versions wrote must open, whole, in every later one.
//!
//! Release 0.1.0 wrote `tests/fixtures/v1`, and 0.2.0 wrote `v2`. Neither is ever written again. For a new
//! format version, add a folder: run `write_new_fixtures` with `LANETRIE_WRITE_FIXTURES` set to its path.
#![cfg(all(feature = "log", feature = "zstd", feature = "slots"))]

#[path = "formats/added_in_v2.rs"]
mod added_in_v2;

use std::fs;
use std::io::Read;
use std::path::Path;

use lanetrie::{
    Compression, ContentStore, Digest, Index, KvStore, Log, ObjectStore, Options, Reader, Report,
    SlotStore,
};

const COUNT: u64 = 200;

/// Some are compressed, and every fiftieth is a blob.
fn value(n: u64) -> Vec<u8> {
    format!("value {n};").repeat(if n % 50 == 49 { 400 } else { n as usize % 12 }).into_bytes()
}

fn similar(n: u64) -> String {
    format!(r#"{{"id":{n},"note":"{}"}}"#, "much the same in each; ".repeat(20))
}

fn is_kept(n: u64) -> bool {
    !n.is_multiple_of(7)
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// Writes each type, and copies it as `<type>-crashed` before it is closed.
fn write(root: &Path) -> lanetrie::Result<()> {
    let options =
        || Options::new().segment_size(4096).garbage_share(1.0).shards(2).growth_step(4096);
    let index = Index::<u64, [u8; 5]>::open(root.join("index"))?;
    let log = Log::open_with(root.join("log"), options())?;
    let kv = KvStore::open_with(root.join("kv"), options())?;
    let objects = ObjectStore::open_with(root.join("objects"), options())?;
    let content = ContentStore::open_with(root.join("content"), options())?;
    let slots = SlotStore::<u64, [u8; 5]>::open_with(root.join("slots"), options())?;
    for n in 0..COUNT {
        index.insert(n, [n as u8; 5])?;
        if is_kept(n) { log.append(&value(n)).map(drop) } else { log.skip_to(n + 1) }?;
        kv.put(&n.to_le_bytes(), &value(n))?;
        objects.put(&value(n)[..])?;
        content.put(&[&value(n)[..], &[n as u8]].concat()[..])?;
        slots.put(n, [0; 5]).and_then(|()| slots.put(n, [n as u8; 5]))?;
    }
    for n in (0..COUNT).filter(|n| !is_kept(*n)) {
        kv.delete(&n.to_le_bytes()).and(objects.delete(n)).and(slots.delete(&n))?;
    }
    index.flush()?;
    for name in ["index", "log", "kv", "objects", "content", "slots"] {
        copy(&root.join(name), &root.join(format!("{name}-crashed")));
    }
    let zstd = Options::new().compression(Compression::Zstd { level: 3 });
    let zstd = KvStore::open_with(root.join("kv-zstd"), zstd)?;
    (0..4 * COUNT).try_for_each(|n| zstd.put(&n.to_le_bytes(), similar(n).as_bytes()))
}

fn bytes(mut reader: Reader) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn check(root: &Path, suffix: &str) -> lanetrie::Result<()> {
    let scratch = tempfile::tempdir().unwrap();
    let dir = |name: &str| {
        copy(&root.join(name), &scratch.path().join(name));
        scratch.path().join(name)
    };
    let index = Index::<u64, [u8; 5]>::open(dir(&format!("index{suffix}")))?;
    let log = Log::open(dir(&format!("log{suffix}")))?;
    let kv = KvStore::open(dir(&format!("kv{suffix}")))?;
    let objects = ObjectStore::open(dir(&format!("objects{suffix}")))?;
    let content = ContentStore::open(dir(&format!("content{suffix}")))?;
    let slots = SlotStore::<u64, [u8; 5]>::open(dir(&format!("slots{suffix}")))?;
    let recovered = [
        index.recovery(),
        log.recovery(),
        kv.recovery(),
        objects.recovery(),
        content.recovery(),
        slots.recovery(),
    ];
    assert_eq!(recovered.map(|it| it.is_some()), [!suffix.is_empty(); 6]);
    let kept = (0..COUNT).filter(|n| is_kept(*n)).count() as u64;
    assert_eq!([index.len(), log.len(), content.len()], [COUNT; 3]);
    assert_eq!([kv.len(), objects.len(), slots.len()], [kept; 3]);
    for n in 0..COUNT {
        let (kept, unique) = (is_kept(n).then(|| value(n)), [&value(n)[..], &[n as u8]].concat());
        assert_eq!(index.get(&n)?, Some([n as u8; 5]));
        assert_eq!(log.get(n)?.map(|it| it.to_vec()), kept);
        assert_eq!(kv.get(&n.to_le_bytes())?.map(|it| it.to_vec()), kept);
        assert_eq!(objects.get(n)?.map(bytes), kept);
        assert_eq!(content.get(&Digest::of(&unique))?.map(bytes), Some(unique));
        assert_eq!(slots.get(&n)?, is_kept(n).then_some([n as u8; 5]));
    }
    assert_eq!((log.append(b"")?, objects.put(&b""[..])?), (COUNT, COUNT));
    let reports = [
        index.verify()?,
        log.verify()?,
        kv.verify()?,
        objects.verify()?,
        content.verify()?,
        slots.verify()?,
    ];
    assert!(reports.iter().all(Report::is_ok), "{reports:?}");

    let zstd = KvStore::open(dir("kv-zstd"))?;
    (0..4 * COUNT)
        .try_for_each(|n| zstd.get(&n.to_le_bytes()).map(|it| assert_eq!(it.unwrap(), similar(n))))
}

fn fixtures(version: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(version)
}

#[test]
fn stores_of_every_released_format_open_whole() {
    for root in ["v1", "v2"].map(fixtures) {
        check(&root, "").and_then(|()| check(&root, "-crashed")).unwrap();
    }
}

#[test]
#[ignore = "it is run once for each format version"]
fn write_new_fixtures() {
    let root = std::env::var_os("LANETRIE_WRITE_FIXTURES").expect("no folder was named");
    assert!(!Path::new(&root).exists(), "fixtures are never written again");
    write(root.as_ref()).and_then(|()| added_in_v2::write(root.as_ref())).unwrap();
}

//! What format 2 has added: keyspaces, deadlines, symbols, young tries and checkpoints, trimmed logs,
//! and backups in a bucket.

use std::path::Path;
use std::time::Duration;

use lanetrie::{Batch, Durability, Index, KvStore, Log, Options, Store};

use super::{COUNT, copy, fixtures, value};

/// Enough for a table of symbols to be learnt.
const MANY: u64 = 6_000;
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

fn small(n: u64) -> String {
    format!(r#"{{"id":{n},"status":"active","note":"none so far"}}"#)
}

pub fn write(root: &Path) -> lanetrie::Result<()> {
    let options = || Options::new().durability(Durability::OnFlush).garbage_share(1.0);
    // With so little memory a trie has young ones.
    let index =
        Index::<u64, u64>::open_with(root.join("index-young"), options().memory_limit(1 << 18))?;
    let kv = KvStore::open_with(root.join("kv-all"), options().memory_limit(1 << 18))?;
    let (users, cleared) = (kv.keyspace("users")?, kv.keyspace("cleared")?);
    for n in 0..MANY {
        index.insert(n, !n)?;
        kv.put(&n.to_le_bytes(), small(n).as_bytes())?;
    }
    cleared.put(b"gone", b"")?;
    cleared.clear()?;
    let mut batch = Batch::new();
    batch.put_in(&users, b"ann", b"red");
    batch.put_in(&cleared, b"later", b"kept");
    kv.apply(&batch)?;
    users.put_expiring(b"lasting", b"1", CENTURY)?;
    users.put_expiring(b"expired", b"2", Duration::ZERO)?;
    let log = Log::open_with(root.join("log-trimmed"), options().segment_size(4096))?;
    for n in 0..COUNT {
        log.append(&value(n))?;
    }
    log.trim(COUNT / 2)?;

    // The sweeps end meanwhile, so that no file changes while it is copied.
    std::thread::sleep(Duration::from_secs(3));
    for (name, store) in
        [("index-young", &index as &dyn Store), ("kv-all", &kv), ("log-trimmed", &log)]
    {
        store.flush()?;
        copy(&root.join(name), &root.join(format!("{name}-crashed")));
        store.backup(&root.join(format!("{name}-backup")))?;
        #[cfg(feature = "s3")]
        bucket::write(store, &root.join(format!("{name}-bucket")));
    }
    Ok(())
}

fn check(root: &Path, options: &Options) -> lanetrie::Result<()> {
    let index = Index::<u64, u64>::open_with(root.join("index-young"), options.clone())?;
    let kv = KvStore::open_with(root.join("kv-all"), options.clone())?;
    let log = Log::open_with(root.join("log-trimmed"), options.clone())?;
    assert_eq!([index.len(), kv.len(), log.first(), log.len()], [MANY, MANY, COUNT / 2, COUNT]);
    for n in 0..MANY {
        assert_eq!(index.get(&n)?, Some(!n));
        assert_eq!(kv.get(&n.to_le_bytes())?.unwrap(), small(n));
    }
    for n in 0..COUNT {
        assert_eq!(log.get(n)?.map(|it| it.to_vec()), (n >= COUNT / 2).then(|| value(n)));
    }
    assert_eq!(kv.keyspaces()?, ["cleared", "users"]);
    for (space, key, expected) in [
        ("users", "ann", Some("red")),
        ("users", "lasting", Some("1")),
        ("users", "expired", None),
        ("cleared", "gone", None),
        ("cleared", "later", Some("kept")),
    ] {
        let found = kv.keyspace(space)?.get(key.as_bytes())?;
        assert_eq!(found.as_deref(), expected.map(str::as_bytes), "{key}");
    }
    assert!(index.verify()?.is_ok() && kv.verify()?.is_ok() && log.verify()?.is_ok());
    Ok(())
}

const NAMES: [&str; 3] = ["index-young", "kv-all", "log-trimmed"];

#[test]
fn closed_and_crashed_stores_and_backups_open_whole() {
    for suffix in ["", "-crashed", "-backup"] {
        let dir = tempfile::tempdir().unwrap();
        for name in NAMES {
            copy(&fixtures("v2").join(format!("{name}{suffix}")), &dir.path().join(name));
        }
        if suffix != "-crashed" {
            check(dir.path(), &Options::new().read_only(true)).unwrap();
        }
        check(dir.path(), &Options::new()).unwrap();
    }
}

#[cfg(feature = "s3")]
mod bucket {
    use std::fs;
    use std::path::Path;
    use std::sync::Arc;

    use lanetrie::remote::Remote;
    use lanetrie::remote::object_store::memory::InMemory;
    use lanetrie::remote::object_store::{ObjectStore, ObjectStoreExt};

    fn block_on<T>(work: impl Future<Output = T>) -> T {
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
    }

    /// Each object becomes a file, with a dot for the slash in its name.
    pub fn write(store: &dyn lanetrie::Store, dir: &Path) {
        let bucket = Arc::new(InMemory::new());
        Remote::new(bucket.clone(), "").unwrap().backup(store).unwrap();
        fs::create_dir(dir).unwrap();
        for kind in ["manifests", "chunks"] {
            for object in block_on(bucket.list_with_delimiter(Some(&kind.into()))).unwrap().objects
            {
                let bytes = block_on(async { bucket.get(&object.location).await?.bytes().await });
                fs::write(dir.join(object.location.as_ref().replace('/', ".")), bytes.unwrap())
                    .unwrap();
            }
        }
    }

    #[test]
    fn backups_in_a_bucket_restore_whole() {
        let dir = tempfile::tempdir().unwrap();
        for name in super::NAMES {
            let bucket = Arc::new(InMemory::new());
            let files = fs::read_dir(super::fixtures("v2").join(format!("{name}-bucket"))).unwrap();
            for file in files.map(Result::unwrap) {
                let location = file.file_name().into_string().unwrap().replace('.', "/").into();
                block_on(bucket.put(&location, fs::read(file.path()).unwrap().into())).unwrap();
            }
            Remote::new(bucket, "").unwrap().restore(dir.path().join(name)).unwrap();
        }
        super::check(dir.path(), &lanetrie::Options::new()).unwrap();
    }
}

//! What a shrunk trie leaves on disk when the sweeper has been at work.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::rig::scratch;
use crate::sys::seam::Op;
use crate::sys::seam::hooks::{self, Hook};
use crate::{Durability, ObjectStore, Options};

const YOUNG: &str = "young-a-000000";

/// The sweeper makes that file once writes have slowed down.
fn wait_for(file: &Path) {
    let start = Instant::now();
    while !file.exists() {
        assert!(start.elapsed() < Duration::from_secs(60), "there is no {}", file.display());
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Holds a compaction up until this file is there.
struct SlowCompaction(PathBuf);

impl Hook for SlowCompaction {
    fn before(&self, op: Op, path: &Path) -> io::Result<()> {
        if op == Op::Remove && path.to_string_lossy().contains("segment-") {
            wait_for(&self.0);
        }
        Ok(())
    }
}

/// A store of 200,000 objects, of which 1,000 are left.
fn mostly_deleted(dir: &Path, options: Options) -> ObjectStore {
    let store = ObjectStore::open_with(dir, options.durability(Durability::OnFlush)).unwrap();
    store.put_batch(&vec![[7]; 200_000]).unwrap();
    (1_000..200_000).for_each(|id| assert!(store.delete(id).unwrap()));
    store
}

fn assert_compacts_to_little(store: ObjectStore, dir: &Path) {
    store.compact().and_then(|_| store.close()).unwrap();
    let stats = ObjectStore::open_read_only(dir).unwrap().stats().unwrap();
    assert!(stats.bytes_on_disk < 250_000, "{stats:?}");
    assert!(!dir.join("CHECKPOINT").exists());
}

#[test]
fn little_is_left_whether_the_sweeper_came_before_the_compaction_or_during_it() {
    for is_before in [true, false] {
        let dir = scratch();
        let store = mostly_deleted(dir.path(), Options::new().garbage_share(1.0));
        if is_before {
            wait_for(&dir.path().join("CHECKPOINT"));
        }
        let slow = Arc::new(SlowCompaction(dir.path().join(YOUNG)));
        let _installed = hooks::install(dir.path(), slow);
        assert_compacts_to_little(store, dir.path());
    }
}

/// It shrinks the trie without a pause, so the young trie that the sweeper has made is never used.
#[test]
fn little_is_left_if_the_sweeper_came_during_an_automatic_compaction() {
    let dir = scratch();
    let slow = Arc::new(SlowCompaction(dir.path().join(YOUNG)));
    let _installed = hooks::install(dir.path(), slow);
    let store = mostly_deleted(dir.path(), Options::new());
    wait_for(&dir.path().join(YOUNG));
    assert_compacts_to_little(store, dir.path());
}

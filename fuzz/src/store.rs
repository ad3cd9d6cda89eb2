//! Stores with all that format 2 has, and what is tried on them after an edit. An edit with a right
//! checksum may change any answer, so these only must not panic, hang or run out of memory.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use lanetrie::{Durability, KvStore, Log, Options, SlotStore, Store};

use crate::Files;

/// With so little memory even a small trie has young ones and a checkpoint.
fn options() -> Options {
    let options = Options::new().durability(Durability::OnFlush).memory_limit(2_000);
    options.segment_size(4096).garbage_share(1.0).shards(2).growth_step(4096)
}

/// Keyspaces, one of them cleared, deadlines, a blob, and values in a table of symbols.
pub fn make_kv(dir: &Path) -> KvStore {
    let small = |n: u32| format!(r#"{{"id":{n},"status":"active","note":"none so far"}}"#);
    let store = KvStore::open_with(dir, Options::new().durability(Durability::OnFlush)).unwrap();
    (0..6_000).for_each(|n| store.put(&[(n % 20) as u8], small(n).as_bytes()).unwrap());
    store.compact().and_then(|_| store.close()).unwrap();
    let store = KvStore::open_with(dir, options()).unwrap();
    for name in ["kept", "cleared"] {
        let space = store.keyspace(name).unwrap();
        for n in 0..20 {
            let life = Duration::from_secs(u64::from(n % 2) << 30);
            space.put_expiring(&[n as u8], small(n).as_bytes(), life).unwrap();
        }
    }
    store.keyspace("cleared").unwrap().clear().unwrap();
    store.put(b"blob", &(0..3_000_u32).map(|n| ((n * n) >> 3) as u8).collect::<Vec<_>>()).unwrap();
    store
}

pub fn make_log(dir: &Path) -> Log {
    let log = Log::open_with(dir, options()).unwrap();
    (0..60).for_each(|n| _ = log.append(&[n; 200]).unwrap());
    log.trim(25).unwrap();
    log
}

pub fn make_slots(dir: &Path) -> SlotStore<u32, u32> {
    let store = SlotStore::open_with(dir, options()).unwrap();
    (0..100).for_each(|n| store.put(n % 70, n).unwrap());
    store
}

#[derive(Clone, Copy)]
pub enum Kind {
    Kv,
    Log,
    Slots,
}

/// As a crash leaves it, and closed.
pub fn files(kind: Kind) -> &'static [Files; 2] {
    static KV: LazyLock<[Files; 2]> = LazyLock::new(|| Files::open_and_closed(make_kv));
    static LOG: LazyLock<[Files; 2]> = LazyLock::new(|| Files::open_and_closed(make_log));
    static SLOTS: LazyLock<[Files; 2]> = LazyLock::new(|| Files::open_and_closed(make_slots));
    match kind {
        Kind::Kv => &KV,
        Kind::Log => &LOG,
        Kind::Slots => &SLOTS,
    }
}

fn use_kv(store: KvStore) {
    for name in store.keyspaces().unwrap_or_default().into_iter().chain([String::new()]) {
        let Ok(space) = store.keyspace(&name) else { continue };
        let _ = (space.len(), space.iter().count(), space.list().count(), space.get(&[1]));
        let _ = (space.put(&[1], b"new"), space.delete(&[2]));
    }
    let _ = (store.stats(), store.verify(), store.compact());
}

fn use_log(log: Log) {
    let _ = (log.iter_from(0).take(1000).count(), log.append(b"new"), log.trim(30), log.verify());
}

fn use_slots(store: SlotStore<u32, u32>) {
    let _ = (store.iter().count(), store.put(1, 2), store.delete(&2), Store::verify(&store));
}

/// Reads, writes, repairs and writes again.
pub fn exercise(kind: Kind, dir: &Path) {
    let attempt = |options: Options| match kind {
        Kind::Kv => KvStore::open_with(dir, options).map(use_kv),
        Kind::Log => Log::open_with(dir, options).map(use_log),
        Kind::Slots => SlotStore::open_with(dir, options).map(use_slots),
    };
    let _ = (attempt(options().read_only(true)), attempt(options()));
    let _ = match kind {
        Kind::Kv => KvStore::repair(dir),
        Kind::Log => Log::repair(dir),
        Kind::Slots => SlotStore::<u32, u32>::repair(dir),
    };
    let _ = attempt(options());
}

//! The life of one store: it is written, reopened, backed up, restored and written again.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use lanetrie::{Compression, Durability, Options, Store};

use crate::observer::Observer;
use crate::reader::Reader;
use crate::script::{STEPS, Script};
use crate::subject::Subject;
use crate::writers;

pub const STORE: &str = "store";
pub const READERS_BACKUP: &str = "readers-backup";
const WRITERS_BACKUP: &str = "writers-backup";

/// How often the store is opened and written between two restores.
const ROUNDS: usize = 2;

pub fn run<S: Subject>(test: &str, seed: u64) {
    // Small segments mean many syncs, which cost nothing in memory.
    let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (root, script) = (scratch.path(), Script::new(seed, &S::RULES));
    let mut rng = Rng::with_seed(seed).fork();
    let mut observer = Observer::new(&script, root, rng.fork());
    let mut restores = [Some(READERS_BACKUP), Some(WRITERS_BACKUP), None];
    rng.shuffle(&mut restores[..2]);
    let steps = STEPS / restores.len() / ROUNDS;

    for restored in restores {
        let mut store = open::<S>(root, &mut rng);
        let reader = Reader::start(test, root, seed);
        for round in 0..ROUNDS {
            if round > 0 {
                store.into_store().close().unwrap();
                store = open(root, &mut rng);
            }
            observer.check_at_rest(&store);
            thread::scope(|scope| {
                let writing =
                    scope.spawn(|| writers::write(&store, &script, root, steps, &mut rng));
                while !writing.is_finished() {
                    observer.check_something(&store, &root.join(WRITERS_BACKUP));
                }
                writing.join().expect("a writer failed");
            });
            observer.check_at_rest(&store);
        }
        reader.finish();
        observer.check_backup(&store, &root.join(WRITERS_BACKUP));
        store.into_store().close().unwrap();
        if let Some(backup) = restored {
            restore(root, backup);
        }
    }
    observer.check_at_rest(&open(root, &mut rng));
}

/// Each open chooses its options anew.
fn open<S: Subject>(root: &Path, rng: &mut Rng) -> S {
    let periodic = Durability::Periodic { writes: 50, interval: Duration::from_millis(5) };
    let durabilities = [Durability::OnFlush, Durability::OnFlush, periodic, Durability::EveryWrite];
    let compressions = [
        Compression::None,
        Compression::Lz4,
        Compression::Fast,
        #[cfg(feature = "zstd")]
        Compression::Zstd { level: 1 },
    ];
    let options = Options::new()
        .durability(rng.choice(durabilities).unwrap())
        .compression(rng.choice(compressions).unwrap())
        .segment_size(4096 << rng.u32(..5))
        .garbage_share(rng.choice([0.05, 0.3, 1.0]).unwrap())
        .pending_limit(rng.choice([2_000, 1 << 20]).unwrap())
        .shards(rng.u32(1..5))
        .growth_step(rng.u64(..20_000));
    // With little memory even a small trie has a young one, which is swept every few hundred writes.
    let options = if rng.u8(..3) > 0 { options.memory_limit(2_000) } else { options };
    let store = S::open(&root.join(STORE), options).unwrap();
    assert!(store.store().recovery().is_none(), "a store that was closed needed recovery");
    store
}

/// Moves a backup to the store's place. The other backup goes, as it may count as diverged now.
fn restore(root: &Path, backup: &str) {
    for name in [STORE, READERS_BACKUP, WRITERS_BACKUP] {
        if name != backup {
            fs::remove_dir_all(root.join(name)).unwrap();
        }
    }
    fs::rename(root.join(backup), root.join(STORE)).unwrap();
}

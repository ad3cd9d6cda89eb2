//! The process runs out of file descriptors for a while. That may fail the calls that meet it, and
//! nothing else.

use std::fs::File;
use std::path::Path;

use lanetrie::{Durability, Error, Result};

use crate::files::begin_case;
use crate::store::{Model, Store, small_files};

test_types!(all: a_shortage_poisons_nothing);

/// Lowers the limit, so that it takes few descriptors to reach it.
#[allow(unsafe_code)]
fn lower_the_limit() {
    let limit = libc::rlimit { rlim_cur: 100, rlim_max: 100 };
    // SAFETY: `setrlimit` only reads `limit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) }, 0);
}

/// Holds all descriptors but a few.
struct Shortage {
    spare: usize,
    held: Vec<File>,
    failures: u32,
}

impl Shortage {
    /// Makes `call` during the shortage, twice if it fails, and then once more without it.
    #[track_caller]
    fn survive(&mut self, call: impl Fn() -> Result<()>) {
        // The store may have opened or closed files since the last call.
        while let Ok(file) = File::open("/dev/null") {
            self.held.push(file);
        }
        self.held.truncate(self.held.len() - self.spare);
        for _ in 0..2 {
            match call() {
                Ok(()) => return,
                Err(Error::Io { source, .. }) if source.raw_os_error() == Some(libc::EMFILE) => {}
                Err(error) => panic!("the shortage was reported as: {error}"),
            }
        }
        self.failures += 1;
        self.held.clear();
        call().expect("the shortage is over");
    }
}

fn a_shortage_poisons_nothing<S: Store>(dir: &Path) {
    lower_the_limit();
    // Records of a fixed size need a new file only when the trie adds a lane.
    let new_keys = if S::FIXED_SIZE { 1200 } else { 300 };
    let synced = small_files().durability(Durability::EveryWrite).garbage_share(0.3);
    for options in [small_files(), synced] {
        for spare in 0..=2 {
            begin_case(dir, (spare, &options));
            let (store, mut model) =
                (S::open_with(dir, options.clone()).unwrap(), Model::default());
            let mut shortage = Shortage { spare, held: Vec::new(), failures: 0 };
            for version in 0..6 {
                for (index, change) in model.plan::<S>(version, new_keys).into_iter().enumerate() {
                    shortage.survive(|| store.apply(change));
                    model.apply(change);
                    if index % 100 == 0 {
                        shortage.survive(|| store.flush());
                    }
                }
                shortage.survive(|| store.compact());
            }
            let failures = shortage.failures;
            drop(shortage);
            // A log closes one segment before it begins the next, and so gets by.
            let added_files = dir.join("segment-000003").exists();
            assert!(spare > 0 || failures > 0 || added_files, "no call needed a descriptor");

            store.write(&mut model, 6, 300);
            store.compact().unwrap();
            store.assert_holds(&model);
            store.close().unwrap();
            S::reader(dir).assert_holds(&model);
        }
    }
}

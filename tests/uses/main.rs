//! What caches and ledgers need: keyspaces, trimming, snapshots, expiry and eviction, and the examples.
#![cfg(all(feature = "log", feature = "stores"))]

mod cache;
#[cfg(all(feature = "cli", feature = "serde"))]
mod examples;
mod expiry;
mod keyspaces;
#[path = "../common/program.rs"]
mod program;
mod scans;
mod small_values;
mod snapshots;
mod trim;

use std::path::Path;
use std::time::{Duration, Instant};

use lanetrie::{Durability, Options, Store};
use tempfile::TempDir;

/// Syncs cost nothing in memory.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn unsynced() -> Options {
    Options::new().durability(Durability::OnFlush)
}

/// Bytes that do not compress, and that tell `seed`.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The disk space of a folder, whose files may come and go meanwhile.
fn folder_size(dir: impl AsRef<Path>) -> u64 {
    size_of_files(dir, |_| true)
}

/// The same, without the lanes on a system where those never shrink.
fn shrunk_size(dir: impl AsRef<Path>) -> u64 {
    let is_lane = |name: &str| name.starts_with("lane-") || name.starts_with("young-");
    size_of_files(dir, |name| cfg!(target_os = "linux") || !is_lane(name))
}

fn size_of_files(dir: impl AsRef<Path>, counts: impl Fn(&str) -> bool) -> u64 {
    #[cfg(unix)]
    let size = |file: std::fs::Metadata| std::os::unix::fs::MetadataExt::blocks(&file) * 512;
    #[cfg(not(unix))]
    let size = |file: std::fs::Metadata| file.len();
    let entries: Vec<_> = std::fs::read_dir(dir).unwrap().collect();
    // On Windows a removed file keeps a name for as long as a reader has it mapped.
    let counts = |name: &str| !name.contains("-removed-") && counts(name);
    let entries = entries.into_iter().map(Result::unwrap);
    let entries = entries.filter(|entry| counts(&entry.file_name().to_string_lossy()));
    entries.filter_map(|entry| entry.metadata().ok()).map(size).sum()
}

#[track_caller]
fn assert_sound(store: &impl Store) {
    let report = store.verify().unwrap();
    assert!(report.is_ok(), "{report}");
}

#[track_caller]
fn wait_until(what: &str, is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

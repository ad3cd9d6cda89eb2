//! The guide's log with an index, after crashes and power losses.
#![cfg(feature = "log")]

#[path = "../examples/blocks.rs"]
#[expect(dead_code, reason = "the example's `main` is not called")]
mod blocks;

#[path = "common/program.rs"]
mod program;

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{self, Stdio};
use std::sync::Barrier;
use std::{env, fs, thread};

use blocks::Blocks;
use fastrand::Rng;
use lanetrie::{Index, Log};
use tempfile::tempdir;

use crate::program::program;

/// These make a test the child process, and give it its folder and its first block.
const DIR: &str = "LANETRIE_GUIDE_DIR";
const FIRST: &str = "LANETRIE_GUIDE_FIRST";
/// The child prints this and a block's number once that block must survive.
const STORED: &str = "stored block ";
const THREADS: u64 = 4;

fn block(number: u64) -> Vec<u8> {
    format!("block {number};").repeat(1 + number as usize % 9).into_bytes()
}

fn hash(block: &[u8]) -> [u8; 32] {
    blake3::hash(block).into()
}

/// In the child process, the store and the number of the first block to put.
fn as_child() -> Option<(Blocks, u64)> {
    let blocks = Blocks::open(env::var_os(DIR)?.as_ref()).unwrap();
    // The input ends if the parent dies, and then nobody else would stop this process.
    thread::spawn(|| {
        io::read_to_string(io::stdin()).unwrap();
        process::exit(1);
    });
    Some((blocks, env::var(FIRST).unwrap().parse().unwrap()))
}

/// Runs `test` as a child, kills it once it has reported `count` blocks, and returns their numbers.
fn kill_after(test: &str, dir: &Path, first: u64, count: usize) -> Vec<u64> {
    let mut child = program(env::current_exe().unwrap())
        .args([test, "--exact", "--nocapture"])
        .env(DIR, dir)
        .env(FIRST, first.to_string())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    let number = |line: String| Some(line.split_once(STORED)?.1.parse().unwrap());
    let lines = (&mut output).lines().map(Result::unwrap);
    let stored: Vec<_> = lines.filter_map(number).take(count).collect();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(stored.len(), count, "the child ended by itself");
    stored
}

/// Ends the process if a thread fails, so that no other thread or process waits for it.
fn exit_on_error<T>(result: lanetrie::Result<T>) {
    if let Err(error) = result {
        eprintln!("{error}");
        process::exit(1);
    }
}

fn open_index(dir: &Path) -> Index<[u8; 32], u64> {
    Index::open(dir.join("by-hash")).unwrap()
}

/// Checks that `stored` and all other records are found by their hashes, and that none is in the
/// log twice. Returns the number of records.
fn check(dir: &Path, stored: impl IntoIterator<Item = u64>) -> u64 {
    let blocks = Blocks::open(dir).unwrap();
    for number in stored {
        let found = blocks.get(&hash(&block(number))).unwrap();
        assert_eq!(found.as_deref(), Some(&block(number)[..]), "block {number}");
    }
    let (log, mut hashes) = (Log::open_read_only(dir.join("log")).unwrap(), HashSet::new());
    for (seq, record) in log.iter_from(0).map(Result::unwrap) {
        assert!(hashes.insert(hash(&record)), "record {seq} is a duplicate");
        assert_eq!(blocks.get(&hash(&record)).unwrap(), Some(record), "record {seq}");
    }
    assert_eq!(hashes.len() as u64, log.len());
    log.len()
}

#[test]
fn a_kill_between_the_two_writes_loses_nothing() {
    const LATER: u64 = 5;
    if let Some((blocks, first)) = as_child() {
        let stop = || {
            // Other threads go on, so the missing key need not be the last. One whose hash begins
            // with the same byte would wait for this thread.
            let is_free = |number: &u64| hash(&block(*number))[0] != hash(&block(first))[0];
            for number in (first + 1..).filter(is_free).take((first % LATER) as usize) {
                thread::scope(|scope| {
                    scope.spawn(|| exit_on_error(blocks.put(&block(number))));
                });
                println!("{STORED}{number}");
            }
            println!("{STORED}{first}");
            loop {
                thread::park();
            }
        };
        blocks.put_with(&block(first), stop).unwrap();
        return;
    }
    let (dir, mut stored) = (tempdir().unwrap(), Vec::new());
    for later in 0..LATER {
        let test = "a_kill_between_the_two_writes_loses_nothing";
        stored.extend(kill_after(test, dir.path(), later * 1_001, later as usize + 1));
        // This shows that the kill came at the right moment.
        assert_eq!(open_index(dir.path()).len(), stored.len() as u64 - 1);
        assert_eq!(check(dir.path(), stored.iter().copied()), stored.len() as u64);
    }
}

#[test]
fn kills_at_any_moment_among_threads_lose_nothing() {
    if let Some((blocks, first)) = as_child() {
        // The threads come in pairs that put the same blocks.
        let put_all = |thread: u64| {
            for number in (first + thread % 2..).step_by(2) {
                exit_on_error(blocks.put(&block(number)));
                println!("{STORED}{number}");
            }
        };
        return thread::scope(|scope| {
            for thread in 0..THREADS {
                scope.spawn(move || put_all(thread));
            }
        });
    }
    let (dir, mut rng, mut stored) = (tempdir().unwrap(), Rng::with_seed(1), Vec::new());
    for round in 0..12 {
        let test = "kills_at_any_moment_among_threads_lose_nothing";
        stored.extend(kill_after(test, dir.path(), round * 100_000, rng.usize(1..80)));
        // In the other rounds it is the next child that has to catch up.
        if round % 2 == 1 {
            check(dir.path(), stored.iter().copied());
        }
    }
}

#[test]
fn any_subset_of_the_index_is_completed() {
    const COUNT: u64 = 40;
    let (dir, mut rng) = (tempdir().unwrap(), Rng::with_seed(1));
    let blocks = Blocks::open(dir.path()).unwrap();
    for number in 0..COUNT {
        blocks.put(&block(number)).unwrap();
    }
    drop(blocks);

    let mut subsets = vec![vec![], vec![COUNT - 1], (1..COUNT).collect()];
    for _ in 0..10 {
        subsets.push((0..COUNT).filter(|_| rng.bool()).collect());
    }
    for survivors in subsets {
        // This is the index that a power loss leaves if it keeps only these inserts.
        fs::remove_dir_all(dir.path().join("by-hash")).unwrap();
        let index = open_index(dir.path());
        for number in survivors {
            index.insert(hash(&block(number)), number).unwrap();
        }
        index.close().unwrap();
        assert_eq!(check(dir.path(), 0..COUNT), COUNT);
    }
}

#[test]
fn threads_that_race_store_a_block_once() {
    let dir = tempdir().unwrap();
    let (blocks, start) = (Blocks::open(dir.path()).unwrap(), Barrier::new(THREADS as usize));
    let put_all = || {
        for number in 0..30 {
            start.wait();
            exit_on_error(blocks.put(&block(number)));
        }
    };
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(put_all);
        }
    });
    drop(blocks);
    assert_eq!(check(dir.path(), 0..30), 30);
}

//! Real processes: a writer that is killed, with a reader beside it.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, thread};

use super::{Address, Context, Item, Subject, scratch};
use crate::Error;

const ROLE: &str = "LANETRIE_CHILD";

/// Runs the calling test again in a child process, where [`argument`] is `argument`.
pub(in crate::tests) fn rerun(argument: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    let test = thread::current().name().unwrap().to_owned();
    command.args([&test, "--exact", "--nocapture"]).env(ROLE, argument);
    command
}

pub(in crate::tests) fn argument() -> Option<String> {
    env::var(ROLE).ok()
}

/// Eight threads write, and print each write that has returned.
fn write_until_killed<S: Subject>(dir: &Path, round: u64) {
    let options = if round % 4 < 2 { S::options() } else { S::cramped_options() };
    let store = &S::open_with(dir, options.garbage_share(0.1)).unwrap();
    let write = move |writer: u64| {
        for key in (round << 32 | writer << 24..).step_by(4).take(2_000) {
            let items = [key, key + 1, key + 2].map(Item::first);
            let addresses = match fastrand::u8(..100) {
                0 => store.flush().map(|()| Vec::new()),
                1 => store.compact().map(|()| Vec::new()),
                2..12 => store.put_batch(&items),
                12..40 if S::DELETES => store
                    .put(Item::first(key + 3))
                    .and_then(|at| store.delete(at))
                    .map(|_| Vec::new()),
                _ => store.put(items[0]).map(|address| vec![address]),
            };
            for (address, item) in addresses.unwrap().into_iter().zip(items) {
                let line = format!("\nput {address} {}\n", item.key);
                std::io::stdout().write_all(line.as_bytes()).unwrap();
            }
        }
    };
    thread::scope(|scope| (0..8).for_each(|writer| drop(scope.spawn(move || write(writer)))));
}

fn parse(line: &str) -> Option<(Address, Item)> {
    let (address, key) = line.strip_prefix("put ")?.split_once(' ')?;
    Some((address.parse().ok()?, Item::first(key.parse().ok()?)))
}

pub(in crate::tests) fn a_killed_writer_loses_nothing<S: Subject>() {
    if let Some(argument) = argument() {
        let (round, dir) = argument.split_once(' ').unwrap();
        return write_until_killed::<S>(dir.as_ref(), round.parse().unwrap());
    }
    let mut rng = fastrand::Rng::with_seed(7);
    for first in (0..100).step_by(10) {
        let (dir, mut acknowledged) = (scratch(), Vec::new());
        S::open(dir.path()).unwrap().close().unwrap();
        // One reader lives through all the crashes and recoveries.
        let reader = S::open_read_only(dir.path()).unwrap();
        for round in first..first + 10 {
            let _context = Context(format!("round {round}"));
            let mut command = rerun(&format!("{round} {}", dir.path().display()));
            let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
            let lines = BufReader::new(child.stdout.take().unwrap()).lines();
            let mut puts = lines.filter_map(|line| parse(&line.unwrap()));

            for (address, item) in acknowledged.iter().rev().take(200) {
                match reader.get(*address) {
                    Err(Error::NeedsRecovery { .. }) => {}
                    found => assert_eq!(found.unwrap(), Some(*item)),
                }
            }
            let (before, wanted) = (acknowledged.len(), rng.usize(1..300));
            acknowledged
                .extend(puts.by_ref().take(wanted).inspect(|put| reader.assert_has(&[*put])));
            assert_eq!(acknowledged.len(), before + wanted, "the child has failed");
            assert!(matches!(S::open(dir.path()), Err(Error::Locked { .. })));
            child.kill().and_then(|()| child.wait()).unwrap();
            acknowledged.extend(puts);

            // In the other rounds it is the next child that recovers.
            if round % 2 == 1 {
                let store = S::open(dir.path()).unwrap();
                store.assert_has(&acknowledged);
                store.assert_sound();
                reader.assert_has(&acknowledged[before..]);
                // Only a batch has the second and third of four keys, and it has the first too.
                let keys: HashSet<_> = store.items().map(|item| item.unwrap().1.key).collect();
                for first in keys.iter().filter(|key| matches!(*key % 4, 1 | 2)).map(|key| key & !3)
                {
                    assert!(!S::ATOMIC || (first..first + 3).all(|key| keys.contains(&key)));
                }
            }
        }
    }
}

pub(in crate::tests) fn reopening_beside_forks_is_never_locked<S: Subject>() {
    let (dir, done) = (scratch(), AtomicBool::new(false));
    let reopened = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let mut command = Command::new(env::current_exe().unwrap());
                command.arg("--help").stdout(Stdio::null()).status().unwrap();
            }
        });
        let reopened = (0..1_000).try_for_each(|_| S::open(dir.path()).map(drop));
        done.store(true, Relaxed);
        reopened
    });
    reopened.unwrap();
}

/// For the types that have segments.
#[cfg(target_os = "linux")]
pub(in crate::tests) fn a_thousand_segments_need_few_descriptors_and_mappings<S: Subject>() {
    if argument().is_none() {
        let (test, mut shell) = (rerun(""), Command::new("sh"));
        shell.args(["-c", "ulimit -n 64 && exec \"$@\"", "sh"]).arg(test.get_program());
        let output = shell.args(test.get_args()).env(ROLE, "").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        return assert!(printed.contains("1 passed"), "{output:?}");
    }
    let (dir, dest) = (scratch(), scratch());
    let open = || S::open_with(dir.path(), S::options().segment_size(0)).unwrap();
    let (store, mut items) = (open(), Vec::new());
    while !dir.path().join("segment-002000").exists() && !dir.path().join("segment-002001").exists()
    {
        items.extend(store.fill(items.len() as u64..items.len() as u64 + 100));
    }
    store.backup(dest.path()).unwrap();
    super::failing::kill(dir.path(), store);
    for store in [open(), S::open_read_only(dest.path()).unwrap()] {
        store.assert_has(&items);
        store.assert_sound();
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        assert!((1..=64).contains(&maps.matches("/segment-").count()));
    }
}

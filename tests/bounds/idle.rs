//! An idle store wakes no thread.

use std::any::{Any, type_name};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use lanetrie::{ContentStore, Durability, KvStore, Log, ObjectStore, Options};

use crate::fixture::{delete_all, item, put_all};
use crate::measure::{other_threads, wait_until};
use crate::process::isolated;
use crate::store::{Index, SlotStore, Store};

fn periodic() -> Options {
    let interval = Duration::from_millis(20);
    Options::new().durability(Durability::Periodic { writes: u64::MAX, interval })
}

/// Waits for a stretch of time in which no other thread runs, starts or ends.
#[track_caller]
fn wait_for_silence(stretch: Duration) {
    wait_until(|| {
        let before = other_threads();
        thread::sleep(stretch);
        let after = other_threads();
        if after == before && after.values().all(|thread| thread.is_asleep) {
            return Ok(());
        }
        let mut switches = BTreeMap::<_, u64>::new();
        for (id, thread) in after {
            let earlier = before.get(&id).map_or(0, |thread| thread.context_switches);
            *switches.entry(thread.name).or_default() += thread.context_switches - earlier;
        }
        Err(format!("threads still wake; their context switches in {stretch:?}: {switches:?}"))
    });
}

/// Writers with and without a timer, and a reader of each, all of which have been used.
fn used_handles<S: Store>(dir: &Path) -> Box<dyn Any> {
    let mut handles = Vec::new();
    for (name, options) in [("default", Options::new()), ("periodic", periodic())] {
        let dir = dir.join(type_name::<S>()).join(name);
        let writer = S::open_with(&dir, options).unwrap();
        put_all(&writer, 0..300, 10_000);
        let reader = S::reader(&dir);
        assert_eq!(reader.get(item(0, 10_000)).unwrap(), Some(item(0, 10_000)));
        if S::DELETES {
            delete_all(&writer, 1..300, 10_000);
        }
        handles.extend([writer, reader]);
    }
    Box::new(handles)
}

/// The types share one test, as it has to wait long enough to notice a timer of a second.
#[test]
fn idle_handles_wake_no_thread() {
    isolated(|dir| {
        let _handles = [
            used_handles::<Index>(dir),
            used_handles::<Log>(dir),
            used_handles::<SlotStore>(dir),
            used_handles::<KvStore>(dir),
            used_handles::<ObjectStore>(dir),
            used_handles::<ContentStore>(dir),
        ];
        wait_for_silence(Duration::from_millis(1500));
    });
}

/// A timer that sleeps for good would pass the test above. An index shows that it has synced, as
/// it then has a journal.
#[test]
fn a_write_after_a_silence_is_still_synced() {
    isolated(|dir| {
        let index = Index::open_with(dir, periodic()).unwrap();
        put_all(&index, 0..10_000, 100);
        index.close().unwrap();

        let index = Index::open_with(dir, periodic()).unwrap();
        for key in 10_000..10_003 {
            wait_for_silence(Duration::from_millis(100));
            let before = journals(dir);
            index.put(item(key, 100)).unwrap();
            wait_until(
                || if journals(dir) == before { Err("no sync came".into()) } else { Ok(()) },
            );
        }
    });
}

fn journals(dir: &Path) -> BTreeMap<OsString, Option<Vec<u8>>> {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    let names = names.filter(|name| name.to_string_lossy().starts_with("journal-"));
    names.map(|name| (name.clone(), fs::read(dir.join(name)).ok())).collect()
}

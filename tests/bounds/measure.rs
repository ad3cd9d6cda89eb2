//! What the system counts for this process, and waiting for those counts.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

/// How long a test waits for something that should take a moment.
const DEADLINE: Duration = Duration::from_secs(10);

/// Calls `check` until it succeeds. At the deadline it fails with what `check` said last.
#[track_caller]
pub fn wait_until(mut check: impl FnMut() -> Result<(), String>) {
    let start = Instant::now();
    while let Err(complaint) = check() {
        assert!(start.elapsed() < DEADLINE, "after {DEADLINE:?}, {complaint}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub fn at_most(what: &str, found: u64, bound: u64) -> Result<(), String> {
    if found <= bound { Ok(()) } else { Err(format!("{what}: {found}, but the bound is {bound}")) }
}

#[track_caller]
pub fn assert_at_most(what: &str, found: u64, bound: u64) {
    if let Err(complaint) = at_most(what, found, bound) {
        panic!("{complaint}");
    }
}

/// The first word after `name:` in a file of `/proc`.
fn field<'a>(text: &'a str, name: &str) -> &'a str {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    rest.and_then(|rest| rest.split_whitespace().next()).unwrap_or_else(|| panic!("no {name}"))
}

fn number(text: &str, name: &str) -> u64 {
    field(text, name).parse().unwrap()
}

/// The blocks that the files in `dir` hold. Lengths would mislead, as some files have holes.
pub fn bytes_on_disk(dir: &Path) -> u64 {
    // A compaction may remove a file after it was listed.
    let files = fs::read_dir(dir).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
    files.map(|file| file.blocks() * 512).sum()
}

/// The bytes that all threads have passed to system calls that write.
pub fn bytes_written() -> u64 {
    number(&fs::read_to_string("/proc/self/io").unwrap(), "wchar")
}

/// A page counts each time that it is changed after having been written.
pub fn bytes_written_to_disk() -> u64 {
    number(&fs::read_to_string("/proc/self/io").unwrap(), "write_bytes")
}

pub fn bytes_read_from_disk() -> u64 {
    number(&fs::read_to_string("/proc/self/io").unwrap(), "read_bytes")
}

/// The faults on pages that were neither cached nor asked for ahead.
pub fn waits_for_disk() -> u64 {
    faults()[1]
}

/// The minor and the major ones, which are the eighth and tenth fields after the program's name.
fn faults() -> [u64; 2] {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    let fields: Vec<_> = stat.rsplit_once(')').unwrap().1.split_whitespace().collect();
    [7, 9].map(|index| fields[index].parse().unwrap())
}

pub fn address_space() -> u64 {
    number(&fs::read_to_string("/proc/self/status").unwrap(), "VmSize") * 1024
}

/// The work of all threads. What is done through a mapping shows as page faults.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    /// The bytes that system calls read and wrote.
    pub bytes: u64,
    /// The system calls that read or wrote.
    pub calls: u64,
    pub faults: u64,
}

impl Work {
    fn so_far() -> Self {
        let io = fs::read_to_string("/proc/self/io").unwrap();
        Self {
            bytes: number(&io, "rchar") + number(&io, "wchar"),
            calls: number(&io, "syscr") + number(&io, "syscw"),
            faults: faults().iter().sum(),
        }
    }

    pub fn of(step: impl FnOnce()) -> Self {
        let before = Self::so_far();
        step();
        let after = Self::so_far();
        Self {
            bytes: after.bytes - before.bytes,
            calls: after.calls - before.calls,
            faults: after.faults - before.faults,
        }
    }

    /// The median of five rounds, which leaves out upkeep that comes only now and then.
    pub fn typical(round: impl FnMut(u64) -> Self) -> Self {
        let rounds: Vec<_> = (0..5).map(round).collect();
        let median = |count: fn(&Self) -> u64| {
            let mut counts: Vec<_> = rounds.iter().map(count).collect();
            counts.sort_unstable();
            counts[counts.len() / 2]
        };
        Self {
            bytes: median(|work| work.bytes),
            calls: median(|work| work.calls),
            faults: median(|work| work.faults),
        }
    }

    /// Allows twice the work of `small`, and a little more for counts that are near zero.
    #[track_caller]
    pub fn assert_is_like(self, small: Self) {
        assert!(
            self.bytes <= 2 * small.bytes + (16 << 10)
                && self.calls <= 2 * small.calls + 16
                && self.faults <= 2 * small.faults + 64,
            "the same step costs {self:?} in the large store, and {small:?} in the small one"
        );
    }
}

/// How often each file below `dir` is mapped. The name of a removed file ends in ` (deleted)`.
pub fn mappings(dir: &Path) -> BTreeMap<String, u64> {
    let dir = dir.canonicalize().unwrap().into_os_string().into_string().unwrap();
    let mut counts = BTreeMap::new();
    for line in fs::read_to_string("/proc/self/maps").unwrap().lines() {
        // Advice can split a mapping into several lines, of which only one has the offset zero.
        if let Some((_, name)) = line.split_once(&dir)
            && line.split(' ').nth(2) == Some("00000000")
        {
            *counts.entry(name.to_owned()).or_default() += 1;
        }
    }
    counts
}

/// How many files below `dir` were removed, and keep their space as they are mapped or open.
pub fn removed_but_held(dir: &Path) -> u64 {
    let mut names: Vec<_> = mappings(dir).into_keys().collect();
    let dir = dir.canonicalize().unwrap();
    for descriptor in fs::read_dir("/proc/self/fd").unwrap() {
        if let Ok(target) = fs::read_link(descriptor.unwrap().path())
            && let Ok(name) = target.strip_prefix(&dir)
        {
            names.push(name.display().to_string());
        }
    }
    names.iter().filter(|name| name.ends_with(" (deleted)")).count() as u64
}

#[derive(PartialEq, Eq)]
pub struct Thread {
    pub name: String,
    pub is_asleep: bool,
    pub context_switches: u64,
}

/// All threads but the calling one, by their ids.
pub fn other_threads() -> BTreeMap<u64, Thread> {
    let own = number(&fs::read_to_string("/proc/thread-self/status").unwrap(), "Pid");
    let mut threads = BTreeMap::new();
    for task in fs::read_dir("/proc/self/task").unwrap() {
        // A thread may end after it was listed.
        if let Ok(status) = fs::read_to_string(task.unwrap().path().join("status")) {
            let thread = Thread {
                name: field(&status, "Name").to_owned(),
                is_asleep: field(&status, "State") == "S",
                context_switches: number(&status, "voluntary_ctxt_switches")
                    + number(&status, "nonvoluntary_ctxt_switches"),
            };
            threads.insert(number(&status, "Pid"), thread);
        }
    }
    threads.remove(&own);
    threads
}

/// Waits until nothing is written for a while, and no thread is merely waiting for a core.
#[track_caller]
pub fn wait_for_rest() {
    wait_until(|| {
        let before = bytes_written();
        thread::sleep(Duration::from_millis(50));
        let all_asleep = other_threads().values().all(|thread| thread.is_asleep);
        match bytes_written() - before {
            0 if all_asleep => Ok(()),
            bytes => Err(format!("the store is not at rest: it wrote {bytes} bytes in 50 ms")),
        }
    });
}

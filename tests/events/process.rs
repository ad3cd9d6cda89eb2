//! Running tests, and parts of them, in other processes.

use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, thread};

use crate::program::{is_emulated, program};

const FOLDER: &str = "LANETRIE_EVENTS_FOLDER";
const NOT_RUN: &str = "not run: ";

/// Runs the calling test again in a process of its own, and there gives `test` an empty folder.
///
/// So a signal fails only the test that caused it, and a test may fork or lower its limits. This
/// process removes the folder, and whatever is mounted in it, however the other one ends.
pub fn isolated(test: fn(&Path)) {
    if let Some(dir) = env::var_os(FOLDER) {
        // The test gets the newest thread. In the fork of any other, qemu 7 cannot start threads.
        let (running, ended) = mpsc::channel::<()>();
        let worker = thread::spawn(move || {
            test(Path::new(&dir));
            drop(running);
        });
        if ended.recv_timeout(hang()) == Err(RecvTimeoutError::Timeout) {
            eprintln!("the test hangs");
            std::process::exit(1);
        }
        return worker.join().expect("the test failed");
    }
    let name = thread::current().name().unwrap().to_owned();
    // Syncs cost nothing in memory. A test that needs a real disk has its temporary folder.
    let on_disk = tempfile::tempdir().unwrap();
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    #[cfg(target_os = "linux")]
    let _mounts = crate::volume::MountsBelow(dir.path());

    // Unlike a pipe, a file does not make us wait for forks that outlive a failed test.
    let mut log = tempfile::tempfile().unwrap();
    let status = program(env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture", "--quiet"])
        .env(FOLDER, dir.path())
        .env("TMPDIR", on_disk.path())
        .stdout(log.try_clone().unwrap())
        .stderr(log.try_clone().unwrap())
        .status()
        .unwrap();
    let mut output = String::new();
    log.rewind().unwrap();
    log.read_to_string(&mut output).unwrap();
    assert!(status.success() && output.contains(" 1 passed"), "{status}\n{output}");
    for reason in output.lines().filter_map(|line| line.strip_prefix(NOT_RUN)) {
        // The test harness would hide what `eprintln!` prints for a test that passes.
        io::stderr().write_all(format!("{name} was {NOT_RUN}{reason}\n").as_bytes()).unwrap();
    }
}

/// A process that is still there after this long is taken to hang.
fn hang() -> Duration {
    Duration::from_secs(if is_emulated() { 3_000 } else { 300 })
}

/// Says aloud that the test could not be run.
pub fn say_not_run(reason: &str) {
    println!("{NOT_RUN}{reason}");
}

/// As [`say_not_run`], but fails where everything is expected to run: as root under `CI=true`.
#[cfg(unix)]
#[allow(unsafe_code)]
pub fn say_not_run_or_fail(reason: &str) {
    // SAFETY: `geteuid` takes no arguments and cannot fail.
    let root = unsafe { libc::geteuid() } == 0;
    assert!(!(root && env::var("CI").is_ok_and(|ci| ci == "true")), "{NOT_RUN}{reason}");
    say_not_run(reason);
}

/// Runs a tool, and on failure returns what it said, as one line.
pub fn run(command: &mut Command) -> Result<(), String> {
    let cause = match command.output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().replace('\n', " "),
        Err(error) => error.to_string(),
    };
    Err(format!("{} failed: {cause}", command.get_program().display()))
}

#[cfg(unix)]
pub use forks::{fork, killed_after};

#[cfg(unix)]
#[allow(unsafe_code)]
mod forks {
    use std::os::unix::process::ExitStatusExt;
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::process::ExitStatus;

    #[must_use]
    pub struct Child(libc::pid_t);

    impl Child {
        fn wait(self) -> ExitStatus {
            let mut status = 0;
            // SAFETY: `waitpid` writes only to `status`.
            assert_eq!(unsafe { libc::waitpid(self.0, &raw mut status, 0) }, self.0);
            ExitStatus::from_raw(status)
        }

        #[track_caller]
        pub fn assert_succeeds(self) {
            let status = self.wait();
            assert!(status.success(), "the forked child ended with {status}");
        }

        /// Kills the child, unless it has succeeded already.
        #[track_caller]
        pub fn kill(self) {
            // SAFETY: `kill` touches no memory, and the id is the child's until it is waited for.
            unsafe { libc::kill(self.0, libc::SIGKILL) };
            let status = self.wait();
            let killed = status.signal() == Some(libc::SIGKILL);
            assert!(killed || status.success(), "the forked child ended with {status}");
        }
    }

    /// Runs `work` in a forked child, which then exits and drops nothing else.
    pub fn fork(work: impl FnOnce()) -> Child {
        // SAFETY: the test has this process to itself, and the threads of the harness only wait,
        // so they hold no lock that the child needs. The child never returns to the harness.
        let pid = unsafe { libc::fork() };
        assert!(pid >= 0, "cannot fork: {}", std::io::Error::last_os_error());
        if pid == 0 {
            // SAFETY: `alarm` touches no memory. Its signal ends a child that hangs.
            unsafe { libc::alarm(super::hang().as_secs() as u32 / 5) };
            let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
            // SAFETY: `_exit` ends the process, and runs nothing on the way.
            unsafe { libc::_exit(failed.into()) }
        }
        Child(pid)
    }

    /// Runs `work` in another process, and kills that while it holds what `work` returned.
    #[track_caller]
    pub fn killed_after<T>(work: impl FnOnce() -> T) {
        let child = fork(|| {
            let _held = work();
            // SAFETY: `raise` touches no memory, and this signal has no handler.
            unsafe { libc::raise(libc::SIGKILL) };
        });
        let status = child.wait();
        assert_eq!(status.signal(), Some(libc::SIGKILL), "the writer ended early, with {status}");
    }
}

//! The reader process, which is this test program run again.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};
use std::{env, thread};

use fastrand::Rng;

use crate::case::{READERS_BACKUP, STORE};
use crate::observer::{Observer, open_reader};
use crate::program::program;
use crate::script::Script;
use crate::subject::Subject;

/// The variable that makes a test the reader of the case in this folder.
pub const ROOT: &str = "LANETRIE_MODEL_READER";
const READY: &str = "the reader is ready";

/// Checks the store until the input ends, which it also does if the writing process dies.
pub fn serve<S: Subject>(root: &Path, seed: u64) {
    let (script, mut rng) = (Script::new(seed, &S::RULES), Rng::with_seed(!seed));
    let (dir, backup) = (root.join(STORE), root.join(READERS_BACKUP));
    let mut observer = Observer::new(&script, root, rng.fork());
    // One handle lives through all that the writer does. The other is opened again and again.
    let (old, mut young) = (open_reader::<S>(&dir), open_reader::<S>(&dir));
    observer.check_at_rest(&old);

    let input = thread::spawn(|| io::read_to_string(io::stdin()).unwrap());
    println!("{READY}");
    while !input.is_finished() {
        if rng.u8(..100) == 0 {
            young = open_reader(&dir);
        }
        observer.check_something(if rng.u8(..4) == 0 { &young } else { &old }, &backup);
    }
    observer.check_at_rest(&old);
    // The second backup finds nothing new, which takes another path.
    for _ in 0..2 {
        observer.check_backup(&old, &backup);
    }
}

/// The writing process's hold on the reader.
pub struct Reader {
    child: Child,
    /// It stays open, as the reader's test harness prints to it at the end.
    output: BufReader<ChildStdout>,
    errors: PathBuf,
}

impl Reader {
    /// Returns once the reader is checking, so that the writers cannot finish before it begins.
    pub fn start(test: &str, root: &Path, seed: u64) -> Self {
        let errors = root.join("reader-errors");
        let mut child = program(env::current_exe().unwrap())
            .args([test, "--exact", "--nocapture"])
            .env(ROOT, root)
            .env("LANETRIE_SEED", seed.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&errors).unwrap())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut reader = Self { child, output, errors };
        let is_ready = (&mut reader.output).lines().any(|line| line.unwrap().ends_with(READY));
        assert!(is_ready, "the reader process ended before it was ready");
        reader
    }

    /// Has the reader make its last checks and its last backup. Nobody may write meanwhile.
    pub fn finish(mut self) {
        drop(self.child.stdin.take());
        let status = self.child.wait().unwrap();
        assert!(status.success(), "the reader process ended with {status}");
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // These can fail only if the process has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if let Ok(errors) = fs::read_to_string(&self.errors)
            && !errors.is_empty()
        {
            eprintln!("The reader process said:\n{errors}");
        }
    }
}

//! Runs a part of a suite in another process of this binary.

use std::env;
use std::ffi::OsStr;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

const FLAG: &str = "--child";

/// Has a new process call the `child` function of `suite` with `words`, and returns its stdout.
pub fn run(suite: &str, words: &[&dyn AsRef<OsStr>]) -> Result<String> {
    let mut command = Command::new(env::current_exe()?);
    let output = command.args([FLAG, suite]).args(words).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the child process of `{suite}` ended with {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}

/// The suite and the words, if this process was started by [`run`].
pub fn request() -> Option<(String, Vec<String>)> {
    let mut words = env::args().skip(1);
    words.next().filter(|first| first == FLAG)?;
    Some((words.next()?, words.collect()))
}

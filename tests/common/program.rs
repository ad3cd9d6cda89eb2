//! Starting a program that was built for the same target as the test.

#![allow(dead_code, reason = "each test program uses a part")]

use std::ffi::OsStr;
use std::process::Command;

/// Under an emulator, `LANETRIE_RUNNER` names it, as the system cannot run such a program itself.
pub fn program(path: impl AsRef<OsStr>) -> Command {
    let Some(runner) = std::env::var_os("LANETRIE_RUNNER") else { return Command::new(path) };
    let mut command = Command::new(runner);
    command.arg(path);
    command
}

/// Whether `.ci/cross` runs this under Wine or qemu, where all is many times slower.
pub fn is_emulated() -> bool {
    std::env::var_os("LANETRIE_CROSS").is_some()
}

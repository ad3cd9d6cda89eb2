//! Ordinary events around a store: a moved folder, a fork, a copy, a full disk, a second backup.
//! None of them may lose data or give a wrong answer, whatever the type.
#![cfg(all(feature = "log", feature = "stores", feature = "slots"))]
// The shared modules have parts that only the tests for Linux use.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[macro_use]
mod types;

mod files;
mod process;
#[path = "../common/program.rs"]
mod program;
mod store;
#[cfg(target_os = "linux")]
mod volume;

mod backup_updates;
mod backups;
mod copies;
#[cfg(unix)]
mod descriptors;
#[cfg(target_os = "linux")]
mod emptying;
mod errors;
#[cfg(unix)]
mod folders;
#[cfg(unix)]
mod forks;
#[cfg(target_os = "linux")]
mod full_disk;
#[cfg(unix)]
mod held_values;
#[cfg(target_os = "linux")]
mod overlay;
#[cfg(feature = "s3")]
mod remote;
#[cfg(target_os = "linux")]
mod sparse;
mod threads;

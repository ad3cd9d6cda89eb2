//! Nothing grows without bound: not the disk, the mappings, the cost of a step or the work of an
//! idle store.
//!
//! Work is measured by what Linux counts for a process, and never by the clock, so a busy machine
//! does not change the results. That is also why each test has a process of its own.
#![cfg(all(target_os = "linux", feature = "log", feature = "stores", feature = "slots"))]

// These four are shared with the tests of events, which use the rest of them.
#[macro_use]
#[path = "../events/types.rs"]
mod types;
#[allow(dead_code, unused_imports)]
#[path = "../events/process.rs"]
mod process;
#[allow(dead_code)]
#[path = "../events/store.rs"]
mod store;
#[allow(dead_code)]
#[path = "../events/volume.rs"]
mod volume;

mod fixture;
mod measure;

mod churn;
mod costs;
mod idle;
mod leaves;
mod mappings;
mod memory;
#[path = "../common/program.rs"]
mod program;
mod removed_files;
mod wear;

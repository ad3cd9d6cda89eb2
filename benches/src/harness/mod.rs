//! What all suites share. Nothing here knows a particular store.

pub mod args;
#[cfg(target_os = "linux")]
pub mod cgroup;
pub mod chart;
pub mod child;
pub mod disk;
pub mod heap;
pub mod keys;
pub mod machine;
pub mod race;
pub mod stats;
pub mod table;
pub mod timing;
pub mod values;

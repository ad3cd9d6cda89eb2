//! Nothing grows without bound: not the disk, the mappings, the cost of a step or the work of an
//! idle store.
//!
//! Work is measured by what Linux counts for a process, and never by the clock, so a busy machine
//! does not change the results. That is also why each test has a process of its own.
#![cfg(all(target_os = "linux", feature = "log", feature = "stores", feature = "slots"))]

/// Makes a test for each of the given types from each function `fn name<S: Store>(dir: &Path)`.
/// Each test runs in a process of its own, and `dir` is an empty folder.
macro_rules! test_types {
    (all: $($test:ident),+) => {
        test_types!([index, log, slots, kv, objects, content]: $($test),+);
    };
    (stores: $($test:ident),+) => {
        test_types!([kv, objects, content]: $($test),+);
    };
    ($types:tt: $($test:ident),+) => {
        $(test_types!(@one $test $types);)+
    };
    (@one $test:ident [$($name:ident),+]) => {
        mod $test {
            $(#[test]
            fn $name() {
                crate::process::isolated(super::$test::<test_types!(@type $name)>);
            })+
        }
    };
    (@type index) => { crate::store::Index };
    (@type log) => { lanetrie::Log };
    (@type slots) => { crate::store::SlotStore };
    (@type kv) => { lanetrie::KvStore };
    (@type objects) => { lanetrie::ObjectStore };
    (@type content) => { lanetrie::ContentStore };
}

// These three are shared with the tests of events, which use the rest of them.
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
mod removed_files;

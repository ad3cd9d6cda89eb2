//! Ordinary events around a store: a moved folder, a fork, a copy, a full disk, a second backup.
//! None of them may lose data or give a wrong answer, whatever the type.
#![cfg(all(feature = "log", feature = "stores", feature = "slots"))]
// The shared modules have parts that only the tests for Linux use.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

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

mod files;
mod process;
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
#[cfg(target_os = "linux")]
mod sparse;
mod threads;

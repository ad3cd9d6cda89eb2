//! Running one test on several types of store.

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

//! What the errors of everyday mistakes say.

use std::path::Path;
use std::{fs, io, iter};

use lanetrie::{Error, ObjectStore, Options};

use crate::store::Store;

test_types!(all: a_second_writer_would_block, a_file_is_told_that_a_store_is_a_folder);

/// The messages of an error and of all its sources, as error reporters print them.
fn chain(error: &(dyn std::error::Error + 'static)) -> String {
    let errors = iter::successors(Some(error), |error| error.source());
    errors.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[test]
fn a_chain_has_the_cause_of_a_refused_call_once() {
    // No common file system allows a name of this length.
    let dir = tempfile::tempdir().unwrap();
    let error = ObjectStore::open(dir.path().join("n".repeat(300))).unwrap_err();
    let Error::Io { source, .. } = &error else { panic!("{error:?}") };
    let (cause, printed) = (source.to_string(), chain(&error));
    assert_eq!(printed.matches(&cause).count(), 1, "{printed}");
    let printed = chain(&io::Error::from(error));
    assert_eq!(printed.matches(&cause).count(), 1, "{printed}");
}

#[test]
fn a_chain_has_the_cause_of_a_failed_source_once() {
    struct Failing;
    impl io::Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the line is down"))
        }
    }
    let dir = tempfile::tempdir().unwrap();
    let printed = chain(&ObjectStore::open(&dir).unwrap().put(Failing).unwrap_err());
    assert_eq!(printed.matches("the line is down").count(), 1, "{printed}");
}

fn a_second_writer_would_block<S: Store>(dir: &Path) {
    let _first = S::writer(dir);
    let error = S::open_with(dir, Options::new()).err().unwrap();
    assert!(matches!(error, Error::Locked { .. }), "{error}");
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::WouldBlock);
}

fn a_file_is_told_that_a_store_is_a_folder<S: Store>(dir: &Path) {
    let path = dir.join("data.db");
    fs::write(&path, "not a store").unwrap();
    for options in [Options::new(), Options::new().create(false), Options::new().read_only(true)] {
        let printed = chain(&S::open_with(&path, options).err().unwrap());
        assert!(
            printed.contains("a store is a folder") && printed.contains("data.db"),
            "{printed}"
        );
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), "not a store");
}

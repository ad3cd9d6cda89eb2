//! An index to spoil, and all that can be done with it.

use std::sync::LazyLock;

use lanetrie::{Index, Options};

use crate::Files;

type Wide = Index<u64, [u64; 30]>;

/// The index with a journal, and closed. `input` chooses one, and the rest of it are the edits.
pub fn edited(prefix: &str, input: &[u8]) -> Files {
    static FILES: LazyLock<[Files; 2]> = LazyLock::new(|| {
        Files::open_and_closed(|dir| {
            let index = Wide::open(dir).unwrap();
            for key in 0..100 {
                index.insert(key, [key; 30]).and_then(|_| index.flush()).unwrap();
            }
            index
        })
    });
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    FILES[usize::from(choice & 1)].edited(prefix, edits)
}

/// Any call may fail, but none may panic, hang, or give a wrong value.
pub fn exercise(files: &Files) {
    let dir = files.write();
    for read_only in [true, false] {
        if let Ok(index) = Wide::open_with(&dir, Options::new().read_only(read_only)) {
            (100..130).for_each(|key| drop(index.insert(key, [key; 30])));
            read(&index);
            let _ = (index.verify(), index.stats(), index.flush());
        }
    }
    if Wide::repair(&dir).is_ok() {
        let index = Wide::open(&dir).unwrap();
        assert!(index.verify().unwrap().is_ok());
        read(&index);
    }
}

fn read(index: &Wide) {
    let keys: Vec<_> = (0..140).collect();
    let one_by_one = keys.iter().filter_map(|key| Some((*key, index.get(key).ok()??)));
    let together = keys.iter().zip(index.get_many(&keys).unwrap_or_default());
    let together = together.filter_map(|(key, value)| Some((*key, value?)));
    for (key, value) in one_by_one.chain(together).chain(index.iter().flatten()) {
        assert_eq!(value, [key; 30]);
    }
}

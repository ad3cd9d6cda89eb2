//! An input is a list of edits to the files of a sound store, so that the fuzzer starts behind the
//! checks that random bytes would never pass.

pub mod index;
pub mod seal;
pub mod store;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use tempfile::TempDir;

/// The content of each file of a store.
#[derive(Clone)]
pub struct Files(pub BTreeMap<String, Vec<u8>>);

pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

impl Files {
    fn read(dir: &Path) -> Self {
        let read = |entry: fs::DirEntry| {
            (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
        };
        Self(fs::read_dir(dir).unwrap().map(Result::unwrap).map(read).collect())
    }

    /// The files while the store that `make` returns is open, and after it is dropped.
    pub fn open_and_closed<S>(make: impl FnOnce(&Path) -> S) -> [Self; 2] {
        let dir = scratch();
        let store = make(dir.path());
        let open = Self::read(dir.path());
        drop(store);
        [open, Self::read(dir.path())]
    }

    /// Applies `edits` to the files whose names begin with `prefix`. An edit is a byte for its
    /// kind and file, two for its place, and eight of data.
    pub fn edited(&self, prefix: &str, edits: &[u8]) -> Self {
        let mut files = self.clone();
        let named = files.0.iter_mut().filter(|(name, _)| name.starts_with(prefix));
        let mut chosen: Vec<_> = named.map(|(_, content)| content).collect();
        let count = chosen.len().max(1);
        for [kind, low, high, data @ ..] in edits.as_chunks::<11>().0 {
            let Some(content) = chosen.get_mut(usize::from(kind >> 3) % count) else { break };
            let words = (content.len() / 8).max(1);
            let place = |bytes| usize::from(u16::from_le_bytes(bytes)) % words * 8;
            let (at, from) = (place([*low, *high]), place([data[0], data[1]]));
            match kind & 7 {
                _ if content.len() < 8 => {}
                0 => content.truncate(at + usize::from(data[0] & 7)),
                1 => content[at..].iter_mut().take(from).for_each(|byte| *byte = 0),
                2 => content.copy_within(from..from + 8, at),
                3 | 4 => content[at..at + 8].copy_from_slice(data),
                _ => content[at..].iter_mut().zip(data).for_each(|(byte, bits)| *byte ^= bits),
            }
        }
        files
    }

    pub fn write(&self) -> TempDir {
        let dir = scratch();
        self.0
            .iter()
            .for_each(|(name, content)| fs::write(dir.path().join(name), content).unwrap());
        dir
    }
}

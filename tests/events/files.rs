//! The files of a folder, as a copying tool sees them.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// The name and the bytes of each file.
pub struct Files(pub BTreeMap<String, Vec<u8>>);

impl Files {
    pub fn of(dir: &Path) -> Self {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
            // Windows refuses to read these two while they are locked, and they are always empty.
            let name = entry.file_name().into_string().unwrap();
            if name != "LOCK" && name != "BEACON" {
                files.insert(name, fs::read(entry.path()).unwrap());
            }
        }
        Self(files)
    }

    /// A store that release 0.1.0 wrote.
    pub fn released(name: &str) -> Self {
        Self::of(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1-backups").join(name),
        )
    }

    /// Makes `dir` a new folder with these files, in place of any that was there.
    pub fn restore(&self, dir: &Path) {
        remove(dir);
        fs::create_dir_all(dir).unwrap();
        self.write_into(dir);
    }

    pub fn write_into(&self, dir: &Path) {
        for (name, bytes) in &self.0 {
            fs::write(dir.join(name), bytes).unwrap();
        }
    }

    /// Checks that `dir` has these files and no others, byte for byte.
    #[track_caller]
    pub fn assert_same(&self, dir: &Path) {
        let now = Self::of(dir);
        for name in self.0.keys().chain(now.0.keys()) {
            assert!(self.0.get(name) == now.0.get(name), "{name} was changed, added or removed");
        }
    }
}

/// Removes the folder `dir`, if there is one.
pub fn remove(dir: &Path) {
    if dir.exists() {
        fs::remove_dir_all(dir).unwrap();
    }
}

/// Empties `dir` for the next case of a test, and names that case in the output of a failure.
pub fn begin_case(dir: &Path, case: impl std::fmt::Debug) {
    println!("case: {case:?}");
    remove(dir);
    fs::create_dir(dir).unwrap();
}

//! A store is copied by a tool that knows nothing of it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fastrand::Rng;
use lanetrie::{Error, Options, Result};

use crate::files::{Files, begin_case};
use crate::store::{Item, Model, Store, small_files};

test_types!(all:
    a_mix_of_closed_ages_gives_no_wrong_answer,
    a_mix_of_live_ages_gives_no_wrong_answer,
    a_mix_of_live_and_closed_ages_gives_no_wrong_answer
);
#[cfg(unix)]
test_types!(all: a_second_rsync_makes_the_copy_whole, hard_linked_copies_are_independent);

#[cfg(unix)]
fn a_second_rsync_makes_the_copy_whole<S: Store>(dir: &Path) {
    use std::process::Command;

    use crate::process::{run, say_not_run_or_fail};

    if let Err(reason) = run(Command::new("rsync").arg("--version")) {
        return say_not_run_or_fail(&reason);
    }
    // File systems differ in when a write through a mapping changes the time of a file.
    let on_disk = tempfile::tempdir().unwrap();
    for dir in [dir, on_disk.path()] {
        begin_case(dir, dir);
        let (path, copy) = (dir.join("store"), dir.join("copy"));
        let rsync = || run(Command::new("rsync").arg("-a").args([&path.join(""), &copy])).unwrap();
        let mut model = Model::default();
        // The second round finds a copy that is closed and, most likely, less than a second old.
        for version in [0, 2] {
            let store = S::open_with(&path, small_files().segment_size(1 << 20)).unwrap();
            store.write(&mut model, version, 500);
            store.flush().unwrap();
            rsync();
            store.write(&mut model, version + 1, 10);
            store.close().unwrap();
            rsync();
            S::reader(&copy).assert_holds(&model);
        }
        S::writer(&copy).assert_holds(&model);
    }
}

#[cfg(unix)]
fn hard_linked_copies_are_independent<S: Store>(dir: &Path) {
    for order in [[0, 1], [1, 0]] {
        begin_case(dir, order);
        let paths = [dir.join("original"), dir.join("copy")];
        let model = crate::store::create::<S>(&paths[0], 0, 300);
        std::fs::create_dir(&paths[1]).unwrap();
        for name in Files::of(&paths[0]).0.keys() {
            std::fs::hard_link(paths[0].join(name), paths[1].join(name)).unwrap();
        }
        let readers = paths.each_ref().map(|path| S::reader(path));
        for reader in &readers {
            reader.assert_holds(&model);
        }

        let mut models = [model.clone(), model];
        for written in order {
            let (other, version) = (1 - written, 1 + written as u32);
            let (before, store) = (Files::of(&paths[other]), S::writer(&paths[written]));
            for new_keys in [5, 1000] {
                store.write(&mut models[written], version, new_keys);
                before.assert_same(&paths[other]);
                readers[written].assert_holds(&models[written]);
                readers[other].assert_holds(&models[other]);
            }
            store.compact().unwrap();
            store.close().unwrap();
            before.assert_same(&paths[other]);
        }
        for (path, model) in paths.iter().zip(&models) {
            S::writer(path).assert_holds(model);
        }
    }
}

/// One store at three times.
struct Ages {
    files: Vec<Files>,
    models: Vec<Model>,
    /// One item for each key that any age has.
    keys: Vec<Item>,
}

impl Ages {
    fn new<S: Store>(dir: &Path, closed: [bool; 3]) -> Self {
        let (mut store, mut model) = (S::writer(dir), Model::default());
        let (mut files, mut models, mut keys) = (Vec::new(), Vec::new(), BTreeMap::new());
        // The second age changes files in place, and the third also adds and removes some.
        for (age, new_keys) in [140, 8, 160].into_iter().enumerate() {
            store.write(&mut model, age as u32, new_keys);
            if age == 2 {
                store.compact().unwrap();
            }
            if closed[age] {
                store.close().unwrap();
                files.push(Files::of(dir));
                store = S::writer(dir);
            } else {
                store.flush().unwrap();
                files.push(Files::of(dir));
            }
            keys.extend(model.live.clone());
            models.push(model.clone());
        }
        Self { files, models, keys: keys.into_values().collect() }
    }

    /// The age of each file in each mix: all of one age but for one file, and then some at random.
    fn mixes(&self) -> BTreeSet<Vec<(&str, usize)>> {
        let names: BTreeSet<&str> =
            self.files.iter().flat_map(|files| files.0.keys()).map(String::as_str).collect();
        let mut mixes = BTreeSet::new();
        for (most, odd) in [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)] {
            for &odd_name in &names {
                if self.files[most].0.get(odd_name) != self.files[odd].0.get(odd_name) {
                    let age_of = |name| if name == odd_name { odd } else { most };
                    mixes.insert(names.iter().map(|&name| (name, age_of(name))).collect());
                }
            }
        }
        let mut rng = Rng::with_seed(1);
        for ages in [0..2, 1..3, 0..3] {
            for _ in 0..8 {
                mixes.insert(names.iter().map(|&name| (name, rng.usize(ages.clone()))).collect());
            }
        }
        mixes
    }

    /// A file is left out if the age that was chosen for it does not have it.
    fn files_of(&self, mix: &[(&str, usize)]) -> Files {
        let file = |&(name, age): &(&str, usize)| {
            Some((name.to_owned(), self.files[age].0.get(name)?.clone()))
        };
        Files(mix.iter().filter_map(file).collect())
    }

    fn any_has(&self, key: u64, answer: Option<Item>) -> bool {
        self.models.iter().any(|model| model.live.get(&key) == answer.as_ref())
    }

    fn assert_no_wrong_answer<S: Store>(&self, dir: &Path, options: Options) {
        let Some(store) = unless_refused(dir, S::open_with(dir, options)) else { return };
        for &item in &self.keys {
            if let Some(answer) = unless_refused(dir, store.get(item)) {
                let key = item.key;
                assert!(self.any_has(key, answer), "no age has {answer:?} for the key {key}");
            }
        }
        for item in unless_refused(dir, store.items()).unwrap_or_default() {
            assert!(self.any_has(item.key, Some(item)), "no age has {item:?}");
        }
        if unless_refused(dir, store.verify()).is_some_and(|report| report.is_ok()) {
            let count = self.assert_consistent(&store);
            assert_eq!(store.len(), count, "`verify` passed, but `len` differs from an iteration");
        }
    }

    /// Checks that no read fails and that lookups agree with an iteration. Returns its length.
    fn assert_consistent<S: Store>(&self, store: &S) -> u64 {
        let items = store.items().expect("`verify` passed");
        let by_key: BTreeMap<_, _> = items.iter().map(|&item| (item.key, item)).collect();
        assert_eq!(by_key.len(), items.len(), "an iteration gives a key twice");
        for &item in &self.keys {
            let answer = store.get(item).expect("`verify` passed");
            assert_eq!(answer.as_ref(), by_key.get(&item.key), "a lookup and an iteration differ");
            assert!(answer.is_none() || self.any_has(item.key, answer), "no age has {answer:?}");
        }
        items.len() as u64
    }
}

/// The result's value, or `None` for an error that says what is wrong with the store in `dir`.
#[track_caller]
fn unless_refused<T>(dir: &Path, result: Result<T>) -> Option<T> {
    let path = match result {
        Ok(value) => return Some(value),
        Err(Error::Damaged(damage)) => damage.path,
        Err(Error::Mismatch { path, .. } | Error::NeedsRecovery { path, .. }) => path,
        Err(error) => panic!("the error does not name the cause: {error}"),
    };
    let name = dir.file_name().unwrap();
    assert!(path.iter().any(|part| part == name), "{} is not in the store", path.display());
    None
}

fn a_mix_gives_no_wrong_answer<S: Store>(dir: &Path, closed: [bool; 3]) {
    let (ages, path) = (Ages::new::<S>(&dir.join("store"), closed), dir.join("mix"));
    for mix in ages.mixes() {
        println!("case: {mix:?}");
        ages.files_of(&mix).restore(&path);
        ages.assert_no_wrong_answer::<S>(&path, Options::new().read_only(true));
        ages.assert_no_wrong_answer::<S>(&path, small_files());

        S::repair(&path).unwrap();
        let store = S::reader(&path);
        let report = store.verify().unwrap();
        assert!(report.is_ok(), "after a repair: {report}");
        let count = ages.assert_consistent(&store);
        if !S::COUNTS_LOST {
            assert_eq!(store.len(), count);
        }
    }
}

fn a_mix_of_closed_ages_gives_no_wrong_answer<S: Store>(dir: &Path) {
    a_mix_gives_no_wrong_answer::<S>(dir, [true; 3]);
}

fn a_mix_of_live_ages_gives_no_wrong_answer<S: Store>(dir: &Path) {
    a_mix_gives_no_wrong_answer::<S>(dir, [false; 3]);
}

fn a_mix_of_live_and_closed_ages_gives_no_wrong_answer<S: Store>(dir: &Path) {
    a_mix_gives_no_wrong_answer::<S>(dir, [false, true, false]);
}

//! Under any steady churn a store levels off, writes at a steady rate, and comes to rest.
//!
//! `LANETRIE_SEED` sets the first seed, and `LANETRIE_SHAPES` the number of random shapes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::{env, fs, thread};

use fastrand::Rng;
use lanetrie::Options;

use crate::fixture::{
    Compacts, KIB, MIB, delete_all, fresh_size, item, model_of, put_all, unsynced,
};
use crate::measure::{
    assert_at_most, at_most, bytes_on_disk, bytes_written, wait_for_rest, wait_until,
};
use crate::store::{Change, Item, Model};

test_types!(stores: a_few_keys_behind_cold_data, blobs);
test_types!(stores: random_shapes, a_small_store_stays_small);
// The three types share an engine, so one of them is enough for the other shapes.
test_types!([kv]: uniform_overwrites, skewed_overwrites, a_queue, tiny_values);
test_types!([kv]: small_batches, large_batches, default_segments);
test_types!([kv]: short_sessions, garbage_made_beside_a_manual_compaction);

/// How many keys come and go behind the cold data.
const HOT_KEYS: u64 = 100;
/// About what a record takes beyond its value.
const OVERHEAD: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern {
    Uniform,
    /// Half of the overwrites go to a sixteenth of the keys.
    Skewed,
    /// Each step puts a new key and deletes the oldest.
    Queue,
    /// Each step puts and deletes one of a few keys. Their first values lie among data that stays,
    /// in a segment that is never worth compacting, so one tombstone for each must be kept.
    BehindCold,
}

#[derive(Clone, Debug)]
struct Shape {
    pattern: Pattern,
    keys: u64,
    lens: RangeInclusive<u32>,
    segment_size: u64,
    /// The steps in one batch. With 1 there are no batches.
    batch: u64,
    /// The steps in the warm-up, and in each half of the run.
    steps: u64,
}

impl Shape {
    fn new(pattern: Pattern, keys: u64, lens: RangeInclusive<u32>, segment_size: u64) -> Self {
        // Each half must span many compactions, or their rhythm would look like a trend.
        let record = OVERHEAD + u64::from(lens.start() + lens.end()) / 2;
        let steps = match pattern {
            Pattern::BehindCold => 10_000,
            _ => 3 * keys + 6 * segment_size / record,
        };
        Self { pattern, keys, lens, segment_size, batch: 1, steps }
    }

    fn random(rng: &mut Rng) -> Self {
        let patterns = [Pattern::Uniform, Pattern::Skewed, Pattern::Queue, Pattern::BehindCold];
        let longest = Item::TINY << rng.u32(1..10);
        let keys = (rng.u64(200 * KIB..2 * MIB) / u64::from(longest)).min(4000);
        let segment_size = (16 * KIB) << rng.u32(0..5);
        let shape = Self::new(patterns[rng.usize(..4)], keys, Item::TINY..=longest, segment_size);
        Self { batch: [1, 1, 10, 300][rng.usize(..4)], ..shape }
    }
}

/// Makes the changes of a shape to a store and to a map.
struct Churn<'a, S> {
    store: &'a S,
    shape: &'a Shape,
    rng: Rng,
    live: BTreeMap<u64, Item>,
    deleted: BTreeMap<u64, Item>,
    batch: Vec<Change>,
    steps: u64,
    bytes_put: u64,
}

impl<'a, S: Compacts> Churn<'a, S> {
    fn load(store: &'a S, shape: &'a Shape, seed: u64) -> Self {
        let (live, deleted, batch) = Default::default();
        let rng = Rng::with_seed(seed);
        let mut churn = Self { store, shape, rng, live, deleted, batch, steps: 0, bytes_put: 0 };
        if shape.pattern == Pattern::BehindCold {
            churn.run(HOT_KEYS);
        }
        for key in 0..shape.keys {
            churn.put_new_value(key);
        }
        churn.commit();
        churn
    }

    fn change(&mut self, change: Change) {
        if self.shape.batch == 1 {
            self.store.apply(change).unwrap();
        } else {
            self.batch.push(change);
        }
    }

    fn commit(&mut self) {
        if !self.batch.is_empty() {
            self.store.commit(&self.batch);
            self.batch.clear();
        }
    }

    fn put(&mut self, item: Item) {
        if !S::OVERWRITES {
            self.delete(item.key);
        }
        self.deleted.remove(&item.key);
        self.live.insert(item.key, item);
        self.bytes_put += u64::from(item.len);
        self.change(Change::Put(item));
    }

    fn put_new_value(&mut self, key: u64) {
        let len = self.rng.u32(self.shape.lens.clone());
        self.put(Item { key, version: self.steps as u32, len });
    }

    fn delete(&mut self, key: u64) {
        if let Some(item) = self.live.remove(&key) {
            self.deleted.insert(key, item);
            self.change(Change::Delete(item));
        }
    }

    fn step(&mut self) {
        let (keys, step) = (self.shape.keys, self.steps);
        self.steps += 1;
        match self.shape.pattern {
            Pattern::Uniform => {
                let key = self.rng.u64(..keys);
                self.put_new_value(key);
            }
            Pattern::Skewed => {
                let key = (self.rng.f64().powi(4) * keys as f64) as u64;
                self.put_new_value(key);
            }
            Pattern::Queue => {
                self.put_new_value(keys + step);
                self.delete(step);
            }
            Pattern::BehindCold => {
                // The value is always the same, so that a content store sees the same key too.
                let key = keys + step % HOT_KEYS;
                self.put(item(key, Item::TINY));
                self.delete(key);
            }
        }
    }

    fn run(&mut self, steps: u64) {
        for _ in 0..steps {
            self.step();
            if self.steps.is_multiple_of(self.shape.batch) {
                self.commit();
            }
        }
    }

    /// Gives the bytes written for each byte put, and the largest size of the store in `dir`.
    fn run_half(&mut self, dir: &Path) -> (f64, u64) {
        const SAMPLES: u64 = 25;
        let (written, put, mut largest) = (bytes_written(), self.bytes_put, 0);
        for _ in 0..SAMPLES {
            self.run(self.shape.steps.div_ceil(SAMPLES));
            largest = largest.max(bytes_on_disk(dir));
        }
        self.commit();
        ((bytes_written() - written) as f64 / (self.bytes_put - put) as f64, largest)
    }

    fn model(&self) -> Model {
        let deleted = self.deleted.values().copied().collect();
        Model { live: self.live.clone(), deleted, ..Model::default() }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn first_seed() -> u64 {
    setting("LANETRIE_SEED", 0)
}

/// Checks the store as it is, and again with a trie that was rebuilt from the segments. Only a
/// rebuild shows a tombstone that was dropped too early.
fn assert_holds_after_rebuild<S: Compacts>(store: S, dir: &Path, model: &Model) {
    store.assert_holds(model);
    assert_eq!(store.stats().compaction_error, None);
    store.close().unwrap();
    let mut lanes = 0;
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        if entry.file_name().to_string_lossy().starts_with("lane-") {
            fs::remove_file(entry.path()).unwrap();
            lanes += 1;
        }
    }
    assert!(lanes > 0, "there were no lanes to remove");
    S::open_with(dir, unsynced()).unwrap().assert_holds(model);
}

fn check<S: Compacts>(dir: &Path, shape: &Shape, seed: u64) {
    println!("seed {seed}: {shape:?}");
    let (path, options) = (dir.join("store"), unsynced().segment_size(shape.segment_size));
    let store = S::open_with(&path, options.clone()).unwrap();
    let mut churn = Churn::load(&store, shape, seed);
    // A new store has no garbage, so its first writes are cheaper than any that follow.
    churn.run_half(&path);
    let (first_rate, _) = churn.run_half(&path);
    let (second_rate, largest) = churn.run_half(&path);
    println!("bytes written for each byte put: {first_rate:.2}, then {second_rate:.2}");
    println!("largest size in the second half: {largest}");

    wait_for_rest();
    let (model, at_rest) = (churn.model(), bytes_on_disk(&path));
    assert_holds_after_rebuild(store, &path, &model);

    let bound = 2 * fresh_size::<S>(dir, &options, &model) + 2 * shape.segment_size;
    assert_at_most("bytes on disk under churn", largest, bound);
    assert_at_most("bytes on disk at rest", at_rest, bound);
    // A compactor that gets more of a core finds less garbage in each segment, and so copies more.
    assert!(second_rate <= 1.5 * first_rate, "the bytes written for each byte put rise");
    fs::remove_dir_all(path).unwrap();
}

fn uniform_overwrites<S: Compacts>(dir: &Path) {
    check::<S>(dir, &Shape::new(Pattern::Uniform, 3000, 100..=1000, 128 * KIB), first_seed());
}

fn skewed_overwrites<S: Compacts>(dir: &Path) {
    check::<S>(dir, &Shape::new(Pattern::Skewed, 5000, 100..=1000, 64 * KIB), first_seed());
}

fn a_queue<S: Compacts>(dir: &Path) {
    check::<S>(dir, &Shape::new(Pattern::Queue, 3000, 16..=300, 64 * KIB), first_seed());
}

fn a_few_keys_behind_cold_data<S: Compacts>(dir: &Path) {
    let shape = Shape::new(Pattern::BehindCold, 200, 1000..=1000, 128 * KIB);
    check::<S>(dir, &Shape { steps: 25_000, ..shape }, first_seed());
}

/// With this segment size, a value of 16 KiB gets a file of its own.
fn blobs<S: Compacts>(dir: &Path) {
    check::<S>(dir, &Shape::new(Pattern::Uniform, 150, 8000..=60_000, 64 * KIB), first_seed());
}

fn tiny_values<S: Compacts>(dir: &Path) {
    check::<S>(dir, &Shape::new(Pattern::Uniform, 10_000, 16..=16, 16 * KIB), first_seed());
}

fn small_batches<S: Compacts>(dir: &Path) {
    let shape = Shape::new(Pattern::Queue, 3000, 100..=500, 128 * KIB);
    check::<S>(dir, &Shape { batch: 20, ..shape }, first_seed());
}

/// Each of these batches writes segments of its own.
fn large_batches<S: Compacts>(dir: &Path) {
    let shape = Shape::new(Pattern::Uniform, 4000, 500..=1500, 128 * KIB);
    check::<S>(dir, &Shape { batch: 400, ..shape }, first_seed());
}

/// The run puts about 400 MB, so a store that freed nothing would pass the bound.
fn default_segments<S: Compacts>(dir: &Path) {
    let shape = Shape::new(Pattern::Uniform, 1000, 8000..=24_000, 128 * MIB);
    check::<S>(dir, &Shape { steps: 8000, ..shape }, first_seed());
}

fn random_shapes<S: Compacts>(dir: &Path) {
    // The types share an engine, so they cover more if each draws other shapes.
    let salt = std::any::type_name::<S>().len() as u64;
    for seed in (first_seed()..).take(setting("LANETRIE_SHAPES", 3) as usize) {
        check::<S>(dir, &Shape::random(&mut Rng::with_seed(seed ^ salt << 32)), seed);
    }
}

fn a_small_store_stays_small<S: Compacts>(dir: &Path) {
    let store = S::open_with(dir, Options::new()).unwrap();
    let shape = Shape::new(Pattern::Uniform, 1000, 1000..=1000, 128 * MIB);
    let mut churn = Churn::load(&store, &shape, first_seed());
    // The writes stop several times, as one stop could come just after a compaction by luck.
    for steps in [1500, 3000, 7000, 12_000] {
        churn.run(steps);
        wait_until(|| {
            wait_for_rest();
            at_most("bytes on disk for 1 MB of live data", bytes_on_disk(dir), 4_000_000)
        });
    }
    let model = churn.model();
    assert_holds_after_rebuild(store, dir, &model);
}

/// Each session overwrites all in one batch, and so leaves the thread no time.
fn short_sessions<S: Compacts>(dir: &Path) {
    let (path, options) = (dir.join("store"), unsynced().segment_size(64 * KIB));
    let items = |version| (0..2000).map(move |key| Item { key, version, len: 1000 });
    for version in 0..8 {
        let store = S::open_with(&path, options.clone()).unwrap();
        store.commit(&items(version).map(Change::Put).collect::<Vec<_>>());
        store.close().unwrap();
    }
    let model = Model { live: items(7).map(|it| (it.key, it)).collect(), ..Model::default() };
    let bound = 2 * fresh_size::<S>(dir, &options, &model) + 128 * KIB;
    assert_at_most("bytes on disk", bytes_on_disk(&path), bound);
    S::reader(&path).assert_holds(&model);
}

/// No write follows the deletes, so only the end of the manual compaction can start the thread.
fn garbage_made_beside_a_manual_compaction<S: Compacts>(dir: &Path) {
    const KEYS: u64 = 4000;
    const LEN: u32 = 10_000;
    let (path, options) = (dir.join("store"), unsynced().segment_size(MIB));
    let store = S::open_with(&path, options.clone()).unwrap();
    put_all(&store, 0..KEYS, LEN);
    delete_all(&store, (0..KEYS).step_by(5), LEN);
    let doomed = (0..KEYS).filter(|key| key % 5 > 1);
    let deletes: Vec<_> = doomed.map(|key| Change::Delete(item(key, LEN))).collect();
    let written = bytes_written();
    thread::scope(|scope| {
        let manual = scope.spawn(|| store.compact_part(16 * MIB));
        while bytes_written() == written && !manual.is_finished() {
            thread::yield_now();
        }
        store.commit(&deletes);
    });
    wait_for_rest();
    let model = model_of((1..KEYS).step_by(5), LEN);
    let bound = 2 * fresh_size::<S>(dir, &options, &model) + 2 * MIB;
    assert_at_most("bytes on disk at rest", bytes_on_disk(&path), bound);
    store.assert_holds(&model);
}

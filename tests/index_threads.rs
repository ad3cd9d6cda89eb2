//! `Index` with eight writers and eight readers, through splits and the growth of lanes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use fastrand::Rng;
use lanetrie::{Index, Inserted};

const KEYS: u64 = 1 << 18;
const THREADS: u64 = 8;

/// The value says whose it is, and who wrote it.
type Tagged = Index<[u64; 4], [u32; 2]>;

fn key(number: u64) -> [u64; 4] {
    [number, 0, !number, 0]
}

struct Writer {
    keys: Vec<u64>,
    /// How many of the inserts have returned.
    done: AtomicUsize,
}

impl Writer {
    fn inserted(&self) -> &[u64] {
        &self.keys[..self.done.load(Ordering::Acquire)]
    }

    /// For each key, whose value it has, and whether it was this writer who got `New`.
    fn run(&self, index: &Tagged, id: u32) -> Vec<(u64, u32, bool)> {
        let insert = |(position, &number): (usize, &u64)| {
            let inserted = index.insert(key(number), [number as u32, id]).unwrap();
            self.done.store(position + 1, Ordering::Release);
            if position % 20_000 == 0 {
                index.flush().unwrap();
            }
            match inserted {
                Inserted::New => (number, id, true),
                Inserted::Existing([_, winner]) => (number, winner, false),
            }
        };
        self.keys.iter().enumerate().map(insert).collect()
    }
}

fn read(index: &Tagged, writers: &[Writer], rng: &mut Rng) {
    let inserted = writers[rng.usize(..writers.len())].inserted();
    let newest = &inserted[inserted.len().saturating_sub(40)..];
    for &number in newest.iter().chain(rng.choice(inserted)) {
        assert_eq!(index.get(&key(number)).unwrap().unwrap()[0], number as u32);
        assert_eq!(index.get(&key(number + KEYS)).unwrap(), None);
    }
    let values = index.get_many(&newest.iter().map(|n| key(*n)).collect::<Vec<_>>()).unwrap();
    assert_eq!(values.len(), newest.len());
    assert!(newest.iter().zip(values).all(|(n, value)| value.unwrap()[0] == *n as u32));
}

fn iterate(index: &Tagged, writers: &[Writer]) {
    let before: Vec<_> = writers.iter().map(Writer::inserted).collect();
    let mut met = vec![false; KEYS as usize];
    for (key, value) in index.iter().map(Result::unwrap) {
        assert_eq!(value[0], key[0] as u32);
        assert!(!std::mem::replace(&mut met[key[0] as usize], true), "{key:?} came twice");
    }
    assert!(before.into_iter().flatten().all(|number| met[*number as usize]));
}

/// Readers use `reader`, which is `index` or a read-only handle on it.
fn stress(index: &Tagged, reader: &Tagged, keys_of: impl Fn(u64) -> Vec<u64>) {
    let writers: Vec<_> =
        (0..THREADS).map(|id| Writer { keys: keys_of(id), done: 0.into() }).collect();
    let (writers, running) = (&writers, &AtomicUsize::new(1));
    let outcomes: Vec<_> = thread::scope(|scope| {
        for id in 0..THREADS {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(id);
                // The last pass comes after the writers, so even a late reader has keys to check.
                let mut is_last = false;
                while !is_last {
                    is_last = running.load(Ordering::Acquire) == 0;
                    match id {
                        0 => iterate(reader, writers),
                        1 => assert_eq!(reader.verify().unwrap().problems, []),
                        _ => read(reader, writers, &mut rng),
                    }
                }
            });
        }
        let spawn = |(id, writer)| scope.spawn(move || Writer::run(writer, index, id));
        let threads: Vec<_> = (0..).zip(writers).map(spawn).collect();
        let outcomes = threads.into_iter().map(|thread| thread.join()).collect();
        running.store(0, Ordering::Release);
        outcomes
    });

    let mut winners = vec![0; KEYS as usize];
    for (number, winner, new) in outcomes.into_iter().flat_map(Result::unwrap) {
        assert_eq!(index.get(&key(number)).unwrap(), Some([number as u32, winner]));
        winners[number as usize] += u8::from(new);
    }
    assert!(winners.iter().all(|count| *count == 1));
    let report = reader.verify().unwrap();
    assert!(report.is_ok(), "{report}");
    assert_eq!((index.len(), report.checked), (KEYS, KEYS));
}

fn shuffled(keys: impl Iterator<Item = u64>, seed: u64) -> Vec<u64> {
    let mut keys: Vec<_> = keys.collect();
    Rng::with_seed(seed).shuffle(&mut keys);
    keys
}

fn disjoint(id: u64) -> Vec<u64> {
    shuffled((id..KEYS).step_by(THREADS as usize), id)
}

#[test]
fn disjoint_keys() {
    let dir = tempfile::tempdir().unwrap();
    let index = Tagged::open(&dir).unwrap();
    stress(&index, &index, disjoint);
}

#[test]
fn disjoint_keys_read_through_another_mapping() {
    let dir = tempfile::tempdir().unwrap();
    let index = Tagged::open(&dir).unwrap();
    stress(&index, &Tagged::open_read_only(&dir).unwrap(), disjoint);
}

#[test]
fn overlapping_keys() {
    let dir = tempfile::tempdir().unwrap();
    let index = Tagged::open(&dir).unwrap();
    // Writers come in pairs with the same order, so that they meet on the same key.
    stress(&index, &index, |id| shuffled(0..KEYS, id / 2));
}

#[test]
fn in_memory() {
    let index = Tagged::in_memory().unwrap();
    stress(&index, &index, disjoint);
}

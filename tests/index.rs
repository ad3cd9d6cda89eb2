//! `Index` on one thread.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt::Debug;

use fastrand::Rng;
use lanetrie::{Error, Index, Inserted, Options, Pod};
use tempfile::tempdir;

/// Random calls on an index and a `HashMap`, with reopening.
fn matches_a_hash_map<const K: usize, V: Pod + PartialEq + Debug>(seed: u64, steps: usize) {
    let (dir, mut rng) = (tempdir().unwrap(), Rng::with_seed(seed));
    let mut index = Index::<[u8; K], V>::open(&dir).unwrap();
    let mut map = HashMap::new();
    let pair = |rng: &mut Rng| {
        let (mut key, mut value) = ([0; K], V::zeroed());
        Rng::with_seed(rng.u64(..steps as u64 * 4)).fill(&mut key);
        rng.fill(bytemuck::bytes_of_mut(&mut value));
        (key, value)
    };
    for _ in 0..steps {
        let (key, value) = pair(&mut rng);
        match rng.u32(..1000) {
            0 => {
                index.close().unwrap();
                let options = Options::new().larger_than_memory(rng.bool());
                index = Index::open_with(&dir, options).unwrap();
            }
            1..3 => index.flush().unwrap(),
            3..20 => {
                let mut pairs: Vec<_> = (0..rng.usize(..150)).map(|_| pair(&mut rng)).collect();
                pairs.extend(pairs.first().map(|(key, _)| (*key, value)));
                let before = map.len();
                pairs.iter().for_each(|(key, value)| _ = map.entry(*key).or_insert(*value));
                assert_eq!(index.insert_many(&pairs).unwrap(), (map.len() - before) as u64);
            }
            20..40 => {
                let keys: Vec<_> = (0..rng.usize(..150)).map(|_| pair(&mut rng).0).collect();
                let expected: Vec<_> = keys.iter().map(|key| map.get(key).copied()).collect();
                assert_eq!(index.get_many(&keys).unwrap(), expected);
            }
            40..400 => {
                assert_eq!(index.get(&key).unwrap(), map.get(&key).copied());
                assert_eq!(index.contains_key(&key).unwrap(), map.contains_key(&key));
            }
            _ => match (index.insert(key, value).unwrap(), map.entry(key)) {
                (Inserted::New, Entry::Vacant(entry)) => _ = entry.insert(value),
                (Inserted::Existing(found), Entry::Occupied(entry)) => {
                    assert_eq!(found, *entry.get());
                }
                (inserted, entry) => panic!("{inserted:?} for {entry:?}"),
            },
        }
        assert_eq!(index.len(), map.len() as u64);
    }
    let pairs: Vec<_> = index.iter().map(Result::unwrap).collect();
    assert_eq!(pairs.len(), map.len());
    assert_eq!(HashMap::from_iter(pairs), map);
    let report = index.verify().unwrap();
    assert!(report.is_ok() && report.checked == index.len(), "{report}");
}

#[test]
fn hashes_to_numbers() {
    (0..3).for_each(|seed| matches_a_hash_map::<32, u64>(seed, 20_000));
}

#[test]
fn odd_sizes() {
    matches_a_hash_map::<20, [u8; 3]>(1, 10_000);
    matches_a_hash_map::<5, [u8; 7]>(2, 10_000);
    matches_a_hash_map::<3, u8>(3, 10_000);
    matches_a_hash_map::<1, u128>(4, 2_000);
}

#[test]
fn sets_and_empty_keys() {
    matches_a_hash_map::<20, ()>(1, 10_000);
    matches_a_hash_map::<0, u32>(2, 500);
    matches_a_hash_map::<0, ()>(3, 500);
}

#[test]
fn the_largest_pairs() {
    matches_a_hash_map::<256, [u8; 256]>(1, 5_000);
    matches_a_hash_map::<512, ()>(2, 2_000);
}

#[test]
fn zeros_are_ordinary_data() {
    let index = Index::<[u8; 32], u64>::in_memory().unwrap();
    assert!(index.is_empty());
    assert_eq!(index.get(&[0; 32]).unwrap(), None);
    assert_eq!(index.insert([0; 32], 0).unwrap(), Inserted::New);
    assert_eq!(index.insert([0; 32], 1).unwrap(), Inserted::Existing(0));
    assert_eq!(index.iter().map(Result::unwrap).collect::<Vec<_>>(), [([0; 32], 0)]);
}

#[test]
fn patterned_keys_take_the_space_of_random_ones() {
    let shape = |key: fn(u64) -> [u64; 4]| {
        let index = Index::<[u64; 4], u64>::in_memory().unwrap();
        (0..100_000).for_each(|n| _ = index.insert(key(n), n).unwrap());
        assert_eq!(index.len(), 100_000);
        index.stats().unwrap().trie
    };
    let random = shape(|n| [Rng::with_seed(n).u64(..); 4]);
    assert!((0.65..0.75).contains(&random.fill), "{random:?}");
    let patterns: [fn(u64) -> [u64; 4]; 4] = [
        |n| [n, 0, 0, 0],
        |n| [0, 0, 0, n.swap_bytes()],
        |n| [n; 4],
        |n| [!0, n << 20, !0, n << 20],
    ];
    for stats in patterns.map(shape) {
        assert!((stats.fill - random.fill).abs() < 0.03, "{stats:?} against {random:?}");
        assert!(stats.depth <= random.depth + 1, "{stats:?} against {random:?}");
    }
}

#[test]
fn a_small_index_is_small() {
    let dir = tempdir().unwrap();
    let index = Index::<[u8; 32], u64>::open(&dir).unwrap();
    for n in 0..=255 {
        assert_eq!(index.insert([n; 32], 0).unwrap(), Inserted::New);
    }
    index.flush().unwrap();
    let sizes =
        std::fs::read_dir(&dir).unwrap().map(|file| file.unwrap().metadata().unwrap().len());
    assert!(sizes.sum::<u64>() < 256 << 10);
    assert!((4096..256 << 10).contains(&index.stats().unwrap().bytes_on_disk));
}

#[test]
fn other_sizes_are_refused_with_both_numbers() {
    let dir = tempdir().unwrap();
    Index::<[u8; 32], u64>::open(&dir).unwrap();
    let error = Index::<[u8; 20], u64>::open(&dir).unwrap_err().to_string();
    assert!(error.ends_with("has key size 32, but 20 was expected"), "{error}");
    let error = Index::<[u8; 32], u32>::open_read_only(&dir).unwrap_err().to_string();
    assert!(error.ends_with("has value size 8, but 4 was expected"), "{error}");
}

#[test]
fn more_equal_hashes_than_a_leaf_holds_are_an_error() {
    let dir = tempdir().unwrap();
    let index = Index::<[u64; 2], u64>::open(&dir).unwrap();
    // Whoever reads the seeds can make two lanes of the hash cancel out.
    let header = std::fs::read(dir.path().join("HEADER")).unwrap();
    let [a, b]: [u64; 2] = bytemuck::pod_read_unaligned(&header[40..56]);
    let colliding = |n: u64| [n ^ a, n ^ b];

    let (limit, error) =
        (0..1000).find_map(|n| Some((n, index.insert(colliding(n), n).err()?))).unwrap();
    assert!(matches!(error, Error::Collisions { limit: said, .. } if said as u64 == limit));
    assert!(limit > 100);
    for n in 0..10_000 {
        assert_eq!(index.insert([n, 0], n).unwrap(), Inserted::New);
    }
    assert!((0..limit).all(|n| index.get(&colliding(n)).unwrap() == Some(n)));
    assert_eq!(index.get(&colliding(limit)).unwrap(), None);
    assert!(index.verify().unwrap().is_ok());
    drop(index);
    assert_eq!(Index::<[u64; 2], u64>::repair(&dir).unwrap().kept, 10_000 + limit);
}

/// This compiles only if all types can be shared among threads, and their iterators sent.
#[cfg(all(feature = "log", feature = "stores", feature = "slots"))]
const _: () = {
    use lanetrie::*;
    const fn shared<T: Send + Sync>() {}
    shared::<(Index<u8, u8>, Log, KvStore, ObjectStore, ContentStore, SlotStore<u8, u8>)>();
    shared::<(Value, Reader, WriteBatch, Error)>();

    fn sent(_: impl Send) {}
    let _ = |index: &Index<u8, u8>, slots: &SlotStore<u8, u8>, log: &Log| {
        sent((index.iter(), slots.iter(), log.iter_from(0)));
    };
    let _ = |kv: &KvStore, objects: &ObjectStore, content: &ContentStore| {
        sent((kv.iter(), kv.list(), objects.list(), content.list()));
    };
};

/// Linux leaves the last lane only as long as it needs to be. On Windows a writer makes it whole, and a
/// reader's mapping of it cannot grow.
#[test]
fn a_reader_follows_a_writer_who_lengthens_the_last_lane() {
    const LEN: u64 = 140_000;
    let dir = tempfile::tempdir().unwrap();
    let index = Index::<u64, u64>::open(&dir).unwrap();
    (0..LEN).for_each(|n| _ = index.insert(n, !n).unwrap());
    index.close().unwrap();
    let lanes = (0..).map(|lane| dir.path().join(format!("lane-{lane:06}")));
    let last = lanes.take_while(|path| path.exists()).last().unwrap();
    let bytes = std::fs::read(&last).unwrap();
    assert!(last.ends_with("lane-000005") && bytes[2 << 20..].iter().all(|byte| *byte == 0));
    std::fs::write(last, &bytes[..2 << 20]).unwrap();

    let reader = Index::<u64, u64>::open_read_only(&dir).unwrap();
    let writer = Index::<u64, u64>::open(&dir).unwrap();
    (LEN..2 * LEN).for_each(|n| _ = writer.insert(n, !n).unwrap());
    assert!((0..2 * LEN).all(|n| reader.get(&n).unwrap() == Some(!n)));
}

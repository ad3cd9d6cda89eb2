//! A segment has one mapping, and the mappings of the whole process are bounded.

use std::path::Path;

use lanetrie::Options;

use crate::fixture::{KIB, Lends, MIB, item, manual, model_of, put_all, unsynced};
use crate::measure::{Work, address_space, assert_at_most, mappings};
use crate::store::Store;

test_types!([log, kv, objects, content]:
    file_numbers_do_not_matter,
    a_growing_segment_is_seldom_mapped_again,
    mappings_are_given_up_when_one_is_refused
);
test_types!([log, kv]: mappings_are_bounded_for_the_process);
test_types!(all: one_tiny_store_works_in_128_mib, twenty_tiny_stores_work_in_2_gib);

/// Four values of this length fill the smallest segment.
const QUARTER: u32 = 900;

fn segment_mappings(dir: &Path) -> impl Iterator<Item = u64> {
    mappings(dir).into_iter().filter(|(name, _)| name.contains("/segment-")).map(|(_, count)| count)
}

/// The first and the last segments have numbers that differ by 4,096, so they would share a slot
/// in any smaller table that is indexed by the low bits.
fn file_numbers_do_not_matter<S: Lends>(dir: &Path) {
    let store = S::open_with(dir, manual(4 * KIB)).unwrap();
    let mut keys = 0;
    while !dir.join("segment-004100").exists() {
        assert!(keys < 40_000, "the segments are not numbered as this test expects");
        store.put(item(keys, QUARTER)).unwrap();
        keys += 1;
    }
    let both_ends = || (0..16).chain(keys - 16..keys).map(|key| item(key, QUARTER));
    let read = |rounds| {
        for item in (0..rounds).flat_map(|_| both_ends()) {
            assert_eq!(store.get(item).unwrap(), Some(item));
        }
    };
    read(1);
    let faults = Work::of(|| read(200)).faults;
    println!("page faults in 6,400 reads of what was read before: {faults}");

    // Between the visits to both ends come more segments than a cache may want to keep.
    let mut held = Vec::new();
    for _ in 0..3 {
        held.extend((0..20).flat_map(|_| both_ends()).map(|item| store.hold(item)));
        held.extend((0..keys).step_by(4).map(|key| store.hold(item(key, QUARTER))));
    }
    assert_at_most("mappings of one segment", segment_mappings(dir).max().unwrap(), 1);
    assert_at_most("page faults", faults, 64);
}

/// A held value keeps its mapping, so a segment that outgrows one needs another. Doubling the
/// length each time keeps those few.
fn a_growing_segment_is_seldom_mapped_again<S: Lends>(dir: &Path) {
    let writer = S::open_with(dir, unsynced()).unwrap();
    let (reader, mut held) = (S::reader(dir), Vec::new());
    for item in (0..2000).map(|key| item(key, 8000)) {
        writer.put(item).unwrap();
        held.extend([writer.hold(item), reader.hold(item)]);
    }
    assert_at_most("mappings of one segment", segment_mappings(dir).max().unwrap(), 2 * 12);
}

fn mappings_are_bounded_for_the_process<S: Store>(dir: &Path) {
    const KEYS: u64 = 4000;
    let writer = S::open_with(dir, manual(4 * KIB)).unwrap();
    put_all(&writer, 0..KEYS, QUARTER);
    writer.close().unwrap();

    let readers: Vec<_> = (0..40).map(|_| S::reader(dir)).collect();
    for reader in &readers {
        for item in (0..KEYS).step_by(4).map(|key| item(key, QUARTER)) {
            assert_eq!(reader.get(item).unwrap(), Some(item));
        }
    }
    // Linux allows a process 65,530 mappings by default, and the program needs its share.
    assert_at_most("mappings of segments", segment_mappings(dir).sum(), 32_768);
}

/// Does what `ulimit -v` does, but does not count what the test harness has mapped already.
#[allow(unsafe_code)]
fn limit_address_space(room: u64) {
    let bytes = address_space() + room;
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    // SAFETY: `setrlimit` only reads `limit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &raw const limit) }, 0);
}

fn tiny_stores_work<S: Store>(dir: &Path, count: u32, room: u64) {
    limit_address_space(room);
    let model = model_of(0..100, 100);
    let dirs: Vec<_> = (0..count).map(|number| dir.join(number.to_string())).collect();
    let mut handles = Vec::new();
    for dir in &dirs {
        let writer = S::open_with(dir, Options::new()).unwrap();
        put_all(&writer, 0..100, 100);
        writer.assert_holds(&model);
        handles.push(writer);
    }
    for writer in handles.drain(..) {
        writer.close().unwrap();
    }
    for dir in &dirs {
        let reader = S::reader(dir);
        reader.assert_holds(&model);
        handles.push(reader);
    }
}

fn one_tiny_store_works_in_128_mib<S: Store>(dir: &Path) {
    tiny_stores_work::<S>(dir, 1, 128 * MIB);
}

fn twenty_tiny_stores_work_in_2_gib<S: Store>(dir: &Path) {
    tiny_stores_work::<S>(dir, 20, 2048 * MIB);
}

fn mappings_are_given_up_when_one_is_refused<S: Store>(dir: &Path) {
    const KEYS: u64 = 500;
    const LEN: u32 = 100_000;
    let writer = S::open_with(dir, manual(MIB)).unwrap();
    put_all(&writer, 0..KEYS, LEN);
    writer.close().unwrap();

    // The second handle finds the address space taken by the first, which is idle by then.
    let readers = [(); 2].map(|()| S::open_with(dir, manual(MIB).read_only(true)).unwrap());
    limit_address_space(24 * MIB);
    for reader in &readers {
        for item in (0..KEYS).map(|key| item(key, LEN)) {
            assert_eq!(reader.get(item).unwrap(), Some(item));
        }
    }
}

//! `Index` in the rig, and the faults that only a trie has.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::rig::failing::{kill, watch};
use super::rig::{Address, Item, Subject, scratch, suite, wraps};
use crate::sys::seam::Op;
use crate::{Error, Flaw, Index, Options, Result};

/// Eleven entries fill a leaf, and most of them span two sectors.
const VALUE: usize = 340;

struct Wide(Index<u64, [u8; VALUE]>);

fn pair(item: &Item) -> (u64, [u8; VALUE]) {
    (item.key, item.bytes(VALUE).try_into().unwrap())
}

impl Subject for Wide {
    const MERGES_BACKUPS: bool = true;

    wraps!(Index<u64, [u8; VALUE]>);

    fn put(&self, item: Item) -> Result<Address> {
        self.0.insert(item.key, pair(&item).1).map(|_| item.key)
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        self.0.insert_many(&items.iter().map(pair).collect::<Vec<_>>())?;
        Ok(items.iter().map(|item| item.key).collect())
    }

    fn get(&self, key: Address) -> Result<Option<Item>> {
        Ok(self.0.get(&key)?.map(|value| Item::parse(&value, |_| VALUE)))
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        self.0.iter().map(|pair| pair.map(|(key, value)| (key, Item::parse(&value, |_| VALUE))))
    }
}

suite!(Wide);

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut content = fs::read(path).unwrap();
    change(&mut content);
    fs::write(path, content).unwrap();
}

fn find(haystack: &[u8], item: Item) -> Option<usize> {
    haystack.windows(VALUE).position(|window| window == pair(&item).1)
}

#[test]
fn pointers_in_a_circle_or_past_the_end_are_errors() {
    const ROOT: std::ops::Range<usize> = 2 * 4096..3 * 4096;
    for pointer in [34_u64, 1 << 32 | 34, 1 << 32 | 0xffff_ffff, 1 << 20, 0] {
        let dir = scratch();
        let items = Wide::open(dir.path()).unwrap().fill(0..50);
        edit(&dir.path().join("lane-000000"), |lane| {
            lane[ROOT].copy_from_slice(&pointer.to_le_bytes().repeat(512));
        });
        let index = Wide::open(dir.path()).unwrap();
        assert!(matches!(index.get(1), Err(Error::Damaged(_))));
        assert!(matches!(index.put(Item::first(50)), Err(Error::Damaged(_))));
        assert!(index.items().all(|item| item.is_err()));
        assert!(index.0.stats().is_err() || pointer == 1 << 32 | 34);
        assert!(!index.verify().unwrap().is_ok());
        drop(index);
        assert_eq!(Wide::repair(dir.path()).unwrap().lost, 0);
        Wide::open(dir.path()).unwrap().assert_has(&items);
    }
}

/// Where the control page says where the root is.
const ROOT_WORD: usize = 4096 + 8;

fn root_bits(dir: &Path) -> u8 {
    fs::read(dir.join("lane-000000")).unwrap()[ROOT_WORD + 4] % 64
}

#[test]
fn the_root_widens_over_deep_branches_for_every_handle() {
    let dir = scratch();
    let index = Wide::open(dir.path()).unwrap();
    let follower = Wide::open_read_only(dir.path()).unwrap();
    let header = fs::read(dir.path().join("HEADER")).unwrap();
    let seeds = crate::trie::Seeds::new(bytemuck::pod_read_unaligned(&header[40..72]));
    let crowded = (1_u64 << 32..).filter(|key| seeds.hash(&key.to_le_bytes()).0 >> 52 == 0);
    let mut items: Vec<_> = crowded.take(200).flat_map(|key| index.fill(key..key + 1)).collect();
    assert!(index.0.stats().unwrap().trie.depth > u32::from(root_bits(dir.path())) + 4);
    for first in (0..).step_by(200).take_while(|_| root_bits(dir.path()) < 15) {
        items.extend(index.fill(first..first + 200));
        for handle in [&index, &follower] {
            handle.assert_has(&items);
            handle.assert_sound();
        }
    }
    kill(dir.path(), index);
    for _recovered_and_then_as_closed in 0..2 {
        let index = Wide::open(dir.path()).unwrap();
        [&index, &follower].iter().for_each(|handle| handle.assert_has(&items));
        assert!(root_bits(dir.path()) >= 14);
    }
}

#[test]
fn recovery_needs_no_new_pages_for_the_root() {
    let dir = scratch();
    let root_word = || fs::read(dir.path().join("lane-000000")).unwrap()[ROOT_WORD..][..8].to_vec();
    let index = Wide::open(dir.path()).unwrap();
    let items = index.fill(0..1500);
    let before = root_word();
    kill(dir.path(), index);
    Wide::open(dir.path()).unwrap().assert_has(&items);
    assert_eq!((root_word(), root_bits(dir.path())), (before, 14));
}

#[test]
fn a_damaged_root_word_is_an_error_and_costs_nothing() {
    for byte in 0..8 {
        let dir = scratch();
        let items = Wide::open(dir.path()).unwrap().fill(0..200);
        edit(&dir.path().join("lane-000000"), |lane| lane[ROOT_WORD + byte] ^= 1);
        let read = Wide::open_read_only(dir.path()).and_then(|index| index.get(1));
        for error in [read.err(), Wide::open(dir.path()).err()] {
            let Some(Error::Damaged(damage)) = error else { panic!("{error:?}") };
            assert_eq!(damage.offset, ROOT_WORD as u64);
        }
        assert_eq!(Wide::repair(dir.path()).unwrap().lost, 0);
        Wide::open(dir.path()).unwrap().assert_has(&items);
    }
}

#[test]
fn a_flipped_byte_costs_one_entry() {
    let dir = scratch();
    let items = Wide::open(dir.path()).unwrap().fill(0..10);
    let (lane, mut offset) = (dir.path().join("lane-000000"), 0);
    edit(&lane, |lane| {
        offset = find(lane, Item::first(4)).unwrap();
        lane[offset + 100] ^= 1;
    });
    let index = Wide::open(dir.path()).unwrap();
    let Err(Error::Damaged(damage)) = index.get(4) else { panic!("no damage") };
    assert_eq!((&damage.path, damage.offset, damage.flaw), (&lane, offset as u64 - 8, Flaw::Entry));
    assert_eq!(index.verify().unwrap().problems, std::slice::from_ref(&damage));
    drop(index);

    let recovery = Wide::repair(dir.path()).unwrap();
    assert_eq!((recovery.kept, recovery.lost, recovery.problems), (9, 1, vec![damage]));
    let index = Wide::open(dir.path()).unwrap();
    assert_eq!(index.get(4).unwrap(), None);
    index.assert_has(&[&items[..4], &items[5..]].concat());
}

#[test]
fn recovery_says_that_it_ran_and_what_was_torn() {
    let dir = scratch();
    let index = Wide::open(dir.path()).unwrap();
    assert_eq!(index.recovery(), None);
    index.fill(0..10);
    let mut files = super::rig::read_files(dir.path());
    drop(index);
    let lane = files.get_mut(Path::new("lane-000000")).unwrap();
    let offset = find(lane, Item::first(4)).unwrap();
    lane[offset..offset + 100].fill(0);
    super::rig::write_files(dir.path(), &files);

    let recovery = Wide::open(dir.path()).unwrap().recovery().unwrap();
    assert_eq!((recovery.kept, recovery.torn, recovery.lost), (9, 1, 0));
    assert_eq!(Wide::open(dir.path()).unwrap().recovery(), None);
}

#[test]
fn synced_entries_that_are_gone_stop_a_recovery() {
    let dir = scratch();
    Wide::open(dir.path()).unwrap().fill(0..8);
    let index = Wide::open(dir.path()).unwrap();
    index.fill(8..9);
    kill(dir.path(), index);
    edit(&dir.path().join("lane-000000"), |lane| lane[3 * 4096..].fill(0));
    assert!(matches!(Wide::open(dir.path()), Err(Error::Damaged(_))));
    assert_eq!(Wide::repair(dir.path()).unwrap().lost, 8);
}

/// Counts the syncs of files whose names begin with `prefix`.
fn count_syncs(dir: &Path, prefix: &'static str) -> (impl Sized + use<>, Arc<AtomicU64>) {
    let syncs = Arc::new(AtomicU64::new(0));
    let counted = syncs.clone();
    let installed = watch(dir, move |op, path| {
        if op == Op::Sync && path.file_name().unwrap().to_str().unwrap().starts_with(prefix) {
            counted.fetch_add(1, Relaxed);
        }
        Ok(())
    });
    (installed, syncs)
}

#[test]
fn a_flush_syncs_the_lanes_only_when_more_is_pending_than_fits() {
    let dir = scratch();
    let index = Index::<u64, u64>::open_with(&dir, Options::new().pending_limit(1 << 16)).unwrap();
    let insert =
        |keys: std::ops::Range<u64>| keys.for_each(|key| _ = index.insert(key, 0).unwrap());
    insert(0..4_000);
    let (_installed, lane_syncs) = count_syncs(dir.path(), "lane");
    index.flush().unwrap();
    assert_eq!(lane_syncs.load(Relaxed), 0);
    insert(4_000..8_200);
    let before = lane_syncs.load(Relaxed);
    index.flush().unwrap();
    assert!(lane_syncs.load(Relaxed) > before);
}

#[test]
fn the_hash_function_is_pinned() {
    let seeds = crate::trie::Seeds { words: [1, 2, 3, 4], is_seahash: true };
    let bytes: Vec<u8> = (0..64).collect();
    let hashes = [0, 1, 8, 20, 32, 33, 64].map(|len| seeds.hash(&bytes[..len]).0);
    let pinned = [
        0x32fc_822c_817a_98b5,
        0xe1fe_a7ff_d840_20a8,
        0x0d77_1d90_d0c8_e970,
        0x54ff_e4b0_a1da_d578,
        0xe89f_e33f_5838_dc3a,
        0xe11e_8fa8_712f_2e66,
        0x63de_1c0f_9780_48fd,
    ];
    assert_eq!(hashes, pinned);
    for key in (0..=64).map(|len| &bytes[..len]) {
        assert_eq!(seeds.hash(key).0, seahash::hash_seeded(key, 1, 2, 3, 4));
    }
}

#[test]
fn the_hash_function_of_new_stores_is_pinned() {
    let (seeds, bytes) = (crate::trie::Seeds::new([1, 2, 3, 4]), Vec::from_iter(0..80));
    let hashes = [0, 1, 8, 20, 32, 33, 79].map(|len| seeds.hash(&bytes[..len]).0);
    let pinned = [
        0x66a6_9c4c_46ce_06ad,
        0x69c7_d047_704a_d64e,
        0x3197_af00_7290_6772,
        0x3407_2801_c9af_3d0d,
        0x1c22_b875_3845_c1be,
        0x0540_a5d3_da27_84f5,
        0x56f5_5f27_e89a_eaa3,
    ];
    assert_eq!(hashes, pinned);
}

/// The route, the tag and the home slot come from the top, the lowest and the next bits.
#[test]
fn sequential_and_nearly_equal_keys_spread_as_random_ones_do() {
    const KEYS: u64 = 1 << 16;
    let in_zeros = |len: usize, at: usize, bytes: &[u8]| {
        let mut key = vec![0; len];
        key[at..at + bytes.len()].copy_from_slice(bytes);
        key
    };
    let families: [&dyn Fn(u64) -> Vec<u8>; 11] = [
        &|n| n.to_le_bytes().into(),
        &|n| n.to_be_bytes().into(),
        &|n| (n << 48).to_le_bytes().into(),
        &|n| (n as u16).to_le_bytes().into(),
        &|n| format!("user:{n:020}").into(),
        &|n| in_zeros(32, 23, &(n as u16).to_le_bytes()),
        &|n| in_zeros(77, 75, &(n as u16).to_be_bytes()),
        &|n| [n.to_le_bytes(), n.to_le_bytes()].concat(),
        &|n| n.to_be_bytes().repeat(4),
        &|n| n.to_le_bytes().repeat(9),
        &|n| in_zeros(2 + n as usize / 255, 0, &[1 + (n % 255) as u8]),
    ];
    for (seed, (family, key)) in
        (0..8).flat_map(|seed| families.iter().enumerate().map(move |it| (seed, it)))
    {
        let mut rng = fastrand::Rng::with_seed(seed);
        let seeds = crate::trie::Seeds::new([(); 4].map(|()| rng.u64(..)));
        let mut hashes: Vec<_> = (0..KEYS).map(|n| seeds.hash(&key(n)).0).collect();
        for shift in [0, 8, 14, 24, 44, 54] {
            let mut counts = [0_f64; 1024];
            hashes.iter().for_each(|hash| counts[(hash >> shift) as usize % 1024] += 1.0);
            let chi_square: f64 = counts.iter().map(|count| (count - 64.0).powi(2) / 64.0).sum();
            // For random keys this is 1,023, give or take 45.
            assert!(
                chi_square < 1_250.0,
                "family {family}, seed {seed}, bit {shift}: {chi_square}"
            );
        }
        hashes.sort_unstable();
        assert!(hashes.is_sorted_by(|a, b| a < b), "family {family} has equal hashes");
    }
}

#[test]
fn the_remains_of_a_lost_entry_do_not_outlive_recovery() {
    // Else a torn write of the same key could complete them, and bring the old value back.
    for tagged in [true, false] {
        let dir = scratch();
        let index = Wide::open(dir.path()).unwrap();
        let before = super::rig::read_files(dir.path());
        index.fill(4..5);
        let mut files = super::rig::read_files(dir.path());
        drop(index);
        let name = Path::new("lane-000000");
        let lane = files.get_mut(name).unwrap();
        let offset = find(lane, Item::first(4)).unwrap();
        let lost = if tagged { offset..offset + 16 } else { 3 * 4096..offset + 16 };
        lane[lost.clone()].copy_from_slice(&before[name][lost]);
        lane[offset - 8] = 0;
        super::rig::write_files(dir.path(), &files);

        assert_eq!(Wide::open(dir.path()).unwrap().len(), 0);
        let (lane, remains) = (fs::read(dir.path().join(name)).unwrap(), pair(&Item::first(4)).1);
        assert!(!lane.windows(100).any(|window| window == &remains[100..200]));
    }
}

#[test]
fn repair_finds_lanes_beyond_a_gap_but_takes_no_stray_name_for_one() {
    let dir = scratch();
    Wide::open(dir.path()).unwrap().fill(0..10_000);
    (0..5).for_each(|lane| fs::remove_file(dir.path().join(format!("lane-{lane:06}"))).unwrap());
    fs::write(dir.path().join("lane-000009"), "").unwrap();
    let recovery = Wide::repair(dir.path()).unwrap();
    assert!(recovery.kept > 1_000 && recovery.kept + recovery.lost == 10_000, "{recovery:?}");
    assert!(!dir.path().join("lane-000008").exists());
}

//! `Log` in the rig, and the faults that only a log has.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, io};

use super::rig::failing::{kill, watch};
use super::rig::{Address, Item, Subject, read_files, scratch, suite, wraps, write_files};
use crate::sys::seam::Op;
use crate::{Error, Log, Result};

struct Records(Log);

/// Now and then larger than a segment.
fn len(item: Item) -> usize {
    if item.key % 61 == 60 { 20_000 } else { 16 + (item.key * 37 % 700) as usize }
}

impl Subject for Records {
    const ATOMIC: bool = true;

    const HAS_TRIE: bool = false;

    wraps!(Log);

    fn put(&self, item: Item) -> Result<Address> {
        self.0.append(&item.bytes(len(item)))
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        let records: Vec<_> = items.iter().map(|item| item.bytes(len(*item))).collect();
        Ok(self.0.append_batch(&records.iter().map(Vec::as_slice).collect::<Vec<_>>())?.collect())
    }

    fn get(&self, seq: Address) -> Result<Option<Item>> {
        Ok(self.0.get(seq)?.map(|record| Item::parse(&record, len)))
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        self.0.iter_from(0).map(|record| record.map(|(seq, bytes)| (seq, Item::parse(&bytes, len))))
    }
}

suite!(Records);

#[test]
#[cfg(target_os = "linux")]
fn a_thousand_segments_need_few_descriptors_and_mappings() {
    super::rig::child::a_thousand_segments_need_few_descriptors_and_mappings::<Records>();
}

const FIRST: &str = "segment-000001";

#[test]
fn a_tail_that_is_cut_or_zeroed_at_any_offset_leaves_the_records_before_it() {
    let dir = scratch();
    let log = Log::open(&dir).unwrap();
    let records: Vec<_> = (0..12).map(|n| vec![n % 3; usize::from(n) * 5]).collect();
    records.iter().for_each(|record| _ = log.append(record).unwrap());
    let unclean = read_files(dir.path());
    drop(log);
    let ends: Vec<_> = (1..=12).map(|n| 128 + records[..n].concat().len() + 16 * n).collect();

    for files in [read_files(dir.path()), unclean] {
        for (offset, zeroed) in (128..ends[11]).flat_map(|at| [(at, true), (at, false)]) {
            let mut files = files.clone();
            let segment = files.get_mut(Path::new(FIRST)).unwrap();
            if zeroed {
                segment[offset..].fill(0)
            } else {
                segment.truncate(offset)
            }
            write_files(dir.path(), &files);

            let whole = ends.iter().filter(|end| **end <= offset).count();
            let log = Log::open(&dir).unwrap();
            assert_eq!(log.recovery().unwrap().kept, whole as u64, "at {offset}");
            assert_eq!(log.append(b"next").unwrap(), whole as u64);
            kill(dir.path(), log);
            let log = Log::open(&dir).unwrap();
            let found: Vec<_> = log.iter_from(0).map(|record| record.unwrap().1.to_vec()).collect();
            assert_eq!(found, [&records[..whole], &[b"next".to_vec()]].concat());
            assert!(log.verify().unwrap().is_ok());
        }
    }
}

#[test]
fn a_flipped_byte_costs_one_record_and_repair_keeps_the_numbers() {
    // In the head and in the payload of the second record, with and without a clean close.
    for (offset, closed) in
        [(128 + 116 + 4, true), (128 + 116 + 50, true), (248, false), (300, false)]
    {
        let dir = scratch();
        let log = Log::open(&dir).unwrap();
        (1..=4).for_each(|n| _ = log.append(&[n; 100]).unwrap());
        if closed {
            drop(log)
        } else {
            kill(dir.path(), log)
        }
        let mut files = read_files(dir.path());
        files.get_mut(Path::new(FIRST)).unwrap()[offset] ^= 0x10;
        write_files(dir.path(), &files);

        let log = Log::open(&dir).unwrap();
        let Err(Error::Damaged(damage)) = log.get(1) else { panic!("no damage") };
        assert_eq!((damage.offset, &damage.path), (128 + 116, &dir.path().join(FIRST)));
        assert_eq!(log.verify().unwrap().problems, [damage]);
        assert_eq!(log.iter_from(0).flatten().map(|(seq, _)| seq).collect::<Vec<_>>(), [0, 2, 3]);
        drop(log);

        assert_eq!(Log::repair(&dir).unwrap().lost, 1);
        let log = Log::open(&dir).unwrap();
        assert_eq!((log.get(1).unwrap(), log.append(b"").unwrap()), (None, 4));
        assert_eq!(log.get(3).unwrap().unwrap(), [4; 100]);
    }
}

#[test]
fn repair_of_a_zeroed_first_sector_keeps_the_rest() {
    let dir = scratch();
    let items = Records::open(dir.path()).unwrap().fill(0..100);
    let mut files = read_files(dir.path());
    files.get_mut(Path::new(FIRST)).unwrap()[..512].fill(0);
    write_files(dir.path(), &files);
    assert_eq!(Log::repair(&dir).unwrap().lost, 5);
    Records::open(dir.path()).unwrap().assert_has(&items[5..]);
}

#[test]
fn a_failed_append_leaves_nothing() {
    for failing in [Op::Reserve, Op::Write, Op::Sync] {
        let dir = scratch();
        let log = Log::open(&dir).unwrap();
        log.append(b"kept").unwrap();
        // The first write of the batch goes through.
        let calls = AtomicU64::new(u64::from(failing != Op::Write));
        let installed = watch(dir.path(), move |op, _| {
            match op == failing && calls.fetch_add(1, Relaxed) == 1 {
                true => Err(io::ErrorKind::Other.into()),
                false => Ok(()),
            }
        });
        assert!(log.append_batch(&[b"small", &[7; 1 << 20]]).is_err());
        drop(installed);
        assert_eq!((log.len(), log.get(1).unwrap()), (1, None));
        kill(dir.path(), log);
        let log = Log::open(&dir).unwrap();
        assert_eq!((log.len(), log.recovery().unwrap().torn), (1, 0));
    }
}

#[test]
fn a_lost_table_is_rebuilt() {
    let dir = scratch();
    let items = Records::open(dir.path()).unwrap().fill(0..500);
    fs::remove_file(dir.path().join("lane-000000")).unwrap();
    Records::open_read_only(dir.path()).unwrap().assert_has(&items);
    Records::open(dir.path()).unwrap().assert_has(&items);
    let log = Records::open_read_only(dir.path()).unwrap();
    let _no_search = watch(dir.path(), |op, _| {
        assert_ne!(op, Op::List);
        Ok(())
    });
    log.assert_has(&items);
}

#[test]
fn recovery_opens_only_the_last_segment() {
    let dir = scratch();
    let log = Records::open(dir.path()).unwrap();
    let items = log.fill(0..500);
    let last = dir.path().join(format!("segment-{:06}", log.0.stats().unwrap().segments));
    kill(dir.path(), log);
    let installed = watch(dir.path(), move |_, path| {
        assert!(path == last || !path.to_str().unwrap().contains("segment-"), "{path:?}");
        Ok(())
    });
    let log = Records::open(dir.path()).unwrap();
    drop(installed);
    log.assert_has(&items);
}

#[test]
#[cfg(unix)]
fn a_plain_copy_beside_a_writer_is_a_prefix() {
    use std::sync::atomic::AtomicBool;
    use std::thread;

    for round in 0..20 {
        let (dir, copies, done) = (scratch(), scratch(), AtomicBool::new(false));
        let options =
            Records::options().segment_size(if round % 2 == 0 { 1 << 16 } else { 1 << 30 });
        let log = Records::open_with(dir.path(), options).unwrap();
        let before = thread::scope(|scope| {
            scope.spawn(|| {
                for key in (0..30_000).step_by(3).take_while(|_| !done.load(Relaxed)) {
                    log.put_batch(&[key, key + 1, key + 2].map(Item::first)).unwrap();
                }
            });
            while log.len() < round * 30 {
                thread::yield_now();
            }
            let before = log.len();
            // It may complain of a temporary file that has vanished.
            let mut copy = std::process::Command::new("cp");
            copy.arg("-r").arg(dir.path()).arg(copies.path().join("copy")).output().unwrap();
            done.store(true, Relaxed);
            before
        });
        let copy = Records::open_with(&copies.path().join("copy"), crate::Options::new()).unwrap();
        assert!(copy.len() >= before && copy.len().is_multiple_of(3));
        copy.assert_has(&(0..copy.len()).map(|seq| (seq, Item::first(seq))).collect::<Vec<_>>());
        copy.assert_sound();
    }
}

//! Dropping the start of a log.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use lanetrie::{Error, Log};

use crate::program::is_emulated;
use crate::{assert_sound, folder_size, noise, scratch, shrunk_size, unsynced};

fn record(seq: u64) -> Vec<u8> {
    // Most have one size, so that a stale offset leads to another sound record.
    noise(seq, if seq % 500 == 499 { 3_000 } else { 40 })
}

fn append(log: &Log, count: u64) {
    let records: Vec<_> = (log.len()..log.len() + count).map(record).collect();
    for batch in records.chunks(50) {
        log.append_batch(&batch.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
    }
}

#[track_caller]
fn assert_holds(log: &Log, numbers: Range<u64>) {
    for seq in [numbers.start.checked_sub(1), Some(numbers.end)].into_iter().flatten() {
        assert_eq!(log.get(seq).unwrap(), None);
    }
    assert_eq!(log.first()..log.len(), numbers);
    let found = log.iter_from(0).map(Result::unwrap).map(|(seq, bytes)| (seq, bytes.to_vec()));
    assert!(found.eq(numbers.clone().map(|seq| (seq, record(seq)))));
    let report = log.verify().unwrap();
    assert!(report.is_ok() && report.checked == numbers.end - numbers.start, "{report}");
}

#[test]
fn random_trims_agree_in_the_writer_a_reader_a_backup_and_memory() {
    for seed in 0..6 {
        let (dir, backup, mut rng) = (scratch(), scratch(), fastrand::Rng::with_seed(seed));
        let open = || Log::open_with(&dir, unsynced().segment_size(4 << 10 << seed)).unwrap();
        let (mut log, memory, mut kept) = (open(), Log::in_memory().unwrap(), 0..0);
        let reader = Log::open_read_only(&dir).unwrap();
        for _ in 0..60 {
            match rng.u8(..8) {
                0..3 => {
                    let count = rng.u64(..600);
                    [&log, &memory].into_iter().for_each(|log| append(log, count));
                    kept.end += count;
                }
                3..6 => {
                    let before = rng.u64(kept.start.saturating_sub(9)..kept.end + 50);
                    log.trim(before).and(memory.trim(before)).unwrap();
                    kept.start = before.clamp(kept.start, kept.end);
                }
                6 => {
                    log.close().unwrap();
                    log = open();
                    assert_eq!(log.recovery(), None);
                }
                _ => {
                    (if rng.bool() { &log } else { &reader }).backup(&backup).unwrap();
                    assert_holds(&Log::open_read_only(&backup).unwrap(), kept.clone());
                }
            }
            [&log, &reader, &memory].into_iter().for_each(|log| assert_holds(log, kept.clone()));
        }
        assert!(matches!(reader.trim(1), Err(Error::ReadOnly)));
    }
}

#[test]
fn the_space_of_the_records_and_of_the_table_comes_back() {
    let dir = scratch();
    let log = Log::open_with(&dir, unsynced()).unwrap();
    (0..100).for_each(|_| _ = log.append_batch(&[&[7; 8][..]; 10_000]).unwrap());
    // On Windows a value that is held keeps its segment from being shortened.
    let (full, held) = (folder_size(&dir), cfg!(unix).then(|| log.get(0).unwrap().unwrap()));
    log.trim(990_000).unwrap();
    assert!(held.as_deref().is_none_or(|held| held == [7; 8]));
    assert!(shrunk_size(&dir) < full / 40, "{} of {full}", shrunk_size(&dir));
    log.close().unwrap();

    let log = Log::open(&dir).unwrap();
    assert_eq!(log.append(b"more").unwrap(), 1_000_000);
    assert!(shrunk_size(&dir) < full / 40, "{} of {full}", shrunk_size(&dir));
    assert_eq!(log.iter_from(0).map(Result::unwrap).count(), 10_001);
}

#[test]
fn a_queue_stays_small_beside_readers_and_backups() {
    let (dir, backup, done) = (scratch(), scratch(), AtomicBool::new(false));
    let log = Log::open_with(&dir, unsynced().segment_size(32 << 10)).unwrap();
    let read = |log: &Log| {
        let (first, len) = (log.first(), log.len());
        for seq in first..len {
            match log.get(seq).unwrap() {
                Some(bytes) => assert_eq!(bytes, record(seq)),
                None => assert!(seq < log.first()),
            }
        }
        assert_sound(log);
    };
    thread::scope(|scope| {
        for kind in 0..3 {
            let (log, dir, backup, done) = (&log, &dir, &backup, &done);
            scope.spawn(move || {
                let reader = Log::open_read_only(dir).unwrap();
                while !done.load(Relaxed) {
                    match kind {
                        0 => read(log),
                        1 => {
                            [&reader, &Log::open_read_only(dir).unwrap()].into_iter().for_each(read)
                        }
                        _ => {
                            let len = reader.len();
                            reader.backup(backup).unwrap();
                            let copy = Log::open_read_only(backup).unwrap();
                            assert!(copy.len() >= len);
                            assert_holds(&copy, copy.first()..copy.len());
                        }
                    }
                }
            });
        }
        let writer = scope.spawn(|| {
            for round in 0..if is_emulated() { 150 } else { 1_000 } {
                append(&log, 200);
                log.trim(log.len().saturating_sub(round % 7 * 100)).unwrap();
            }
        });
        let written = writer.join();
        done.store(true, Relaxed);
        written.unwrap();
    });
    assert!(folder_size(&dir) < 400 << 10, "{}", folder_size(&dir));
}

#[test]
fn a_repair_keeps_the_start_and_the_numbers_whichever_file_is_hit() {
    let original = scratch();
    let log = Log::open_with(&original, unsynced().segment_size(16 << 10)).unwrap();
    append(&log, 2_000);
    log.trim(1_470).and_then(|()| log.close()).unwrap();
    let mut names: Vec<_> =
        fs::read_dir(&original).unwrap().map(|it| it.unwrap().file_name()).collect();
    names.retain(|name| name != "LOCK" && name != "BEACON");
    for (hit, is_removed) in names.iter().flat_map(|name| [(name, true), (name, false)]) {
        let dir = scratch();
        for name in names.iter().filter(|name| !is_removed || *name != hit) {
            let mut bytes = fs::read(original.path().join(name)).unwrap();
            if name == hit {
                bytes[..128].fill(0);
            }
            fs::write(dir.path().join(name), bytes).unwrap();
        }
        let recovery = Log::repair(&dir).unwrap();
        let log = Log::open(&dir).unwrap();
        let found: Vec<_> = log.iter_from(0).map(Result::unwrap).collect();
        assert!(found.iter().all(|(seq, bytes)| *seq >= 1_470 && *bytes == record(*seq)));
        let loses = is_removed && hit.to_str().unwrap().starts_with("segment");
        assert_eq!(found.len() < 530, loses, "{hit:?}");
        assert_eq!(recovery.lost, 530 - found.len() as u64, "{hit:?}");
        assert_sound(&log);
    }
}

#[test]
fn a_log_can_start_at_any_number_and_takes_no_space_for_those_before() {
    const FAR: u64 = 1 << 50;
    let dir = scratch();
    let log = Log::open(&dir).unwrap();
    append(&log, 10);
    lanetrie::raw::start_log_at(&log, FAR).and_then(|()| log.close()).unwrap();
    assert_holds(&Log::open_read_only(&dir).unwrap(), FAR..FAR);
    let log = Log::open(&dir).unwrap();
    append(&log, 100);
    log.close().unwrap();
    fs::remove_file(dir.path().join("lane-000000")).unwrap();
    assert_holds(&Log::open_read_only(&dir).unwrap(), FAR..FAR + 100);
    assert_holds(&Log::open(&dir).unwrap(), FAR..FAR + 100);
    assert_eq!(Log::repair(&dir).unwrap().lost, 0);
    assert_holds(&Log::open(&dir).unwrap(), FAR..FAR + 100);
    assert!(folder_size(&dir) < 400 << 10);
}

#[test]
fn a_repair_keeps_the_numbers_of_a_log_that_started_late() {
    for first in [5, 1_000_000, 1 << 62] {
        let dir = scratch();
        let log = Log::open(&dir).unwrap();
        lanetrie::raw::start_log_at(&log, first).unwrap();
        for n in 0..100_u8 {
            log.append(&[n]).unwrap();
        }
        log.close().unwrap();
        // The number of the first record, in the mark of the last segment.
        let segment = dir.path().join("segment-000002");
        let mut bytes = std::fs::read(&segment).unwrap();
        bytes[80] ^= 1;
        std::fs::write(segment, bytes).unwrap();
        assert_eq!(Log::repair(&dir).unwrap().lost, 0);
        let log = Log::open(&dir).unwrap();
        assert!((0..100).all(|n| log.get(first + u64::from(n)).unwrap().unwrap() == [n]));
    }
}

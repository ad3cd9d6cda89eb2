//! `Log` without faults.
#![cfg(feature = "log")]

use std::thread;

use lanetrie::{Durability, Error, Log, Options};
use tempfile::tempdir;

fn quick() -> Options {
    Options::new().durability(Durability::OnFlush).segment_size(1 << 16)
}

#[test]
fn records_come_back_in_order_from_any_number() {
    let dir = tempdir().unwrap();
    let records: [&[u8]; 6] = [b"", &[0; 100], b"", &[9; 1 << 20], &[0], b"last"];
    for log in [Log::in_memory().unwrap(), Log::open_with(&dir, quick()).unwrap()] {
        assert!(log.is_empty());
        assert_eq!(log.append_batch(&[]).unwrap(), 0..0);
        assert_eq!(log.append(records[0]).unwrap(), 0);
        assert_eq!(log.append_batch(&records[1..]).unwrap(), 1..6);
        [3, 7, 7].into_iter().for_each(|seq| log.skip_to(seq).unwrap());
        for from in 0..9 {
            let found: Vec<_> = log.iter_from(from).map(Result::unwrap).collect();
            assert!(found.iter().map(|(seq, _)| *seq).eq(from..6));
            assert!(found.iter().all(|(seq, record)| record == records[*seq as usize]));
        }
        assert_eq!([6, 7, u64::MAX].map(|seq| log.get(seq).unwrap()), [None, None, None]);

        let dest = tempdir().unwrap();
        log.backup(&dest).unwrap();
        let held = log.get(3).unwrap().unwrap();
        log.close().unwrap();
        let copy = Log::open(&dest).unwrap();
        assert_eq!((copy.len(), copy.get(6).unwrap()), (7, None));
        assert_eq!(copy.get(3).unwrap().unwrap(), records[3]);
        assert_eq!(held, records[3]);
    }
}

#[test]
fn an_oversized_record_is_refused_at_once() {
    let dir = tempdir().unwrap();
    let log = Log::open(&dir).unwrap();
    // Never touched, so it takes no memory.
    let huge = vec![0; Log::MAX_RECORD + 1];
    assert!(matches!(log.append(&huge), Err(Error::TooLarge { what: "a record", .. })));
    let refused = log.append_batch(&[b"small", &huge]);
    assert!(matches!(refused, Err(Error::TooLarge { what: "a record", .. })));
    let refused = log.append_batch(&[&huge[1..]; 17]);
    assert!(matches!(refused, Err(Error::TooLarge { what: "a batch", .. })));
    assert!(log.is_empty());
}

#[test]
fn readers_follow_appenders_and_see_whole_batches() {
    const BATCHES: u32 = 20_000;
    let dir = tempdir().unwrap();
    let (log, memory) = (Log::open_with(&dir, quick()).unwrap(), Log::in_memory().unwrap());
    let follower = Log::open_read_only(&dir).unwrap();
    let follow = |log: &Log| {
        let mut next = 0;
        while next < u64::from(4 * BATCHES * 2) {
            let records: Vec<_> = log.iter_from(next).map(|record| record.unwrap().1).collect();
            assert!(records.chunks(2).all(|batch| batch.len() == 2 && batch[0] == batch[1]));
            next += records.len() as u64;
        }
    };
    thread::scope(|scope| {
        for (writer, log) in (0..4).flat_map(|writer| [(writer, &log), (writer, &memory)]) {
            scope.spawn(move || {
                for record in (0..BATCHES).map(|n| (n * 4 + writer).to_le_bytes()) {
                    let numbers = log.append_batch(&[&record, &record]).unwrap();
                    assert_eq!(log.get(numbers.end - 1).unwrap().unwrap(), record);
                }
            });
        }
        for log in [&log, &memory, &follower] {
            scope.spawn(|| follow(log));
        }
    });
    let report = follower.verify().unwrap();
    assert!(report.is_ok() && report.checked == 160_000, "{report}");
}

#[test]
fn a_backup_with_records_of_its_own_is_refused() {
    let (dir, dest) = (tempdir().unwrap(), tempdir().unwrap());
    let log = Log::open(&dir).unwrap();
    log.append(b"both").unwrap();
    log.backup(&dest).unwrap();
    Log::open(&dest).unwrap().append(b"theirs").unwrap();
    log.append_batch(&[b"ours", b"more"]).unwrap();
    assert!(matches!(log.backup(&dest), Err(Error::Diverged { .. })));
    let copy = Log::open(&dest).unwrap();
    assert_eq!(copy.len(), 2);
    assert_eq!(copy.get(1).unwrap().unwrap(), b"theirs");
}

#[test]
fn a_wide_gap_is_skipped_exactly() {
    let dir = tempdir().unwrap();
    Log::open(&dir).unwrap().skip_to(10_000).unwrap();
    let log = Log::open(&dir).unwrap();
    assert_eq!(log.append(b"first").unwrap(), 10_000);
    let numbers: Vec<_> = log.iter_from(0).map(|record| record.unwrap().0).collect();
    assert_eq!(numbers, [10_000]);
}

#![no_main]

use std::sync::LazyLock;

use lanetrie::{KvStore, Log, Options};
use lanetrie_fuzz::Files;

fn options() -> Options {
    Options::new().segment_size(4096).garbage_share(1.0)
}

fn record(n: u64) -> Vec<u8> {
    vec![n as u8; if n == 7 { 3000 } else { n as usize * 37 % 300 }]
}

/// Any call may fail, but none may panic, hang, or give a wrong record.
fn log(edits: &[u8], closed: usize) {
    static FILES: LazyLock<[Files; 2]> = LazyLock::new(|| {
        Files::open_and_closed(|dir| {
            let log = Log::open_with(dir, options()).unwrap();
            (0..40).for_each(|n| _ = log.append(&record(n)).unwrap());
            log
        })
    });
    let dir = FILES[closed].edited("segment", edits).write();
    let read = |log: Log| {
        log.iter_from(0).flatten().for_each(|(seq, bytes)| assert_eq!(bytes, record(seq)));
        let _ = log.append(&record(log.len()));
        log.verify().is_ok_and(|report| report.is_ok())
    };
    let _ = (Log::open_read_only(&dir).map(read), Log::open(&dir).map(read));
    assert!(Log::repair(&dir).is_err() || read(Log::open(&dir).unwrap()));
}

fn store(edits: &[u8], closed: usize) {
    static FILES: LazyLock<[Files; 2]> = LazyLock::new(|| {
        Files::open_and_closed(|dir| {
            let store = KvStore::open_with(dir, options()).unwrap();
            (0..200).for_each(|n| store.put(&[n % 40], &record((n % 40).into())).unwrap());
            store
        })
    });
    let dir = FILES[closed].edited("segment", edits).write();
    let read = |store: KvStore| {
        store.iter().flatten().for_each(|(key, value)| assert_eq!(value, record(key[0].into())));
        let _ = (store.put(&[1], &record(1)), store.compact());
        store.verify().is_ok_and(|report| report.is_ok())
    };
    let _ = (KvStore::open_read_only(&dir).map(read), KvStore::open(&dir).map(read));
    assert!(KvStore::repair(&dir).is_err() || read(KvStore::open(&dir).unwrap()));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    (if choice & 2 == 0 { log } else { store })(edits, usize::from(choice & 1));
});

//! Threads and handles that share a store: batches, updates, mass deletion, turns and waits.
#![cfg(all(feature = "log", feature = "stores"))]

use std::collections::{BTreeSet, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use lanetrie::{
    Batch, ContentStore, Digest, Durability, Error, Index, KvStore, Log, ObjectStore, Options,
    Value,
};
use tempfile::TempDir;

const LONG: Duration = Duration::from_secs(120);

/// Syncs cost nothing in memory.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Small segments, so that compactions move the records about meanwhile.
fn churning() -> Options {
    Options::new().durability(Durability::OnFlush).segment_size(16 << 10)
}

fn in_threads(count: u64, work: impl Fn(u64) + Sync) {
    thread::scope(|scope| {
        for number in 0..count {
            let work = &work;
            scope.spawn(move || work(number));
        }
    });
}

fn number(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes[..8].try_into().unwrap())
}

#[test]
fn batches_from_many_threads_are_each_seen_whole() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, churning()).unwrap();
    let _open = store.write_batch().unwrap();
    in_threads(4, |thread| {
        let mut batch = Batch::new();
        for round in 0..1_000_u64 {
            batch.clear();
            for key in [[thread as u8, 0], [thread as u8, 1]] {
                batch.put(&key, &round.to_le_bytes());
            }
            store.apply(&batch).unwrap();
            // The second key is put last, and so would lag if a batch were seen in part.
            let other = (thread as u8 + 1) % 4;
            let [first, second] =
                [0, 1].map(|key| store.get(&[other, key]).unwrap().map(|it| number(&it)));
            assert!(second >= first, "{second:?} after {first:?}");
        }
    });
    assert_eq!(store.len(), 8);
}

#[test]
fn a_batch_with_a_bad_write_changes_nothing_and_the_last_write_of_a_key_wins() {
    let dir = scratch();
    let (store, mut batch) = (KvStore::open(&dir).unwrap(), Batch::new());
    store.apply(&batch).unwrap();
    batch.put(b"a", b"1");
    batch.put(b"", &vec![7; 2 << 20]);
    batch.delete(b"a");
    batch.put(b"b", b"");
    let mut bad = batch.clone();
    bad.delete(&vec![0; KvStore::MAX_KEY + 1]);
    assert!(matches!(store.apply(&bad), Err(Error::TooLarge { .. })) && store.is_empty());
    store.apply(&batch).unwrap();
    let lengths =
        store.get_many(&["a", "", "b"]).unwrap().into_iter().map(|it| it.map(|it| it.len()));
    assert_eq!(lengths.collect::<Vec<_>>(), [None, Some(2 << 20), Some(0)]);
    let reader = KvStore::open_read_only(&dir).unwrap();
    let refusals = [
        reader.apply(&batch).err(),
        reader.compare_and_swap(b"a", Some(b"x"), None).err(),
        reader.update(b"a", |_| None).err(),
        reader.retain(|_, _| true).err(),
    ];
    assert!(refusals.iter().all(|error| matches!(error, Some(Error::ReadOnly))), "{refusals:?}");
}

#[test]
fn no_update_is_lost_and_its_function_may_write() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, churning()).unwrap();
    let raised = |old: Option<&[u8]>| Some((old.map_or(0, number) + 1).to_le_bytes().repeat(20));
    in_threads(4, |thread| {
        for _ in 0..500 {
            if thread % 2 == 0 {
                let raise =
                    |old: Option<&[u8]>| store.put(b"other", b"").ok().and_then(|()| raised(old));
                store.update(b"count", raise).unwrap();
                continue;
            }
            let swap =
                |old: Option<&[u8]>| store.compare_and_swap(b"count", old, raised(old).as_deref());
            while !swap(store.get(b"count").unwrap().as_deref()).unwrap() {}
        }
    });
    assert_eq!(number(&store.get(b"count").unwrap().unwrap()), 2_000);
}

#[test]
fn a_swap_tells_an_empty_value_from_none_and_leaves_no_blob_if_it_fails() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, churning()).unwrap();
    assert!(store.compare_and_swap(b"key", None, None).unwrap() && store.is_empty());
    assert!(!store.compare_and_swap(b"key", Some(b""), Some(b"x")).unwrap());
    let mut calls = 0;
    let large_at_first = |old: Option<&[u8]>| {
        calls += 1;
        store.put(b"key", b"").unwrap();
        old.map_or_else(|| Some(vec![1; 100_000]), |_| None)
    };
    assert_eq!((store.update(b"key", large_at_first).unwrap(), calls, store.len()), (None, 2, 0));
    let names = std::fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("blob")).count(), 0);
}

#[test]
fn retain_spares_a_key_that_changes_but_not_one_that_is_only_moved() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, churning().garbage_share(1.0)).unwrap();
    for key in (0..1_000_u64).chain(0..10) {
        store.put(&key.to_le_bytes(), b"old").unwrap();
    }
    let keep = |key: &[u8], _: &[u8]| {
        match number(key) {
            1 => store.put(key, b"new").unwrap(),
            3 => _ = store.compact().unwrap(),
            _ => {}
        }
        number(key).is_multiple_of(2)
    };
    assert_eq!((store.retain(keep).unwrap(), store.len()), (499, 501));
    assert_eq!(store.get(&1_u64.to_le_bytes()).unwrap().unwrap(), b"new");
}

#[test]
fn objects_are_deleted_together_and_new_ones_outlive_a_retain() {
    let dir = scratch();
    let store = ObjectStore::open(&dir).unwrap();
    store.put_batch(&[b"object"; 1_000]).unwrap();
    assert_eq!(store.delete_batch(&[0, 1, 1, 5_000]).unwrap(), 2);
    assert_eq!(store.retain(|_| store.put(&b"new"[..]).is_err()).unwrap(), 998);
    assert!(
        store
            .list()
            .map(|listed| listed.unwrap().0)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .eq(1_000..1_998)
    );
}

#[test]
fn exactly_one_of_racing_puts_is_new() {
    let dir = scratch();
    let (store, new) = (ContentStore::open(&dir).unwrap(), AtomicU64::new(0));
    in_threads(4, |_| {
        for number in 0..300_u64 {
            new.fetch_add(store.insert(&number.to_le_bytes()[..]).unwrap().1.into(), Relaxed);
        }
    });
    assert_eq!((new.into_inner(), store.len()), (300, 300));
}

#[test]
fn mark_and_sweep_never_takes_what_is_put_beside_it() {
    let dir = scratch();
    let store = ContentStore::open_with(&dir, churning()).unwrap();
    let (used, done) = (Mutex::new(None), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let marking = used.lock().unwrap();
                let (_kept, marked) = (store.keep_puts().unwrap(), *marking);
                drop(marking);
                store.retain(|digest| Some(*digest) == marked).unwrap();
            }
        });
        let lost = (0..5_000_u64).filter(|round| {
            let mut used = used.lock().unwrap();
            let digest = *used.insert(store.put(&(round % 3).to_le_bytes()[..]).unwrap());
            drop(used);
            thread::yield_now();
            !store.contains(&digest).unwrap()
        });
        let lost = lost.count();
        done.store(true, Relaxed);
        assert_eq!(lost, 0);
    });
    assert!(store.retain(|_| false).unwrap() > 0 && store.is_empty());
}

#[test]
fn writers_take_turns_and_a_wait_ends() {
    let dir = scratch();
    let open = |wait| KvStore::open_with(&dir, Options::new().lock_timeout(wait));
    let first = open(Duration::MAX).unwrap();
    assert!(matches!(open(Duration::from_millis(20)), Err(Error::Locked { .. })));
    drop(first);
    in_threads(4, |_| {
        for _ in 0..50 {
            let store = open(LONG).unwrap();
            let count = store.get(b"count").unwrap().map_or(0, |it| number(&it));
            store.put(b"count", &(count + 1).to_le_bytes()).unwrap();
        }
    });
    assert_eq!(number(&open(Duration::ZERO).unwrap().get(b"count").unwrap().unwrap()), 200);
}

#[test]
#[cfg(target_os = "linux")]
fn a_writer_that_waits_goes_before_one_that_comes_back() {
    use std::os::unix::fs::MetadataExt;

    let dir = scratch();
    let open = || Log::open_with(&dir, Options::new().lock_timeout(LONG)).unwrap();
    let inode = format!(":{} ", dir.path().metadata().unwrap().ino());
    let is_queued =
        |lock: &str| lock.contains("OFDLCK") && lock.contains(&inode) && !lock.ends_with(" 0 0");
    let mut log = open();
    for round in 0..10 {
        log = thread::scope(|scope| {
            scope.spawn(|| open().append(b"waited").unwrap());
            while !std::fs::read_to_string("/proc/locks").unwrap().lines().any(is_queued) {
                thread::sleep(Duration::from_millis(1));
            }
            drop(log);
            let log = open();
            assert_eq!(log.len(), round + 1);
            log
        });
    }
}

#[test]
fn a_wait_for_a_record_ends_with_its_append_or_its_timeout() {
    let dir = scratch();
    Log::open(&dir).unwrap().append(b"first").unwrap();
    let (reader, memory) = (Log::open_read_only(&dir).unwrap(), Log::in_memory().unwrap());
    assert!(reader.wait_for(0, Duration::ZERO).unwrap());
    assert!(!reader.wait_for(1, Duration::from_millis(10)).unwrap());
    // Each waits for the other, so a wake-up that is lost would cost each round its full timeout.
    thread::scope(|scope| {
        scope.spawn(|| {
            for seq in 1..2_000 {
                assert!(reader.wait_for(seq, Duration::MAX).unwrap());
                memory.append(&reader.get(seq).unwrap().unwrap()).unwrap();
            }
        });
        let writer = Log::open(&dir).unwrap();
        for seq in 1..2_000_u64 {
            writer.append(&seq.to_le_bytes()).unwrap();
            assert!(memory.wait_for(seq - 1, LONG).unwrap());
            assert_eq!(number(&memory.get(seq - 1).unwrap().unwrap()), seq);
        }
    });
}

#[test]
fn a_log_goes_backwards_past_its_gaps() {
    let log = Log::in_memory().unwrap();
    log.append_batch(&[b"0", b"1"])
        .and_then(|_| log.skip_to(4))
        .and_then(|()| log.append(b"4"))
        .unwrap();
    let numbers: Vec<_> = log.iter_from(1).rev().map(|record| record.unwrap().0).collect();
    assert_eq!(numbers, [4, 1]);
}

#[test]
fn values_and_digests_fit_the_usual_containers() {
    let log = Log::in_memory().unwrap();
    log.append_batch(&[b"b", b"ab", b"b"]).unwrap();
    let values = || log.iter_from(0).map(|record| record.unwrap().1);
    #[allow(clippy::mutable_key_type, reason = "a value's bytes never change")]
    let (hashed, sorted) =
        (values().collect::<HashSet<Value>>(), values().collect::<BTreeSet<_>>());
    assert!(hashed.len() == 2 && hashed.contains(&b"ab"[..]));
    assert_eq!(sorted.into_iter().map(Vec::from).collect::<Vec<_>>(), [&b"ab"[..], b"b"]);

    let (index, digest) = (Index::<Digest, Digest>::in_memory().unwrap(), Digest::of(b""));
    index.insert(digest, digest).unwrap();
    assert_eq!(index.get(&digest).unwrap(), Some(digest));
}

#[test]
#[cfg(feature = "serde")]
fn a_digest_is_serialized_as_text_or_as_bytes() {
    use serde_test::{Configure, Readable, Token, assert_de_tokens_error, assert_tokens};

    let (digest, text) = (Digest::from([0xab; 32]), "ab".repeat(32).leak());
    assert_tokens(&digest.readable(), &[Token::Str(text)]);
    let bytes =
        [&[Token::Tuple { len: 32 }][..], &[Token::U8(0xab); 32], &[Token::TupleEnd]].concat();
    assert_tokens(&digest.compact(), &bytes);
    assert_de_tokens_error::<Readable<Digest>>(&[Token::Str("ab")], "a digest is 64 hex digits");
}

#[test]
fn recoveries_compactions_and_sweeps_are_logged() {
    struct Lines(Mutex<Vec<String>>);
    impl logging::Log for Lines {
        fn enabled(&self, _: &logging::Metadata) -> bool {
            true
        }
        fn log(&self, record: &logging::Record) {
            self.0.lock().unwrap().push(format!("{} {}", record.level(), record.args()));
        }
        fn flush(&self) {}
    }
    static LINES: Lines = Lines(Mutex::new(Vec::new()));
    logging::set_logger(&LINES).unwrap();
    logging::set_max_level(logging::LevelFilter::Debug);

    let (dir, copy) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, churning().garbage_share(1.0)).unwrap();
    store.put(b"key", b"old").and_then(|()| store.put(b"key", b"new")).unwrap();
    for file in std::fs::read_dir(&dir).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let recovered = KvStore::open_with(&copy, Options::new().memory_limit(2_000)).unwrap();
    recovered.compact().and_then(|_| recovered.close()).unwrap();
    let (lines, name) = (LINES.0.lock().unwrap().clone(), copy.path().file_name().unwrap());
    let path = name.display().to_string();
    for start in ["INFO recovered", "DEBUG compacted", "DEBUG swept"] {
        assert!(
            lines.iter().any(|line| line.starts_with(start) && line.contains(&path)),
            "{start}"
        );
    }
}

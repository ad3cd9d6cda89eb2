//! Trims, evictions, expiry and clears under power loss and failing calls.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::rig::failing::{fail_call, kill, some_calls};
use super::rig::power::images_of;
use super::rig::{Context, Item, read_files, scratch, setting, write_files};
use crate::sys::seam::Op;
use crate::sys::seam::hooks::{self, Hook};
use crate::{Durability, Error, KvStore, Log, Options, Result, Store};

/// Runs `work` on the store that `prepare` makes, and gives `check` what each power loss and each
/// failing call leaves of it, and whether `work` had succeeded by then.
fn under_faults<S>(
    prepare: impl Fn(&Path),
    open: impl Fn(&Path) -> S,
    work: impl Fn(&S) -> Result<()>,
    check: impl Fn(&S, bool),
) {
    let original = scratch();
    prepare(original.path());
    let (files, mut checked) = (read_files(original.path()), 0);
    for seed in 0.. {
        let (_context, dir) = (Context(format!("seed {seed}")), scratch());
        write_files(dir.path(), &files);
        let mut store = None;
        let images = images_of(dir.path(), seed, || work(store.insert(open(dir.path()))).unwrap());
        for (index, image) in images.iter().enumerate() {
            check(&open(image.path()), index + 1 == images.len());
        }
        checked += images.len() as u64;
        if checked >= setting("LANETRIE_IMAGES", 2_000) / 16 {
            break;
        }
    }
    for nth in (0..64).chain(some_calls().skip_while(|nth| *nth < 64)) {
        let (_context, dir) = (Context(format!("call {nth}")), scratch());
        write_files(dir.path(), &files);
        let store = open(dir.path());
        let (installed, came) = fail_call(dir.path(), nth);
        let result = work(&store);
        assert!(
            matches!(result, Ok(()) | Err(Error::Io { .. } | Error::Poisoned { .. })),
            "{result:?}"
        );
        drop(installed);
        check(&store, result.is_ok());
        kill(dir.path(), store);
        check(&open(dir.path()), result.is_ok());
        if !came() {
            break;
        }
    }
}

/// A handle whose sync has failed may refuse to say. The store is checked again once it is reopened.
#[track_caller]
fn assert_sound(store: &impl Store) {
    match store.verify() {
        Err(Error::Poisoned { .. }) => {}
        report => assert!(report.as_ref().unwrap().is_ok(), "{report:?}"),
    }
}

fn small_segments() -> Options {
    Options::new().durability(Durability::OnFlush).segment_size(8 << 10)
}

#[test]
fn a_trim_drops_all_of_its_records_or_none() {
    let record = |seq| Item::first(seq).bytes(40);
    let append =
        |log: &Log, end| (log.len()..end).try_for_each(|seq| log.append(&record(seq)).map(drop));
    let open = |dir: &Path| Log::open_with(dir, small_segments()).unwrap();
    // Within the first segment, within a later one, within records that are not synced, and all.
    for before in [5, 380, 502, 505] {
        under_faults(
            |dir| append(&open(dir), 500).unwrap(),
            open,
            |log| append(log, 505).and_then(|()| log.trim(before)),
            |log, is_done| {
                assert!(log.recovery().is_none_or(|it| it.lost == 0 && it.problems.is_empty()));
                assert!(log.first() == before || log.first() == 0 && !is_done);
                assert!(log.len() >= if log.first() == 0 { 500 } else { 505 });
                let found =
                    log.iter_from(0).map(Result::unwrap).map(|(seq, it)| (seq, it.to_vec()));
                assert!(found.eq((log.first()..log.len()).map(|seq| (seq, record(seq)))));
                assert_sound(log);
            },
        );
    }
}

#[test]
fn a_backup_that_follows_a_trim_is_whole_at_every_moment() {
    let (source, backup) = (scratch(), scratch());
    let log = Log::open_with(&source, small_segments()).unwrap();
    let record = |seq| Item::first(seq).bytes(40);
    // The second trim passes the backup's end.
    for (seed, (len, first)) in (0..).zip([(200, 0), (400, 150), (900, 700), (950, 950)]) {
        (log.len()..len).for_each(|seq| _ = log.append(&record(seq)).unwrap());
        let before = log.first();
        log.trim(first).unwrap();
        let images = images_of(backup.path(), seed, || _ = log.backup(&backup).unwrap());
        for image in images.iter().filter(|_| seed > 0) {
            let copy = Log::open(image).unwrap();
            assert!([before, first].contains(&copy.first()) && copy.verify().unwrap().is_ok());
            let found = copy.iter_from(0).map(Result::unwrap).map(|(seq, it)| (seq, it.to_vec()));
            assert!(found.eq((copy.first()..copy.len()).map(|seq| (seq, record(seq)))));
        }
    }
}

/// Appends a batch and trims within it, when a backup comes to its second segment.
struct Overtaker(Arc<Log>);

impl Hook for Overtaker {
    fn before(&self, _: Op, path: &Path) -> io::Result<()> {
        if self.0.first() == 0 && path.to_string_lossy().contains("segment-000002") {
            self.0
                .append_batch(&[&b"batch"[..]; 10])
                .and_then(|it| self.0.trim(it.start + 4))
                .unwrap();
        }
        Ok(())
    }
}

#[test]
fn a_backup_that_a_trim_overtakes_ends_with_a_whole_batch() {
    let (source, backup) = (scratch(), scratch());
    let log = Arc::new(Log::open_with(&source, small_segments()).unwrap());
    (0..400).for_each(|seq| _ = log.append(&Item::first(seq).bytes(40)).unwrap());
    let installed = hooks::install(backup.path(), Arc::new(Overtaker(log.clone())));
    log.backup(&backup).unwrap();
    drop(installed);
    let copy = Log::open_read_only(&backup).unwrap();
    assert_eq!((copy.first(), copy.len()), (404, 410));
    assert_sound(&copy);
}

fn value(key: u64, version: u64) -> Vec<u8> {
    let mut bytes = vec![0; 3_000];
    fastrand::Rng::with_seed(key * 2 + version).fill(&mut bytes);
    bytes
}

#[test]
fn an_eviction_never_brings_an_older_value_back() {
    let options = Options::new().durability(Durability::OnFlush).garbage_share(1.0);
    let open = |dir: &Path| KvStore::open_with(dir, options.clone().max_bytes(1 << 20)).unwrap();
    let put =
        |store: &KvStore, key: u64, version| store.put(&key.to_le_bytes(), &value(key, version));
    under_faults(
        |dir| {
            let store = open(dir);
            // The first segment has an old value of key 0, and the second its new one.
            (0..8).for_each(|key| put(&store, key, key.min(1)).unwrap());
            [0].into_iter().chain(8..145).for_each(|key| put(&store, key, 1).unwrap());
        },
        open,
        |store| {
            assert_eq!(store.len(), 145);
            (1..8_u64).try_for_each(|key| store.get(&key.to_le_bytes()).map(drop))?;
            (145..205).try_for_each(|key| put(store, key, 1))?;
            store.flush()
        },
        |store, is_done| {
            let get = |key: u64| store.get(&key.to_le_bytes()).unwrap();
            assert!((0..205).all(|key| get(key).is_none_or(|it| it == value(key, 1))));
            // An image has no holes, and so takes more space than the store did.
            assert!((120..if is_done { 205 } else { 145 }).all(|key| get(key).is_some()));
            assert!(!is_done || get(0).is_none());
            assert_sound(store);
        },
    );
}

#[test]
fn dropping_what_has_expired_never_brings_an_older_value_back() {
    let open = |dir: &Path| KvStore::open_with(dir, small_segments().garbage_share(1.0)).unwrap();
    under_faults(
        |dir| {
            let store = open(dir);
            (0..12).for_each(|key| store.put(&[key], &value(key.into(), 0)[..900]).unwrap());
            for key in 0..12 {
                let after = if key % 2 == 0 { Duration::ZERO } else { Duration::MAX };
                store.put_expiring(&[key], &value(key.into(), 1)[..900], after).unwrap();
            }
        },
        open,
        |store| store.compact().map(drop),
        |store, is_done| {
            for key in 0..12 {
                let expected = (key % 2 == 1).then(|| value(key.into(), 1)[..900].to_vec());
                assert_eq!(store.get(&[key]).unwrap().map(Vec::from), expected);
            }
            assert_sound(store);
            assert!(!is_done || store.len() == 6);
            // Whatever happened, the store still knows what there is to drop.
            assert!(store.compact().is_err() || store.len() == 6);
        },
    );
}

#[test]
fn a_clear_takes_all_keys_of_its_keyspace_or_none_and_no_others() {
    let open = |dir: &Path| KvStore::open_with(dir, small_segments().garbage_share(1.0)).unwrap();
    let value = |key: u8| value(key.into(), 0)[..300].to_vec();
    for (cleared, kept) in [("", "named"), ("named", "")] {
        under_faults(
            |dir| {
                let store = open(dir);
                for (key, name) in (0..20).flat_map(|key| [(key, cleared), (key, kept)]) {
                    store.keyspace(name).unwrap().put(&[key], &value(key)).unwrap();
                }
            },
            open,
            |store| {
                let space = store.keyspace(cleared)?;
                space.clear().and_then(|()| space.put(&[7], b"later"))?;
                store.compact().and_then(|_| store.flush())
            },
            |store, is_done| {
                let [cleared, kept] = [cleared, kept].map(|name| {
                    let space = store.keyspace(name).unwrap();
                    let pairs = space.iter().map(Result::unwrap);
                    let mut pairs: Vec<_> = pairs.map(|(key, it)| (key[0], it.to_vec())).collect();
                    assert_eq!(space.len(), pairs.len() as u64);
                    pairs.sort();
                    pairs
                });
                assert!(kept.iter().cloned().eq((0..20).map(|key| (key, value(key)))));
                let is_early = cleared.is_empty() || cleared == kept;
                assert!(cleared == [(7, b"later".to_vec())] || is_early && !is_done);
                assert_sound(store);
                // Whatever happened, the store still knows what there is to drop.
                let most = 400 * (kept.len() + cleared.len()) as u64 + 200;
                assert!(store.compact().is_err() || store.stats().unwrap().live_bytes < most);
            },
        );
    }
}

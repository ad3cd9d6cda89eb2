//! Use without faults.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use super::failing::{kill, watch};
use super::workload::Workload;
use super::{Context, Item, Subject, scratch};
use crate::sys::seam::Op;
use crate::{Durability, Error};

pub(in crate::tests) fn random_use_matches_a_map<S: Subject>() {
    for seed in 0..8 {
        let (dir, _context) = (scratch(), Context(format!("seed {seed}")));
        let mut workload = Workload::<S>::new(dir.path(), seed);
        for _ in 0..10 {
            workload.run(100);
            workload.check();
            workload.open().unwrap().assert_sound();
            workload.model.lock().check(&S::open_read_only(dir.path()).unwrap());
            if workload.rng.u8(..3) == 0 {
                kill(dir.path(), workload.store.take());
            }
        }
    }
}

/// Three backups are made, restored and made again at random. An update may be refused only if
/// the store does not descend from that backup, and never loses what only the backup has.
pub(in crate::tests) fn random_restores_never_cost_a_backup<S: Subject>() {
    for seed in 0..6 {
        let (dir, _context) = (scratch(), Context(format!("seed {seed}")));
        let mut workload = Workload::<S>::new(dir.path(), seed);
        let mut backups = [(); 3].map(|()| (scratch(), None));
        // The rounds whose writes the store has had.
        let mut rounds = Vec::new();
        for round in 0..14 {
            workload.run(10);
            workload.put_batch().unwrap();
            rounds.push(round);
            let (folder, held) = &mut backups[workload.rng.usize(..3)];
            match held.clone() {
                Some((bookmark, had)) if workload.rng.u8(..3) == 0 => {
                    workload.restore(folder.path(), bookmark);
                    rounds = had;
                }
                Some((bookmark, had)) if !rounds.starts_with(&had) => {
                    let refused = workload.backup(folder.path());
                    let copy = S::open_read_only(folder.path()).unwrap();
                    if S::MERGES_BACKUPS {
                        assert!(refused.is_ok() && copy.len() > workload.open().unwrap().len());
                        (*folder, *held) = (scratch(), None);
                    } else {
                        assert!(matches!(refused, Err(Error::Diverged { .. })), "{refused:?}");
                        bookmark.model.check(&copy);
                    }
                }
                _ => {
                    workload.backup(folder.path()).unwrap();
                    workload.model.lock().check(&S::open_read_only(folder.path()).unwrap());
                    *held = Some((workload.bookmark(), rounds.clone()));
                }
            }
            if workload.rng.u8(..4) == 0 {
                kill(dir.path(), workload.store.take());
            }
            workload.check();
            workload.open().unwrap().assert_sound();
        }
    }
}

pub(in crate::tests) fn writing_inside_an_iteration_does_not_block<S: Subject>() {
    let dir = scratch();
    let store = S::open(dir.path()).unwrap();
    let mut items = store.fill(0..500);
    let mut met = Vec::new();
    for (address, item) in store.items().map(Result::unwrap).filter(|(_, item)| item.key < 500) {
        store.put(Item::first(item.key + 500)).unwrap();
        store.put(Item::first(item.key + 1000)).unwrap();
        if met.len() % 100 == 0 {
            store.flush().and_then(|()| store.compact()).unwrap();
        }
        met.push((address, item));
    }
    met.sort_unstable();
    items.sort_unstable();
    assert_eq!(met, items);
}

pub(in crate::tests) fn a_backup_beside_writers_holds_all_that_came_before<S: Subject>() {
    let (dir, dest, done) = (scratch(), scratch(), AtomicBool::new(false));
    let store = S::open(dir.path()).unwrap();
    let write = |first: u64| {
        for key in (first..first + 5_000).take_while(|_| !done.load(Relaxed)) {
            store.put(Item::first(key)).unwrap();
        }
    };
    thread::scope(|scope| {
        (1..3).for_each(|writer| drop(scope.spawn(move || write(writer << 32))));
        let mut items = Vec::new();
        for round in 0..4 {
            items.extend(store.fill(round * 200..(round + 1) * 200));
            store.backup(dest.path()).unwrap();
            store.assert_sound();
            let copy = S::open_read_only(dest.path()).unwrap();
            copy.assert_has(&items);
            copy.assert_sound();
        }
        done.store(true, Relaxed);
    });
    store.backup(dest.path()).unwrap();
    assert_eq!(store.backup(dest.path()).unwrap().copied_bytes, 0);
    assert_eq!(S::open(dest.path()).unwrap().len(), store.len());
}

pub(in crate::tests) fn periodic_syncs_come_by_count_and_by_time<S: Subject>() {
    let dir = scratch();
    let open = |writes, interval| {
        let durability = Durability::Periodic { writes, interval };
        S::open_with(dir.path(), S::options().durability(durability)).unwrap()
    };
    let (sender, syncs) = mpsc::channel();
    let _installed = watch(dir.path(), move |op, _| {
        let by_timer = thread::current().name() == Some("lanetrie-sync");
        let _ = (op == Op::Sync).then(|| sender.send(by_timer));
        Ok(())
    });

    let store = open(3, Duration::from_secs(3600));
    store.fill(1..2);
    syncs.try_iter().for_each(drop);
    store.fill(2..3);
    assert_eq!(syncs.try_iter().count(), 0);
    store.fill(3..4);
    assert_ne!(syncs.try_iter().count(), 0);
    drop(store);

    let store = open(u64::MAX, Duration::from_millis(5));
    store.fill(4..5);
    while !syncs.recv_timeout(Duration::from_secs(60)).expect("the timer made no sync") {}
}

pub(in crate::tests) fn writers_share_their_syncs<S: Subject>() {
    let (dir, syncs) = (scratch(), Arc::new(AtomicU64::new(0)));
    let options = S::options().durability(Durability::EveryWrite).segment_size(1 << 20);
    let (store, counted) = (&S::open_with(dir.path(), options).unwrap(), syncs.clone());
    let _slow_disk = watch(dir.path(), move |op, _| {
        if op == Op::Sync {
            counted.fetch_add(1, Relaxed);
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    });
    let write = move |writer: u64| store.assert_has(&store.fill(writer * 30..writer * 30 + 30));
    thread::scope(|scope| (0..8).for_each(|writer| drop(scope.spawn(move || write(writer)))));
    assert!(syncs.load(Relaxed) < 200, "{syncs:?} syncs for 240 writes");
}

//! Damaged files: whatever they hold, an answer is right or an error.

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;

use super::failing::unclean;
use super::{Address, Context, Files, Item, Subject, read_files, scratch, write_files};
use crate::Error;
use crate::sys::seam::hooks::IS_ALONE;

/// A store's files, and what they hold.
struct Specimen {
    files: Files,
    items: BTreeMap<Address, Item>,
    closed: bool,
    is_cramped: bool,
}

/// A store that was closed, and one that was flushed and then killed, with young tries and without.
fn specimens<S: Subject>() -> impl Iterator<Item = Specimen> {
    [false].into_iter().chain(S::HAS_TRIE.then_some(true)).flat_map(|is_cramped| {
        let dir = scratch();
        let (_, mut workload) = unclean::<S>(dir.path(), 3, is_cramped);
        workload.flush().unwrap();
        let items: BTreeMap<_, _> = workload.open().unwrap().items().map(Result::unwrap).collect();
        let killed = Specimen {
            files: read_files(dir.path()),
            items: items.clone(),
            closed: false,
            is_cramped,
        };
        workload.close().unwrap();
        [Specimen { files: read_files(dir.path()), items, closed: true, is_cramped }, killed]
    })
}

#[track_caller]
fn assert_names_a_file(error: &Error, dir: &Path) {
    assert!(matches!(error, Error::Damaged(_) | Error::Mismatch { .. }), "{error}");
    assert!(error.to_string().contains(dir.to_str().unwrap()), "{error}");
}

impl Specimen {
    /// Tries the store with `name` changed to `content`, or removed.
    fn try_with<S: Subject>(&self, name: &Path, content: Option<Vec<u8>>) {
        IS_ALONE.set(true);
        let (dir, mut files) = (scratch(), self.files.clone());
        files.remove(name);
        files.extend(content.map(|content| (name.to_owned(), content)));
        write_files(dir.path(), &files);
        for read_only in [true, false] {
            match S::open_with(dir.path(), S::options().read_only(read_only)) {
                Ok(store) => self.read(&store, dir.path(), read_only),
                Err(Error::NeedsRecovery { .. }) if read_only => {}
                Err(error) => assert_names_a_file(&error, dir.path()),
            }
        }

        write_files(dir.path(), &files);
        let recovery = match S::repair(dir.path()) {
            Ok(recovery) => recovery,
            // Only a file that claims to be another's stops a repair.
            Err(error) => return assert!(matches!(error, Error::Mismatch { .. }), "{error}"),
        };
        let store = S::open(dir.path()).unwrap();
        store.assert_sound();
        let kept: BTreeMap<_, _> = store.items().map(Result::unwrap).collect();
        assert!(recovery.kept == store.len() && kept.len() as u64 <= recovery.kept);
        let admitted = recovery.lost > 0 || recovery.torn > 0 || !recovery.problems.is_empty();
        assert!(kept == self.items || admitted || !self.closed, "{recovery:?}");
        store.assert_has(&store.fill(1 << 32..(1 << 32) + 3));
    }

    fn read<S: Subject>(&self, store: &S, dir: &Path, read_only: bool) {
        // Recovery may drop the end of a file, if it says so. After a crash it cannot tell the
        // last synced writes from those that were under way.
        let recovery = store.recovery().unwrap_or_default();
        let may_lack = !self.closed || !recovery.problems.is_empty();
        let (sound, mut failed) = (store.verify().unwrap().is_ok(), false);
        let mut note = |error: Error| {
            assert_names_a_file(&error, dir);
            failed = true;
        };
        for (address, item) in &self.items {
            match store.get(*address) {
                Ok(found) if may_lack => assert!(found.is_none_or(|found| found.key == item.key)),
                Ok(found) => assert_eq!(found, Some(*item)),
                Err(error) => note(error),
            }
        }
        let listed: BTreeMap<_, _> =
            store.items().filter_map(|item| item.map_err(&mut note).ok()).collect();
        assert!(!(sound && failed), "verify missed damage");
        assert!(may_lack || listed.iter().all(|(at, item)| self.items.get(at) == Some(item)));
        assert!(may_lack || failed || listed == self.items);
        for item in (1 << 32..(1 << 32) + 20).map(Item::first).filter(|_| !read_only) {
            match store.put(item) {
                Ok(address) => store.assert_has(&[(address, item)]),
                Err(error) => assert_names_a_file(&error, dir),
            }
        }
    }
}

/// Tries `rounds` changes of each file. `change` is given an offset, mostly of a byte that is in use.
fn spoil<S: Subject>(rounds: usize, change: impl Fn(&mut Vec<u8>, usize, &mut Rng)) {
    let mut rng = Rng::with_seed(4);
    for specimen in specimens::<S>() {
        let rounds =
            (rounds / specimen.files.len()).max(20) / if specimen.is_cramped { 3 } else { 1 };
        for (name, content) in &specimen.files {
            let used: Vec<_> = (0..content.len()).filter(|at| content[*at] != 0).collect();
            for round in 0..rounds {
                let at = match round % 4 {
                    0 => rng.usize(..content.len()),
                    1 => used[rng.usize(..used.len().min(300))],
                    _ => used[rng.usize(..used.len())],
                };
                let _context = Context(format!("{name:?} at {at}, closed: {}", specimen.closed));
                let mut content = content.clone();
                change(&mut content, at, &mut rng);
                specimen.try_with::<S>(name, Some(content));
            }
        }
    }
}

pub(in crate::tests) fn flipped_bits_never_give_a_wrong_answer<S: Subject>() {
    spoil::<S>(500, |content, at, rng| content[at] ^= 1 << rng.u8(..8));
}

pub(in crate::tests) fn cut_and_missing_files_never_give_a_wrong_answer<S: Subject>() {
    spoil::<S>(150, |content, at, rng| match rng.u8(..3) {
        0 => content.truncate(at),
        1 => content.truncate(at / 4096 * 4096),
        _ => content[at..].fill(0),
    });
    for specimen in specimens::<S>() {
        for name in specimen.files.keys() {
            let _context = Context(format!("{name:?} gone, closed: {}", specimen.closed));
            specimen.try_with::<S>(name, None);
            specimen.try_with::<S>(name, Some(Vec::new()));
        }
    }
}

/// Huge lengths, and words and sectors that belong elsewhere.
pub(in crate::tests) fn scrambled_words_never_give_a_wrong_answer<S: Subject>() {
    spoil::<S>(200, |content, at, rng| {
        let len = [8, 8, 512, 4096][rng.usize(..4)].min(content.len());
        let align = |at: usize| (at / len * len).min(content.len() - len);
        let (to, from) = (align(at), align(rng.usize(..content.len())));
        match rng.u8(..3) {
            0 => content[to..to + len].fill(0xff),
            1 => rng.fill(&mut content[to..to + len]),
            _ => content.copy_within(from..from + len, to),
        }
    });
}

pub(in crate::tests) fn a_backup_is_not_updated_after_a_repair_that_lost_data<S: Subject>() {
    let (dir, old, new) = (scratch(), scratch(), scratch());
    let store = S::open(dir.path()).unwrap();
    let items = store.fill(0..100);
    store.backup(old.path()).and_then(|_| store.close()).unwrap();
    let mut files = read_files(dir.path());
    files.values_mut().for_each(|content| content.truncate(4096));
    write_files(dir.path(), &files);
    assert!(S::repair(dir.path()).unwrap().lost > 0);

    let store = S::open_read_only(dir.path()).unwrap();
    let error = store.backup(old.path()).unwrap_err();
    assert!(matches!(error, Error::Diverged { cause, .. } if cause.contains("repair")), "{error}");
    S::open_read_only(old.path()).unwrap().assert_has(&items);
    store.backup(new.path()).and_then(|_| store.backup(new.path())).unwrap();
}

/// The lanes are given the right epoch and count, so that only their entries can betray them.
pub(in crate::tests) fn verify_finds_a_trie_that_is_out_of_date<S: Subject>() {
    let lane = Path::new("lane-000000");
    for change in 0..3 {
        let (dir, _context) = (scratch(), Context(format!("change {change}")));
        let items = S::open(dir.path()).unwrap().fill(0..20);
        let (mut old, store) = (read_files(dir.path())[lane].clone(), S::open(dir.path()).unwrap());
        match change {
            1 if S::OVERWRITES => _ = store.put(Item { key: 3, version: 1 }).unwrap(),
            2 if S::DELETES => {
                assert!(store.delete(items[3].0).unwrap() && store.fill(20..21).len() == 1)
            }
            _ => _ = store.fill(20..21),
        }
        drop(store);
        let mut files = read_files(dir.path());
        old[..2 * 4096].copy_from_slice(&files[lane][..2 * 4096]);
        files.insert(lane.into(), old);
        write_files(dir.path(), &files);
        for read_only in [true, false] {
            let store = S::open_with(dir.path(), S::options().read_only(read_only)).unwrap();
            // A log never trusts its table, and finds the record without it.
            let is_right = !S::DELETES && store.get(20).unwrap() == Some(Item::first(20));
            assert_eq!(store.verify().unwrap().is_ok(), is_right);
        }
    }
}

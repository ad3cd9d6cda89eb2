//! The models. A key's four route bits say in which leaf it lies, and when that leaf splits.

use std::sync::Arc;

use crate::fixture::{Tiny, check, keys, value_of};
use crate::lanes::{Heap, PageNo, Pages, Table, zeroed};
use crate::platform::{FIRST_LANE_PAGES, Ordering};
use crate::positions::{Place, Positions};
use crate::trie::Reuse;

#[test]
fn of_two_inserts_of_one_key_exactly_one_wins() {
    let [key] = keys([0]);
    check(4, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[]);
        let other = trie.spawn(move |trie| trie.insert(key, 1));
        let outcome = (trie.insert(key, 2), other.join().unwrap(), trie.get(key));
        assert!(matches!(outcome, (None, Some(2), Some(2)) | (Some(1), None, Some(1))));
        assert_eq!(trie.scan(true), [key]);
    });
}

#[test]
fn of_two_inserts_of_one_key_into_a_full_leaf_exactly_one_wins() {
    let [a, b, key] = keys([0b0000, 0b1000, 0b0100]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a, b]);
        let other = trie.spawn(move |trie| trie.insert(key, value_of(key)));
        assert_ne!(trie.insert(key, value_of(key)), other.join().unwrap());
        trie.assert_holds(&[a, b, key]);
    });
}

#[test]
fn two_keys_that_race_for_the_last_slot_are_both_kept() {
    let [a, b, c] = keys([0b0000, 0b1000, 0b0100]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a]);
        let other = trie.spawn(move |trie| trie.add(b));
        trie.add(c);
        other.join().unwrap();
        trie.assert_holds(&[a, b, c]);
    });
}

#[test]
fn a_read_during_an_insert_sees_all_or_nothing() {
    let [a, b] = keys([0, 0]);
    check(4, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a]);
        let reader = trie.spawn(move |trie| (trie.get(b), trie.get(a)));
        trie.add(b);
        let (new, old) = reader.join().unwrap();
        assert!(new.is_none_or(|value| value == value_of(b)));
        assert_eq!(old, Some(value_of(a)));
    });
}

/// Reads each key of a leaf while the writer does `first`, splits the leaf and reuses it.
fn read_during_split_and_reuse(first: fn(&Tiny)) {
    // The first split leaves both keys in one half, so the second follows, into the first leaf.
    let [a, b, c] = keys([0b0000, 0b0100, 0b0001]);
    for key in [a, b] {
        check(3, move || {
            let trie = Tiny::new(Reuse::AtOnce, &[a, b]);
            let reader = trie.spawn(move |trie| trie.get(key));
            first(&trie);
            trie.add(c);
            assert_eq!(reader.join().unwrap(), Some(value_of(key)));
        });
    }
}

#[test]
fn a_read_during_a_split_and_the_reuse_of_its_leaf_finds_its_key() {
    read_during_split_and_reuse(|_| ());
}

#[test]
fn a_read_during_the_making_of_a_branch_finds_its_key() {
    let [a, b, other, c] = keys([0b0000, 0b0001, 0b0010, 0b0000]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a, b, other]);
        let reader = trie.spawn(move |trie| trie.get(b));
        trie.add(c);
        assert_eq!(reader.join().unwrap(), Some(value_of(b)));
    });
}

#[test]
fn a_scan_during_a_split_meets_each_key_once() {
    let [a, b, c] = keys([0b0000, 0b1000, 0b0100]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a, b]);
        let reader = trie.spawn(|trie| trie.scan(false));
        trie.add(c);
        let met = reader.join().unwrap();
        assert!(met == [a, b] || met == [a, b, c], "{met:?}");
    });
}

#[test]
fn two_splits_under_one_branch_lose_nothing() {
    let all = keys([0b0000, 0b1000, 0b0100, 0b1100, 0b0001, 0b1001]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &all[..4]);
        let other = trie.spawn(move |trie| trie.add(all[4]));
        trie.add(all[5]);
        other.join().unwrap();
        trie.assert_holds(&all);
    });
}

#[test]
fn a_read_that_began_at_an_old_root_finds_its_key() {
    // The old root keeps its pointer to the leaf.
    read_during_split_and_reuse(|trie| trie.0.widen_root().unwrap());
}

#[test]
fn a_split_during_the_widening_of_the_root_is_kept() {
    // The second set of keys needs a branch under the old root, and none under the new.
    for routes in [[0b0000, 0b0100, 0b1000, 0b0010], [0b0000, 0b0001, 0b0010, 0b0000]] {
        let all = keys(routes);
        check(3, move || {
            let trie = Tiny::new(Reuse::AtOnce, &all[..3]);
            let other = trie.spawn(move |trie| trie.add(all[3]));
            trie.0.widen_root().unwrap();
            other.join().unwrap();
            trie.assert_holds(&all);
        });
    }
}

#[test]
fn a_page_that_is_published_has_its_lane() {
    check(4, || {
        let lanes = Arc::new([zeroed(FIRST_LANE_PAGES), zeroed(1)]);
        let table = Arc::new(Table::new());
        let reader = loom::thread::spawn({
            let (table, lanes) = (table.clone(), lanes.clone());
            move || {
                for (index, lane) in lanes.iter().enumerate().rev() {
                    let page = table.get(PageNo::head_of(index));
                    assert!(page.is_none_or(|page| std::ptr::eq(page, lane.as_ptr())));
                }
            }
        });
        for (index, lane) in lanes.iter().enumerate() {
            // SAFETY: the lanes outlive every use of the table, and are published in order.
            unsafe { table.publish(index, lane.as_ptr().cast_mut(), lane.len() as u32) };
        }
        reader.join().unwrap();
    });
}

/// The keys in each page's two slots, read one page after another as a sync would.
fn keys_by_page(trie: &Tiny) -> Vec<[u64; 2]> {
    let pages = (FIRST_LANE_PAGES + 3..).map_while(|page| trie.0.pages().page(PageNo(page)));
    pages.map(|page| [3, 5].map(|word| page[word].load(Ordering::Relaxed))).collect()
}

#[test]
fn a_checkpoint_during_a_split_leaves_each_key_a_synced_copy() {
    let [a, b, c, later @ ..] = keys([0b0000, 0b1000, 0b0100, 0b1100, 0b1001, 0b0001]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AfterCheckpoint, &[a, b]);
        let checkpoint = trie.spawn(|trie| {
            trie.0.begin_checkpoint();
            let disk = keys_by_page(&trie);
            trie.0.finish_checkpoint();
            disk
        });
        trie.add(c);
        let disk = checkpoint.join().unwrap();
        // These reuse whatever is free. Power may fail with a page in either state.
        later.iter().for_each(|key| trie.add(*key));
        let memory = keys_by_page(&trie);
        for key in [a, b] {
            let safe =
                |(old, new): (&[u64; 2], &[u64; 2])| (0..2).any(|i| [old[i], new[i]] == [key; 2]);
            assert!(disk.iter().zip(&memory).any(safe), "{key} in {disk:?} and {memory:?}");
        }
    });
}

#[test]
fn a_log_record_that_is_counted_has_its_position_and_its_frame() {
    check(4, || {
        let positions = Arc::new(Positions(Heap::new()));
        // They stand for the file. Loom fails a read that is not ordered after the write.
        let frames = std::rc::Rc::new([0, 0, 0].map(loom::cell::Cell::new));
        let reader = loom::thread::spawn({
            let (positions, frames) = (positions.clone(), frames.clone());
            move || {
                let count = positions.count();
                assert!([0, 2, 3].contains(&count), "half a batch");
                for seq in 0..count {
                    assert_eq!(frames[positions.get(seq).unwrap().offset as usize].get(), seq + 1);
                }
            }
        });
        for batch in [0..2, 2..3] {
            for seq in batch.clone() {
                frames[seq as usize].set(seq + 1);
                positions.set(seq, Place { segment: 1, offset: seq });
            }
            positions.publish(batch.end);
        }
        reader.join().unwrap();
    });
}

#[test]
fn reads_during_replaces_and_a_remove_never_go_back() {
    // The first replace takes the vacant slot. The second has to copy the leaf, and the third reuses it.
    let [key] = keys([0]);
    check(2, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[]);
        trie.insert(key, 1);
        let reader = trie.spawn(move |trie| [trie.get(key), trie.get(key)]);
        (1..4).for_each(|old| trie.replace(key, old, Some(old + 1)));
        let seen = reader.join().unwrap().map(Option::unwrap);
        assert!(seen.is_sorted() && (1..=4).contains(&seen[1]), "{seen:?}");
    });
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[]);
        trie.insert(key, 1);
        let reader = trie.spawn(move |trie| [trie.get(key), trie.get(key)]);
        trie.replace(key, 1, Some(2));
        trie.replace(key, 2, None);
        let seen = reader.join().unwrap().map(|value| value.unwrap_or(3));
        assert!(seen.is_sorted(), "{seen:?}");
    });
}

#[test]
fn a_remove_during_a_split_stays_removed() {
    let [a, b, c] = keys([0b0000, 0b1000, 0b0100]);
    check(3, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a, b]);
        let other = trie.spawn(move |trie| trie.replace(a, value_of(a), None));
        trie.add(c);
        other.join().unwrap();
        trie.assert_holds(&[b, c]);
    });
}

/// Two sibling leaves, of which the removal of `gone` leaves one empty, so that they merge.
fn before_a_merge() -> (Tiny, [u64; 3]) {
    let [kept, gone, spare, new] = keys([0b0000, 0b1000, 0b0100, 0b1100]);
    let trie = Tiny::new(Reuse::AtOnce, &[kept, gone, spare]);
    trie.remove(spare);
    assert_eq!(trie.leaves(), 2);
    (trie, [kept, gone, new])
}

#[test]
fn a_read_during_a_merge_and_the_reuse_of_its_leaves_finds_its_key() {
    check(3, || {
        let (trie, [kept, gone, _]) = before_a_merge();
        let reader = trie.spawn(move |trie| trie.get(kept));
        trie.remove(gone);
        assert_eq!(trie.leaves(), 1);
        // These fill the merged leaf, and copy it into the pages of the old ones.
        for _ in 0..2 {
            trie.replace(kept, value_of(kept), Some(value_of(kept)));
        }
        assert_eq!(reader.join().unwrap(), Some(value_of(kept)));
    });
}

#[test]
fn a_scan_during_a_merge_meets_each_key_once() {
    check(3, || {
        let (trie, [kept, gone, _]) = before_a_merge();
        let reader = trie.spawn(|trie| trie.scan(false));
        trie.remove(gone);
        let met = reader.join().unwrap();
        assert!(met == [kept] || met == [kept, gone], "{met:?}");
    });
}

#[test]
fn a_write_to_either_leaf_during_a_merge_is_kept() {
    check(2, || {
        let (trie, [kept, gone, new]) = before_a_merge();
        let other = trie.spawn(move |trie| trie.add(new));
        trie.remove(gone);
        other.join().unwrap();
        trie.assert_holds(&[kept, new]);
    });
    check(2, || {
        let (trie, [kept, gone, _]) = before_a_merge();
        let other = trie.spawn(move |trie| trie.remove(kept));
        trie.remove(gone);
        other.join().unwrap();
        trie.assert_holds(&[]);
    });
}

#[test]
fn a_leaf_that_is_copied_during_a_merge_does_not_come_back() {
    check(2, || {
        let (trie, [kept, gone, _]) = before_a_merge();
        // The second of these finds the leaf full, and copies it.
        let other = trie.spawn(move |trie| {
            trie.replace(kept, value_of(kept), Some(1));
            trie.replace(kept, 1, Some(2));
        });
        trie.remove(gone);
        other.join().unwrap();
        assert_eq!((trie.get(kept), trie.scan(true)), (Some(2), vec![kept]));
    });
}

#[test]
fn a_read_in_a_root_and_a_branch_that_a_shrink_frees_finds_its_key() {
    let [a, b, c] = keys([0b0000, 0b0001, 0b0000]);
    check(2, move || {
        let trie = Tiny::new(Reuse::AtOnce, &[a, b, c]);
        let reader = trie.spawn(move |trie| trie.get(b));
        trie.0.rebuild_root().unwrap();
        assert_eq!(reader.join().unwrap(), Some(value_of(b)));
    });
}

//! Models of reads, writes and scans beside a sweep, after which the young trie's pages are used again.

use std::sync::Arc;

use crate::fixture::{SEEDS, check};
use crate::generations::{Ahead, Generations, Lineup, Side};
use crate::lanes::Heap;
use crate::platform::SHARDS;
use crate::trie::{Change, Cursor, Fixed, Reuse};

#[derive(Clone)]
struct Two(Arc<Generations<Heap, Fixed<u32, u32>>>);

impl Two {
    /// The old trie has `pairs`, and writes go to a young one.
    fn new(pairs: &[(u32, u32)]) -> Self {
        // Made now, so that making them later does not order the threads.
        let _ = SHARDS.len();
        let young = [Heap::new(), Heap::new()];
        let two =
            Self(Generations::new(Heap::new(), young, Fixed::new(), SEEDS, Reuse::AtOnce).into());
        two.0.old().clear().unwrap();
        for side in Side::BOTH {
            two.0.young(side).clear().unwrap();
        }
        for (key, value) in pairs {
            assert_eq!(two.insert(*key, *value), None);
        }
        two.0.change_lineup(Lineup::new(Some(Side::A), None));
        two
    }

    fn freeze(&self) {
        self.0.change_lineup(Lineup::new(Some(Side::B), Some(Side::A)));
    }

    fn sweep(&self) {
        self.0.move_keys(Side::A, &self.0.plan(Side::A, &mut |_| ()).unwrap()).unwrap();
        self.0.change_lineup(Lineup::new(Some(Side::B), None));
        self.0.young(Side::A).clear().unwrap();
    }

    /// The value that the key had before.
    fn insert(&self, key: u32, value: u32) -> Option<u32> {
        let mut existing = [0; 4];
        let new = self.0.insert(&key.to_le_bytes(), &value.to_le_bytes(), &mut existing, |_| ());
        (!new.unwrap()).then_some(u32::from_le_bytes(existing))
    }

    fn change(&self, key: u32, old: u32, new: Option<u32>, in_place: bool) {
        let (key, old, new) = (key.to_le_bytes(), old.to_le_bytes(), new.map(u32::to_le_bytes));
        let change = Change::new(&key, Some(&old), new.as_ref().map(|new| &new[..]));
        assert!(
            if in_place { self.0.change_in_place(change) } else { self.0.change(change) }.unwrap()
        );
    }

    fn get(&self, key: u32, is_final: bool) -> Option<u32> {
        let (key, mut value) = (key.to_le_bytes(), [0; 4]);
        let quick = match is_final {
            true => self.0.try_get_final(&key, &mut value),
            false => self.0.try_get(&key, &mut value),
        };
        let found = quick.unwrap_or_else(|| self.0.get(&key, &mut value).unwrap());
        found.then_some(u32::from_le_bytes(value))
    }

    fn scan(&self) -> Vec<[u32; 2]> {
        let (mut pairs, mut next, mut ahead) = (Vec::new(), Some(Cursor::START), Ahead::default());
        while let Some(cursor) = next {
            let step = self.0.scan(cursor, &mut ahead, false);
            assert!(step.damage.is_empty(), "{:?}", step.damage);
            pairs.extend(step.pairs.chunks(8).map(bytemuck::pod_read_unaligned::<[u32; 2]>));
            next = step.next;
        }
        pairs.sort_unstable();
        pairs
    }

    fn beside(&self, other: impl FnOnce(Self) + 'static, own: impl FnOnce()) {
        let two = self.clone();
        let other = loom::thread::spawn(move || other(two));
        own();
        other.join().unwrap();
    }
}

#[test]
fn a_read_finds_a_key_that_is_being_swept() {
    for is_final in [true, false] {
        check(2, move || {
            let two = Two::new(&[]);
            two.insert(1, 10);
            two.freeze();
            two.beside(|two| two.sweep(), || assert_eq!(two.get(1, is_final), Some(10)));
        });
    }
}

#[test]
fn a_read_beside_a_sweep_never_finds_what_was_replaced_or_removed() {
    for new in [Some(11), None] {
        check(2, move || {
            let two = Two::new(&[(1, 10)]);
            two.change(1, 10, new, false);
            two.freeze();
            two.beside(|two| two.sweep(), || assert_eq!(two.get(1, false), new));
            assert_eq!(two.0.old().len(), u64::from(new.is_some()));
        });
    }
}

#[test]
fn of_two_inserts_of_one_key_around_a_sweep_exactly_one_wins() {
    check(2, || {
        let (two, outcome) = (Two::new(&[]), Arc::new(std::sync::OnceLock::new()));
        let theirs = outcome.clone();
        let other = move |two: Two| {
            theirs.set(two.insert(1, 10)).unwrap();
            two.freeze();
            two.sweep();
        };
        let mut ours = None;
        two.beside(other, || ours = two.insert(1, 20));
        let outcome = (outcome.get().copied().flatten(), ours, &two.scan()[..]);
        assert!(matches!(outcome, (None, Some(10), [[1, 10]]) | (Some(20), None, [[1, 20]])));
        assert_eq!(two.0.old().len(), 1);
    });
}

#[test]
fn a_change_of_a_key_that_is_being_swept_stands() {
    for in_place in [false, true] {
        check(2, move || {
            let two = Two::new(&[]);
            two.insert(1, 10);
            two.freeze();
            two.beside(|two| two.sweep(), || two.change(1, 10, Some(11), in_place));
            assert_eq!(two.scan(), [[1, 11]]);
        });
    }
}

#[test]
fn a_scan_beside_a_sweep_meets_each_key_once() {
    check(1, || {
        let two = Two::new(&[(1, 10), (2, 20)]);
        two.insert(3, 30);
        two.change(2, 20, Some(21), false);
        two.freeze();
        two.beside(|two| two.sweep(), || assert_eq!(two.scan(), [[1, 10], [2, 21], [3, 30]]));
    });
}

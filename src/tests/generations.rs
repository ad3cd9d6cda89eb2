//! The generations against a map, with several values under a key and a sweep at every stage.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::rig::Context;
use crate::folder::Role;
use crate::generations::{Ahead, Generations, Lineup};
use crate::lanes::{Lanes, PageNo};
use crate::trie::{Change, Cursor, Fixed, Hash, Reuse, Seeds};

const KEYS: u32 = 400;

struct Pair {
    generations: Generations<Lanes, Fixed<u32, u32>>,
    model: BTreeSet<[u32; 2]>,
    /// What the sweep has yet to move.
    plan: Vec<(PageNo, Hash)>,
    rng: Rng,
}

impl Pair {
    fn new(seed: u64) -> Self {
        let [old, young @ ..] =
            [Role::Lane, Role::YoungA, Role::YoungB].map(|it| Lanes::new(None, it));
        let generations =
            Generations::new(old, young, Fixed::new(), Seeds::new([seed; 4]), Reuse::AtOnce);
        generations.old().clear().unwrap();
        Self { generations, model: BTreeSet::new(), plan: Vec::new(), rng: Rng::with_seed(seed) }
    }

    fn values(&self, key: u32) -> Vec<u32> {
        self.model.range([key, 0]..=[key, u32::MAX]).map(|[_, value]| *value).collect()
    }

    fn change(&mut self, fresh: u32) {
        let keys = if self.rng.bool() { 5 } else { KEYS };
        let key = self.rng.u32(..keys);
        let held = self.values(key);
        // Now and then the old value is one that the key does not have.
        let old = self.rng.choice([&held[..], &[u32::MAX]].concat());
        let old = old.filter(|_| held.len() > 3 || self.rng.u8(..3) > 0);
        let new = Some(fresh).filter(|_| old.is_none() || self.rng.bool());
        let [key_bytes, old_bytes, new_bytes] =
            [Some(key), old, new].map(|it| it.map(u32::to_le_bytes));
        let [key_bytes, old_bytes, new_bytes] =
            [&key_bytes, &old_bytes, &new_bytes].map(|it| it.as_ref().map(|bytes| &bytes[..]));
        let change = Change::new(key_bytes.unwrap(), old_bytes, new_bytes);
        let in_place = self.rng.u8(..4) == 0 && self.generations.change_in_place(change).unwrap();
        let made = in_place || self.generations.change(change).unwrap();
        assert_eq!(made, old != Some(u32::MAX));
        if made {
            self.model.retain(|pair| Some(*pair) != old.map(|old| [key, old]));
            self.model.extend(new.map(|new| [key, new]));
        }
        self.check_key(key);
    }

    fn advance_sweep(&mut self) {
        let (generations, lineup) = (&self.generations, self.generations.lineup());
        match lineup.frozen() {
            Some(_) if self.plan.is_empty() => {
                generations.change_lineup(Lineup::new(lineup.active(), None));
            }
            Some(frozen) => {
                let rest = self.plan.split_off(self.rng.usize(..=self.plan.len().min(20)));
                generations.move_keys(frozen, &self.plan).unwrap();
                // A sweep that has failed begins again.
                let again = self.rng.u8(..20) == 0;
                self.plan =
                    if again { generations.plan(frozen, &mut |_| ()).unwrap() } else { rest };
            }
            None => {
                let active = Some(lineup.spare()).filter(|_| self.rng.u8(..4) > 0);
                generations.young(lineup.spare()).clear().unwrap();
                generations.change_lineup(Lineup::new(active, lineup.active()));
                let plan = lineup.active().map(|frozen| generations.plan(frozen, &mut |_| ()));
                self.plan = plan.transpose().unwrap().unwrap_or_default();
            }
        }
    }

    fn check_key(&self, key: u32) {
        let (expected, mut found, mut first) = (self.values(key), crate::trie::Few::new(), [0; 4]);
        let key = key.to_le_bytes();
        self.generations.get_all(&key, &mut found, bytemuck::pod_read_unaligned::<u32>).unwrap();
        found.sort_unstable();
        assert_eq!(found[..], expected);
        if let Some(is_there) = self.generations.try_get(&key, &mut first) {
            assert_eq!(is_there, !expected.is_empty());
            assert!(!is_there || expected.contains(&u32::from_le_bytes(first)));
        }
    }

    fn check_all(&self) {
        let (mut found, mut next, mut ahead) = (Vec::new(), Some(Cursor::START), Ahead::default());
        while let Some(cursor) = next {
            let step = self.generations.scan(cursor, &mut ahead, true);
            assert!(step.damage.is_empty(), "{:?}", step.damage);
            found.extend(step.pairs.chunks(8).map(bytemuck::pod_read_unaligned::<[u32; 2]>));
            next = step.next;
        }
        found.sort_unstable();
        assert!(found.iter().eq(&self.model), "{found:?} against {:?}", self.model);
        assert_eq!(self.generations.old().len(), self.model.len() as u64);
        (0..KEYS).for_each(|key| self.check_key(key));
    }
}

#[test]
fn changes_and_sweeps_in_any_order_match_a_map() {
    for seed in 0..10 {
        let (mut pair, _context) = (Pair::new(seed), Context(format!("seed {seed}")));
        for step in 0..4_000 {
            match pair.rng.u8(..100) {
                0 => pair.check_all(),
                1..8 => pair.advance_sweep(),
                _ => pair.change(step),
            }
        }
        pair.check_all();
    }
}

//! A trie with two slots a leaf, and keys that go where a model wants them.

use std::sync::Arc;

use crate::lanes::Heap;
use crate::platform::SHARDS;
use crate::trie::{Change, Cursor, Fixed, Reuse, Seeds, Trie};

pub(crate) const SEEDS: Seeds = Seeds::new([11, 22, 33, 44]);

/// An entry spans two words, so a read can be torn.
#[derive(Clone)]
pub(crate) struct Tiny(pub(crate) Arc<Trie<Heap, Fixed<u64, u32>>>);

impl Tiny {
    /// Holds `keys`, each with the value [`value_of`] it.
    pub(crate) fn new(reuse: Reuse, keys: &[u64]) -> Self {
        // Made now, so that making them later does not order the threads.
        let _ = SHARDS.len();
        let tiny = Self(Arc::new(Trie::new(Heap::new(), Fixed::new(), SEEDS, reuse)));
        tiny.0.clear().unwrap();
        keys.iter().for_each(|key| tiny.add(*key));
        tiny
    }

    /// The value that the key had before.
    pub(crate) fn insert(&self, key: u64, value: u32) -> Option<u32> {
        let mut existing = [0; 4];
        let key = key.to_le_bytes();
        let new =
            self.0.insert(self.0.hash(&key), &key, &value.to_le_bytes(), &mut existing, |_| ());
        (!new.unwrap()).then_some(u32::from_le_bytes(existing))
    }

    pub(crate) fn add(&self, key: u64) {
        assert_eq!(self.insert(key, value_of(key)), None);
    }

    pub(crate) fn replace(&self, key: u64, old: u32, new: Option<u32>) {
        let new = new.map(u32::to_le_bytes);
        let (key, new) = (key.to_le_bytes(), new.as_ref().map(|new| &new[..]));
        assert!(self.0.change(Change::new(&key, Some(&old.to_le_bytes()), new)).unwrap());
    }

    pub(crate) fn remove(&self, key: u64) {
        self.replace(key, value_of(key), None);
    }

    pub(crate) fn leaves(&self) -> usize {
        std::iter::successors(Some(Cursor::START), |at| self.0.survey(*at, false).unwrap().next)
            .count()
    }

    pub(crate) fn get(&self, key: u64) -> Option<u32> {
        let mut value = [0; 4];
        let quick = self.0.try_get(self.0.hash(&key.to_le_bytes()), &key.to_le_bytes(), &mut value);
        let found = quick.unwrap_or_else(|| self.0.get(&key.to_le_bytes(), &mut value).unwrap());
        found.then_some(u32::from_le_bytes(value))
    }

    /// The keys that a scan meets, sorted.
    pub(crate) fn scan(&self, thorough: bool) -> Vec<u64> {
        let (mut keys, mut next) = (Vec::new(), Some(Cursor::START));
        while let Some(cursor) = next {
            let step = self.0.scan(cursor, thorough);
            assert!(step.damage.is_empty(), "{:?}", step.damage);
            let pairs = step.pairs.chunks(12);
            keys.extend(pairs.map(|pair| bytemuck::pod_read_unaligned::<u64>(&pair[..8])));
            next = step.next;
        }
        keys.sort_unstable();
        keys
    }

    /// Asserts that the trie is sound, and holds just `keys`.
    pub(crate) fn assert_holds(&self, keys: &[u64]) {
        let mut keys = keys.to_vec();
        keys.sort_unstable();
        assert_eq!(self.scan(true), keys);
        assert_eq!(self.0.len(), keys.len() as u64);
        keys.iter().for_each(|key| assert_eq!(self.get(*key), Some(value_of(*key))));
    }

    pub(crate) fn spawn<T: 'static>(
        &self,
        run: impl FnOnce(Self) -> T + 'static,
    ) -> loom::thread::JoinHandle<T> {
        let tiny = self.clone();
        loom::thread::spawn(move || run(tiny))
    }
}

pub(crate) fn value_of(key: u64) -> u32 {
    !key as u32
}

/// For each of `routes`, a key whose route begins with those four bits.
pub(crate) fn keys<const N: usize>(routes: [u64; N]) -> [u64; N] {
    let mut candidates = 1_000_u64..;
    routes.map(|route| {
        candidates.find(|key| SEEDS.hash(&key.to_le_bytes()).route().0 >> 60 == route).unwrap()
    })
}

/// Runs `model` with up to `preemptions` forced thread switches, or as `LOOM_MAX_PREEMPTIONS` says.
pub(crate) fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    builder.check(model);
}

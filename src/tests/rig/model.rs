//! What a store may hold: now, and after a power loss.

use std::collections::BTreeMap;

use super::{Address, Item, Subject};

/// A key's version, or `None` if it is not there.
type State = Option<u64>;

#[derive(Clone, Debug)]
struct Known {
    address: Option<Address>,
    /// More than one only while a write is under way, or after it has failed.
    now: Vec<State>,
    /// The last synced state and all later ones.
    after_power_loss: Vec<State>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Model {
    keys: BTreeMap<u64, Known>,
    /// The keys of each atomic batch. They are not written again.
    batches: Vec<Vec<u64>>,
}

impl Model {
    /// From now on `key` may be in `state`.
    pub(super) fn begin(&mut self, key: u64, state: State) {
        let absent = || Known { address: None, now: vec![None], after_power_loss: vec![None] };
        let known = self.keys.entry(key).or_insert_with(absent);
        known.now.push(state);
        known.after_power_loss.push(state);
    }

    pub(super) fn begin_batch(&mut self, items: &[Item], atomic: bool) {
        items.iter().for_each(|item| self.begin(item.key, Some(item.version)));
        self.batches.extend(atomic.then(|| items.iter().map(|item| item.key).collect()));
    }

    /// The last write that began on `key` has returned.
    pub(super) fn done(&mut self, key: u64, address: Address) {
        let known = self.keys.get_mut(&key).unwrap();
        known.now.drain(..known.now.len() - 1);
        known.address = Some(address);
    }

    /// All writes that have returned are durable.
    pub(super) fn synced(&mut self) {
        for known in self.keys.values_mut().filter(|known| known.now.len() == 1) {
            known.after_power_loss.clone_from(&known.now);
        }
    }

    /// Power has failed, and nothing has been written since.
    pub(super) fn after_power_loss(&self) -> Self {
        let mut model = self.clone();
        model.keys.values_mut().for_each(|known| known.now.clone_from(&known.after_power_loss));
        model
    }

    /// Either of two models may hold, key by key.
    pub(super) fn or(mut self, earlier: &Self) -> Self {
        for (key, known) in &mut self.keys {
            known.now.extend(earlier.keys.get(key).map_or(vec![None], |known| known.now.clone()));
        }
        self
    }

    /// Asserts that `store` holds one of the allowed states of each key, and nothing else.
    pub(super) fn check(&self, store: &impl Subject) {
        let mut found = BTreeMap::new();
        for item in store.items() {
            let (address, item) = item.unwrap();
            assert!(self.keys.contains_key(&item.key), "{item:?} was never put");
            assert_eq!(found.insert(item.key, item.version), None, "{item:?} came twice");
            assert_eq!(store.get(address).unwrap(), Some(item));
        }
        assert_eq!(store.len(), found.len() as u64);
        for (&key, known) in &self.keys {
            let state = found.get(&key).copied();
            assert!(known.now.contains(&state), "key {key} is {state:?}, against {known:?}");
            if let Some(address) = known.address {
                let item = state.map(|version| Item { key, version });
                assert_eq!(store.get(address).unwrap(), item);
            }
        }
        for batch in &self.batches {
            let there = batch.iter().filter(|key| found.contains_key(key)).count();
            assert!(there == 0 || there == batch.len(), "{there} of the batch {batch:?}");
        }
    }
}

//! Changing the registry. A keyspace that is cleared or removed merely loses its space, whose records
//! are deleted later.

use std::collections::BTreeMap;

use super::changes::Changes;
use super::head::HeadGuard;
use super::key::Space;
use super::record::{Body, Form};
use super::registry::{COPIES, Registry, Stamp, UNNAMED};
use super::scan::Order;
use super::tally::Counted;
use super::view::View;
use crate::error::{Error, Result};
use crate::report::Report;

/// How many keys each space was found to have.
pub(super) type Census = BTreeMap<Space, u64>;

impl HeadGuard<'_> {
    /// Creates the keyspace `name`, unless it is there.
    pub(super) fn create_keyspace(&mut self, name: &str) -> Result<()> {
        self.change_registry(|registry| match registry.space(name) {
            Some(_) => Ok(()),
            None => registry.renew(name),
        })
    }

    pub(super) fn clear_keyspace(&mut self, name: &str) -> Result<()> {
        // Its records have the present space already, and are to come after this.
        if name == UNNAMED && self.has_open_batch() {
            return Err(Error::BatchOpen);
        }
        if self.view().len_of(name)? == 0 {
            return self.view().folder().check_writable();
        }
        self.change_registry(|registry| registry.renew(name))
    }

    /// Says whether there was such a keyspace.
    pub(super) fn remove_keyspace(&mut self, name: &str) -> Result<bool> {
        self.change_registry(|registry| Ok(registry.remove(name)))
    }

    /// Takes the cleared spaces that have no records left out of the registry.
    pub(super) fn forget_empty_spaces(&mut self) -> Result<()> {
        self.change_registry(|_| Ok(()))
    }

    fn change_registry<T>(&mut self, change: impl FnOnce(&mut Registry) -> Result<T>) -> Result<T> {
        let view = self.view();
        view.folder().check_writable()?;
        let old = view.registry()?;
        let (mut new, len) = (Registry::clone(&old), view.keys().len());
        let outcome = change(&mut new)?;
        let mut counted = Counted { changes: Changes::default(), len };
        if new.unnamed() != old.unnamed() {
            counted.set_count(view, old.unnamed(), len);
            counted.len = 0;
        }
        for space in new.cleared().clone() {
            if space != old.unnamed() && Report::default().note(view.count(space))? == Some(0) {
                new.forget(space);
            }
        }
        if new != *old {
            self.commit_registry(&new, counted)?;
        }
        Ok(outcome)
    }

    fn commit_registry(&mut self, registry: &Registry, mut counted: Counted) -> Result<()> {
        let (keys, bytes) = (self.view().keys(), registry.encode());
        for key in COPIES {
            counted.changes.push(keys, key, &Body::new(Form::Plain, &bytes));
        }
        self.begin_change()?;
        self.view().folder().note_keyspaces()?;
        let before = keys.stamp();
        keys.set_stamp(Stamp::UNSURE);
        let committed = self.commit_counted(&counted);
        // A batch that failed after it was shown stays.
        if committed.is_ok() || keys.is_at_rest() {
            keys.set_stamp(if committed.is_ok() { registry.stamp() } else { before });
        }
        committed
    }

    /// For a repair: makes the registry and the counts fit the records that are left.
    pub(super) fn mend_registry(&mut self, found: &Census) -> Result<()> {
        let view = self.view();
        share_registry(view)?;
        if fits_registry(view, found)? {
            return Ok(());
        }
        let mut registry = Registry::clone(&*view.registry()?);
        registry.take_in(found.keys().copied());
        let count = |space| found.get(&space).copied().unwrap_or(0);
        let mut counted = Counted { changes: Changes::default(), len: count(registry.unnamed()) };
        for key in view.each_in(
            Space::OWN,
            Order::Trie,
            |_| Ok(true),
            |stored| Ok(stored.key.bytes.try_into().ok()),
        ) {
            if let Some(space) = key?.map(u64::from_le_bytes).map(Space) {
                counted.set_count(view, space, 0);
            }
        }
        for space in registry.counted() {
            counted.set_count(view, space, count(space));
        }
        self.commit_registry(&registry, counted)
    }
}

/// How many keys each space but the unnamed one has, if the registry and the counts are right.
fn listed_counts(view: &View, registry: &Registry) -> Result<Census> {
    let mut counts = Census::new();
    for space in registry.counted() {
        counts.insert(space, view.count(space)?);
    }
    counts.retain(|_, count| *count > 0);
    if registry.stamp() != Stamp::NONE {
        counts.insert(Space::OWN, (COPIES.len() + counts.len()) as u64);
    }
    Ok(counts)
}

/// Whether the store's counts are those that were `found`.
pub(super) fn fits_registry(view: &View, found: &Census) -> Result<bool> {
    let (registry, len) = (view.registry()?, view.keys().len());
    let mut counts = listed_counts(view, &registry)?;
    counts.extend((len > 0).then_some((registry.unnamed(), len)));
    Ok(counts == *found)
}

/// The number of keys in all keyspaces.
pub(super) fn total_len(view: &View) -> Result<u64> {
    let registry = view.registry()?;
    registry.names().try_fold(view.keys().len(), |sum, it| Ok(sum.saturating_add(view.len_of(it)?)))
}

/// What the shared words should say: the registry's stamp, and how many entries are not those of
/// the unnamed keyspace. Damage is left to those who need the damaged record.
pub(super) fn shared_words(view: &View) -> Result<(Stamp, Option<u64>)> {
    let Some(registry) = Report::default().note(view.read_registry())? else {
        return Ok((Stamp::UNSURE, None));
    };
    let counts = Report::default().note(listed_counts(view, &registry))?;
    Ok((registry.stamp(), counts.map(|it| it.into_values().fold(0, u64::saturating_add))))
}

/// Sets those words, after a rebuild.
pub(super) fn share_registry(view: &View) -> Result<()> {
    let (stamp, others) = shared_words(view)?;
    if stamp != Stamp::NONE {
        view.folder().note_keyspaces()?;
    }
    view.keys().set_stamp(stamp);
    if let Some(others) = others {
        view.keys().set_others(others);
    }
    Ok(())
}

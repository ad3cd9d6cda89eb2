//! Keeping the counts of keyspaces. A write that changes one takes the new count along in its
//! append, so no crash or backup can part the two.

use std::collections::{BTreeMap, HashMap};

use super::changes::Changes;
use super::key::Space;
use super::record::{Body, Form};
use super::registry::{UNNAMED, count_key};
use super::view::View;
use crate::error::Result;
use crate::report::Report;

/// Changes with the counts that they lead to.
pub(super) struct Counted {
    pub(super) changes: Changes,
    /// The unnamed keyspace's, which is in no record.
    pub(super) len: u64,
}

impl Counted {
    /// Adds the record that gives `space` a `count`.
    pub(super) fn set_count(&mut self, view: &View, space: Space, count: u64) {
        let bytes = count.to_le_bytes();
        let body = if count == 0 { Body::TOMBSTONE } else { Body::new(Form::Plain, &bytes) };
        self.changes.push(view.keys(), count_key(&space), &body);
    }
}

/// `changes` with their counts, unless they change none that is kept in a record. The caller holds
/// the head's lock.
#[inline]
pub(super) fn tally(view: &View, changes: &Changes) -> Result<Option<Counted>> {
    let unnamed = view.space(UNNAMED)?;
    if changes.are_all_in(unnamed) { Ok(None) } else { tally_spaces(view, changes, unnamed) }
}

fn tally_spaces(view: &View, changes: &Changes, unnamed: Space) -> Result<Option<Counted>> {
    let (mut gains, mut earlier) = (BTreeMap::<Space, i64>::new(), HashMap::new());
    for (key, body) in changes.parsed() {
        let is_put = body.form != Form::Tombstone;
        let was_there = match (changes.count() > 1).then(|| earlier.insert(key, is_put)).flatten() {
            Some(was_put) => was_put,
            // A damaged record is replaced like any other.
            None => Report::default().note(view.has_record(key))?.is_none_or(|it| it.is_some()),
        };
        *gains.entry(key.space).or_default() += i64::from(is_put) - i64::from(was_there);
    }
    let len = view.keys().len().saturating_add_signed(gains.remove(&unnamed).unwrap_or(0));
    gains.retain(|_, gain| *gain != 0);
    if gains.is_empty() {
        return Ok(None);
    }
    let mut counted = Counted { changes: changes.clone(), len };
    for (space, gain) in gains {
        counted.set_count(view, space, view.count(space)?.saturating_add_signed(gain));
    }
    Ok(Some(counted))
}

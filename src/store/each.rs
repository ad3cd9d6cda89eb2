//! Iterating over a keyspace, beside writers.

use std::collections::VecDeque;

use super::expiry::Deadline;
use super::key::Space;
use super::location::{Fingerprint, Location, Tag};
use super::record::Form;
use super::scan::{Order, Scan, Sighting};
use super::stored::Stored;
use super::view::View;
use crate::durable::or_error;
use crate::error::{Error, Result};
use crate::mapped::{FLIGHT, Few};
use crate::sys::Access;

impl View {
    /// `sightings` in `order`, but for those that cannot be of `space`.
    pub(super) fn scan<I: Iterator<Item = Result<Few<Sighting>>>>(
        &self,
        space: Option<Space>,
        order: Order,
        sightings: I,
    ) -> Scan<'_, I> {
        Scan::new(self.folder(), self.segments(), space.and_then(Tag::of), order, sightings)
    }

    /// What `open` makes of each key's record in the keyspace `name`, until that is cleared.
    pub(super) fn each<T>(
        &self,
        name: &str,
        order: Order,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>> {
        let is_current = move |space| match self.space(name) {
            Err(Error::NoKeyspace { .. }) => Ok(false),
            now => Ok(now? == space),
        };
        or_error(self.space(name).map(move |space| self.each_in(space, order, is_current, open)))
    }

    /// The same for a space, for as long as it `is_current`.
    ///
    /// While nothing has been written, a record counts because the trie led to it. After that each
    /// fingerprint is looked up afresh.
    pub(super) fn each_in<T>(
        &self,
        space: Space,
        order: Order,
        is_current: impl Fn(Space) -> Result<bool>,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>> {
        let (keys, is_reader) = (self.keys(), self.folder().access() == Access::Read);
        let version = keys.version().filter(|_| matches!(is_current(space), Ok(true)));
        let mut scan = Some(self.scan(Some(space), order, keys.sightings()));
        let (mut found, mut taken) = (VecDeque::new(), 0_usize);
        std::iter::from_fn(move || {
            loop {
                if let Some(item) = found.pop_front() {
                    return Some(item);
                }
                let going = scan.as_mut()?;
                let (fingerprint, mut location) = match going.next()? {
                    Ok(sighting) => sighting,
                    Err(error) => return Some(Err(error)),
                };
                taken += 1;
                if is_reader {
                    self.tidy();
                }
                if version.is_none() || keys.version() != version {
                    if taken.is_multiple_of(FLIGHT) {
                        keys.prefetch(going.upcoming(FLIGHT));
                    }
                    location = location.filter(|at| keys.is_first(fingerprint, *at));
                    if let ended @ (Ok(false) | Err(_)) = is_current(space) {
                        scan = None;
                        return ended.err().map(Err);
                    }
                }
                if let (Some(location), Some(segment)) = (location, going.segment())
                    && let Ok(stored) = Stored::at(segment, location.offset.into())
                    && stored.body.form != Form::Tombstone
                {
                    if stored.key.space != space || stored.has_expired(Deadline::now) {
                        continue;
                    }
                    // After an error the key is looked up again, as its blob may have gone meanwhile.
                    let item = open(&stored);
                    if item.is_ok() {
                        return Some(item);
                    }
                }
                match self.look_up_each(fingerprint, space, &open) {
                    Ok(items) => found.extend(items),
                    Err(error) => {
                        scan.take_if(|_| matches!(error, Error::NeedsRecovery { .. }));
                        return Some(Err(error));
                    }
                }
            }
        })
    }

    #[cold]
    fn look_up_each<T>(
        &self,
        fingerprint: Fingerprint,
        space: Space,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Vec<Result<T>>> {
        let fresh = |stored: &Stored| stored.unless_expired(Deadline::now, || open(stored));
        self.with_locations(fingerprint, |locations| self.each_among(locations, space, fresh))
    }

    /// What `open` makes of the first record of each key of `space` at `locations`, as items of an iteration.
    pub(super) fn each_among<T>(
        &self,
        locations: &[Location],
        space: Space,
        open: impl Fn(&Stored) -> Result<Option<T>>,
    ) -> Result<Vec<Result<T>>> {
        let (mut keys, mut found) = (Vec::new(), Vec::new());
        for location in locations {
            let (key, value) = self.at(*location, |stored| {
                if stored.key.space != space {
                    return Ok((None, None));
                }
                let key = (locations.len() > 1).then(|| stored.key.bytes.to_vec());
                let is_first = !key.as_ref().is_some_and(|it| keys.contains(it));
                let counts = stored.body.form != Form::Tombstone && is_first;
                Ok((key, if counts { open(&stored)? } else { None }))
            })?;
            keys.extend(key);
            found.extend(value.map(Ok));
        }
        Ok(found)
    }
}

//! The reads and writes of one keyspace, which `KvStore` and `Keyspace` share.

use std::time::SystemTime;

use super::batch::check_sizes;
use super::changes::Changes;
use super::engine::Engine;
use super::expiry::Deadline;
use super::key::Key;
use super::location::Location;
use super::stored::Stored;
use super::view::View;
use crate::durable::Handle;
use crate::error::Result;
use crate::mapped::FLIGHT;
use crate::segment::Value;

/// A key and its value.
pub(crate) type Pair = (Value, Value);

/// Each call looks the name up anew, as a `clear` gives it another space.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) engine: &'a Handle<Engine>,
    pub(super) name: &'a str,
    /// The store may be closed during a call.
    pub(super) may_close: bool,
}

impl<'a> Scope<'a> {
    /// Comes before a write, and is held until that is over.
    #[inline]
    fn keep_open(self) -> Result<Option<impl Sized + use<'a>>> {
        self.may_close.then(|| self.engine.keep_open()).transpose()
    }

    #[inline(always)]
    fn find<T>(self, key: &[u8], open: impl Fn(&View, &Stored) -> Result<T>) -> Result<Option<T>> {
        let view = self.engine.view()?;
        view.find(Key::new(view.space(self.name)?, key), |stored| open(view, stored))
    }

    #[inline]
    pub(super) fn get(self, key: &[u8]) -> Result<Option<Value>> {
        self.find(key, View::value)
    }

    pub(super) fn contains_key(self, key: &[u8]) -> Result<bool> {
        Ok(self.find(key, |_, _| Ok(()))?.is_some())
    }

    pub(super) fn get_many(self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        let (view, mut values) = (self.engine.view()?, Vec::with_capacity(keys.len()));
        for flight in keys.chunks(FLIGHT) {
            let space = view.space(self.name)?;
            view.get_flight(flight.iter().map(|key| Key::new(space, key.as_ref())), &mut values)?;
        }
        Ok(values)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Result<Pair>> + 'a {
        self.engine.each(self.name, View::pair)
    }

    pub(super) fn iter_with_deadlines(
        self,
    ) -> impl Iterator<Item = Result<(Pair, Option<SystemTime>)>> + 'a {
        self.engine.each(self.name, |view, stored| {
            Ok((view.pair(stored)?, stored.body.expires.map(Deadline::time)))
        })
    }

    pub(super) fn list(self) -> impl Iterator<Item = Result<(Value, u64)>> + 'a {
        self.engine.each(self.name, |_, stored| Ok((stored.key_value(), stored.value_len()?)))
    }

    #[inline]
    pub(super) fn put(self, key: &[u8], value: &[u8], expires: Option<Deadline>) -> Result<()> {
        self.write_if(key, Some(value), expires, || Ok(true)).map(drop)
    }

    pub(super) fn delete(self, key: &[u8]) -> Result<bool> {
        let _open = self.keep_open()?;
        Ok(self.engine.delete(self.name, &[key])? > 0)
    }

    /// Puts or deletes if `may_write`, which runs under the head's lock, says so.
    #[inline]
    fn write_if(
        self,
        key: &[u8],
        value: Option<&[u8]>,
        expires: Option<Deadline>,
        may_write: impl Fn() -> Result<bool>,
    ) -> Result<bool> {
        check_sizes(key, value.unwrap_or_default())?;
        let (_open, writer) = (self.keep_open()?, self.engine.writer()?);
        let (view, mut drafts) = (&writer.view, writer.files.drafts());
        let mut space = view.space(self.name)?;
        let fingerprint = view.keys().fingerprint(Key::new(space, key));
        view.keys().start_loading(fingerprint);
        let mut body = writer.encoder.encode_change(key, value, &mut drafts)?;
        body.expires = expires;
        let mut changes = Changes::default();
        changes.push_known(fingerprint, Key::new(space, key), &body);
        view.prepare_write(fingerprint);
        let written = writer.retrying(value.is_none(), || {
            let mut head = writer.head.lock();
            if std::mem::replace(&mut space, view.space(self.name)?) != space {
                changes.clear();
                changes.push(view.keys(), Key::new(space, key), &body);
            }
            if may_write()? { head.commit(&changes, &mut drafts).map(|()| true) } else { Ok(false) }
        })?;
        if let Some(deadline) = expires {
            writer.compactor.expect_expiry(deadline);
        }
        if written { self.engine.after_writing(1).map(|()| true) } else { Ok(false) }
    }

    /// Whether `key` still has the value that was seen at `then`. Only one that has moved is read
    /// again, and shown to `is_same`.
    fn still_has(
        self,
        key: &[u8],
        then: Location,
        is_same: impl Fn(&[u8]) -> bool,
    ) -> Result<bool> {
        let has = |view: &View, it: &Stored| Ok(it.location() == then || is_same(&view.value(it)?));
        Ok(self.find(key, has)? == Some(true))
    }

    fn get_located(self, key: &[u8]) -> Result<Option<(Value, Location)>> {
        self.engine.check_open()?;
        let found = self.find(key, |view, stored| Ok((view.value(stored)?, stored.location())));
        self.engine.check_open().and(found)
    }

    /// Gives `key` the value `new`, or none, if it still has the one that was `seen`.
    fn swap(
        self,
        key: &[u8],
        seen: Option<&(Value, Location)>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        if seen.is_none() && new.is_none() {
            let _open = self.keep_open()?;
            // The thread that deleted it may not have synced that yet.
            return self.engine.after_writing(1).map(|()| true);
        }
        self.write_if(key, new, None, || match seen {
            Some((value, then)) => self.still_has(key, *then, |now| value == now),
            None => Ok(!self.contains_key(key)?),
        })
    }

    pub(super) fn compare_and_swap(
        self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        self.engine.writer()?;
        let seen = self.get_located(key)?;
        Ok(seen.as_ref().map(|(value, _)| &value[..]) == expected
            && self.swap(key, seen.as_ref(), new)?)
    }

    pub(super) fn update(
        self,
        key: &[u8],
        mut change: impl FnMut(Option<&[u8]>) -> Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        self.engine.writer()?;
        loop {
            let seen = self.get_located(key)?;
            let new = change(seen.as_ref().map(|(value, _)| &value[..]));
            if self.swap(key, seen.as_ref(), new.as_deref())? {
                return Ok(new);
            }
        }
    }

    pub(super) fn retain(self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        let all = self.engine.each_to_delete(self.name, |view, stored| {
            Ok((stored.key.bytes.to_vec(), view.value(stored)?, stored.location()))
        });
        // A value may be large, so its hash stands in for it until it is deleted.
        let unwanted = all.filter_map(|found| match self.engine.check_open().and(found) {
            Ok((key, value, _)) if keep(&key, &value) => None,
            found => Some(found.map(|(key, value, at)| (key, (blake3::hash(&value), at)))),
        });
        self.engine.delete_all(self.name, unwanted, |key, (hash, then)| {
            self.still_has(key, *then, |now| blake3::hash(now) == *hash)
        })
    }

    pub(super) fn clear(self) -> Result<()> {
        let _open = self.keep_open()?;
        self.engine.drop_keys(|head| head.clear_keyspace(self.name))
    }
}

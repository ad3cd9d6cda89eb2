//! Checking that the trie leads to the records that count, while the store is written.
//!
//! A record is committed only once it is in the trie. So an entry that is older than a committed
//! record of its key is damage. A put that has no entry is damage unless a later record of its key
//! exists, which a second pass looks for among those that were written meanwhile.

use std::collections::HashMap;
use std::time::Duration;

use super::engine::Core;
use super::keys::{Fingerprint, Location};
use super::manifest::{Manifest, Part};
use super::table::Table;
use crate::error::{Error, Flaw, Result};
use crate::folder::Role;
use crate::report::Report;

/// Puts that have no entry.
type Unentered = HashMap<Fingerprint, Location>;

impl Core {
    /// A record that counts, and that the trie does not lead to.
    pub(super) fn first_stray(&self) -> Result<Option<Error>> {
        let manifest = self.manifest()?;
        let order: HashMap<_, _> =
            manifest.parts().iter().map(|part| part.number).zip(0..).collect();
        // A segment that is not listed was written or compacted meanwhile.
        let place =
            |at: Location| (order.get(&at.segment).copied().unwrap_or(usize::MAX), at.offset);
        let (mut unentered, mut stray) = (Unentered::new(), None);
        for part in manifest.parts() {
            let Some(table) = self.live_table(part)? else { return Ok(None) };
            self.for_rows(table.rows(), |location, row| {
                unentered.remove(&row.fingerprint);
                let entries = self.keys.all(row.fingerprint)?;
                if entries.iter().any(|entry| place(*entry) >= place(location)) {
                    return Ok(());
                }
                if self.same_key(location, entries.into_iter())?.is_some() {
                    stray = stray.or(Some(location));
                } else if row.is_put() {
                    unentered.insert(row.fingerprint, location);
                }
                Ok(())
            })?;
        }
        let stray = if stray.is_some() { stray } else { self.unexplained(unentered, &manifest)? };
        // A key in a file that has gone meanwhile could not be compared.
        let Some(stray) =
            stray.filter(|_| self.manifest().is_ok_and(|now| manifest.is_within(&now)))
        else {
            return Ok(None);
        };
        self.folder.check_recovered()?;
        let path = self.folder.path_of(Role::Segment.file(stray.segment.into()));
        Ok(Some(Flaw::Age.at(path, stray.offset.into())))
    }

    /// One of `unentered` whose key has not been written since `earlier` was the manifest.
    fn unexplained(
        &self,
        mut unentered: Unentered,
        earlier: &Manifest,
    ) -> Result<Option<Location>> {
        if unentered.is_empty() {
            return Ok(None);
        }
        self.wait_for_commit()?;
        let now = self.manifest()?;
        for part in now.parts().iter().skip(earlier.parts().len().saturating_sub(1)) {
            let Some(table) = self.live_table(part)? else { return Ok(None) };
            for (location, row) in table.rows() {
                let is_later =
                    |put: &Location| put.segment != part.number || put.offset < location.offset;
                if unentered.get(&row.fingerprint).is_some_and(is_later) {
                    unentered.remove(&row.fingerprint);
                }
            }
        }
        Ok(unentered.into_values().next())
    }

    /// Waits until the write that is being entered now, if any, is committed or taken back.
    fn wait_for_commit(&self) -> Result<()> {
        let entering = self.keys.entering();
        while entering.is_some() && self.keys.entering() == entering {
            self.folder.check_recovered()?;
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// The committed rows of a segment, unless it has been compacted away.
    pub(super) fn live_table(&self, part: &Part) -> Result<Option<Table>> {
        let Some((segment, end)) = self.committed_if_live(part)? else { return Ok(None) };
        Table::of(&segment.into(), end, &self.folder, &mut Report::default()).map(Some)
    }
}

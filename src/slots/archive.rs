//! A slot store in a bucket: its pairs, and the number of its shards.

use super::engine::Engine;
use crate::archive::{Download, Export, Stream, Upload};
use crate::durable::restore_into;
use crate::error::Result;
use crate::folder::{Identity, Intent, Origin};
use crate::mapped::{Geometry, Sizes};
use crate::options::Options;
use crate::sys::Dir;

impl<G: Geometry> Export for Engine<G> {
    fn identity(&self) -> Identity {
        *self.folder.identity()
    }

    fn origin(&self) -> Result<Origin> {
        self.folder.origin(|| self.synced_progress())
    }

    fn export(&self, upload: &mut Upload) -> Result<Vec<Stream>> {
        let (sizes, seeds) = (Sizes::of(self.geometry()), self.mapped.seeds());
        // A key that is being written may have two entries, and a lookup says which counts.
        let look_up =
            |(route, key): (u64, Vec<u8>)| self.get(&key, |value| (route, [&key, value].concat()));
        let keys = self.mapped.keys_as(|key| (seeds.hash(key).route().0, key.to_vec()));
        let pairs = keys.filter_map(|key| key.and_then(look_up).transpose());
        let ranges = upload.pairs(sizes, seeds, false, pairs)?;
        Ok([upload.note(&[self.shard_count], &[])?].into_iter().chain(ranges).collect())
    }
}

impl Engine<Sizes> {
    pub(crate) fn restore(
        dir: Dir,
        sizes: Sizes,
        identity: Identity,
        origin: Origin,
        download: &mut Download,
    ) -> Result<()> {
        let ([shards], _) = download.note()?;
        let copy = Self::open(
            dir,
            sizes,
            Intent::Backup(identity),
            &Options::new().shards(shards as u32),
        )?;
        restore_into(&copy, &copy.folder, origin, || {
            download.pairs(sizes, |(key, value)| copy.write(key, value, |_| true).map(drop))
        })
    }
}

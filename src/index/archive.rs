//! An index in a bucket: its pairs.

use super::engine::Engine;
use crate::archive::{Download, Export, Stream, Upload};
use crate::durable::restore_into;
use crate::error::Result;
use crate::folder::{Identity, Intent, Origin};
use crate::mapped::{Geometry, MAX_PAIR_SIZE, Sizes};
use crate::options::Options;
use crate::sys::Dir;

impl<G: Geometry> Export for Engine<G> {
    fn identity(&self) -> Identity {
        self.identity()
    }

    fn origin(&self) -> Result<Origin> {
        self.origin()
    }

    fn export(&self, upload: &mut Upload) -> Result<Vec<Stream>> {
        upload.pairs(
            Sizes::of(self.geometry()),
            self.mapped.seeds(),
            true,
            self.mapped.pairs_by_route(),
        )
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
        let copy =
            Self::open(dir, sizes, Intent::Backup(identity), &Options::new().pending_limit(0))?;
        let Some(folder) = copy.folder.as_deref() else { return Ok(()) };
        let existing = &mut [0; MAX_PAIR_SIZE][..sizes.value_size()];
        restore_into(&copy, folder, origin, || {
            download.pairs(sizes, |(key, value)| match value {
                Some(value) => copy.insert(key, value, existing).map(drop),
                None => Ok(()),
            })
        })
    }
}

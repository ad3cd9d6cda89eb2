//! The six types as subjects.

macro_rules! impl_common {
    ($type:ty) => {
        impl crate::subject::Common for $type {
            fn open_with(
                dir: &std::path::Path,
                options: lanetrie::Options,
            ) -> lanetrie::Result<Self> {
                Self::open_with(dir, options)
            }

            fn was_recovered(&self) -> bool {
                self.recovery().is_some()
            }

            fn len(&self) -> u64 {
                self.len()
            }

            fn flush(&self) -> lanetrie::Result<()> {
                self.flush()
            }

            fn verify(&self) -> lanetrie::Result<lanetrie::Report> {
                self.verify()
            }

            fn backup(&self, dest: &std::path::Path) -> lanetrie::Result<()> {
                self.backup(dest).map(drop)
            }

            fn close(self) -> lanetrie::Result<()> {
                self.close()
            }
        }
    };
}

mod index;
#[cfg(feature = "log")]
mod log;
#[cfg(feature = "slots")]
mod slots;
#[cfg(feature = "stores")]
mod stores;

pub use index::Index;
#[cfg(feature = "slots")]
pub use slots::Slots;

use crate::subject::Write;

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.try_into().unwrap()
}

fn id_of(address: &[u8]) -> u64 {
    u64::from_le_bytes(array(address))
}

/// The values of writes that are all puts.
fn values<'a>(writes: &[Write<'a>]) -> Vec<&'a [u8]> {
    writes.iter().map(|(_, change)| change.new.as_deref().unwrap()).collect()
}

//! The six types as subjects.

mod index;
#[cfg(feature = "log")]
mod log;
#[cfg(feature = "slots")]
mod slots;
#[cfg(feature = "stores")]
mod spaces;
#[cfg(feature = "stores")]
mod stores;

pub use index::Index;
#[cfg(feature = "log")]
pub use log::Trimmed;
#[cfg(feature = "slots")]
pub use slots::Slots;
#[cfg(feature = "stores")]
pub use spaces::{Cache, Spaced};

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

//! Everything that talks to the operating system: folders, files, locks and mappings.
//!
//! All calls but hints and a few queries pass through [`seam`], where the tests watch them or make them fail.
#![allow(unsafe_code)]

mod at;
mod cgroup;
mod clock;
mod dir;
mod file;
mod guard;
mod limits;
mod lock;
mod map;
mod process;
pub(crate) mod seam;
mod wait;
#[cfg(windows)]
mod windows;

pub(crate) use cgroup::memory_limit;
pub(crate) use clock::{COARSENESS, coarse_millis};
pub(crate) use dir::{Dir, TEMP_SUFFIX};
#[cfg(feature = "stores")]
pub(crate) use file::CAN_RELEASE;
pub(crate) use file::{Access, File};
pub(crate) use limits::{address_space_limit, dirty_limit, mapping_limit};
pub(crate) use lock::WriterLock;
pub(crate) use map::{Advice, Map, on_refused_mapping};
pub(crate) use process::{PerProcess, Process, spawn};
pub(crate) use wait::{wait_for_change, wake_waiters};

use crate::error::Result;

/// Random words from the operating system.
pub(crate) fn random<const N: usize>() -> Result<[u64; N]> {
    #[cfg(test)]
    if let Some(words) = seam::hooks::seeded_words() {
        return Ok(words);
    }
    let mut words = [0; N];
    seam::call(seam::Op::Read, "the system's random numbers".as_ref(), || {
        getrandom::fill(bytemuck::cast_slice_mut(&mut words))
            .map_err(|error| std::io::Error::other(error.to_string()))
    })?;
    Ok(words)
}

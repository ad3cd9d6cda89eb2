//! The least that a lookup can cost: one random read of a mapped file.

use anyhow::{Result, ensure};
use memmap2::MmapMut;

use super::MOST_TIMED;
use crate::harness::args::Args;
use crate::harness::keys::{below, mix};
use crate::harness::race::{Figures, Measure};
use crate::harness::timing::time_each;

pub const DEPENDENT: Measure = Measure::plain("dependent");
pub const INDEPENDENT: Measure = Measure::plain("independent");

pub fn measure(args: &Args, bytes: u64) -> Result<Figures> {
    let dir = args.scratch()?;
    let file = tempfile::tempfile_in(&dir)?;
    file.set_len(bytes)?;
    // SAFETY: the file has no name, so nothing else can change or shorten it.
    let mut map = unsafe { MmapMut::map_mut(&file)? };
    // lanetrie asks for huge pages too. Where there are none, both do without.
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    for (word, place) in map.as_chunks_mut().0.iter_mut().zip(0..) {
        *word = u64::to_le_bytes(place);
    }
    // Write-back would otherwise compete with the reads.
    map.flush()?;

    let words = map.as_chunks().0;
    Ok(Figures::from([
        (DEPENDENT, time_each(MOST_TIMED, || read(words, |step, last| (last << 24) + step))?),
        (INDEPENDENT, time_each(MOST_TIMED, || read(words, |step, _| !step))?),
    ]))
}

/// Reads at places that `seed` picks from the step and the word that was read last.
fn read(words: &[[u8; 8]], seed: impl Fn(u64, u64) -> u64) -> Result<()> {
    let (mut last, mut wrong_bits) = (0, 0);
    for step in 0..MOST_TIMED {
        let place = below(mix(seed(step, last)), words.len() as u64);
        last = u64::from_le_bytes(words[place as usize]);
        // Given a test for equality, the compiler could go on from `place` and not wait.
        wrong_bits |= last ^ place;
    }
    ensure!(wrong_bits == 0, "the file changed");
    Ok(())
}

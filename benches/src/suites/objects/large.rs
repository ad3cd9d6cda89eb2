//! One very large object, from a file into a store and out to a file again.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use lanetrie::{ContentStore, ObjectStore};

use super::files::{Files, sync_new};
use super::lanetrie::Subject;
use super::{Durable, USUAL_OBJECTS, entrant};
use crate::harness::args::Args;
use crate::harness::heap::Gauge;
use crate::harness::race::{Figures, Measure, race};
use crate::harness::table::{self, grouped, mib};
use crate::harness::timing::{megabytes_a_second, timed};
use crate::harness::values;

const IN: Measure = Measure::rate("in, MB/s");
const OUT: Measure = Measure::rate("out, MB/s");
const PEAK: Measure = Measure::plain("peak heap, MiB");

const CHUNK: usize = 1 << 20;
const USUAL_CHUNKS: u64 = 4096;

pub fn report(args: &Args, objects: u64) -> Result<()> {
    let (dir, chunks) = (args.scratch()?, (USUAL_CHUNKS * objects).div_ceil(USUAL_OBJECTS));
    let source = Source::create(dir.path().join("source"), chunks)?;
    let entrants = vec![
        entrant::<ContentStore>(|| through::<ContentStore>(args, &source)),
        entrant::<ObjectStore>(|| through::<ObjectStore>(args, &source)),
        entrant::<Files>(|| copy(args, &source)),
    ];
    let note = "From a file in the page cache into the store, and from there to a new file. Each \
                way ends with a sync. The peer is one plain copy by `read` and `write`, a mebibyte \
                at a time, which stands for both ways.";
    let title = format!("One incompressible object of {} MiB", grouped(chunks));
    table::print(&title, note, &[IN, OUT, PEAK], &race(args, entrants)?);
    Ok(())
}

fn through<S: Subject>(args: &Args, source: &Source) -> Result<Figures> {
    let dir = args.scratch()?;
    let target = dir.path().join("copy");
    // Streaming allocates so seldom that counting does not slow it.
    let gauge = Gauge::start();
    let store = S::open(&dir.path().join("store"), Durable::OnPut)?;
    source.warm_memory()?;
    let (id, time_in) = timed(|| store.put_from(File::open(&source.path)?))?;
    source.warm_memory()?;
    let ((), time_out) = timed(|| save(store.reader(&id)?, &target))?;
    let peak = gauge.peak_bytes();
    store.close()?;
    source.check(&target)?;
    Ok(Figures::from([
        (IN, megabytes_a_second(source.bytes(), time_in)),
        (OUT, megabytes_a_second(source.bytes(), time_out)),
        (PEAK, mib(peak)),
    ]))
}

fn copy(args: &Args, source: &Source) -> Result<Figures> {
    let dir = args.scratch()?;
    let target = dir.path().join("copy");
    source.warm_memory()?;
    let ((), time) =
        timed(|| save(BufReader::with_capacity(CHUNK, File::open(&source.path)?), &target))?;
    source.check(&target)?;
    let rate = megabytes_a_second(source.bytes(), time);
    Ok(Figures::from([(IN, rate), (OUT, rate)]))
}

/// Not `io::copy`, which has the kernel copy a file, and moves anything else in small steps.
fn save(mut reader: impl BufRead, target: &Path) -> Result<()> {
    let mut file = File::create_new(target)?;
    loop {
        let piece = reader.fill_buf()?;
        let len = piece.len();
        if len == 0 {
            return sync_new(&file, target);
        }
        file.write_all(piece)?;
        reader.consume(len);
    }
}

/// A file of noise.
struct Source {
    path: PathBuf,
    chunks: u64,
}

impl Source {
    fn create(path: PathBuf, chunks: u64) -> Result<Self> {
        let (mut file, mut chunk) = (File::create_new(&path)?, vec![0; CHUNK]);
        for number in 0..chunks {
            values::fill(&mut chunk, number);
            file.write_all(&chunk)?;
        }
        // Now, or it would be written back while a store is timed.
        file.sync_all()?;
        Ok(Self { path, chunks })
    }

    fn bytes(&self) -> u64 {
        self.chunks * CHUNK as u64
    }

    /// Fills and frees as much page cache as a copy takes. A virtual machine's host takes back
    /// memory that has long been free, and whoever used it first would pay for getting it again.
    fn warm_memory(&self) -> Result<()> {
        let mut file = tempfile::tempfile_in(self.path.with_file_name(""))?;
        let chunk = vec![1; CHUNK];
        Ok((0..self.chunks).try_for_each(|_| file.write_all(&chunk))?)
    }

    fn check(&self, copy: &Path) -> Result<()> {
        let (mut original, mut copy) = (File::open(&self.path)?, File::open(copy)?);
        ensure!(copy.metadata()?.len() == self.bytes(), "the copy has another length");
        let (mut expected, mut found) = (vec![0; CHUNK], vec![0; CHUNK]);
        for number in 0..self.chunks {
            original.read_exact(&mut expected)?;
            copy.read_exact(&mut found)?;
            ensure!(found == expected, "mebibyte {number} of the copy is wrong");
        }
        Ok(())
    }
}

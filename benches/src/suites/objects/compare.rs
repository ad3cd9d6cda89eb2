//! Puts and reads of small objects, beside the peers.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use lanetrie::{ContentStore, ObjectStore};

use super::files::Files;
use super::{Depot, Durable, OBJECT_LEN, entrant};
use crate::harness::args::Args;
use crate::harness::keys::Prober;
use crate::harness::race::{Entrant, Figures, Measure, Role, race};
use crate::harness::timing::{BUDGET, micros_each, timed, within};
use crate::harness::values::Tape;
use crate::harness::{disk, table};

const PUT: Measure = Measure::compared("put, µs");
const LOADED: Measure = Measure::plain("objects loaded");
const READ: Measure = Measure::compared("read, µs");
const DURABLE_PUT: Measure = Measure::compared("durable put, µs");

/// Short, as removing their files afterwards can take several times as long as making them.
const PEER_LOAD_BUDGET: Duration = Duration::from_secs(10);
const MOST_READS: u64 = 200_000;

pub fn report(args: &Args, objects: u64) -> Result<()> {
    let entrants = vec![
        on::<ContentStore>(args, objects),
        on::<ObjectStore>(args, objects),
        #[cfg(feature = "cacache")]
        on::<super::cacache::Cacache>(args, objects),
        on::<Files>(args, objects),
    ];
    let note = format!(
        "Wall time an object. The load makes single puts and ends with one flush or `syncfs`; a \
         peer stops putting after {PEER_LOAD_BUDGET:?}. Reads are random and warm, and copy and \
         compare the object. In a durable put the peers sync the file and then its folder. Plain \
         files are neither hashed nor checksummed."
    );
    let title = format!("Incompressible objects of {OBJECT_LEN} bytes");
    table::print(&title, &note, &[PUT, LOADED, READ, DURABLE_PUT], &race(args, entrants)?);
    Ok(())
}

fn on<D: Depot>(args: &Args, objects: u64) -> Entrant<'_> {
    entrant::<D>(move || run::<D>(args, objects))
}

fn run<D: Depot>(args: &Args, objects: u64) -> Result<Figures> {
    let later = objects..objects + objects.div_ceil(20);
    let (dir, tape) = (args.scratch()?, Tape::new(later.end, OBJECT_LEN));
    let store = D::open(dir.path(), Durable::OnSync)?;
    // Or a peer's `syncfs` would also pay for what the store before it has left unwritten.
    disk::sync_file_system(dir.path())?;

    let budget = if D::ROLE == Role::Subject { Duration::MAX } else { PEER_LOAD_BUDGET };
    let (ids, load) = timed(|| {
        let ids = put(&store, &tape, 0..objects, budget)?;
        store.sync().map(|()| ids)
    })?;
    let loaded = ids.len() as u64;
    let mut prober = Prober::new(loaded);
    // The first round only warms the store.
    read(&store, &tape, &ids, &mut prober)?;
    let read = read(&store, &tape, &ids, &mut prober)?;
    store.close()?;

    let store = D::open(dir.path(), Durable::OnPut)?;
    let (ids, durable) = timed(|| put(&store, &tape, later.clone(), BUDGET))?;
    store.check(ids.iter().zip(later.map(|number| tape.record(number))))?;
    store.close()?;
    Ok(Figures::from([
        (PUT, micros_each(load, loaded)),
        (LOADED, loaded as f64),
        (READ, read),
        (DURABLE_PUT, micros_each(durable, ids.len() as u64)),
    ]))
}

fn put<D: Depot>(
    store: &D,
    tape: &Tape,
    numbers: Range<u64>,
    budget: Duration,
) -> Result<Vec<D::Id>> {
    within(budget, numbers).map(|number| store.put(number, tape.record(number))).collect()
}

/// Microseconds for a random read.
fn read<D: Depot>(store: &D, tape: &Tape, ids: &[D::Id], prober: &mut Prober) -> Result<f64> {
    let count = MOST_READS.min(ids.len() as u64);
    let probes: Vec<_> =
        prober.numbers(count).map(|at| (ids[at as usize].clone(), tape.record(at))).collect();
    let ((), time) = timed(|| store.check(probes.iter().map(|(id, object)| (id, *object))))?;
    Ok(micros_each(time, count))
}

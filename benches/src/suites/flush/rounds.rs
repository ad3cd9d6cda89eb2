//! Rounds of a few inserts and a sync, on a loaded store.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::ROUND;
use crate::harness::args::Args;
use crate::harness::keys;
use crate::harness::race::{Figures, Measure, Role, race};
use crate::harness::stats::Distribution;
use crate::harness::table::{self, grouped};
use crate::harness::timing::{millis, timed};
use crate::stores::{IndexLineup, Store, Workload, drive};

const MEAN: Measure = Measure::compared("mean");
const P50: Measure = Measure::compared("p50");
const P99: Measure = Measure::compared("p99");
const LONGEST: Measure = Measure::compared("longest");
const ROUNDS: Measure = Measure::plain("rounds");

const PEER_BUDGET: Duration = Duration::from_secs(20);

pub fn compare(args: &Args, keys: u64) -> Result<()> {
    let workload = Rounds { args, keys };
    let extra = [
        #[cfg(feature = "lmdb")]
        workload.on::<crate::stores::lmdb::Lmdb<false>>(),
    ];
    let rows = race(args, workload.on_those_that_flush().into_iter().chain(extra).collect())?;
    let note = format!(
        "Milliseconds a round, while the loaded store grows by two fifths, so that lanetrie's mean \
         includes its checkpoints. A peer stops after {PEER_BUDGET:?}."
    );
    let title = format!("{} inserts, then make them durable", grouped(ROUND));
    table::print(&title, &note, &[MEAN, P50, P99, LONGEST, ROUNDS], &rows);
    Ok(())
}

struct Rounds<'a> {
    args: &'a Args,
    keys: u64,
}

impl Workload for Rounds<'_> {
    fn run<S: Store>(&self) -> Result<Figures> {
        let dir = self.args.scratch()?;
        let mut store = drive::load::<S>(dir.path(), self.keys)?;
        store.settle()?;

        // lanetrie sweeps each time it has grown by about an eighth.
        let rounds = (self.keys * 2 / 5).div_ceil(ROUND).max(1);
        let (start, mut times, mut stored) = (Instant::now(), Vec::new(), self.keys);
        for round in keys::blocks(self.keys..self.keys + rounds * ROUND, ROUND) {
            stored = round.end;
            let ((), time) = timed(|| store.write(keys::pairs(round)).and_then(|()| store.sync()))?;
            times.push(millis(time));
            if S::ROLE != Role::Subject && start.elapsed() > PEER_BUDGET {
                break;
            }
        }
        drive::spot_check(&store, stored)?;
        store.close()?;

        let times = Distribution::new(times);
        Ok(Figures::from([
            (MEAN, times.mean()),
            (P50, times.median()),
            (P99, times.percentile(99.0)),
            (LONGEST, times.percentile(100.0)),
            (ROUNDS, times.count() as f64),
        ]))
    }
}

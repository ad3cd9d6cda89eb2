//! Suite `remote`: backups in a bucket on loopback, beside a plain upload of the same bytes.

#[allow(dead_code, reason = "the tests need more of it")]
#[path = "../../../tests/events/remote/server.rs"]
mod server;

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use lanetrie::remote::Remote;
use lanetrie::remote::object_store::ObjectStoreExt;
use lanetrie::{Durability, Index, KvStore, Log, Options, SlotStore, Store};
use server::Server;

use super::Suite;
use crate::harness::args::Args;
use crate::harness::heap::Gauge;
use crate::harness::race::{Entrant, Figures, Measure, Role, race};
use crate::harness::table::{self, mib};
use crate::harness::timing::{megabytes_a_second, timed};

pub const SUITE: Suite = Suite {
    name: "remote",
    about: "backups in S3 storage on loopback, beside a plain upload",
    sizes: &[4_000_000],
    measure,
    child: None,
};

const SIZE: Measure = Measure::plain("MiB");
const UP: Measure = Measure::rate("backup, MB/s");
const DOWN: Measure = Measure::rate("restore, MB/s");
const CHANGE: Measure = Measure::plain("% sent after 1% changed");
const PEAK: Measure = Measure::plain("peak heap, MiB");
const PART: usize = 4 << 20;

fn noise<const N: usize>(seed: u64) -> [u8; N] {
    let mut bytes = [0; N];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn measure(args: &Args, keys: u64) -> Result<()> {
    // Those that can overwrite do so for the numbers past `keys`, all over the store.
    let key = |number: u64| number.checked_sub(keys).map_or(number, |later| later * 100);
    let kv = |it: &KvStore, n| it.put(&noise::<24>(key(n)), &noise::<100>(!n));
    let log = |it: &Log, n| it.append(&noise::<128>(n)).map(drop);
    let index = |it: &Index<[u8; 32], u64>, n| it.insert(noise(n), n).map(drop);
    let slots = |it: &SlotStore<u64, [u8; 32]>, n| it.put(key(n), noise(n));
    let entrants = vec![
        Entrant::new("lanetrie-kv", Role::Subject, || through(args, keys, kv)),
        Entrant::new("lanetrie-log", Role::Subject, || through(args, keys, log)),
        Entrant::new("lanetrie-index", Role::Subject, || through(args, keys, index)),
        Entrant::new("lanetrie-slots", Role::Subject, || through(args, keys, slots)),
        Entrant::new("plain", Role::Peer, || plain(args, keys as usize * 132 / PART + 1)),
    ];
    let note = "The server runs in this process, and its heap counts too. The plain upload sends 4 MiB \
                from memory, eight at a time, and its download goes to one file and ends with a sync.";
    table::print(
        "Backups in a bucket",
        note,
        &[SIZE, UP, DOWN, CHANGE, PEAK],
        &race(args, entrants)?,
    );
    Ok(())
}

fn through<S: Store>(
    args: &Args,
    keys: u64,
    put: impl Fn(&S, u64) -> lanetrie::Result<()>,
) -> Result<Figures> {
    let dir = args.scratch()?;
    let (server, copy) = (Server::start(&dir.path().join("server")), dir.path().join("copy"));
    let remote = Remote::new(server.client(0), "store")?;
    let store =
        S::open_with(dir.path().join("store"), Options::new().durability(Durability::OnFlush))?;
    let write = |mut numbers: Range<u64>| {
        numbers.try_for_each(|it| put(&store, it)).and_then(|()| store.flush())
    };
    write(0..keys)?;
    let gauge = Gauge::start();
    let (whole, up) = timed(|| Ok(remote.backup(&store)?.copied_bytes))?;
    let ((), down) = timed(|| Ok(remote.restore(&copy)?))?;
    write(keys..keys + keys / 100)?;
    let (more, peak) = (remote.backup(&store)?.copied_bytes, gauge.peak_bytes());
    drop(gauge);
    let copy = S::open_read_only(&copy)?;
    ensure!(copy.len() == keys && copy.verify()?.is_ok(), "the restored store is not whole");
    Ok(Figures::from([
        (SIZE, mib(whole)),
        (UP, megabytes_a_second(whole, up)),
        (DOWN, megabytes_a_second(whole, down)),
        (CHANGE, 100.0 * more as f64 / whole as f64),
        (PEAK, mib(peak)),
    ]))
}

fn plain(args: &Args, parts: usize) -> Result<Figures> {
    let (dir, runtime) = (args.scratch()?, tokio::runtime::Runtime::new()?);
    let server = Server::start(&dir.path().join("server"));
    let (client, part) = (&server.client(0), &*noise::<1024>(0).repeat(PART / 1024).leak());
    let names = || stream::iter(0..parts).map(|it| format!("plain/chunks/{it}").into());
    let puts = names().map(|name| async move { client.put(&name, part.into()).await });
    let (_, up) = timed(|| Ok(runtime.block_on(puts.buffered(8).try_collect::<Vec<_>>())?))?;
    let fetch = async |path: &Path| {
        let gets = names().map(|name| async move { client.get(&name).await?.bytes().await });
        let (mut file, mut gets) = (File::create(path)?, gets.buffered(8));
        while let Some(bytes) = gets.try_next().await? {
            ensure!(bytes == part, "a part came back changed");
            file.write_all(&bytes)?;
        }
        Ok(file.sync_all()?)
    };
    let (((), down), bytes) =
        (timed(|| runtime.block_on(fetch(&dir.path().join("copy"))))?, (parts * PART) as u64);
    Ok(Figures::from([
        (SIZE, mib(bytes)),
        (UP, megabytes_a_second(bytes, up)),
        (DOWN, megabytes_a_second(bytes, down)),
    ]))
}

//! A ledger in a `Log`: each transfer is two records that are there together or not at all. Several of
//! these commands may run at once, and a writer waits up to ten seconds for its turn. After a writer has
//! crashed, the ledger can be shown again once a transfer or `carry` has recovered it.
//!
//! ```text
//! cargo run --example ledger -- <folder>                        # show the balances
//! cargo run --example ledger -- <folder> <from> <to> <amount>   # make a transfer
//! cargo run --example ledger -- <folder> carry                  # keep the balances, and drop the history
//! cargo run --example ledger -- <folder> follow <seconds>       # show records until none comes for so long
//! ```

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use lanetrie::{Log, Options};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Begins the balances that are carried forward. All before it is history, trimmed or not.
const CARRIED: &str = "carried forward";

fn open_for_writing(dir: &str) -> Result<Log> {
    Ok(Log::open_with(dir, Options::new().lock_timeout(Duration::from_secs(10)))?)
}

fn balances(log: &Log) -> Result<BTreeMap<String, i64>> {
    loop {
        let (first, end, mut balances) = (log.first(), log.len(), BTreeMap::new());
        let mut missing = end - first;
        for record in log.iter_from(first) {
            let (seq, bytes) = record?;
            missing -= u64::from(seq < end);
            match str::from_utf8(&bytes)? {
                CARRIED => balances.clear(),
                entry => {
                    let (amount, account) = entry.split_once(' ').ok_or("not a ledger")?;
                    *balances.entry(account.to_owned()).or_default() += amount.parse::<i64>()?;
                }
            }
        }
        // Else another process has trimmed records that were still to be read.
        if log.first() == first {
            if missing > 0 {
                return Err(format!("{missing} records were lost in a repair").into());
            }
            return Ok(balances);
        }
    }
}

fn carry_forward(log: &Log) -> Result<()> {
    let entries = balances(log)?.into_iter().map(|(account, sum)| format!("{sum} {account}"));
    let records: Vec<_> = [CARRIED.to_owned()].into_iter().chain(entries).collect();
    let numbers = log.append_batch(&records.iter().map(String::as_bytes).collect::<Vec<_>>())?;
    log.trim(numbers.start)?;
    println!("the ledger now has the records {numbers:?}");
    Ok(())
}

fn follow(log: &Log, patience: Duration) -> Result<()> {
    let mut next = 0;
    while log.wait_for(next, patience)? {
        let end = log.len();
        for record in log.iter_from(next) {
            let (seq, entry) = record?;
            println!("{seq}: {}", str::from_utf8(&entry)?);
            next = seq + 1;
        }
        next = next.max(end);
    }
    Ok(())
}

fn run() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let log = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [dir] => Log::open_read_only(dir)?,
        [dir, from, to, amount] => {
            let amount: u32 = amount.parse().map_err(|_| "the amount must be a whole number")?;
            let (debit, credit) = (format!("-{amount} {from}"), format!("{amount} {to}"));
            let log = open_for_writing(dir)?;
            log.append_batch(&[debit.as_bytes(), credit.as_bytes()])?;
            log
        }
        [dir, "carry"] => {
            let log = open_for_writing(dir)?;
            carry_forward(&log)?;
            log
        }
        [dir, "follow", seconds] => {
            let seconds = seconds.parse().map_err(|_| "the seconds must be a whole number")?;
            return follow(&Log::open_read_only(dir)?, Duration::from_secs(seconds));
        }
        _ => {
            return Err(
                "usage: ledger <folder> [<from> <to> <amount> | carry | follow <seconds>]".into()
            );
        }
    };
    balances(&log)?.iter().for_each(|(account, balance)| println!("{balance:>12}  {account}"));
    Ok(log.close()?)
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("ledger: {error}")).map_or(ExitCode::FAILURE, |()| 0.into())
}

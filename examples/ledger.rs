//! A ledger in a `Log`: each transfer is two records that are there together or not at all.
//!
//! ```text
//! cargo run --example ledger -- <folder> [<from> <to> <amount>]
//! ```

use std::collections::BTreeMap;
use std::error::Error;
use std::process::ExitCode;

use lanetrie::Log;

fn run() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let log = match &args[..] {
        [dir] => Log::open_read_only(dir)?,
        [dir, from, to, amount] => {
            let amount: u32 = amount.parse().map_err(|_| "the amount must be a whole number")?;
            let (debit, credit) = (format!("-{amount} {from}"), format!("{amount} {to}"));
            let log = Log::open(dir)?;
            log.append_batch(&[debit.as_bytes(), credit.as_bytes()])?;
            log
        }
        _ => return Err("usage: ledger <folder> [<from> <to> <amount>]".into()),
    };
    let mut balances = BTreeMap::<String, i64>::new();
    for record in log.iter_from(0) {
        let (_, entry) = record?;
        let (amount, account) = str::from_utf8(&entry)?.split_once(' ').ok_or("not a ledger")?;
        *balances.entry(account.into()).or_default() += amount.parse::<i64>()?;
    }
    balances.iter().for_each(|(account, balance)| println!("{balance:>12}  {account}"));
    Ok(log.close()?)
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("ledger: {error}")).map_or(ExitCode::FAILURE, |()| 0.into())
}

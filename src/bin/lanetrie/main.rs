//! The `lanetrie` command: looks into, checks, mends and moves any store.

mod args;
mod dump;
mod failure;
mod input;
mod interrupt;
mod items;
mod key;
mod load;
mod output;
mod printer;
mod records;
mod remote;
mod stat;
mod store;
mod target;
mod upkeep;

use std::io::Write;
use std::process::ExitCode;

use clap::CommandFactory;

use args::{Args, Command};
use failure::Result;
use upkeep::until_unlocked;

fn main() -> ExitCode {
    let args = Args::from_command_line();
    let mut out = output::Output::new();
    let result = run(args, &mut out);
    // Also after an error: what was printed before it is good.
    let flushed = out.flush();
    let code = match result.and(flushed.map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    };
    interrupt::pass_on();
    code
}

fn run(Args { command, wait }: Args, out: &mut output::Output) -> Result {
    let wait = wait.unwrap_or_default();
    match command {
        Command::Stat { dir, json } => stat::stat(&dir, json, out),
        Command::Verify { dir } => upkeep::verify(&dir, out),
        Command::Recover { dir } => upkeep::recover(&dir, wait),
        Command::Repair { dir } => until_unlocked(wait, || upkeep::repair(&dir, out)),
        Command::Compact { dir } => upkeep::compact(&dir, wait),
        Command::Backup { dir, dest, keep } => {
            until_unlocked(wait, || upkeep::backup(&dir, &dest, keep.map(Into::into)))
        }
        Command::Backups { url } => remote::list(&url, out),
        Command::Restore { backup, dir, number } => upkeep::restore(&backup, &dir, number),
        Command::Get { dir, key, form, space } => {
            items::get(&dir, &key, &form, &space.keyspace, out)
        }
        Command::Put(args) => items::put(&args, wait, out),
        Command::Delete { dir, key, text, space } => {
            items::delete(&dir, &key, text, &space.keyspace, wait)
        }
        Command::List { dir, text, space } => dump::list(&dir, text, &space.keyspace, out),
        Command::Dump(args) => dump::dump(&args, out),
        Command::Load(args) => load::load(&args, wait),
        Command::Tail(args) => records::tail(&args, out),
        Command::Trim { dir, before, keep } => records::trim(&dir, before, keep, wait),
        Command::Completions { shell } => {
            // Into memory first, as the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "lanetrie", &mut script);
            Ok(out.write_all(&script)?)
        }
    }
}

//! The `lanetrie` command: looks into, checks, mends and moves any store.

mod args;
mod dump;
mod failure;
mod items;
mod lines;
mod load;
mod output;
mod remote;
mod stat;
mod store;
mod upkeep;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use args::{Args, Command};
use failure::Result;

fn main() -> ExitCode {
    let command = Args::parse().command;
    let mut out = output::Output::new();
    let result = run(command, &mut out);
    // Also after an error: what was printed before it is good.
    let flushed = out.flush();
    match result.and(flushed.map_err(Into::into)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

fn run(command: Command, out: &mut output::Output) -> Result {
    match command {
        Command::Stat { dir, json } => stat::stat(&dir, json, out),
        Command::Verify { dir } => upkeep::verify(&dir, out),
        Command::Recover { dir } => upkeep::recover(&dir),
        Command::Repair { dir } => upkeep::repair(&dir, out),
        Command::Compact { dir } => upkeep::compact(&dir),
        Command::Backup { dir, dest, keep } => upkeep::backup(&dir, &dest, keep.map(Into::into)),
        Command::Backups { url } => remote::list(&url, out),
        Command::Restore { backup, dir, number } => upkeep::restore(&backup, &dir, number),
        Command::Get { dir, key, form } => items::get(&dir, &key, &form, out),
        Command::Put(put) => items::put(&put, out),
        Command::Delete { dir, key, text } => items::delete(&dir, &key, text),
        Command::List { dir, text } => dump::list(&dir, text, out),
        Command::Dump { dir } => dump::dump(&dir, out),
        Command::Load { dir, file, new } => load::load(&dir, file.as_deref(), &new),
        Command::Completions { shell } => {
            // Into memory first, as the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "lanetrie", &mut script);
            Ok(out.write_all(&script)?)
        }
    }
}

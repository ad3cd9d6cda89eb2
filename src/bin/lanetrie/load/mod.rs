//! `load`.

mod decode;
mod hex;
mod hex_lines;
mod rows;
mod text;
mod text_lines;

use std::time::Duration;

pub use self::text_lines::LONGEST_TEXT;
use crate::args::{Format, Load};
use crate::failure::{Failure, Result, bad};
use crate::input::Input;
use crate::output::say;
use crate::target::Target;

pub fn load(args: &Load, wait: Duration) -> Result {
    if args.delimiter.is_some() && args.format != Format::Csv {
        return Err(bad("--delimiter needs --format csv"));
    }
    let Input { bytes, bar } = Input::open(args.file.as_deref(), "loading")?;
    let input = decode::decoded(bytes, args.encoding)?;
    let mut target = Target::new(&args.dir, args.new.kind, &args.space.keyspace, wait);
    target.bar = bar;
    let result = match args.format {
        Format::Hex => hex::load(input, args.header, &mut target),
        Format::Csv => text::load_csv(input, args, &mut target),
        Format::Jsonl => text::load_jsonl(input, args, &mut target),
        Format::Lines => text::load_lines(input, args, &mut target),
    };
    let loaded = target.stored;
    target.close(result.is_err())?;
    result.map_err(|it| it.code.because(format!("{it} ({loaded} loaded before that)")))?;
    say(format_args!("{loaded} loaded"));
    Ok(())
}

fn in_line(number: u64, failure: Failure) -> Failure {
    failure.code.because(format!("line {number}: {failure}"))
}

/// As when the command before this one in a pipe has failed.
fn no_pairs() -> Failure {
    bad("the input has no line with a key and a value")
}

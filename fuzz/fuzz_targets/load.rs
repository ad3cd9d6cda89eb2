//! The formats that the command loads. Whatever the input, it is stored or refused as bad.
#![no_main]
// The command's source is compiled into this target, which calls only a part of it.
#![allow(dead_code, unused_imports)]

#[path = "../../src/bin/lanetrie"]
mod command {
    pub mod args;
    pub mod dump;
    pub mod failure;
    pub mod input;
    pub mod interrupt;
    pub mod key;
    pub mod load;
    pub mod output;
    pub mod printer;
    pub mod remote;
    pub mod store;
    pub mod target;
}

use clap::Parser;
use command::*;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (choice, text) = input.split_first().unwrap_or((&0, &[]));
    let dir = lanetrie_fuzz::scratch();
    let [store, file] = ["store", "file"].map(|name| dir.path().join(name).display().to_string());
    std::fs::write(&file, text).unwrap();
    let format = ["hex", "csv", "jsonl", "lines"][usize::from(choice & 3)];
    let kind = if format == "lines" { "log" } else { "kv" };
    let mut words = vec!["lanetrie", "load", &store, &file, "--format", format, "--type", kind];
    words.extend((choice & 4 != 0).then_some("--header"));
    words.extend((choice & 8 != 0).then_some("--encoding=shift_jis"));
    let args::Command::Load(args) = args::Args::parse_from(words).command else { unreachable!() };
    match load::load(&args, std::time::Duration::ZERO) {
        Ok(()) => {
            assert!(store::Store::read(&args.dir).unwrap().0.as_dyn().verify().unwrap().is_ok())
        }
        Err(failure) => assert_eq!(failure.code, failure::Code::Usage, "{failure}"),
    }
});

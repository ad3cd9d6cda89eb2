//! Passes the name of the Cargo profile on to the program.

use std::env;
use std::path::PathBuf;

fn main() {
    // `PROFILE` says `release` for all that inherit from it, but the output is kept by real name.
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    let profile = out.iter().rev().skip_while(|folder| *folder != "build").nth(1);
    let profile = profile.and_then(|name| name.to_str()).unwrap_or("unknown");
    println!("cargo::rustc-env=BENCH_PROFILE={profile}");
    println!("cargo::rerun-if-changed=build.rs");
}

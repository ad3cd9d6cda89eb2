//! The heading that says where and how the figures were taken.

use std::{env, fs, thread};

use super::args::Args;

pub fn print(args: &Args) {
    let system = rustix::system::uname();
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|| env::consts::ARCH.into());
    let memory = memory_gib().map_or("unknown".into(), |gib| format!("{gib:.1} GiB"));
    println!("# lanetrie benchmarks\n");
    println!("- CPU: {cpu}, {} cores", cores());
    println!("- Memory: {memory}");
    println!(
        "- Kernel: {} {}",
        system.sysname().to_string_lossy(),
        system.release().to_string_lossy()
    );
    println!("- Profile: {}", profile());
    match args.runs {
        1 => println!("- Runs: 1"),
        runs => println!("- Runs: the median of {runs}, interleaved"),
    }
    println!(
        "\nLower is better, except for rates. In brackets is the ratio to the best persistent peer \
         in that column: below 1 beats it, above 1 loses to it, for rates too. Rows in italics are \
         for scale, and are not persistent stores."
    );
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// The value on the first `name: value` line of `file`.
pub fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(found, _)| found.trim() == name).map(|(_, value)| value.trim().into())
}

fn memory_gib() -> Option<f64> {
    let kib: f64 = field("/proc/meminfo", "MemTotal")?.strip_suffix(" kB")?.parse().ok()?;
    Some(kib / f64::from(1 << 20))
}

fn profile() -> &'static str {
    match env!("BENCH_PROFILE") {
        _ if cfg!(debug_assertions) => "debug (these figures mean nothing; pass `--release`)",
        "release" => "release (fat LTO, one codegen unit)",
        "stock" => "stock (Cargo's default release settings)",
        other => other,
    }
}

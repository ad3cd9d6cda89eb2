//! Every example, run as its comment says.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::program::{is_emulated, program};
use crate::scratch;

/// Builds the examples, which `cargo test` has mostly done already, and returns their folder.
fn built() -> PathBuf {
    let profile_dir = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    // For another platform, `.ci/cross` has built them.
    if is_emulated() {
        return profile_dir.join("examples");
    }
    let profile = if profile_dir.ends_with("debug") { "test" } else { "release" };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "build",
        "--quiet",
        "--workspace",
        "--all-features",
        "--examples",
        "--profile",
        profile,
    ]);
    // A test is given its package's variables, at which build scripts would run again.
    for (name, _) in std::env::vars_os() {
        if name
            .to_str()
            .is_some_and(|it| it.starts_with("CARGO_PKG") || it.starts_with("CARGO_MANIFEST"))
        {
            cargo.env_remove(name);
        }
    }
    assert!(cargo.status().unwrap().success());
    profile_dir.join("examples")
}

#[test]
fn each_example_does_what_it_says() {
    let (dir, examples) = (scratch(), built());
    fs::create_dir(dir.path().join("files")).unwrap();
    let text = dir.path().join("files/a");
    fs::write(&text, "to be or not to be\n")
        .and_then(|()| fs::copy(&text, dir.path().join("files/b")))
        .unwrap();
    let mut ran = Vec::new();
    let mut run = |line: &str, expected: &str| {
        let (name, args) = line.split_once(' ').unwrap_or((line, ""));
        let mut command = program(examples.join(name));
        command
            .args(args.split_whitespace())
            .current_dir(&dir)
            .stdin(fs::File::open(&text).unwrap());
        let output = command.envs(["TMPDIR", "TMP"].map(|it| (it, dir.path()))).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() && said.contains(expected), "{line}: {said}");
        ran.push(format!("{name}.rs"));
        said
    };
    run("quickstart", "Some(42)");
    run("quickstart", "Existing(42)");
    run("dedup files", "50");
    run("counters words", "2 be");
    run("blocks blocks files/a files/b", "files/b");
    let digest = run("snapshot save objects files", "");
    run(&format!("snapshot restore objects {digest} restored"), "");
    assert_eq!(fs::read(dir.path().join("restored/b")).unwrap(), fs::read(&text).unwrap());
    run("cache cache", "built 2000, found 0");
    run("cache cache", "built 0, found 2000");
    run("ledger ledger cash rent 70", "70  rent");
    run("ledger ledger rent cash 20", "50  rent");
    run("ledger ledger carry", "records 4..7");
    run("ledger ledger cash food 5", "-55  cash");
    run("ledger ledger follow 0", "8: 5 food");

    let sources = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples")).unwrap();
    for name in sources.map(|entry| entry.unwrap().file_name().into_string().unwrap()) {
        assert!(ran.contains(&name), "{name} is not run");
    }
}

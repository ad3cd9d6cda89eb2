//! Files, logs, keyspaces, locks and Ctrl-C.

use std::fs;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use lanetrie::{KvStore, Log};

use super::Shell;

#[test]
fn a_file_goes_in_and_comes_back_and_escapes_are_announced() {
    let (shell, bytes) = (Shell::new(), b"\x7fELF\0\xff");
    fs::write(shell.path("main.o"), bytes).unwrap();
    shell.ok("put --type kv --text kv main.o --file main.o");
    shell.run("get --text kv main.o").fails(0, "were escaped; give --raw");
    let raw = shell.run("get --text --raw kv main.o");
    assert_eq!((&raw.out[..], &raw.err[..]), (&bytes[..], ""));
    // A character lies across the end of the first mebibyte.
    let text = format!("a{}", "é".repeat(600_000));
    shell.feed("put --text kv text", text.as_bytes());
    let ran = shell.run("get --text kv text");
    assert!(ran.out == format!("{text}\n").as_bytes() && ran.err.is_empty(), "{}", ran.err);

    shell.run("put --type content blobs main.o").fails(2, "give --file main.o");
    let digest = shell.ok("put --type content blobs --file main.o");
    assert_eq!(digest.trim(), blake3::hash(bytes).to_string());
    shell.run("put --text blobs main.o").fails(0, "give --file main.o");
    shell.run("put blobs 00 --file main.o").fails(2, "either a VALUE or --file");
    shell.run("put blobs --file missing").fails(3, "cannot read missing");
}

#[test]
fn a_first_write_that_stores_nothing_leaves_no_store() {
    let (shell, long_key) = (Shell::new(), "00".repeat(70_000));
    for (line, input) in [
        ("load --type log a/b", "0 zz\n"),
        ("load --type objects a/b", "0 zz\n"),
        ("load --type kv --keyspace users a/b", &format!("{long_key} 00\n")),
        ("load a/b", "# lanetrie dump 1 type=log next=1\n0\t0"),
        ("put --type objects a/b --file .", ""),
        ("put --type log --keyspace users a/b", ""),
    ] {
        assert_eq!(shell.feed(line, input.as_bytes()).code, 2, "{line}");
        shell.run("stat a/b").fails(3, "there is no store");
        assert!(!cfg!(target_os = "linux") || !shell.path("a").exists(), "{line}");
    }
    fs::create_dir(shell.path("mine")).unwrap();
    fs::write(shell.path("mine/notes"), "kept").unwrap();
    shell.feed("load --type log mine", &b"0 zz\n"[..]).fails(2, "not a hex digit");
    shell.run("stat mine").fails(3, "there is no store");
    assert_eq!(fs::read(shell.path("mine/notes")).unwrap(), b"kept");

    // Neither an empty store that was there, nor the copy of one, is such a thing.
    drop(Log::open(shell.path("empty")).unwrap());
    shell.feed("load empty", &b"0 zz\n"[..]).fails(2, "not a hex digit");
    shell.feed("load copy", shell.ok("dump empty").as_bytes()).fails(0, "0 loaded");
    assert_eq!(shell.ok("list copy"), "");
}

#[test]
fn a_store_with_anything_in_it_is_never_removed_as_empty() {
    let shell = Shell::with_stores();
    shell.ok("put --type kv --keyspace users spaces 00 00");
    for name in super::TYPES.into_iter().chain(["spaces"]) {
        assert!(!lanetrie::raw::remove_if_empty(shell.path(name)).unwrap(), "{name}");
        shell.ok(&format!("verify {name}"));
    }
    let open = KvStore::open(shell.path("open")).unwrap();
    let refused = lanetrie::raw::remove_if_empty(shell.path("open"));
    assert!(matches!(refused, Err(lanetrie::Error::Locked { .. })));
    open.close().unwrap();
    assert!(lanetrie::raw::remove_if_empty(shell.path("open")).unwrap());
}

#[test]
fn tail_and_trim() {
    let shell = Shell::new();
    let lines: String = (0..15).map(|it| format!("r{it}\n")).collect();
    shell.feed("load --type log --format lines log", lines.as_bytes());
    assert_eq!(shell.ok("tail log"), lines[15..]);
    assert_eq!([shell.ok("tail -n 0 log"), shell.ok("tail -n 99 log")], ["", &lines]);
    assert_eq!(shell.ok("tail -n 1 --format csv log"), "14,r14\n");
    shell.run("trim log 16").fails(2, "beyond the log's next number, 15");
    shell.run("trim log 10").fails(0, "dropped the records below 10");
    Log::open(shell.path("log")).unwrap().skip_to(20).unwrap();
    shell.run("trim --keep 2 log").fails(0, "dropped the records below 13");
    assert_eq!(shell.ok("tail log"), "r13\nr14\n");
    shell.ok("put --type kv kv 00 00");
    for line in ["tail kv", "trim kv 1"] {
        shell.run(line).fails(2, "only on a log");
    }

    let mut follower = shell.command("tail -n 1 -f log").spawn().unwrap();
    let mut followed = BufReader::new(follower.stdout.take().unwrap()).lines();
    assert_eq!(followed.next().unwrap().unwrap(), "r14");
    for word in ["new", "newer"] {
        shell.ok(&format!("put --text log {word}"));
        assert_eq!(followed.next().unwrap().unwrap(), word);
    }
    drop(followed);
    if !cfg!(unix) {
        shell.ok("put --text log unread");
    }
    assert!(follower.wait().unwrap().success());
}

#[test]
fn each_command_keeps_to_its_keyspace() {
    let shell = Shell::new();
    shell.ok("put --type kv -t kv ann unnamed");
    shell.ok("put -t --keyspace users kv ann red");
    shell.feed("load --format csv --keyspace users kv", &b"bob,blue\n"[..]).fails(0, "1 loaded");
    assert_eq!(shell.ok("get -t --keyspace users kv ann"), "red\n");
    shell.ok("delete -t --keyspace users kv ann");
    assert_eq!(shell.ok("list -t --keyspace users kv"), "bob\t4\n");
    let dump = shell.ok("dump --keyspace users kv");
    shell.feed("load --keyspace copy kv", dump.as_bytes()).fails(0, "1 loaded");
    assert_eq!(shell.ok("dump --format csv --keyspace copy kv"), "bob,blue\n");
    let ran = shell.run("dump --format csv kv");
    ran.fails(0, "were left out; give --keyspace");
    assert_eq!(ran.out, b"ann,unnamed\n");
    for line in ["get kv 00", "delete kv 00", "list kv", "dump kv"] {
        shell.run(&format!("{line} --keyspace typo")).fails(3, "typo");
    }
    assert!(!shell.ok("stat kv").contains("typo"));
    shell
        .feed("load --keyspace x kv", shell.ok("dump kv").as_bytes())
        .fails(2, "its own keyspaces");
}

#[test]
fn a_writer_waits_for_the_lock_if_asked() {
    let shell = Shell::new();
    let store = KvStore::open(shell.path("kv")).unwrap();
    shell.run("put kv 00 00").fails(5, "--wait");
    shell.run("put --wait 0.05 kv 00 00").fails(5, "locked");
    shell.run("repair --wait=50ms kv").fails(5, "locked");
    let mut waiting = ["put --wait kv 01 02", "put kv 03 04 --wait 600", "repair kv --wait"]
        .map(|line| shell.command(line).spawn().unwrap());
    std::thread::sleep(Duration::from_millis(300));
    assert!(waiting.iter_mut().all(|child| child.try_wait().unwrap().is_none()));
    store.close().unwrap();
    assert!(waiting.iter_mut().all(|child| child.wait().unwrap().success()));
    assert_eq!([shell.ok("get kv 01"), shell.ok("get kv 03")], ["02\n", "04\n"]);
}

#[test]
#[cfg(unix)]
fn a_signal_closes_the_store_and_drops_the_line_that_it_cuts() {
    use std::io::Write;
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{Pid, Signal, kill_process};

    let shell = Shell::new();
    let interrupt = |line: &str, input: &[u8], signal: Signal, is_ready: &dyn Fn() -> bool| {
        let mut child = shell.command(line).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        stdin.write_all(input).unwrap();
        while !is_ready() {
            assert!(child.try_wait().unwrap().is_none());
        }
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()));
    };
    for (name, signal) in [("int", Signal::INT), ("term", Signal::TERM)] {
        let has_line = || shell.run(&format!("get {name} 0")).code == 0;
        interrupt(&format!("load --type log --format lines {name}"), b"a\nh", signal, &has_line);
        assert_eq!(shell.ok(&format!("tail {name}")), "a\n");
        shell.run(&format!("recover {name}")).fails(0, "nothing to recover");
    }
    interrupt("put --type objects new", b"part", Signal::INT, &|| shell.run("stat new").code == 0);
    shell.run("stat new").fails(3, "there is no store");
}

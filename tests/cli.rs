//! The `lanetrie` command, run as users run it.
#![cfg(feature = "cli")]

#[path = "cli/formats.rs"]
mod formats;
#[path = "cli/habits.rs"]
mod habits;
#[path = "common/program.rs"]
mod program;

use std::fs;
use std::io::{self, Read};
use std::process::{Command, Stdio};

use lanetrie::{ContentStore, Index, KvStore, Log, ObjectStore, SlotStore};
use tempfile::TempDir;

use crate::program::program;

/// A working folder.
struct Shell(TempDir);

#[derive(Debug)]
struct Ran {
    code: i32,
    out: Vec<u8>,
    err: String,
}

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = program(env!("CARGO_BIN_EXE_lanetrie"));
        command.args(line.split(' ')).current_dir(&self.0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn feed(&self, line: &str, mut input: impl Read + Send) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || io::copy(&mut input, &mut stdin));
            child.wait_with_output().unwrap()
        });
        let err = String::from_utf8(output.stderr).unwrap();
        Ran { code: output.status.code().unwrap(), out: output.stdout, err }
    }

    fn run(&self, line: &str) -> Ran {
        self.feed(line, io::empty())
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        let ran = self.run(line);
        assert_eq!(ran.code, 0, "{line}: {}", ran.err);
        String::from_utf8(ran.out).unwrap()
    }

    fn sorted_dump(&self, dir: &str) -> Vec<String> {
        let mut lines: Vec<_> = self.ok(&format!("dump {dir}")).lines().map(String::from).collect();
        lines.sort_unstable();
        lines
    }

    /// A store of each type, in a folder of the type's name.
    fn with_stores() -> Self {
        let (shell, mut large) = (Self::new(), vec![0; 3 << 20]);
        fastrand::Rng::with_seed(1).fill(&mut large);
        let values: [&[u8]; 4] = [b"", &[0], b"\x1b[2J\ttext\n", &large];
        let index = Index::<[u8; 3], ()>::open(shell.path("index")).unwrap();
        let slots = SlotStore::<u16, [u8; 5]>::open(shell.path("slots")).unwrap();
        for n in 0..=255 {
            index.insert([n; 3], ()).and_then(|_| slots.put(n.into(), [n; 5])).unwrap();
        }
        let log = Log::open(shell.path("log")).unwrap();
        log.append_batch(&values).and_then(|numbers| log.skip_to(numbers.end + 1)).unwrap();
        log.append(b"after a gap").and_then(|seq| log.skip_to(seq + 2)).unwrap();
        let kv = KvStore::open(shell.path("kv")).unwrap();
        values.iter().for_each(|value| kv.put(&value[..value.len().min(1 << 16)], value).unwrap());
        let objects = ObjectStore::open(shell.path("objects")).unwrap();
        objects.put_batch(&[values, values].concat()).unwrap();
        objects.delete(1).and_then(|_| objects.delete(7)).unwrap();
        ContentStore::open(shell.path("content")).unwrap().put_batch(&values).unwrap();
        shell
    }
}

impl Ran {
    #[track_caller]
    fn fails(&self, code: i32, message: &str) {
        assert!(self.code == code && self.err.contains(message), "{}: {}", self.code, self.err);
    }
}

const TYPES: [&str; 6] = ["index", "log", "kv", "objects", "content", "slots"];

#[test]
fn every_type_is_checked_backed_up_and_moved_unchanged() {
    let shell = Shell::with_stores();
    for (name, len) in TYPES.into_iter().zip([256, 7, 4, 6, 4, 256]) {
        let stat: serde_json::Value = shell.ok(&format!("stat --json {name}")).parse().unwrap();
        assert_eq!((&stat["type"], &stat["len"]), (&name.into(), &len.into()));
        assert_eq!(shell.ok(&format!("stat {name}")).contains("leaves by fill"), name != "log");
        assert_eq!(shell.ok(&format!("verify {name}")), "");

        let dump = shell.ok(&format!("dump {name}"));
        for _ in 0..2 {
            let loaded = shell.feed(&format!("load {name}.moved"), dump.as_bytes());
            loaded
                .fails(0, &format!("{} loaded", shell.ok(&format!("list {name}")).lines().count()));
        }
        // A dump that lacked its entries would still equal the dumps of the copies.
        let entries = dump.lines().filter(|line| !line.starts_with('#')).count();
        assert_eq!(entries, if name == "log" { 5 } else { len }, "{name}");
        shell.ok(&format!("backup {name} {name}.backup"));
        shell.ok(&format!("repair {name}.backup"));
        for copy in ["moved", "backup"] {
            assert!(
                shell.sorted_dump(&format!("{name}.{copy}")) == shell.sorted_dump(name),
                "{name}"
            );
        }
    }
    assert_eq!([shell.ok("put objects.moved 00"), shell.ok("put log.moved 00")], ["8\n", "7\n"]);
}

#[test]
fn put_get_and_delete() {
    let shell = Shell::new();
    shell.ok("put --type kv --text kv colour green");
    assert_eq!(shell.ok("get kv 0x636F6C6F7572"), "677265656e\n");
    assert_eq!(
        [shell.ok("get -t kv colour"), shell.ok("get -t --raw kv colour")],
        ["green\n", "green"]
    );
    assert_eq!(shell.ok("list --text kv"), "colour\t5\n");
    shell.run("get kv colour").fails(2, "'o', which is not a hex digit; give --text");
    shell.ok("delete -t kv colour");
    shell.run("delete -t kv colour").fails(3, "nothing under colour");
    shell.run("compact kv").fails(0, "freed");

    let digest =
        String::from_utf8(shell.feed("put --type content c", &b"\xff\0bytes"[..]).out).unwrap();
    assert_eq!(digest.trim(), blake3::hash(b"\xff\0bytes").to_string());
    assert_eq!(shell.run(&format!("get c {}", digest.trim())).out, b"\xff\0bytes");

    shell.ok("put --type index i 0102 ff");
    shell.run("put i 0102 fe").fails(2, "already has the value ff");
    shell.run("put i 01 fe").fails(2, "the key has 1 bytes, but this store's have 2");
    shell
        .run("put --type log i 00")
        .fails(2, "has type=index key-size=2 value-size=1, not type=log");
    shell.run("delete i 0102").fails(2, "for good");
    shell.run("compact i").fails(2, "nothing to compact");
    assert_eq!(
        Index::<[u8; 2], u8>::open(shell.path("i")).unwrap().get(&[1, 2]).unwrap(),
        Some(255)
    );
}

#[test]
fn a_mistyped_path_is_not_created() {
    let shell = Shell::new();
    let lines =
        ["stat x", "verify x", "recover x", "repair x", "compact x", "backup x y", "get x 00"];
    for line in
        lines.into_iter().chain(["put x 00 00", "delete x 00", "list x", "dump x", "load x"])
    {
        shell.run(line).fails(3, "there is no store in");
    }
    assert_eq!(fs::read_dir(&shell.0).unwrap().count(), 0);
}

#[test]
fn reading_works_beside_a_writer_and_a_crash_has_its_own_code() {
    let shell = Shell::new();
    let store = KvStore::open(shell.path("kv")).unwrap();
    store.put(&[1], &[2]).unwrap();
    for line in ["stat kv", "verify kv", "backup kv copy"] {
        shell.ok(line);
    }
    assert_eq!([shell.ok("list kv"), shell.ok("get copy 01")], ["01\t1\n", "02\n"]);
    assert_eq!(shell.sorted_dump("kv")[2..], ["01\t02"]);
    for line in ["put kv 00 00", "delete kv 01", "compact kv", "repair kv", "load kv"] {
        shell.feed(line, &b"00 00"[..]).fails(5, "locked");
    }
    fs::create_dir(shell.path("crashed")).unwrap();
    let files = fs::read_dir(shell.path("kv")).unwrap().map(Result::unwrap);
    // Windows refuses to read its lock files, which are empty.
    for file in files.filter(|file| file.metadata().unwrap().len() > 0 || !cfg!(windows)) {
        fs::copy(file.path(), shell.path("crashed").join(file.file_name())).unwrap();
    }
    shell.run("get crashed 01").fails(6, "lanetrie recover");
    shell.run("recover crashed").fails(0, "1 kept");
    assert_eq!(shell.ok("get crashed 01"), "02\n");
}

#[test]
fn damage_is_reported_and_never_loaded() {
    let shell = Shell::with_stores();
    let files = fs::read_dir(shell.path("objects")).unwrap().map(|entry| entry.unwrap().path());
    for blob in files.filter(|path| path.to_string_lossy().contains("blob-")) {
        let mut bytes = fs::read(&blob).unwrap();
        bytes[1 << 20] ^= 1;
        fs::write(blob, bytes).unwrap();
    }
    let verified = shell.run("verify objects");
    verified.fails(4, "5 sound, damage in 1 places");
    assert!(String::from_utf8(verified.out).unwrap().contains("blob-"));
    shell.run("get objects 3").fails(4, "is damaged at byte");
    let dumped = shell.run("dump objects");
    dumped.fails(4, "1 damaged places were left out");
    shell.feed("load copy", &dumped.out[..]).fails(2, "more than a key and a value");
    // A missing store has the same exit code as a missing key.
    shell.run("get copy 3").fails(3, "nothing under 3");
    fs::remove_file(shell.path("objects/HEADER")).unwrap();
    shell.run("repair objects").fails(0, "5 kept, 0 broken ones dropped, 1 known to be lost");
    shell.ok("verify objects");
}

#[test]
fn lines_load_as_people_save_them() {
    let plain = "00ff\t0a\nabcd\t1b\n";
    let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("{mark}{plain}").encode_utf16().flat_map(order).collect()
    };
    let texts = [
        plain,
        "00FF 0A\r\nABCD   1B",
        "0x00ff,0X0a\r0xabcd, 0x1b\r",
        "\u{feff}\"00ff\";\"0x0a\"\n\n;;\n\"\",\"\"\n  'abcd' ; '1b' ;\n",
        "Export 2026\n\nkey,value\n00ff,0a,\n# a remark\nabcd,1b,\n",
    ];
    let encoded =
        ["", "\u{feff}"].map(|mark| [utf16(mark, u16::to_le_bytes), utf16(mark, u16::to_be_bytes)]);
    let shell = Shell::new();
    for (number, bytes) in texts.map(Vec::from).iter().chain(encoded.as_flattened()).enumerate() {
        for kind in ["index", "kv"] {
            let ran = shell.feed(&format!("load --type {kind} {kind}{number}"), &bytes[..]);
            ran.fails(0, "2 loaded");
            assert_eq!(ran.err.contains("line 3: skipped as a title: key,value"), number == 4);
            assert_eq!(
                shell.sorted_dump(&format!("{kind}{number}"))[2..],
                ["00ff\t0a", "abcd\t1b"]
            );
        }
    }
}

#[test]
fn a_bad_line_gets_its_number_its_cause_and_the_count_so_far() {
    let shell = Shell::new();
    let causes = [
        ("00fg 01", "the key has 'g'"),
        ("0001 0z", "the value has 'z'"),
        ("001 01", "the key has an odd number"),
        ("0001 011", "the value has an odd number"),
        ("0001", "there is a key but no value"),
        (",0001,01", "the first column is empty"),
        ("0001,,01", "there is an empty column"),
        ("0001 01 02", "there is more than a key and a value"),
        ("0001 \"01", "the value's quote is not closed"),
        ("000102 01", "the key has 3 bytes"),
        ("0000 02", "the key already has the value 01"),
        ("key\x1b value", "the key has 'k'"),
    ];
    for (line, cause) in causes {
        let ran = shell.feed(
            "load --type index i",
            format!("0000 01\r\n\r\n{line}\r\n0002 01\r\n").as_bytes(),
        );
        ran.fails(2, &format!("line 3: {cause}"));
        ran.fails(2, "(1 loaded before that)");
    }
    assert_eq!(shell.ok("list i"), "0000\t1\n");
    for first in ["00fg\t01", "0z 01", "zz,01", "0003\tzz", "OOO1,O2", "alice,aa"] {
        shell.feed("load i", first.as_bytes()).fails(2, "line 1: the");
    }
    for text in
        ["key,value\ntwo words,01", "key,value,note\n0003,01,words", "title\nvalue,key\n01,0003"]
    {
        shell.feed("load i", text.as_bytes()).fails(2, "line 2: the");
    }
    for text in ["", "colour,green"] {
        shell.feed("load --type kv new", text.as_bytes()).fails(2, "no line with a key");
    }
    assert!(!shell.path("new").exists());
    let wrong = format!("{}\t00\n", "11".repeat(32));
    shell.feed("load --type content c", wrong.as_bytes()).fails(2, "does not have that digest");
    assert_eq!(shell.ok("list c"), "");
}

#[test]
fn endless_lines_and_cut_dumps_are_refused() {
    let shell = Shell::with_stores();
    for (start, byte) in
        [("", b'a'), ("", 0), ("", b' '), ("# ", b'a'), ("00 00", b' '), ("00 ", b'z')]
    {
        shell.feed("load kv", start.as_bytes().chain(io::repeat(byte))).fails(2, "line 1:");
    }
    shell.feed("load slots", b"0000 ".chain(io::repeat(b'a'))).fails(2, "longer than the limit");

    let dump = shell.ok("dump log");
    shell
        .feed("load cut", &dump.as_bytes()[..dump.len() / 2])
        .fails(2, "line 5: the dump is cut off");
    assert_eq!(shell.ok("list cut"), "0\t0\n1\t1\n2\t10\n");
    shell
        .feed("load cut", dump.replace("# end of dump\n", "").as_bytes())
        .fails(2, "lacks its last line");
    shell
        .feed("load kv", dump.as_bytes())
        .fails(2, "a dump of type log cannot go into a store of type kv");
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let shell = Shell::with_stores();
    for line in ["dump kv", "get objects 3"] {
        let mut child = shell.command(line).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_terminal_gets_control_codes_only_when_asked() {
    use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
    let shell = Shell::with_stores();
    let shown = |line: &str| {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let (screen, mut bytes) = (openpt(flags).unwrap(), Vec::new());
        unlockpt(&screen).unwrap();
        let terminal = ioctl_tiocgptpeer(&screen, flags).unwrap();
        assert!(shell.command(line).stdout(terminal).output().unwrap().status.success());
        // It ends with an error, once the other side is closed.
        let _ = fs::File::from(screen).read_to_end(&mut bytes);
        String::from_utf8(bytes).unwrap()
    };
    assert_eq!(shown("get log 2"), "\\x1b[2J\ttext\r\n\r\n");
    assert_eq!(shown("get --raw log 2"), "\x1b[2J\ttext\r\n");
}

#[test]
fn help_has_examples_and_completions_name_the_commands() {
    let shell = Shell::new();
    assert!(shell.ok("--help").contains("Exit codes"));
    let script = shell.ok("completions bash");
    for command in
        "stat verify recover repair compact backup get put delete list dump load".split(' ')
    {
        assert!(
            shell.ok(&format!("{command} --help")).contains("Example") && script.contains(command)
        );
    }
    shell.run("frobnicate").fails(2, "unrecognized subcommand");
}

#[test]
fn a_dump_keeps_the_start_of_a_log_and_the_deadlines_of_values() {
    let shell = Shell::new();
    let log = Log::open(shell.path("log")).unwrap();
    lanetrie::raw::start_log_at(&log, 1 << 40).unwrap();
    log.append_batch(&[b"a", b"b"]).and_then(|it| log.trim(it.start + 1)).unwrap();
    let kv = KvStore::open(shell.path("kv")).unwrap();
    kv.put(b"lasting", b"1").unwrap();
    for (key, seconds) in [(b"past", 0), (b"soon", 3600)] {
        kv.put_expiring(key, b"2", std::time::Duration::from_secs(seconds)).unwrap();
    }
    for (name, lines, word) in [("log", 3, "first=1099511627777"), ("kv", 5, "# expires ")] {
        let dump = shell.ok(&format!("dump {name}"));
        assert!(dump.lines().count() == lines && dump.contains(word), "{dump}");
        assert_eq!(shell.feed(&format!("load {name}-copy"), dump.as_bytes()).code, 0);
        assert_eq!(shell.sorted_dump(&format!("{name}-copy")), shell.sorted_dump(name));
    }
    let dump = "# lanetrie dump 1 type=kv\n# expires 5\n01\t02\n# end of dump\n";
    shell.feed("load --type slots slots", dump.as_bytes()).fails(2, "this value expires");
}

#[test]
fn a_dump_keeps_keyspaces_apart() {
    let shell = Shell::new();
    let store = KvStore::open(shell.path("kv")).unwrap();
    for name in ["", "Two Words", "\"\n#"] {
        store.keyspace(name).unwrap().put(b"key", name.as_bytes()).unwrap();
    }
    store.keyspace("empty").and_then(|_| store.close()).unwrap();
    let dump = shell.ok("dump kv");
    assert!(dump.starts_with("# lanetrie dump 2 type=kv\n"), "{dump}");
    shell.feed("load copy", format!("{dump}01\t02\n").as_bytes());
    shell.ok("delete copy 01");
    assert_eq!(shell.ok("dump copy"), dump);
    assert!(shell.ok("stat --json copy").contains(r#""Two Words":1"#));
    shell.feed("load --type slots slots", dump.as_bytes()).fails(2, "with keyspaces");
}

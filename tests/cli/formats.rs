//! `load` and `dump` with keys and values that are text.

use std::collections::BTreeMap;

use lanetrie::{KvStore, Log};

use super::Shell;

type Pairs = BTreeMap<String, String>;

fn pairs(list: &[(&str, &str)]) -> Pairs {
    list.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}

impl Shell {
    fn pairs(&self, dir: &str) -> Pairs {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let store = KvStore::open_read_only(self.path(dir)).unwrap();
        store.iter().map(Result::unwrap).map(|(key, value)| (text(&key), text(&value))).collect()
    }

    fn with_pairs(pairs: &Pairs) -> Self {
        let (shell, mut batch) = (Self::new(), lanetrie::Batch::new());
        pairs.iter().for_each(|(key, value)| batch.put(key.as_bytes(), value.as_bytes()));
        KvStore::open(shell.path("kv")).unwrap().apply(&batch).unwrap();
        shell
    }

    fn records(&self, dir: &str) -> Vec<String> {
        let log = Log::open_read_only(self.path(dir)).unwrap();
        log.iter_from(0).map(|it| String::from_utf8(it.unwrap().1.to_vec()).unwrap()).collect()
    }
}

#[test]
fn csv_loads_as_people_save_it() {
    let plain = "007,1.50\nZoë,\"a, \"\"b\"\"\"\n";
    let utf16 = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = plain.chars().map(|it| it as u8).collect();
    let texts = [
        ("", plain.to_owned()),
        ("", format!("\u{feff}{}", plain.replace('\n', "\r\n"))),
        ("", plain.replace('\n', "\r")),
        ("", "007;1.50;;\n\n;;\nZoë;\"a, \"\"b\"\"\"".into()),
        ("", "007\t1.50\nZoë\ta, \"b\"\n".into()),
        ("", "sep=|\n007|1.50\nZoë|a, \"b\"\n".into()),
        (" --delimiter |", "007|1.50\nZoë|a, \"b\"\n".into()),
        (" --header", format!("name,colour\n{plain}")),
        (" --header", format!("Export\nof today,\n\nname,colour\n{plain}")),
        (" --header", "Value;Key\n1.50;007\na, \"b\";Zoë".into()),
    ];
    let files = texts.map(|(flags, text)| (flags, text.into_bytes()));
    let shell = Shell::new();
    for (number, (flags, bytes)) in
        files.into_iter().chain([("", utf16), (" --encoding latin1", latin)]).enumerate()
    {
        let ran = shell.feed(&format!("load --type kv --format csv{flags} {number}"), &bytes[..]);
        ran.fails(0, "2 loaded");
        let expected = pairs(&[("007", "1.50"), ("Zoë", "a, \"b\"")]);
        assert_eq!(shell.pairs(&number.to_string()), expected, "{number}");
    }
    // Only the second row tells which of the two parts the columns.
    shell
        .feed("load --type kv --format csv prices", &b"tea;1,50\nbun;2\n"[..])
        .fails(0, "2 loaded");
    assert_eq!(shell.pairs("prices"), pairs(&[("tea", "1,50"), ("bun", "2")]));
    shell.feed("load --format csv prices", &b"key,value\n"[..]).fails(0, "give --header");
    shell.feed("load --format csv prices", &b"a,1\na,2\ntea,3\n"[..]).fails(0, "2 replaced");
}

#[test]
fn text_that_is_bad_or_ambiguous_is_refused_with_its_line_and_cause() {
    let cases: [(&str, &[u8], &str, usize); 18] = [
        ("csv", b"tea;1,50\n", "line 1: it is unclear whether ',' or ';' parts the columns", 0),
        ("csv", b"Export\na,b\n", "line 1: there is one column", 0),
        ("csv", b"a,b\r\n\r\nc,d,e\r\n", "line 3: there are 3 columns", 1),
        ("csv", b"a,\"b\nb\"\nc,\"d\ne,f\n", "line 3: a quote is never closed", 1),
        ("csv", b"a,b\nc,\"d\ne,\"f\"\n", "line 2: there is text after a closing quote", 1),
        ("csv", b"a,b\nZo\xeb,c\n", "line 2: the byte 0xeb is not UTF-8", 1),
        ("csv --encoding shift_jis", b"a,b\nc,\x81 \n", "line 2: this is not text in Shift_JIS", 1),
        ("csv", b"\xff\xfe\0\0a\0\0\0", "UTF-32", 0),
        ("csv", b"\xff\xfea\0,\0b\0c", "line 1: this is not text in UTF-16LE", 0),
        ("csv --header", b"name,\nann,red\nbob,blue\n", "line 2: it is unclear whether", 0),
        ("csv", b"PK\x03\x04", "workbook", 0),
        ("csv --header", b"key,value\n", "no line with a key and a value", 0),
        ("jsonl", b"{\"key\":\"a\",\"value\":\"b\"}\n{\"key\":\"c\"", "line 2: EOF", 1),
        ("jsonl", b"{\"key\":\"a\",\"value\":1,\"note\":2}", "line 1: unknown field `note`", 0),
        ("jsonl", b"{\"key\":\"a\",\"value\":null}", "line 1: the value is null", 0),
        ("jsonl", b"{\"value\":1}", "line 1: there is a value but no key", 0),
        ("jsonl", b"[\n{}]", "line 1: this is not a JSON object", 0),
        ("lines", b"a\n", "--format lines has no keys", 0),
    ];
    for (format, input, cause, kept) in cases {
        let shell = Shell::new();
        shell.feed(&format!("load --type kv --format {format} kv"), input).fails(2, cause);
        match kept {
            0 => assert!(!shell.path("kv").exists(), "{cause}"),
            _ => assert_eq!(shell.pairs("kv").len(), kept, "{cause}"),
        }
    }
}

#[test]
fn any_text_comes_back_from_csv_and_jsonl() {
    let parts =
        ["a", "é", ",", ";", "\t", "\"", "\n", "\r", " ", "=", "'", "\u{feff}", "\0", "sep="];
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = || (0..random.usize(..4)).map(|_| parts[random.usize(..parts.len())]).collect();
    // The first row of a file decides much, so most stores have only one.
    for len in [500].into_iter().chain([1; 20]) {
        let pairs: Pairs = (0..len).map(|_| (text(), text())).collect();
        let shell = Shell::with_pairs(&pairs);
        for format in ["csv", "jsonl"] {
            let dump = shell.ok(&format!("dump --exact --format {format} kv"));
            let ran =
                shell.feed(&format!("load --type kv --format {format} {format}"), dump.as_bytes());
            assert_eq!(ran.code, 0, "{dump:?}: {}", ran.err);
            assert_eq!(shell.pairs(format), pairs, "{dump:?}");
        }
    }
}

#[test]
fn json_that_is_no_string_stays_as_typed() {
    let (shell, input) = (Shell::new(), "{\"value\": {\"a\": 1.50}, \"key\": 1e3}\r\n\n");
    shell.feed("load --type kv --format jsonl kv", input.as_bytes()).fails(0, "1 loaded");
    assert_eq!(shell.pairs("kv"), pairs(&[("1e3", "{\"a\": 1.50}")]));
}

#[test]
fn a_formula_is_disarmed_unless_exact_output_is_asked_for() {
    for (value, cell) in [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-2+3", "'-2+3"),
        ("@A1", "'@A1"),
        (" =A1", "' =A1"),
        ("\rx", "\"'\rx\""),
        ("-1.5", "-1.5"),
        ("a=b", "a=b"),
    ] {
        let ran = Shell::with_pairs(&pairs(&[("k", value)])).run("dump --format csv --header kv");
        assert_eq!(String::from_utf8(ran.out).unwrap(), format!("key,value\nk,{cell}\n"));
        assert_eq!(ran.err.contains("give --exact"), value != cell);
    }
    let shell = Shell::with_pairs(&pairs(&[("=k", "a;=b")]));
    assert_eq!(shell.ok("dump --format csv kv"), "\"'=k\",\"a;'=b\"\n");
    assert_eq!(shell.ok("dump --format csv --exact kv"), "\"=k\",\"a;=b\"\n");
}

#[test]
fn a_log_takes_and_gives_a_record_a_line() {
    let shell = Shell::new();
    let load = |dir, text: &str| {
        shell.feed(&format!("load --type log --format lines {dir}"), text.as_bytes())
    };
    load("log", "\u{feff}# one\r\n\n 10%\r20% \nlast").fails(0, "4 loaded");
    assert_eq!(shell.records("log"), ["# one", "", " 10%\r20% ", "last"]);
    assert_eq!(shell.ok("dump --format lines log"), "# one\n\n 10%\r20% \nlast\n");
    load("--header mac", "title\ra\rb\r").fails(0, "2 loaded");
    assert_eq!(shell.records("mac"), ["a", "b"]);
    load("wide", "\x16\x04\x43\x04\n\0").fails(2, "give --encoding utf-16le");

    shell.ok("trim log 3");
    shell.feed("put log", &b"two\nlines"[..]);
    shell.run("dump --format lines log").fails(2, "the value under 4 has a line break");
    let dump = shell.ok("dump --format jsonl log");
    assert_eq!(dump, "{\"key\":3,\"value\":\"last\"}\n{\"key\":4,\"value\":\"two\\nlines\"}\n");
    shell.feed("load --type log --format jsonl copy", dump.as_bytes()).fails(0, "2 loaded");
    assert_eq!(shell.ok("dump copy"), shell.ok("dump log"));
    shell.ok("put log ff");
    shell.run("dump --format csv log").fails(2, "the value under 5 is not UTF-8 text");
}

#[test]
fn text_that_is_taken_for_hex_names_the_flag() {
    let shell = Shell::new();
    let load = |text: &str| shell.feed("load --type kv kv", text.as_bytes());
    for text in ["alice,red\n", "00,01\nbob,blue\n", "00,red\n", "1,25\n"] {
        load(text).fails(2, "hex was expected; give --format csv");
    }
    load("alice,red\n00,0a\n").fails(0, "alice,red (hex was expected; give --format csv");
    load("10,25\n11,30\n").fails(0, "every field looks decimal");
    for text in
        ["10,25\n1a,30\n", "0x10,0x25\n", "# lanetrie dump 1 type=kv\n10\t25\n# end of dump\n"]
    {
        assert!(!load(text).err.contains("decimal"), "{text}");
    }
    shell.feed("load --header kv", &b"aa,bb\n01,0f\n"[..]).fails(0, "1 loaded");
    shell.run("get kv aa").fails(3, "nothing under aa");
}

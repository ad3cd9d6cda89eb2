//! Loading a dump, or any lines of keys and values in hex.

use std::time::{Duration, SystemTime};

use clap::ValueEnum;

use super::decode::Decoded;
use super::hex_lines::{HEX_EXPECTED, Lines, is_filler, is_separator, is_title, names_value_first};
use super::{in_line, no_pairs};
use crate::args::Type;
use crate::dump::{CLOSING, EXPIRES, KEYSPACE, OPENING, VERSIONS};
use crate::failure::{Result, bad};
use crate::output::say;
use crate::store::Shape;
use crate::target::Target;

/// More lines of words than this before the first pair mean that it is the wrong file.
const MOST_TITLES: usize = 5;

struct Loader<'t, 'a> {
    target: &'t mut Target<'a>,
    /// The number that the dumped store would have given next.
    next: u64,
    /// When the next pair expires.
    expires: Option<SystemTime>,
    /// Dumps that have begun, less those that have ended.
    open_dumps: i64,
    met_dump: bool,
    /// The dump is of a version that may have them.
    has_keyspaces: bool,
    /// The names of the columns have yet to come.
    awaits_header: bool,
    titles: Vec<Vec<u8>>,
    /// No pair so far has shown that it is meant as hex.
    looks_decimal: bool,
}

pub fn load(input: Decoded, has_header: bool, target: &mut Target) -> Result {
    let mut lines = Lines::new(input.bytes);
    let mut loader = Loader {
        target,
        next: 0,
        expires: None,
        open_dumps: 0,
        met_dump: false,
        has_keyspaces: false,
        awaits_header: has_header,
        titles: Vec::new(),
        looks_decimal: true,
    };
    let read = loader.read(&mut lines).map_err(|it| in_line(lines.number, it));
    if loader.looks_decimal && !loader.met_dump && loader.target.stored > 0 {
        loader.target.bar.suspend(|| {
            say("every field looks decimal, but was read as hex, in which 10 is sixteen; \
                 if they are meant as text, give --format csv")
        });
    }
    read.and_then(|()| loader.finish())
}

impl Loader<'_, '_> {
    fn read(&mut self, lines: &mut Lines) -> Result {
        while lines.advance()? {
            let line = lines.rest();
            // `""` and a tab is an empty key. Empty cells of a spreadsheet have commas.
            if line.iter().all(is_filler) && !line.starts_with(b"\"\"\t") {
                continue;
            }
            if line.iter().find(|byte| !is_filler(byte)) == Some(&b'#') {
                self.comment(line)?;
            } else if self.awaits_header && !self.met_dump {
                self.awaits_header = false;
                check_order(line)?;
            } else if self.target.stored == 0
                && self.titles.len() < MOST_TITLES
                && line.len() < 1000
                && is_title(line, self.titles.last().map_or(&[], Vec::as_slice))
            {
                check_order(line)?;
                self.titles.push(line.to_vec());
                let (number, title) = (lines.number, String::from_utf8_lossy(line));
                self.target.bar.suspend(|| {
                    say(format_args!("line {number}: skipped as a title: {title} ({HEX_EXPECTED})"))
                });
            } else {
                self.looks_decimal &= line.iter().all(|it| it.is_ascii_digit() || is_filler(it));
                self.pair(lines)?;
            }
        }
        Ok(())
    }

    fn comment(&mut self, line: &[u8]) -> Result {
        let words =
            line.split(|byte| is_separator(byte) || *byte == b'"').filter(|it| !it.is_empty());
        let text = words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ").to_lowercase();
        self.open_dumps -= i64::from(text == CLOSING);
        if text == CLOSING {
            self.target.leave_keyspace()?;
        }
        if let Some(words) =
            text.strip_prefix(KEYSPACE).filter(|_| self.has_keyspaces && self.open_dumps > 0)
        {
            let name = words.split(' ').next().and_then(|name| hex::decode(name).ok());
            let name = name.and_then(|name| String::from_utf8(name).ok());
            let name = name.ok_or_else(|| bad("the keyspace's name is not text in hex"))?;
            return self.target.open(self.target.shape()?)?.select(&name);
        }
        if let Some(millis) = text.strip_prefix(EXPIRES).filter(|_| self.open_dumps > 0)
            && let Ok(millis) = millis.parse()
        {
            self.expires = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis));
        }
        if !text.starts_with(&format!("{OPENING} ")) {
            return Ok(());
        }
        let unknown = || bad("this dump is of a later version, or its first line was changed");
        let (version, settings) = text[OPENING.len() + 1..].split_once(' ').ok_or_else(unknown)?;
        self.has_keyspaces = VERSIONS.iter().position(|it| *it == version).ok_or_else(unknown)? > 0;
        let setting =
            |name| settings.split(' ').find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
        let number =
            |name| setting(name).map(|it| it.parse::<usize>().map_err(|_| unknown())).transpose();
        let kind =
            setting("type").and_then(|name| Type::from_str(name, true).ok()).ok_or_else(unknown)?;
        let dumped = Shape { kind, sizes: number("key-size")?.zip(number("value-size")?) };
        (self.next, self.open_dumps) =
            (self.next.max(number("next")?.unwrap_or(0) as u64), self.open_dumps + 1);
        self.target.first = number("first")?.unwrap_or(0) as u64;
        self.met_dump = true;
        if self.has_keyspaces && !self.target.keyspace.is_empty() {
            return Err(bad("this dump names its own keyspaces, so --keyspace cannot be given"));
        }

        // Pairs may move to another type with keys, if that is what the folder or --type says.
        let wanted = self.target.wanted;
        let target =
            Shape::for_writing(self.target.dir, wanted).unwrap_or(wanted.unwrap_or(dumped));
        if target.kind != kind
            && (self.has_keyspaces || !(target.kind.is_keyed() && kind.is_keyed()))
        {
            return Err(bad(format!(
                "a dump of type {kind}{} cannot go into a store of type {}",
                if self.has_keyspaces { " with keyspaces" } else { "" },
                target.kind
            )));
        }
        let sizes = target.sizes.or(dumped.sizes.filter(|_| target.kind.is_sized()));
        self.target.wanted = Some(Shape { sizes, ..wanted.unwrap_or(target) });
        Ok(())
    }

    fn pair(&mut self, lines: &mut Lines) -> Result {
        let shape = self.target.shape()?;
        let (key, has_value) = lines.key(shape.kind)?;
        if !has_value && (!shape.kind.is_sized() || shape.sizes.is_some_and(|(_, value)| value > 0))
        {
            return Err(bad("there is a key but no value"));
        }
        self.target.put(&key, lines.value(self.open_dumps > 0), self.expires.take())
    }

    fn finish(&mut self) -> Result {
        if self.open_dumps > 0 {
            return Err(bad(format!("the dump is cut off: it lacks its last line, `{CLOSING}`")));
        }
        let shape = self.target.shape()?;
        let lacks_sizes = shape.kind.is_sized() && shape.sizes.is_none();
        if self.target.stored == 0 && !self.met_dump || lacks_sizes {
            let failure = no_pairs();
            return Err(if self.titles.is_empty() {
                failure
            } else {
                failure.with_hint(HEX_EXPECTED)
            });
        }
        self.target.skip_to(self.next)
    }
}

fn check_order(names: &[u8]) -> Result {
    if names_value_first(names) {
        return Err(bad("the columns are value and key, but the key must come first"));
    }
    Ok(())
}

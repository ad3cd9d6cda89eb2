//! Loading the formats whose keys and values are text: `csv`, `jsonl` and `lines`.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::decode::Decoded;
use super::rows::Rows;
use super::text_lines::{Return, TextLines, without_break};
use super::{in_line, no_pairs};
use crate::args::{Format, Load, Type};
use crate::failure::{Result, bad};
use crate::key::{Key, parse_key};
use crate::output::say;
use crate::target::Target;

fn put(target: &mut Target, kind: Type, key: &str, value: &str) -> Result {
    let key = match kind.is_keyed() {
        true => Key::Bytes(key.into()),
        false => parse_key(kind, key.trim().as_bytes()).map_err(|it| {
            it.with_hint(
                "give --header if this names the columns, or --format lines for values alone",
            )
        })?,
    };
    if let (Key::Number(number), 0) = (&key, target.stored) {
        // The log that was dumped may have been trimmed.
        target.first = *number;
    }
    target.put(&key, value.as_bytes(), None)
}

fn check_any(target: &Target) -> Result {
    if let replaced @ 1.. = target.replaced() {
        target
            .bar
            .suspend(|| say(format_args!("{replaced} replaced an earlier value of their key")));
    }
    if target.stored == 0 { Err(no_pairs()) } else { Ok(()) }
}

pub fn load_csv(input: Decoded, args: &Load, target: &mut Target) -> Result {
    let kind = target.shape()?.kind;
    let mut rows = Rows::new(TextLines::new(input, Return::EndsLine), args.delimiter);
    put_rows(&mut rows, args.header, kind, target).map_err(|it| in_line(rows.line, it))?;
    check_any(target)
}

fn put_rows(rows: &mut Rows, has_header: bool, kind: Type, target: &mut Target) -> Result {
    let header = if has_header { read_header(rows, target)? } else { None };
    let is_swapped = header.as_ref().is_some_and(|names| are_named(names, ["value", "key"]));
    while let Some(cells) = rows.next()? {
        let (first, second) = two_columns(&cells, kind)?;
        let (key, value) = if is_swapped { (second, first) } else { (first, second) };
        let notice = |text| target.bar.suspend(|| say(format_args!("line {}: {text}", rows.line)));
        if header.as_ref() == Some(&cells) {
            notice("this row repeats the header, and is loaded as a pair");
        } else if !has_header && target.stored == 0 && are_named(&cells, ["key", "value"]) {
            notice("this row is taken as a pair; give --header if it names the columns");
        } else if !has_header && target.stored == 0 && value.is_empty() {
            notice("this row is taken as a key with an empty value; remove it if it is a title");
        }
        put(target, kind, key, value)?;
    }
    Ok(())
}

fn are_named(cells: &csv::StringRecord, names: [&str; 2]) -> bool {
    cells.len() >= 2 && cells.iter().zip(names).all(|(a, b)| a.trim().eq_ignore_ascii_case(b))
}

/// The first row. If that fills only one cell it may be a title, and the names then come after it.
fn read_header(rows: &mut Rows, target: &Target) -> Result<Option<csv::StringRecord>> {
    const MOST_TITLES: usize = 5;
    let mut titles: Vec<(u64, String)> = Vec::new();
    while let Some(cells) = rows.next()? {
        if cells.iter().skip(1).all(|cell| cell.trim().is_empty()) && titles.len() < MOST_TITLES {
            titles.push((rows.line, cells.get(0).unwrap_or_default().into()));
            continue;
        }
        // Else this row could be the first pair, under a header that names only one column.
        let is_apart = titles.last().is_none_or(|(line, _)| rows.line > line + 1);
        if !is_apart && !are_named(&cells, ["key", "value"]) {
            let why = "it is unclear whether this row or the one before it names the columns";
            return Err(bad(why).with_hint("put a blank line after a title, or name both columns"));
        }
        for (line, title) in titles {
            target.bar.suspend(|| say(format_args!("line {line}: skipped as a title: {title}")));
        }
        return Ok(Some(cells));
    }
    Ok(None)
}

fn two_columns(cells: &csv::StringRecord, kind: Type) -> Result<(&str, &str)> {
    let (Some(first), Some(second)) = (cells.get(0), cells.get(1)) else {
        return Err(bad("there is one column, not a key and a value").with_hint(
            match kind.is_keyed() {
                true => "remove this line if it is a title, or give --delimiter",
                false => "give --format lines for values alone, or --delimiter",
            },
        ));
    };
    if cells.iter().skip(2).any(|cell| !cell.is_empty()) {
        let why = format!("there are {} columns, not a key and a value", cells.len());
        return Err(bad(why).with_hint(
            "put a cell that has the delimiter in it in double quotes, with no space before them",
        ));
    }
    Ok((first, second))
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a key and a value")]
struct Object<'a> {
    #[serde(borrow)]
    key: Option<&'a RawValue>,
    #[serde(borrow)]
    value: &'a RawValue,
}

pub fn load_jsonl(input: Decoded, args: &Load, target: &mut Target) -> Result {
    if args.header {
        return Err(bad("--format jsonl has no header"));
    }
    let kind = target.shape()?.kind;
    each_line(TextLines::new(input, Return::EndsLine), |line| {
        let line = line.trim_start_matches('\u{feff}');
        if line.trim().is_empty() {
            return Ok(());
        }
        let Object { key, value } = parse_object(line, kind)?;
        let value = json_text("value", value)?;
        match key {
            Some(key) => put(target, kind, &json_text("key", key)?, &value),
            None if kind.is_keyed() => Err(bad("there is a value but no key")),
            None => target.append(value.as_bytes()).map(drop),
        }
    })?;
    check_any(target)
}

fn parse_object(line: &str, kind: Type) -> Result<Object<'_>> {
    let hint = match kind.is_keyed() {
        true => r#"each line must be like {"key":"colour","value":"green"}"#,
        false => {
            r#"each line must be like {"value":"text"}, or give --format lines to store it whole"#
        }
    };
    if !line.trim_start().starts_with('{') {
        return Err(bad("this is not a JSON object").with_hint(hint));
    }
    // The parser's own line number is always 1.
    let cause = |error: serde_json::Error| error.to_string().replace(" at line 1 ", " at ");
    serde_json::from_str(line).map_err(|error| bad(cause(error)).with_hint(hint))
}

/// A string's text. Any other JSON stays as it was typed.
fn json_text<'a>(what: &str, json: &'a RawValue) -> Result<Cow<'a, str>> {
    match json.get() {
        "null" => Err(bad(format!("the {what} is null"))),
        string if string.starts_with('"') => serde_json::from_str::<String>(string)
            .map(Into::into)
            .map_err(|_| bad(format!("the {what} has an escape that is no character"))),
        other => Ok(other.into()),
    }
}

pub fn load_lines(input: Decoded, args: &Load, target: &mut Target) -> Result {
    Format::Lines.check(target.shape()?.kind)?;
    let mut skips = args.header;
    let loaded = each_line(TextLines::new(input, Return::IsText), |line| {
        if !std::mem::take(&mut skips) {
            target.append(line.as_bytes())?;
        }
        Ok(())
    });
    match (loaded, target.stored) {
        (Ok(()), 0) => Err(bad("the input has no lines")),
        (Err(failure), 1..) => {
            Err(failure.with_hint("the earlier lines stay, so a second load would add them twice"))
        }
        (loaded, _) => loaded,
    }
}

fn each_line(mut lines: TextLines, mut take: impl FnMut(&str) -> Result) -> Result {
    while let Some(line) = lines.next().map_err(|it| in_line(lines.number, it))? {
        take(without_break(&line)).map_err(|it| in_line(lines.number, it))?;
    }
    Ok(())
}

//! Printing one item as a line of a format.

use std::borrow::Cow;
use std::io::{BufRead, Read, Write};

use serde_json::json;

use crate::args::Format;
use crate::failure::{Failure, Result, bad};
use crate::key::Key;
use crate::load::LONGEST_TEXT;
use crate::output::{Output, say};

pub struct Printer {
    format: Format,
    is_exact: bool,
    /// A cell has been changed for a spreadsheet's sake, and that has been said.
    has_guarded: bool,
}

impl Printer {
    pub fn new(format: Format, is_exact: bool) -> Self {
        Self { format, is_exact, has_guarded: false }
    }

    pub fn print(&mut self, out: &mut Output, key: &Key, value: impl BufRead) -> Result {
        let mut line = match self.format {
            Format::Hex => return print_hex(out, key, value),
            Format::Csv => {
                let (name, value) = (key_text(key)?, value_text(key, value)?);
                csv_row([&self.guard(&name), &self.guard(&value)])?
            }
            Format::Jsonl => {
                let value = value_text(key, value)?;
                let object = match key {
                    Key::Number(number) => json!({ "key": number, "value": value }),
                    key => json!({ "key": key_text(key)?, "value": value }),
                };
                object.to_string().into_bytes()
            }
            Format::Lines => match value_text(key, value)? {
                line if line.contains('\n') || line.ends_with('\r') => {
                    let why = format!("the value under {key} has a line break in it");
                    return Err(bad(why).with_hint("give --format jsonl or csv"));
                }
                line => line.into_bytes(),
            },
        };
        line.push(b'\n');
        Ok(out.data(&line)?)
    }

    /// Puts an apostrophe where a spreadsheet would see a formula begin. One that is set to
    /// semicolons begins a cell after each of those, whatever the quotes say.
    fn guard<'a>(&mut self, cell: &'a str) -> Cow<'a, str> {
        if self.is_exact || !cell.split(';').any(is_formula) {
            return cell.into();
        }
        if !std::mem::replace(&mut self.has_guarded, true) {
            say("cells that a spreadsheet would run as formulas get an apostrophe; \
                 give --exact for output that loads back unchanged");
        }
        let guard = |part: &str| if is_formula(part) { format!("'{part}") } else { part.into() };
        cell.split(';').map(guard).collect::<Vec<_>>().join(";").into()
    }
}

fn is_formula(cell: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|it| it.is_ascii_digit());
    let is_negative_number =
        cell.strip_prefix('-').is_some_and(|rest| rest.splitn(2, '.').all(is_digits));
    let start = cell.trim_start_matches(|it: char| it.is_whitespace() || it == '"');
    cell.starts_with(['\t', '\r'])
        || start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) && !is_negative_number
}

fn print_hex(out: &mut Output, key: &Key, value: impl BufRead) -> Result {
    write!(out, "{key}\t")?;
    if let Err(error) = out.hex(value) {
        // The word makes sure that the part of a damaged object is never loaded as a whole one.
        let _ = writeln!(out, " damaged");
        return Err(error.into());
    }
    Ok(writeln!(out)?)
}

/// A row without its line break. It is quoted whole where `load` could take it for something else.
fn csv_row(cells: [&str; 2]) -> Result<Vec<u8>> {
    let is_unclear = cells.iter().any(|cell| cell.contains([';', '\t', '\0', '\u{feff}']))
        || cells.iter().all(|cell| cell.trim().is_empty())
        || cells[0].starts_with("sep=");
    let style = if is_unclear { csv::QuoteStyle::Always } else { csv::QuoteStyle::Necessary };
    let mut row = Vec::new();
    let mut builder = csv::WriterBuilder::new();
    let mut writer = builder.quote_style(style).buffer_capacity(256).from_writer(&mut row);
    writer.write_record(cells).map_err(std::io::Error::from)?;
    writer.flush()?;
    drop(writer);
    row.pop();
    Ok(row)
}

fn not_text(what: String) -> Failure {
    bad(what).with_hint("only --format hex can hold any bytes")
}

fn key_text(key: &Key) -> Result<Cow<'_, str>> {
    let Key::Bytes(bytes) = key else { return Ok(key.to_string().into()) };
    let text = str::from_utf8(bytes);
    text.map(Into::into).map_err(|_| not_text(format!("the key {key} is not UTF-8 text")))
}

fn value_text(key: &Key, value: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    value.take(LONGEST_TEXT as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > LONGEST_TEXT {
        return Err(not_text(format!("the value under {key} is too long for a line of text")));
    }
    String::from_utf8(bytes)
        .map_err(|_| not_text(format!("the value under {key} is not UTF-8 text")))
}

//! Reading the rows of a CSV file.
//!
//! The `csv` crate takes any quote in its stride, so one that is left open would swallow the rows
//! after it without a word. Each row is therefore cut out and checked here, before the crate gets it.

use std::collections::VecDeque;

use super::text_lines::{TextLines, check_len, without_break};
use crate::failure::{Result, bad};

/// Those that are recognised without `--delimiter`.
const DELIMITERS: [u8; 3] = [b',', b';', b'\t'];
/// If the first row has several of them, up to this many rows decide.
const SAMPLE: usize = 100;

/// Where in a row a byte stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    CellStart,
    Bare,
    Quoted,
    /// After a quote in a quoted cell, which either closes it or is doubled.
    AfterQuote,
}

/// A row as it stands in the file, without its last line break.
struct Raw {
    line: u64,
    text: String,
    /// The delimiters outside quotes, but for those that only empty cells after the second follow.
    delimiters: Vec<u8>,
}

impl Raw {
    fn count(&self, delimiter: u8) -> usize {
        self.delimiters.iter().filter(|it| **it == delimiter).count()
    }
}

pub struct Rows {
    lines: TextLines,
    /// Rows that have been read to find the delimiter.
    ahead: VecDeque<Raw>,
    /// The one delimiter, or while that is unknown, all that it could be.
    delimiters: Vec<u8>,
    parser: Option<csv::Reader<VecDeque<u8>>>,
    /// Where the row that was read last begins.
    pub line: u64,
}

impl Rows {
    pub fn new(lines: TextLines, delimiter: Option<u8>) -> Self {
        let delimiters = delimiter.map_or(DELIMITERS.to_vec(), |it| vec![it]);
        Self { lines, ahead: VecDeque::new(), delimiters, parser: None, line: 0 }
    }

    /// The cells of the next row that is not blank.
    pub fn next(&mut self) -> Result<Option<csv::StringRecord>> {
        let Some(raw) = self.next_raw()? else { return Ok(None) };
        if self.delimiters.len() > 1 && !raw.delimiters.is_empty() {
            self.delimiters = vec![self.find_delimiter(&raw)?];
            self.parser = None;
        }
        self.line = raw.line;
        let parser = self.parser.get_or_insert_with(|| {
            let mut builder = csv::ReaderBuilder::new();
            builder.has_headers(false).flexible(true).delimiter(self.delimiters[0]);
            builder.from_reader(VecDeque::new())
        });
        parser.get_mut().extend(raw.text.as_bytes().iter().chain(b"\n"));
        let mut cells = csv::StringRecord::new();
        parser.read_record(&mut cells).map_err(bad)?;
        Ok(Some(cells))
    }

    fn next_raw(&mut self) -> Result<Option<Raw>> {
        let Some(mut raw) = self.ahead.pop_front() else { return self.read_raw() };
        // It was cut out while any delimiter could begin a quoted cell.
        (self.line, raw.delimiters) = (raw.line, Vec::new());
        let (mut place, mut rest) = (Place::CellStart, raw.text.split_inclusive(['\n', '\r']));
        while let Some(line) = rest.next() {
            place = self.scan(line, place, &mut raw.delimiters)?;
            if (place == Place::Quoted) != rest.clone().next().is_some() {
                return Err(
                    bad("the quotes do not fit the delimiter").with_hint("give --delimiter")
                );
            }
        }
        Ok(Some(raw))
    }

    fn read_raw(&mut self) -> Result<Option<Raw>> {
        loop {
            self.line = self.lines.number + 1;
            let Some(line) = self.lines.next()? else { return Ok(None) };
            // Files that were joined have a mark each.
            let line = line.trim_start_matches('\u{feff}');
            if line.bytes().all(|it| it.is_ascii_whitespace() || self.delimiters.contains(&it)) {
                continue;
            }
            // A spreadsheet's note of its delimiter.
            if let [b's', b'e', b'p', b'=', delimiter] = without_break(line).as_bytes()
                && self.line == 1
            {
                if self.delimiters.len() > 1 {
                    self.delimiters = vec![*delimiter];
                }
                continue;
            }
            let mut raw = Raw { line: self.line, text: line.into(), delimiters: Vec::new() };
            let mut place = self.scan(line, Place::CellStart, &mut raw.delimiters)?;
            while place == Place::Quoted {
                let line = self.lines.next()?.ok_or_else(|| bad("a quote is never closed"))?;
                place = self.scan(&line, place, &mut raw.delimiters)?;
                raw.text.push_str(&line);
                check_len(raw.text.len())?;
            }
            raw.text.truncate(without_break(&raw.text).len());
            let trailing =
                raw.text.bytes().rev().take_while(|it| raw.delimiters.last() == Some(it));
            let kept = raw.delimiters.len().saturating_sub(trailing.count());
            raw.delimiters.truncate(kept.max(1));
            return Ok(Some(raw));
        }
    }

    /// Goes through one line of a row, and notes the delimiters that are not in quotes.
    fn scan(&self, line: &str, mut place: Place, found: &mut Vec<u8>) -> Result<Place> {
        for byte in without_break(line).bytes() {
            place = match (place, byte) {
                (Place::Quoted, b'"') => Place::AfterQuote,
                (Place::Quoted, _) | (Place::CellStart | Place::AfterQuote, b'"') => Place::Quoted,
                _ if self.delimiters.contains(&byte) => {
                    found.push(byte);
                    Place::CellStart
                }
                (Place::AfterQuote, _) => {
                    let hint = "close each quote, and write one inside a cell twice";
                    return Err(bad("there is text after a closing quote").with_hint(hint));
                }
                _ => Place::Bare,
            };
        }
        Ok(place)
    }

    /// The only delimiter that the `first` row has, or else the only one that makes two columns of
    /// the rows after it too.
    fn find_delimiter(&mut self, first: &Raw) -> Result<u8> {
        let mut fitting: Vec<_> =
            DELIMITERS.into_iter().filter(|it| first.count(*it) > 0).collect();
        let names: Vec<_> = fitting.iter().map(|it| format!("{:?}", char::from(*it))).collect();
        if fitting.len() > 1 {
            fitting.retain(|it| first.count(*it) == 1);
        }
        while fitting.len() > 1 && self.ahead.len() < SAMPLE {
            let Some(raw) = self.read_raw()? else { break };
            fitting.retain(|it| raw.count(*it) == 1);
            self.ahead.push_back(raw);
        }
        self.line = first.line;
        let [delimiter] = fitting[..] else {
            let why = format!("it is unclear whether {} parts the columns", names.join(" or "));
            return Err(bad(why).with_hint("give --delimiter"));
        };
        // As the other rows, it must be sound with this delimiter alone.
        self.delimiters = vec![delimiter];
        let copy = Raw { line: first.line, text: first.text.clone(), delimiters: Vec::new() };
        self.ahead.push_front(copy);
        self.next_raw()?;
        Ok(delimiter)
    }
}

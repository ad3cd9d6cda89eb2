//! Data to stdout; messages and progress to stderr. Neither shows stored bytes as control codes.

use std::fmt::Display;
use std::io::{self, BufRead, BufWriter, IsTerminal, StdoutLock, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub struct Output {
    writer: BufWriter<StdoutLock<'static>>,
    pub is_terminal: bool,
    has_escaped: bool,
}

impl Output {
    pub fn new() -> Self {
        let stdout = io::stdout();
        Self {
            is_terminal: stdout.is_terminal(),
            has_escaped: false,
            writer: BufWriter::with_capacity(1 << 16, stdout.lock()),
        }
    }

    /// Prints a line that may quote paths or stored bytes.
    pub fn line(&mut self, line: impl Display) -> io::Result<()> {
        writeln!(self, "{}", escaped(line.to_string().as_bytes(), ""))
    }

    pub fn hex(&mut self, bytes: impl BufRead) -> io::Result<()> {
        each_part(bytes, |part| self.write_all(hex::encode(part).as_bytes()))
    }

    /// Prints text, with all control codes escaped but those in `kept`.
    pub fn text(&mut self, bytes: impl BufRead, kept: &str) -> io::Result<()> {
        let mut pending = Vec::new();
        each_part(bytes, |part| {
            pending.extend_from_slice(part);
            // A character may go on in the next part.
            let cut = pending.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
            let rest = pending.split_off(pending.len() - cut);
            self.write_escaped(&std::mem::replace(&mut pending, rest), kept)
        })?;
        self.write_escaped(&pending, kept)
    }

    fn write_escaped(&mut self, bytes: &[u8], kept: &str) -> io::Result<()> {
        let text = escaped(bytes, kept);
        self.has_escaped |= text.len() != bytes.len();
        self.write_all(text.as_bytes())
    }

    /// Prints stored bytes as they are, but on a terminal as text.
    pub fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.is_terminal { self.write_escaped(bytes, "\n\t") } else { self.write_all(bytes) }
    }

    /// Whether it is a pipe that its reader has closed. Elsewhere than on Unix only a write tells.
    pub fn is_unread(&self) -> bool {
        #[cfg(unix)]
        {
            use rustix::event::{PollFd, PollFlags, Timespec, poll};
            let mut pipe = [PollFd::new(self.writer.get_ref(), PollFlags::empty())];
            let polled = poll(&mut pipe, Some(&Timespec::default()));
            polled.is_ok() && pipe[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
        }
        #[cfg(not(unix))]
        false
    }

    /// Nobody sees the escapes that go into a file or a pipe.
    pub fn warn_if_escaped(&self, hint: &str) {
        if self.has_escaped && !self.is_terminal {
            say(format_args!("warning: bytes that are not printable text were escaped; {hint}"));
        }
    }
}

fn each_part(
    mut bytes: impl BufRead,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    loop {
        let part = bytes.fill_buf()?;
        if part.is_empty() {
            return Ok(());
        }
        let len = part.len().min(1 << 20);
        take(&part[..len])?;
        bytes.consume(len);
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

fn escaped(bytes: &[u8], kept: &str) -> String {
    // The second kind turns the direction of the text round.
    let is_code =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match is_code(character) && !kept.contains(character) {
                true => {
                    text.extend(character.to_string().as_bytes().escape_ascii().map(char::from))
                }
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Prints a message. With stderr closed there is nobody to tell.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escaped(message.to_string().as_bytes(), ""));
}

/// How much work there is.
pub enum Work {
    Items(u64),
    Bytes(Option<u64>),
    Unknown,
}

/// A progress bar, which shows only on a terminal, and vanishes when it is dropped.
pub fn progress(doing: &'static str, work: Work) -> ProgressBar {
    let (len, template) = match work {
        Work::Items(len) => (Some(len), "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left"),
        Work::Bytes(Some(len)) => (Some(len), "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left"),
        Work::Bytes(None) => (None, "{spinner} {msg} {bytes}, {bytes_per_sec}"),
        Work::Unknown => (None, "{spinner} {msg} {elapsed}"),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(style);
    let bar = bar.with_message(doing).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

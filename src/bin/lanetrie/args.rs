//! The command line, and its help.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use encoding_rs::Encoding;
use lanetrie::raw::Kind;

use crate::failure::bad;

const AFTER_HELP: &str = "\
A store is a folder, and says itself which type it is. A KEY is hex for an index, a kv or a slots
store, a decimal number for a log or an objects store, and a BLAKE3 digest for a content store.

Examples:
  lanetrie put --type kv --text cache colour green
  lanetrie get --text cache colour
  lanetrie put --text cache main.o --file main.o
  lanetrie get --text --raw cache main.o > out.o
  lanetrie put --type content blobs --file photo.jpg
  lanetrie load --type kv --format csv --header people people.csv
  lanetrie tail -f events
  lanetrie stat cache
  lanetrie dump cache | lanetrie load copy

Exit codes:
  0 done    1 other failure    2 wrong usage or bad input    3 not found
  4 damaged    5 locked by a writer    6 needs recovery    130 interrupted";

#[derive(Debug, Parser)]
#[command(name = "lanetrie", version, after_help = AFTER_HELP)]
/// Look into, check, mend and move lanetrie stores
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    /// Wait for another writer to close, for up to TIME, such as 30 or 500ms, or else without limit
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_wait)]
    #[arg(num_args = 0..=1, default_missing_value = FOREVER)]
    pub wait: Option<Duration>,
}

const FOREVER: &str = "forever";

impl Args {
    /// The word after `--wait` is its TIME only if it reads as one.
    pub fn from_command_line() -> Self {
        let mut words: Vec<_> = std::env::args_os().collect();
        let flags = words.iter().position(|word| word == "--").unwrap_or(words.len());
        for at in 1..flags {
            let next = words.get(at + 1).and_then(|word| word.to_str());
            if words[at] == "--wait" && next.is_none_or(|next| parse_wait(next).is_err()) {
                words[at] = format!("--wait={FOREVER}").into();
            }
        }
        Self::parse_from(words)
    }
}

fn parse_wait(text: &str) -> Result<Duration, &'static str> {
    let time = match text.parse::<f64>() {
        _ if text == FOREVER => Some(Duration::MAX),
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.ok_or("give a number of seconds, or a time such as 500ms or 2m")
}

/// Other tools take `+3` to mean all from the third on.
fn parse_count(text: &str) -> Result<u64, &'static str> {
    text.parse()
        .ok()
        .filter(|_| !text.starts_with('+'))
        .ok_or("give a number of records, with no sign")
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character other than a quote, or the word tab"),
    }
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("give a name such as windows-1252, macintosh, shift_jis or utf-16le")
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Show a store's type, counts, size and fill
    #[command(after_help = "Example:\n  lanetrie stat --json cache | jq .len")]
    Stat {
        /// The store's folder
        dir: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Read everything, and list each damaged place
    #[command(after_help = "Example:\n  lanetrie verify cache || echo damaged")]
    Verify {
        /// The store's folder, or the s3:// URL of its backups
        dir: PathBuf,
    },
    /// Finish what a crashed writer left, as the next writer would
    #[command(after_help = "Example:\n  lanetrie recover cache")]
    Recover {
        /// The store's folder
        dir: PathBuf,
    },
    /// Keep all that is intact in a damaged store, in place, and drop the rest
    #[command(after_help = "Example:\n  cp -r cache cache.damaged && lanetrie repair cache")]
    Repair {
        /// The store's folder
        dir: PathBuf,
    },
    /// Free the space of what was overwritten or deleted
    #[command(after_help = "Example:\n  lanetrie compact cache")]
    Compact {
        /// The store's folder
        dir: PathBuf,
    },
    /// Copy a store, or bring an earlier backup up to date, even while it is written
    #[command(after_help = "\
What DEST already has is not read again, so verify it now and then. For an s3:// URL, settings come from
AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION, AWS_ENDPOINT_URL, AWS_ALLOW_HTTP and the like.

Examples:
  lanetrie backup cache /mnt/backup/cache
  lanetrie backup cache s3://bucket/cache")]
    Backup {
        /// The store's folder
        dir: PathBuf,
        /// A new folder, an earlier backup of this store, or s3://bucket/prefix
        dest: PathBuf,
        /// In a bucket, keep the last N backups, and not the last 5
        #[arg(long, value_name = "N")]
        keep: Option<std::num::NonZeroUsize>,
    },
    /// Print the number, time, type, len and bytes of each backup in a bucket
    #[command(after_help = "Example:\n  lanetrie backups s3://bucket/cache")]
    Backups {
        /// s3://bucket/prefix
        url: String,
    },
    /// Make a new store from a backup. No store is ever overwritten
    #[command(after_help = "\
Examples:
  lanetrie restore /mnt/backup/cache cache
  lanetrie restore s3://bucket/cache cache")]
    Restore {
        /// The backup's folder, or s3://bucket/prefix
        backup: PathBuf,
        /// A folder that holds no store
        dir: PathBuf,
        /// In a bucket, take the backup with this number, and not the latest
        #[arg(long, value_name = "N")]
        number: Option<u64>,
    },
    /// Print one value, record or object
    #[command(after_help = "\
Values under keys are printed as hex. Records and objects are printed as they are, but with control
codes escaped on a terminal. Only --raw is sure to give the exact bytes.

Examples:
  lanetrie get index 00ff00ff
  lanetrie get --text cache colour
  lanetrie get --text --raw cache main.o > out.o
  lanetrie get objects 7 > photo.jpg")]
    Get {
        /// The store's folder
        dir: PathBuf,
        /// Hex, a record's or object's number, or a digest
        key: OsString,
        #[command(flatten)]
        form: Form,
        #[command(flatten)]
        space: Space,
    },
    /// Store one value, record or object, and print the number or digest that it gets
    #[command(after_help = "\
An index, a kv and a slots store take KEY and VALUE. A log, an objects and a content store take only
VALUE. Without VALUE, the bytes of --file or of standard input are stored.

Examples:
  lanetrie put --type index index 00ff00ff 2a
  lanetrie put --type kv --text cache colour green
  lanetrie put --text cache main.o --file main.o
  lanetrie get --text --raw cache main.o > out.o
  lanetrie put --type objects objects < photo.jpg")]
    Put(Put),
    /// Remove one key or object
    #[command(after_help = "Example:\n  lanetrie delete --text cache colour")]
    Delete {
        /// The store's folder
        dir: PathBuf,
        /// Hex, an object's number, or a digest
        key: OsString,
        /// KEY is text, not hex
        #[arg(long, short)]
        text: bool,
        #[command(flatten)]
        space: Space,
    },
    /// Print each key, number or digest, a tab, and the size of its value
    #[command(after_help = "Example:\n  lanetrie list objects | sort -n")]
    List {
        /// The store's folder
        dir: PathBuf,
        /// Print keys as text with control codes escaped, not as hex
        #[arg(long, short)]
        text: bool,
        #[command(flatten)]
        space: Space,
    },
    /// Print the whole store, a line for each key and value
    #[command(after_help = "\
Only hex holds any bytes, and all that a store knows. The other formats are for text. In csv, a cell that
a spreadsheet would run as a formula gets an apostrophe, unless --exact is given.

Examples:
  lanetrie dump cache | ssh host lanetrie load cache
  lanetrie dump --format csv --header people > people.csv
  lanetrie dump --format jsonl people | jq .value")]
    Dump(Dump),
    /// Add the lines of a dump, or of any file of keys and values, to a store
    #[command(after_help = "\
In hex, a tab, spaces, a comma or a semicolon parts key and value. Either may be quoted or begin with 0x.
A title or the names of columns at the top are skipped, with a notice.
In the other formats, keys and values are text, and stay as they are typed.

Examples:
  lanetrie dump cache | lanetrie load copy
  lanetrie load --type index index hex-pairs.txt
  lanetrie load --type kv --format csv --header people people.csv
  lanetrie load --type log --format lines events app.log")]
    Load(Load),
    /// Print the last records of a log, each on a line
    #[command(after_help = "\
Examples:
  lanetrie tail -n 3 events
  lanetrie tail -f --format jsonl events")]
    Tail(Tail),
    /// Drop the oldest records of a log, and give their space back
    #[command(after_help = "\
Examples:
  lanetrie trim events 5000
  lanetrie trim --keep 1000 events")]
    #[command(group = clap::ArgGroup::new("extent").required(true))]
    #[command(override_usage = "lanetrie trim [OPTIONS] <DIR> <BEFORE | --keep <N>>")]
    Trim {
        /// The log's folder
        dir: PathBuf,
        /// Drop the records with numbers below this one
        #[arg(group = "extent")]
        before: Option<u64>,
        /// Drop all but the last N records
        #[arg(long, value_name = "N", group = "extent")]
        keep: Option<u64>,
    },
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(lanetrie completions bash)")]
    Completions {
        /// The shell to print it for
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, clap::Args)]
pub struct Form {
    /// KEY is text, and unless --hex or --raw is given, so is the value, with control codes escaped
    #[arg(long, short)]
    pub text: bool,
    /// Print the value as hex
    #[arg(long)]
    pub hex: bool,
    /// Print the value's bytes as they are, even on a terminal
    #[arg(long, conflicts_with = "hex")]
    pub raw: bool,
}

#[derive(Debug, clap::Args)]
pub struct Put {
    /// The store's folder
    pub dir: PathBuf,
    /// KEY and VALUE, or only one of them; see below
    #[arg(value_name = "KEY VALUE", num_args = 0..=2)]
    pub words: Vec<OsString>,
    /// KEY and VALUE are text, not hex
    #[arg(long, short)]
    pub text: bool,
    /// Store the bytes of this file, in place of a VALUE
    #[arg(long, value_name = "PATH")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub new: New,
    #[command(flatten)]
    pub space: Space,
}

#[derive(Debug, clap::Args)]
pub struct Dump {
    /// The store's folder
    pub dir: PathBuf,
    /// How to print keys and values
    #[arg(long, default_value = "hex")]
    pub format: Format,
    /// In csv, print the names of the columns first
    #[arg(long)]
    pub header: bool,
    /// In csv, change no cell, not even one that a spreadsheet would run as a formula
    #[arg(long)]
    pub exact: bool,
    /// Dump only this keyspace of a kv store
    #[arg(long, value_name = "NAME")]
    pub keyspace: Option<String>,
}

#[derive(Debug, clap::Args)]
pub struct Load {
    /// The store's folder
    pub dir: PathBuf,
    /// The file to read, or - for standard input, which is the default
    pub file: Option<PathBuf>,
    /// How the file holds keys and values
    #[arg(long, default_value = "hex")]
    pub format: Format,
    /// Skip the first row, which names the columns
    #[arg(long)]
    pub header: bool,
    /// In csv, what parts the columns. A comma, a semicolon and a tab are recognised without this
    #[arg(long, value_name = "CHARACTER", value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,
    /// The file's encoding, such as windows-1252. UTF-8 and UTF-16 are recognised without this
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
    #[command(flatten)]
    pub new: New,
    #[command(flatten)]
    pub space: Space,
}

#[derive(Debug, clap::Args)]
pub struct Tail {
    /// The log's folder
    pub dir: PathBuf,
    /// How many records to print
    #[arg(long, short = 'n', value_name = "N", default_value_t = 10, value_parser = parse_count)]
    pub lines: u64,
    /// Go on to print each record as it is appended
    #[arg(long, short)]
    pub follow: bool,
    /// Print the records as `dump` does, and not as they are
    #[arg(long)]
    pub format: Option<Format>,
    /// In csv, change no cell, not even one that a spreadsheet would run as a formula
    #[arg(long)]
    pub exact: bool,
}

#[derive(Debug, clap::Args)]
pub struct Space {
    /// Use this keyspace of a kv store, and not the unnamed one
    #[arg(long, value_name = "NAME", default_value = "", hide_default_value = true)]
    pub keyspace: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// A key, a tab and a value, in hex
    Hex,
    /// Two columns of text
    Csv,
    /// A JSON object on each line, with a "key" and a "value"
    #[value(alias = "ndjson")]
    Jsonl,
    /// A value on each line and no key, for logs
    Lines,
}

impl Format {
    /// Fails unless it can hold what a store of this type does.
    pub fn check(self, kind: Type) -> crate::failure::Result {
        if self == Self::Lines && kind.is_keyed() {
            let why = format!("--format lines has no keys, which a store of type {kind} needs");
            return Err(bad(why).with_hint("give --format csv or jsonl"));
        }
        Ok(())
    }
}

/// How to make the store if there is none.
#[derive(Debug, clap::Args)]
pub struct New {
    /// Create a store of this type if there is none. An index or a slots store takes its sizes from
    /// the first pair
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<Type>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Type {
    /// Index: fixed-size keys, whose values never change
    Index,
    /// Log: records in order
    Log,
    /// KvStore: keys and values of any size
    #[value(alias = "kvstore")]
    Kv,
    /// ObjectStore: objects by number
    #[value(alias = "objectstore", alias = "object")]
    Objects,
    /// ContentStore: objects by hash
    #[value(alias = "contentstore")]
    Content,
    /// SlotStore: fixed-size records that change
    #[value(alias = "slotstore", alias = "slot")]
    Slots,
}

impl Type {
    pub fn of(kind: Kind) -> Option<Self> {
        Self::from_str(&kind.to_string(), true).ok()
    }

    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Index | Self::Kv | Self::Slots)
    }

    pub fn is_sized(self) -> bool {
        matches!(self, Self::Index | Self::Slots)
    }

    pub fn is_numbered(self) -> bool {
        matches!(self, Self::Log | Self::Objects)
    }
}

impl std::fmt::Display for Type {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.to_possible_value().ok_or(std::fmt::Error)?.get_name())
    }
}

//! The command line, and its help.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum};
use lanetrie::raw::Kind;

const AFTER_HELP: &str = "\
A store is a folder, and says itself which type it is. A KEY is hex for an index, a kv or a slots
store, a decimal number for a log or an objects store, and a BLAKE3 digest for a content store.

Examples:
  lanetrie put --type kv --text cache colour green
  lanetrie get --text cache colour
  lanetrie put --type content blobs < photo.jpg
  lanetrie stat cache
  lanetrie dump cache | lanetrie load copy

Exit codes:
  0 done    1 other failure    2 wrong usage or bad input    3 not found
  4 damaged    5 locked by a writer    6 needs recovery";

#[derive(Debug, Parser)]
#[command(name = "lanetrie", version, after_help = AFTER_HELP)]
/// Look into, check, mend and move lanetrie stores
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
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
codes escaped on a terminal.

Examples:
  lanetrie get index 00ff00ff
  lanetrie get --text cache colour
  lanetrie get objects 7 > photo.jpg")]
    Get {
        /// The store's folder
        dir: PathBuf,
        /// Hex, a record's or object's number, or a digest
        key: OsString,
        #[command(flatten)]
        form: Form,
    },
    /// Store one value, record or object, and print the number or digest that it gets
    #[command(after_help = "\
An index, a kv and a slots store take KEY and VALUE. A log, an objects and a content store take only
VALUE. Without VALUE, the bytes of standard input are stored.

Examples:
  lanetrie put --type index index 00ff00ff 2a
  lanetrie put --type kv --text cache colour green
  lanetrie put --text cache main.o < main.o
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
    },
    /// Print each key, number or digest, a tab, and the size of its value
    #[command(after_help = "Example:\n  lanetrie list objects | sort -n")]
    List {
        /// The store's folder
        dir: PathBuf,
        /// Print keys as text with control codes escaped, not as hex
        #[arg(long, short)]
        text: bool,
    },
    /// Print the whole store as text: a line for each key, a tab, and its value in hex
    #[command(after_help = "Example:\n  lanetrie dump cache | ssh host lanetrie load cache")]
    Dump {
        /// The store's folder
        dir: PathBuf,
    },
    /// Add the lines of a dump, or of any file of keys and hex values, to a store
    #[command(after_help = "\
A tab, spaces, a comma or a semicolon parts key and value. Either may be quoted or begin with 0x.
A title or the names of columns at the top are skipped, with a notice.

Examples:
  lanetrie dump cache | lanetrie load copy
  lanetrie load --type index index pairs.csv")]
    Load {
        /// The store's folder
        dir: PathBuf,
        /// The file to read, or - for standard input, which is the default
        file: Option<PathBuf>,
        #[command(flatten)]
        new: New,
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
    #[command(flatten)]
    pub new: New,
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

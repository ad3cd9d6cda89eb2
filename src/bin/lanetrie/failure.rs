//! Why the command stops, and with which exit code.

use std::io;
use std::process::ExitCode;

use lanetrie::Error;

use crate::output::say;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// Whoever read our output has had enough.
    ClosedPipe = 0,
    Other = 1,
    Usage = 2,
    NotFound = 3,
    Damaged = 4,
    Locked = 5,
    NeedsRecovery = 6,
    /// What a shell reports for Ctrl-C.
    Interrupted = 130,
}

#[derive(Debug)]
pub struct Failure {
    pub code: Code,
    pub message: String,
}

impl Code {
    pub fn because(self, message: impl ToString) -> Failure {
        Failure { code: self, message: message.to_string() }
    }
}

/// Wrong usage or bad input.
pub fn bad(cause: impl ToString) -> Failure {
    Code::Usage.because(cause)
}

impl Failure {
    pub fn with_hint(self, hint: impl std::fmt::Display) -> Self {
        self.code.because(format!("{self}; {hint}"))
    }

    pub fn report(&self) -> ExitCode {
        if self.code != Code::ClosedPipe {
            say(format_args!("lanetrie: {self}"));
        }
        ExitCode::from(self.code as u8)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::NoStore { .. } | Error::NoKeyspace { .. } => Code::NotFound.because(error),
            Error::Damaged(_) | Error::UnfinishedBackup { .. } => Code::Damaged.because(error),
            Error::Locked { path, .. } => {
                let path = path.display();
                Code::Locked.because(format!(
                    "{path} is locked by another writer; try again when it has closed, or give --wait"
                ))
            }
            Error::NeedsRecovery { path, .. } => {
                let (path, why) = (path.display(), "its last writer stopped without closing");
                Code::NeedsRecovery
                    .because(format!("{path} needs recovery, as {why}; run `lanetrie recover`"))
            }
            Error::TooLarge { .. }
            | Error::Mismatch { .. }
            | Error::Unsupported { .. }
            | Error::Diverged { .. } => Code::Usage.because(error),
            // One of ours, on its way through a `Read`.
            Error::Source { source, .. }
                if source.get_ref().is_some_and(|inner| inner.is::<Self>()) =>
            {
                source.into()
            }
            _ => Code::Other.because(error),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.downcast::<Self>().or_else(|error| error.downcast::<Error>().map(Self::from)) {
            Ok(failure) => failure,
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                Code::ClosedPipe.because(error)
            }
            Err(error) => Code::Other.because(error),
        }
    }
}

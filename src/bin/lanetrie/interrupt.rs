//! Ctrl-C and `SIGTERM`. While a store is open for writing, the first only sets a flag, so that the
//! store can be closed. Any other ends the process as usual.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

use crate::failure::{Code, Result};

/// The number of the signal that has come, or zero. It is set once signals are deferred.
static RECEIVED: OnceLock<Arc<AtomicUsize>> = OnceLock::new();

/// From now on the first signal waits for [`check`].
pub fn defer() {
    RECEIVED.get_or_init(|| {
        let (received, is_second) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        for signal in [SIGINT, SIGTERM] {
            // Should this fail, the signal ends the process, which the next writer recovers from.
            let _ = flag::register_conditional_default(signal, is_second.clone())
                .and_then(|_| flag::register(signal, is_second.clone()))
                .and_then(|_| flag::register_usize(signal, received.clone(), signal as usize));
        }
        received
    });
}

fn received() -> Option<i32> {
    RECEIVED.get().map(|it| it.load(Ordering::SeqCst) as i32).filter(|signal| *signal != 0)
}

/// Fails if a signal has come.
pub fn check() -> Result {
    if received().is_some() { Err(Code::Interrupted.because("interrupted")) } else { Ok(()) }
}

/// Ends the process by the signal that has come, if any has. A shell goes on with its loop or script
/// after a command that merely exits.
pub fn pass_on() {
    if let Some(signal) = received().filter(|_| cfg!(unix)) {
        let _ = low_level::emulate_default_handler(signal);
    }
}

/// Input that fails once a signal has come. A thread of its own does the reading, as a pipe or a
/// keyboard may keep that waiting for ever.
pub struct Interruptible {
    parts: Receiver<io::Result<Vec<u8>>>,
    part: io::Cursor<Vec<u8>>,
}

impl Interruptible {
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, parts) = sync_channel(4);
        let mut buffer = vec![0; 1 << 18];
        std::thread::Builder::new().spawn(move || {
            loop {
                let part = match source.read(&mut buffer) {
                    Ok(0) => return,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    read => read.map(|len| buffer[..len].to_vec()),
                };
                let has_failed = part.is_err();
                if sender.send(part).is_err() || has_failed {
                    return;
                }
            }
        })?;
        Ok(Self { parts, part: io::Cursor::default() })
    }
}

impl Read for Interruptible {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.part.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let next = self.parts.recv_timeout(Duration::from_millis(50));
            // Also at the end, which the same Ctrl-C may have caused in the middle of a value.
            check().map_err(io::Error::other)?;
            match next {
                Ok(part) => self.part = io::Cursor::new(part?),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            }
        }
    }
}

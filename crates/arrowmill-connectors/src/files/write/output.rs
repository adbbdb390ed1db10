//! The bytes' last step: an open file, device or pipe.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::unwritable;
use crate::files::{os, stopped};

/// The disk is set to work after this many bytes, so that little is left for the final sync.
const WRITE_BACK_BYTES: u64 = 8 << 20;

/// What a load and its output tell each other.
#[derive(Debug, Default)]
pub(super) struct Signals {
    /// The reader of a pipe has closed it.
    pub(super) is_closed: AtomicBool,
    /// Nothing more may be written, not even the trailer that an encoder adds as it is dropped.
    pub(super) is_cut_off: AtomicBool,
}

/// A file whose errors name the destination.
pub(super) struct Output {
    file: File,
    name: String,
    signals: Arc<Signals>,
    /// What has been written and not yet handed to the disk. None for a stream.
    cached: Option<std::ops::Range<u64>>,
}

impl Output {
    pub(super) fn stream(file: File, name: &str, signals: Arc<Signals>) -> Self {
        Self { file, name: name.to_owned(), signals, cached: None }
    }

    /// A file that will be synced, and already holds `len` bytes.
    pub(super) fn stored(file: File, len: u64, name: &str, signals: Arc<Signals>) -> Self {
        Self { cached: Some(0..len), ..Self::stream(file, name, signals) }
    }

    fn write_back(&mut self, count: usize) {
        let Some(cached) = &mut self.cached else { return };
        cached.end += count as u64;
        // Whole steps only: a page that is still being filled would be written twice.
        let end = cached.end - cached.end % WRITE_BACK_BYTES;
        if end > cached.start {
            os::start_write_back(&self.file, cached.start..end);
            cached.start = end;
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        while !self.signals.is_cut_off.load(Relaxed) {
            match self.file.write(bytes) {
                Ok(count) => {
                    self.write_back(count);
                    return Ok(count);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // Some parents hand down a pipe that does not block.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                Err(error) => {
                    if error.kind() == io::ErrorKind::BrokenPipe && self.cached.is_none() {
                        self.signals.is_closed.store(true, Relaxed);
                    }
                    return Err(unwritable(&self.name, &error).into());
                }
            }
        }
        Err(stopped().into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! How far a workbook may expand, and the errors for workbooks that cannot be read.

use std::fmt::Display;
use std::io;

use crate::{ByteSize, Error, ReadOptions, Result};

const USUAL_EXPANSION: u64 = 200;
/// By default, this much is harmless however small the file is.
const HARMLESS_BYTES: u64 = 64 << 20;
const USUAL_MEMORY: ByteSize = ByteSize::mib(1024);

/// The limits for one file.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    stored: u64,
    unpacked: u64,
    memory: ByteSize,
    /// The most bytes in the XML of one row or one shared string.
    record: usize,
}

impl Limits {
    pub fn new(options: &ReadOptions, stored: u64) -> Result<Self> {
        let unpacked = match options.excel.max_expansion {
            None => stored.saturating_mul(USUAL_EXPANSION).max(HARMLESS_BYTES),
            Some(0) => return Err(Error::invalid("it must be at least 1").under("max_expansion")),
            Some(times) => stored.saturating_mul(times),
        };
        let memory = options.excel.max_workbook_memory.unwrap_or(USUAL_MEMORY);
        Ok(Self { stored, unpacked, memory, record: options.text.record_limit()? })
    }

    /// Refuses to let `what` expand to `bytes`, if that is too much for a file of this size.
    pub fn check_expansion(&self, what: &str, bytes: u64) -> Result<()> {
        if bytes <= self.unpacked {
            return Ok(());
        }
        let times = bytes.div_ceil(self.stored.max(1));
        Err(Error::failed(format!("{what} would expand to {times} times the size of the file"))
            .with_help(format!("If you trust the file, set `max_expansion` to {times} or more.")))
    }

    /// Refuses to hold `bytes` of `what` in memory, if that is too much.
    pub fn check_memory(&self, what: &str, bytes: u64) -> Result<()> {
        if bytes <= self.memory.bytes() as u64 {
            return Ok(());
        }
        Err(Error::failed(format!("{what} would take more than {} of memory", self.memory))
            .with_help("Raise `max_workbook_memory`."))
    }

    /// Both checks, for what is expanded into memory.
    pub fn check_held(&self, what: &str, bytes: u64) -> Result<()> {
        self.check_expansion(what, bytes)?;
        self.check_memory(what, bytes)
    }

    /// The most bytes that pass [`check_held`](Self::check_held).
    pub fn most_held(&self) -> u64 {
        self.unpacked.min(self.memory.bytes() as u64)
    }

    /// Refuses a row or a string that has not ended after `bytes`.
    pub fn check_record(&self, what: &str, bytes: usize) -> Result<()> {
        if bytes <= self.record {
            return Ok(());
        }
        let limit = ByteSize::from(self.record as u64);
        Err(Error::failed(format!("{what} is longer than {limit}"))
            .with_help("Raise `max_record_size`."))
    }
}

pub(super) fn damaged(cause: impl Display) -> Error {
    Error::failed(format!("the workbook is damaged or truncated: {cause}"))
        .with_help("Fetch the file again, or save it again from a spreadsheet program.")
}

/// An error of the storage as it is, and any other as damage.
pub(super) fn unreadable(error: io::Error) -> Error {
    error.downcast::<Error>().unwrap_or_else(damaged)
}

pub(super) fn encrypted() -> Error {
    Error::failed("the workbook is encrypted").with_help("Save a copy of it without a password.")
}

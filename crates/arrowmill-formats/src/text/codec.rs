//! Whole-file codecs: telling them by their first bytes, and undoing them.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::{Compression, Error, Result};

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// A frame that holds no data, with which `pzstd` starts.
const ZSTD_SKIPPABLE: &[u8] = b"\x50\x2a\x4d\x18";
const XZ: &[u8] = b"\xfd7zXZ\0";
const ZIP: &[u8] = b"PK\x03\x04";
const BZIP2: &[u8] = b"BZh91AY&SY";

/// Every start that [`detect`] knows.
pub(super) const SIGNATURES: &[&[u8]] = &[GZIP, ZSTD, ZSTD_SKIPPABLE, XZ, ZIP, BZIP2];

/// Refuses a codec that only works inside a columnar file.
pub(super) fn check(codec: Compression) -> Result<()> {
    match codec {
        Compression::None | Compression::Gzip | Compression::Zstd => Ok(()),
        other => Err(Error::invalid(format!("a text file cannot be compressed with {other}"))
            .with_help("Choose from: none, gzip, zstd.")
            .under("compression")),
    }
}

/// The codec of a file called `name` that begins with `start`.
pub(super) fn detect(name: &str, start: &[u8]) -> Result<Compression> {
    let is_cut = |signature: &[u8], codec| {
        signature.starts_with(start) && Compression::from_name(name) == Some(codec)
    };
    if start.starts_with(GZIP) || is_cut(GZIP, Compression::Gzip) {
        return Ok(Compression::Gzip);
    }
    if start.starts_with(ZSTD)
        || start.starts_with(ZSTD_SKIPPABLE)
        || is_cut(ZSTD, Compression::Zstd)
    {
        return Ok(Compression::Zstd);
    }
    match [(XZ, "xz"), (ZIP, "zip"), (BZIP2, "bzip2")].iter().find(|it| start.starts_with(it.0)) {
        Some((_, codec)) => Err(Error::failed(format!("the file is compressed with {codec}"))
            .with_help("Unpack it first, or compress it with gzip or zstd.")),
        None => Ok(Compression::None),
    }
}

/// The bytes inside `stored`. `consumed` follows how much of a compressed file has been read.
pub(super) fn decompress(
    codec: Compression,
    stored: Box<dyn Read + Send>,
    consumed: &Arc<AtomicU64>,
) -> io::Result<Box<dyn Read + Send>> {
    const BUFFER_BYTES: usize = 64 << 10;
    /// The window of `zstd --long=31`. Only a file that asks for it takes that much.
    const LARGEST_ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

    let archive =
        |stored| BufReader::with_capacity(BUFFER_BYTES, Archive(stored, Arc::clone(consumed)));
    Ok(match codec {
        Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(archive(stored))),
        Compression::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(archive(stored))?;
            decoder.window_log_max(LARGEST_ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        _ => stored,
    })
}

/// What a failed read of [`decompress`]'s result means.
pub(super) fn explain(codec: Compression, error: io::Error) -> Error {
    match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error) if codec == Compression::None => error.into(),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Error::failed(format!("the {codec} archive is truncated: it ends unexpectedly"))
                .with_help("Fetch the file again, or wait until it is fully written.")
        }
        Err(error) => Error::failed(format!("the {codec} archive is damaged: {error}"))
            .with_help("Fetch the file again. If it is not compressed, set `compression=none`."),
    }
}

/// Counts stored bytes, and marks the storage's errors so that they are not taken for damage.
struct Archive(Box<dyn Read + Send>, Arc<AtomicU64>);

impl Read for Archive {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => error,
            _ => Error::from(error).into(),
        })?;
        self.1.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

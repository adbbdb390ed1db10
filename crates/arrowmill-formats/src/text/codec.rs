//! Whole-file codecs: telling them by their first bytes, and undoing them.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::{Compression, Error, Result};

/// How the files of each codec start. A `?` stands for any byte.
const SIGNATURES: [(&[u8], Compression); 6] = [
    (b"\x1f\x8b", Compression::Gzip),
    (b"\x28\xb5\x2f\xfd", Compression::Zstd),
    // A frame that holds no data, with which `pzstd` starts.
    (b"\x50\x2a\x4d\x18", Compression::Zstd),
    (b"\xfd7zXZ\0", Compression::Xz),
    (b"BZh?1AY&SY", Compression::Bzip2),
    // A stream that holds no data.
    (b"BZh?\x17\x72\x45\x38\x50\x90", Compression::Bzip2),
];

/// Refuses a codec that only works inside a columnar file.
pub(super) fn check(codec: Compression) -> Result<()> {
    match codec {
        Compression::Snappy | Compression::Lz4 | Compression::Brotli => {
            Err(Error::invalid(format!("a text file cannot be compressed with {codec}"))
                .with_help("Choose from: none, gzip, zstd, bzip2, xz, zip.")
                .under("compression"))
        }
        _ => Ok(()),
    }
}

/// The signatures that agree with `start`, as far as both go.
fn candidates(start: &[u8]) -> impl Iterator<Item = (&'static [u8], Compression)> {
    SIGNATURES.into_iter().filter(move |(signature, _)| {
        signature.iter().zip(start).all(|(wanted, byte)| wanted == byte || *wanted == b'?')
    })
}

/// Whether a file that begins with `start` may be compressed.
pub(crate) fn may_be_packed(start: &[u8]) -> bool {
    candidates(start).next().is_some()
}

/// Whether more bytes could change what [`detect`] says.
pub(super) fn is_undecided(start: &[u8]) -> bool {
    candidates(start).any(|(signature, _)| signature.len() > start.len())
}

/// The codec of a file called `name` that begins with `start`. The name settles it for a file that
/// was cut inside its signature.
pub(super) fn detect(name: &str, start: &[u8]) -> Compression {
    candidates(start)
        .find(|(it, codec)| it.len() <= start.len() || Compression::from_name(name) == Some(*codec))
        .map_or(Compression::None, |(_, codec)| codec)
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
        Compression::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(archive(stored))),
        Compression::Xz => {
            Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(archive(stored)))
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

//! Compressing the blocks of one text file apart from each other.
//!
//! The frames or streams of Zstandard, bzip2 and xz simply follow one another. For gzip
//! the blocks are joined into a single member,
//! since some readers stop in silence after the first; flate2 has no call for that.

use std::io::Write;

use flate2::Crc;
use flate2::write::DeflateEncoder;

use crate::{Compression, Result};

/// Deflate, with no name, time or system.
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
/// An empty deflate block that is marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];
/// Higher levels take far more memory, for a window that is longer than a block.
const XZ_LEVEL: u32 = 2;

/// Some text, ready to be written.
pub(super) struct Block {
    bytes: Vec<u8>,
    crc: Crc,
}

impl Block {
    pub fn new(text: Vec<u8>, codec: Compression) -> Result<Self> {
        let mut crc = Crc::new();
        let bytes = match codec {
            Compression::Gzip => {
                crc.update(&text);
                let mut deflate = DeflateEncoder::new(Vec::new(), flate2::Compression::default());
                deflate.write_all(&text)?;
                deflate.flush_finish()?
            }
            Compression::Zstd => {
                let mut zstd = zstd::bulk::Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
                zstd.include_checksum(true)?;
                zstd.compress(&text)?
            }
            Compression::Bzip2 => {
                let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
                bzip2.write_all(&text)?;
                bzip2.finish()?
            }
            Compression::Xz => liblzma::encode_all(text.as_slice(), XZ_LEVEL)?,
            _ => text,
        };
        Ok(Self { bytes, crc })
    }
}

/// What stands around the blocks.
pub(super) struct Frame {
    gzip: bool,
    started: bool,
    crc: Crc,
}

impl Frame {
    pub fn new(codec: Compression) -> Self {
        Self { gzip: codec == Compression::Gzip, started: false, crc: Crc::new() }
    }

    pub fn write(&mut self, block: Block, out: &mut impl Write) -> Result<()> {
        if self.gzip {
            if !std::mem::replace(&mut self.started, true) {
                out.write_all(&GZIP_HEADER)?;
            }
            self.crc.combine(&block.crc);
        }
        Ok(out.write_all(&block.bytes)?)
    }

    /// Ends the file, after at least one block.
    pub fn finish(self, out: &mut impl Write) -> Result<()> {
        if self.gzip {
            let (sum, size) = (self.crc.sum().to_le_bytes(), self.crc.amount().to_le_bytes());
            out.write_all(&[&LAST_BLOCK[..], &sum, &size].concat())?;
        }
        Ok(())
    }
}

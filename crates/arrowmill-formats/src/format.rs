//! The names of formats and codecs, and what a file's name says about them.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How rows are laid out in a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// Delimited text.
    Csv,
    /// One JSON document.
    Json,
    /// One JSON value a line.
    Jsonl,
    /// Fields at fixed positions, as `layout` gives them. It can only be read.
    Fixed,
    /// One column of text, with a row for each line. It can only be read.
    Lines,
    /// One XML document. It can only be read.
    Xml,
    /// A workbook: xlsx, xlsm, xlsb, xls or ods. It can only be read.
    Xlsx,
    /// Apache Parquet.
    Parquet,
    /// Arrow IPC, as a file or a stream.
    Arrow,
    /// A table drawn for people to read. It can only be written.
    Table,
}

impl Format {
    /// The format that a file's name stands for, looking past a codec's ending.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match extension(Compression::strip(name))?.as_str() {
            "csv" | "tsv" | "tab" | "psv" => Self::Csv,
            "json" => Self::Json,
            "jsonl" | "ndjson" | "jsonlines" => Self::Jsonl,
            "xml" | "rss" | "atom" => Self::Xml,
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Xlsx,
            "parquet" | "pq" | "parq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }
}

/// A codec, for a whole text file or for the pages of a columnar one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Compression {
    /// Not compressed.
    None,
    /// gzip.
    Gzip,
    /// Zstandard.
    Zstd,
    /// bzip2.
    Bzip2,
    /// xz.
    Xz,
    /// A zip archive that holds the file. It can only be read.
    Zip,
    /// Snappy, inside Parquet.
    Snappy,
    /// LZ4, inside Parquet and Arrow.
    Lz4,
    /// Brotli, inside Parquet.
    Brotli,
}

impl Compression {
    /// The whole-file codec that a file's name ends in.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match extension(name)?.as_str() {
            "gz" | "gzip" => Self::Gzip,
            "zst" | "zstd" => Self::Zstd,
            "bz2" | "bzip2" => Self::Bzip2,
            "xz" => Self::Xz,
            "zip" => Self::Zip,
            _ => return None,
        })
    }

    /// A file's name without its codec's ending.
    #[doc(hidden)]
    pub fn strip(name: &str) -> &str {
        match (Self::from_name(name), name.rsplit_once('.')) {
            (Some(_), Some((stem, _))) => stem,
            _ => name,
        }
    }
}

fn extension(name: &str) -> Option<String> {
    name.rsplit_once('.').map(|(_, extension)| extension.to_ascii_lowercase())
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

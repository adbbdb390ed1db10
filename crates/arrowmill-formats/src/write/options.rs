//! The options of a file sink, and the checked form that the encoders work from.

use derive_setters::Setters;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use crate::dataset::Seam;
use crate::{Compression, Error, Format, Result};

const ROW_GROUP_ROWS: usize = 1 << 20;
const SHOWN_ROWS: usize = 100;

/// How to write files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[non_exhaustive]
pub struct WriteOptions {
    /// The format to write. By default it comes from the name.
    #[schemars(schema_with = "writable_format")]
    pub(crate) format: Option<Format>,
    /// The codec. Text formats take `gzip`, `zstd`, `bzip2` or `xz`, by default as the name says.
    /// Parquet takes `snappy` (the default), `zstd`, `gzip`, `lz4`, `brotli` or `none`. Arrow takes
    /// `lz4` or `zstd`.
    #[schemars(schema_with = "writable_codec")]
    pub(crate) compression: Option<Compression>,
    /// CSV: the character between fields, or `tab`. By default a comma, a tab for `.tsv` and `|`
    /// for `.psv`.
    #[setters(into)]
    pub(crate) delimiter: Option<String>,
    /// CSV: whether the first line holds the column names. By default it does.
    pub(crate) header: Option<bool>,
    /// CSV: puts `'` before text and names that a spreadsheet would run as a formula, which are
    /// those that start with `=`, `+`, `-`, `@`, a tab or a CR. Numbers stay as they are.
    pub(crate) guard_formulas: Option<bool>,
    /// Parquet: the most rows in a row group, by default 1048576. A group ends sooner when it
    /// reaches 32 MiB or its share of the memory budget.
    pub(crate) row_group_rows: Option<usize>,
    /// Table: how many rows to show, by default 100. The rest are counted.
    pub(crate) shown_rows: Option<usize>,
    /// Set when the text continues a file.
    #[serde(skip)]
    #[setters(skip)]
    pub(crate) seam: Seam,
}

impl From<Format> for WriteOptions {
    fn from(format: Format) -> Self {
        Self::default().format(format)
    }
}

fn writable_format(generator: &mut SchemaGenerator) -> Schema {
    crate::choices_without(generator, &[Format::Xml, Format::Xlsx, Format::Fixed, Format::Lines])
}

fn writable_codec(generator: &mut SchemaGenerator) -> Schema {
    crate::choices_without(generator, &[Compression::Zip])
}

/// Options that were checked against each other, with every default filled in.
#[derive(Debug, Clone)]
pub(super) struct Layout {
    pub format: Format,
    pub compression: Compression,
    pub delimiter: u8,
    pub header: bool,
    pub guards_formulas: bool,
    pub row_group_rows: usize,
    pub shown_rows: usize,
    /// Arrow's stream form, which has no footer.
    pub stream: bool,
    pub seam: Seam,
}

impl WriteOptions {
    /// The format, if the options name one.
    #[doc(hidden)]
    pub fn chosen_format(&self) -> Option<Format> {
        self.format
    }

    /// The codec, if the options name one.
    #[doc(hidden)]
    pub fn chosen_compression(&self) -> Option<Compression> {
        self.compression
    }

    /// The ending, without a leading dot, for a file that is named for these options, such as
    /// `csv.gz`. With no format chosen it is `parquet`.
    #[doc(hidden)]
    pub fn extension(&self) -> String {
        let format = self.format.unwrap_or(Format::Parquet);
        let tabs =
            self.delimiter.as_deref().is_some_and(|text| delimiter(text).ok() == Some(b'\t'));
        let stem = match format {
            Format::Parquet | Format::Arrow => return format.to_string(),
            Format::Csv if tabs => "tsv".to_owned(),
            Format::Table => "txt".to_owned(),
            _ => format.to_string(),
        };
        match self.compression {
            Some(Compression::Gzip) => stem + ".gz",
            Some(Compression::Zstd) => stem + ".zst",
            Some(Compression::Bzip2) => stem + ".bz2",
            Some(Compression::Xz) => stem + ".xz",
            _ => stem,
        }
    }

    /// The options for rows that follow others, which these options wrote as `format`.
    #[doc(hidden)]
    pub fn for_later_rows(mut self, format: Option<Format>) -> Self {
        self.header = (format == Some(Format::Csv)).then_some(false);
        self.seam = self.seam.closed();
        self
    }

    pub(super) fn layout(&self, name: &str) -> Result<Layout> {
        let format = self.format.or_else(|| Format::from_name(name)).ok_or_else(|| {
            Error::invalid(format!("the name {name:?} does not say which format to write"))
                .with_help("Set `format` to parquet, csv, json, jsonl or arrow.")
                .under("format")
        })?;
        self.refuse_strangers(format)?;
        if self.row_group_rows == Some(0) {
            return Err(
                Error::invalid("a row group needs at least one row").under("row_group_rows")
            );
        }
        let stem = Compression::strip(name).to_ascii_lowercase();
        let ending = stem.rsplit_once('.').map_or("", |(_, ending)| ending);
        Ok(Layout {
            format,
            compression: self.codec(format, name)?,
            delimiter: match (&self.delimiter, ending) {
                (Some(text), _) => delimiter(text)?,
                (None, "tsv" | "tab") => b'\t',
                (None, "psv") => b'|',
                (None, _) => b',',
            },
            header: self.header.unwrap_or(true),
            guards_formulas: self.guard_formulas.unwrap_or(false),
            row_group_rows: self.row_group_rows.unwrap_or(ROW_GROUP_ROWS),
            shown_rows: self.shown_rows.unwrap_or(SHOWN_ROWS),
            stream: name == "-" || ending == "arrows",
            seam: self.seam,
        })
    }

    fn refuse_strangers(&self, format: Format) -> Result<()> {
        let owners = [
            ("delimiter", self.delimiter.is_some(), Format::Csv),
            ("header", self.header.is_some(), Format::Csv),
            ("guard_formulas", self.guard_formulas.is_some(), Format::Csv),
            ("row_group_rows", self.row_group_rows.is_some(), Format::Parquet),
            ("shown_rows", self.shown_rows.is_some(), Format::Table),
        ];
        match owners.into_iter().find(|&(_, set, owner)| set && owner != format) {
            None => Ok(()),
            Some((key, _, owner)) => {
                Err(Error::invalid(format!("`{key}` applies to {owner}, not to {format}"))
                    .with_help(format!("Remove it, or set `format` to {owner}."))
                    .under(key))
            }
        }
    }

    fn codec(&self, format: Format, name: &str) -> Result<Compression> {
        use Compression::{Brotli, Bzip2, Gzip, Lz4, None as Plain, Snappy, Xz, Zip, Zstd};

        // The first is the default.
        let codecs: &[Compression] = match format {
            Format::Parquet => &[Snappy, Zstd, Gzip, Lz4, Brotli, Plain],
            Format::Arrow => &[Plain, Lz4, Zstd],
            Format::Table => &[Plain],
            _ => &[Plain, Gzip, Zstd, Bzip2, Xz],
        };
        let choices = codecs.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let named = Compression::from_name(name);
        if named.is_some() && matches!(format, Format::Parquet | Format::Arrow) {
            return Err(Error::invalid(format!(
                "{name:?} names a compressed file, but {format} compresses its columns instead"
            ))
            .with_help(format!(
                "Write to {:?}, and set `compression` to one of: {choices}.",
                Compression::strip(name)
            )));
        }
        let codec = self.compression.or(named).unwrap_or(codecs[0]);
        if let Some(named @ (Bzip2 | Xz | Zip)) = named.filter(|named| *named != codec) {
            return Err(Error::invalid(format!(
                "{name:?} says {named}, but `compression` says {codec}"
            ))
            .with_help("Change one of them.")
            .under("compression"));
        }
        if codec == Zip {
            return Err(Error::invalid("a zip archive can be read, but not written")
                .with_help("Write to a name that ends in .gz, .zst, .bz2 or .xz.")
                .under("compression"));
        }
        if codecs.contains(&codec) {
            return Ok(codec);
        }
        Err(Error::invalid(format!("{format} cannot be compressed with {codec}"))
            .with_help(format!("Set `compression` to one of: {choices}."))
            .under("compression"))
    }
}

fn delimiter(text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !matches!(byte, b'"' | b'\r' | b'\n') => Ok(byte),
        _ => Err(Error::invalid(format!("{text:?} cannot stand between fields"))
            .with_help("Give `tab`, or one ASCII character other than a quote or a line break.")
            .under("delimiter")),
    }
}

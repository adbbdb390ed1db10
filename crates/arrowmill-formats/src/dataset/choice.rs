//! Settling on one format for some files, and holding each file to it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::content::Content;
use crate::{Detected, Error, Format, Input, Journal, Notice, Place, ReadOptions, Result};

/// The format of a dataset, and how it was arrived at.
#[derive(Debug)]
pub(super) struct Choice {
    pub(super) format: Format,
    /// What `inspect` shows. There is none if the options named the format.
    pub(super) detected: Option<Detected>,
    pub(super) notices: Vec<Notice>,
}

/// What the content of a file counts for.
#[derive(Clone, Serialize, Deserialize)]
enum Sign {
    Blank,
    Of(Format),
    Text,
}

impl Sign {
    fn of(input: &Arc<dyn Input>, options: &ReadOptions) -> Result<Self> {
        Ok(match Content::of(input, options)? {
            Content::Blank => Self::Blank,
            Content::Signed(it) | Content::Packed(it) | Content::Json { format: it, .. } => {
                Self::Of(it)
            }
            Content::Xml => Self::Of(Format::Xml),
            Content::Text => Self::Text,
            Content::Foreign(what) => return Err(foreign(input.name(), what)),
        })
    }
}

impl Choice {
    /// Looks inside only those files whose names say nothing.
    pub(super) fn make(
        inputs: &[Arc<dyn Input>],
        options: &ReadOptions,
        journal: &Journal,
    ) -> Result<Self> {
        let mut first: Option<(Format, &str, &str)> = None;
        let (mut any_named, mut plain_text) = (false, Vec::new());
        let look = |at: usize| Sign::of(&inputs[at], options);
        let is_open = |at: usize| options.format.or(Format::from_name(inputs[at].name())).is_none();
        let mut known = journal.ahead(inputs.len(), is_open, look)?;
        for (index, input) in inputs.iter().enumerate() {
            let (format, reason) = match (Format::from_name(input.name()), options.format) {
                (Some(format), _) => {
                    any_named = true;
                    (format, "the file's name")
                }
                (None, Some(_)) => continue,
                (None, None) => match known(index).map_or_else(|| look(index), Ok)? {
                    Sign::Blank => continue,
                    Sign::Of(format) => (format, "the file's first bytes"),
                    Sign::Text => {
                        plain_text.push(input.name());
                        (Format::Csv, "text that is not JSON")
                    }
                },
            };
            let (chosen, name, _) = *first.get_or_insert((format, input.name(), reason));
            if !are_kin(chosen, format) {
                return Err(mixed((name, chosen), (input.name(), format)));
            }
        }
        if let Some(format) = options.format {
            return Ok(Self { format, detected: None, notices: Vec::new() });
        }
        let (format, _, reason) = first.unwrap_or((Format::Csv, "", "the input is empty"));
        let strays = plain_text.into_iter().filter(|_| any_named);
        Ok(Self {
            format,
            detected: Some(Detected::new("format", format.to_string(), reason)),
            notices: strays.map(stray).collect(),
        })
    }
}

/// Refuses a file that plainly holds something other than `format`.
pub(super) fn confirm(input: &Arc<dyn Input>, format: Format, options: &ReadOptions) -> Result<()> {
    let is_columnar = matches!(format, Format::Parquet | Format::Arrow);
    let is_declared = options.format.is_some();
    let held = match Content::of(input, options)? {
        Content::Signed(held) | Content::Packed(held) if held == format => return Ok(()),
        Content::Signed(held) | Content::Packed(held) => held,
        // What looks odd as text is the user's to vouch for, or the reader's to describe.
        _ if is_declared => return Ok(()),
        Content::Json { format: held, .. } if is_columnar => held,
        Content::Text if is_columnar || format == Format::Xlsx => Format::Csv,
        Content::Json { format: held, plainly: true } if format == Format::Csv => held,
        Content::Xml if format != Format::Xml => Format::Xml,
        Content::Foreign(what) if !is_columnar => return Err(foreign(input.name(), what)),
        _ => return Ok(()),
    };
    let claim = if is_declared { "`format` says" } else { "its name says" };
    let looks = if held == Format::Csv { "text".to_owned() } else { held.to_string() };
    Err(Error::failed(format!("the file holds {looks}, but {claim} {format}"))
        .at(Place::file(Arc::clone(input.name())))
        .with_help(format!("To read it as {held}, set `format={held}`.")))
}

/// Whether one reader takes both formats.
pub(super) fn are_kin(a: Format, b: Format) -> bool {
    a == b || [a, b].iter().all(|format| matches!(format, Format::Json | Format::Jsonl))
}

fn mixed(a: (&str, Format), b: (&str, Format)) -> Error {
    Error::failed(format!(
        "the files have mixed formats: {} is {} and {} is {}",
        a.0, a.1, b.0, b.1
    ))
    .with_help(format!("Pick the files of one format with a glob, such as `*.{}`.", a.1))
}

fn foreign(name: &Arc<str>, what: &str) -> Error {
    Error::failed(format!("the file holds {what}, which is not a format that can be read"))
        .at(Place::file(Arc::clone(name)))
        .with_help("If it is data all the same, say which kind with `format`.")
}

/// A README beside CSV files would otherwise become rows without a word.
fn stray(name: &Arc<str>) -> Notice {
    Notice::new(
        "read as csv like the files beside it, though its name does not say so. To leave it out, \
         use a glob such as `*.csv`; if it belongs, set `format=csv`.",
        Place::file(Arc::clone(name)),
    )
}

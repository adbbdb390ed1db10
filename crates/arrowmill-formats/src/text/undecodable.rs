//! Speaking of bytes that could not be decoded.

use super::Charset;
use crate::{Error, quoted};

/// The next step for text that is not valid UTF-8 after decoding.
const ENCODING_HELP: &str = "Repair the text, or set `encoding` if the file is in another one.";

/// The error for `text`, in which some bytes could not be decoded.
pub(crate) fn undecodable(text: &[u8]) -> Error {
    let text = quoted(&readable(text));
    Error::failed(format!("{text} is not valid UTF-8")).with_help(ENCODING_HELP)
}

/// `error`, with the file's own `charset` in the place of the UTF-8 that a format has seen.
pub(super) fn blaming(charset: Charset, error: Error) -> Error {
    match error.message().strip_suffix("is not valid UTF-8") {
        Some(what) => Error::new(error.kind(), format!("{what}is not valid {charset}"))
            .at(error.place().clone())
            .with_help(ENCODING_HELP),
        None => error,
    }
}

/// Bytes as text, with `\xNN` for each that is not UTF-8, so that none is lost.
pub(crate) fn readable(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

//! Character encodings: naming them, telling them apart, and turning them into UTF-8.

mod charset;
mod eastern;
mod evidence;
mod opening;
#[cfg(test)]
mod tests;
mod tidy;
mod transcoder;
mod western;

pub(crate) use self::charset::Charset;
pub(super) use self::evidence::Evidence;
pub(super) use self::opening::Opening;
pub(super) use self::tidy::Tidy;
pub(super) use self::transcoder::Transcoder;

/// A file's encoding, and how it is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Verdict {
    pub(super) charset: Charset,
    pub(super) basis: Basis,
}

/// What says which encoding a file has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    Option,
    Mark,
    XmlDeclaration,
    Content,
}

impl Verdict {
    /// Whether the user should check it. Text is hardly ever UTF-8 by chance.
    pub(super) fn is_guess(self) -> bool {
        self.basis == Basis::Content && !self.charset.is_utf8()
    }

    /// The evidence, for `inspect`. An option needs none.
    pub(super) fn reason(self) -> Option<&'static str> {
        match self.basis {
            Basis::Option => None,
            Basis::Mark => Some("the byte order mark"),
            Basis::XmlDeclaration => Some("the XML declaration"),
            Basis::Content if self.charset.is_utf8() => Some("it has characters of UTF-8"),
            Basis::Content => Some("the likeliest reading of bytes that are not UTF-8 text"),
        }
    }
}
